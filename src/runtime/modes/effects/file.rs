//! The process's effects file, linked to the addresses of its modules.
//!
//! It is linked again when a module that it names is loaded or unloaded, and when a site falls back to plain immunity.

use super::budget::{self, Budget};
use super::plan::{Cache, Counter, HashCounters, SiteRecord};
use crate::format::effects::link::{Layout, Module};
use crate::format::effects::{Base, Effects, Problem};
use crate::lockset::order::{Edge, STEPS_IN_PROGRAM};
use crate::lockset::program::EffectsAnalysis;
use crate::lockset::pruning::{self, Pruning, Site};
use crate::lockset::stack::LoadedEffects;
use crate::runtime::base::{filter, log};
use crate::runtime::history::yield_limit;
use crate::runtime::stacks::frames::FrameInfo;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::module::LoadedModule;
use crate::sys::sort::SortRarely;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const LINK_TIMEOUT: Duration = Duration::from_secs(5);

pub struct File {
    path: &'static Path,
    pub program: EffectsAnalysis,
    /// The lock-order graph. `None` if it takes too long to work out.
    edges: Option<Vec<Edge>>,
    /// `None` unless some future lockset may have a lock behind a pointer or in a variable.
    pub by_hash: Option<HashCounters>,
    /// The addresses at start-up.
    first_layout: Layout,
    pub budget: Budget,
    pub records: AppendList<SiteRecord>,
    /// One for each class, and the last for locks of unknown class.
    pub counters: Vec<Counter>,
    /// The modules that cannot be unloaded.
    pub permanent: Vec<Range<usize>>,
    /// What to say if this process turns out to take locks.
    pub mismatch: Option<Problem>,
}

pub struct Linked {
    pub file: &'static File,
    pub image: LoadedEffects<'static>,
    /// The globals in which the file names a lock, in order.
    pub named: Vec<Range<usize>>,
    /// The ends of the classes' members, in order.
    pub borders: Vec<usize>,
    /// All of those lie in here.
    pub globals: Range<usize>,
    pub cache: Cache,
    has_late_modules: bool,
}

static LINKED: AtomicRef<Linked> = AtomicRef::none();
/// The addresses are out of date, or a warning is still to be given.
static NEEDS_REFRESH: AtomicBool = AtomicBool::new(false);
/// The sites that have fallen back to plain immunity. Linking holds this.
static ABANDONED: InternalMutex<Vec<Site>> = InternalMutex::new(Vec::new());

pub fn warn(path: &Path, problem: &Problem) {
    log::warn(&format!("{}; going on with immunity alone", problem.describe(path)));
}

pub fn modules(loaded: &[LoadedModule]) -> Vec<Module> {
    loaded
        .iter()
        .map(|module| Module { path: module.path(), identity: module.identity(), bias: module.bias })
        .collect()
}

impl File {
    /// `edges` are the saved ones. Where the file does not fit the process, the result has no effects.
    pub fn new(
        path: &'static Path,
        effects: Effects,
        layout: Result<Layout, Problem>,
        edges: Option<Vec<Edge>>,
        permanent: Vec<Range<usize>>,
    ) -> Result<Box<Self>, Problem> {
        let (effects, edges, first_layout, mismatch) = match layout {
            Ok(layout) => (effects, edges, layout, None),
            Err(problem) => (Effects::default(), None, Layout::default(), Some(problem)),
        };
        Ok(Box::new(Self {
            path,
            by_hash: effects.has_indirect_locks().then(HashCounters::default),
            counters: (0..=effects.classes.len()).map(|_| Counter::default()).collect(),
            program: EffectsAnalysis::new(effects)?,
            edges,
            first_layout,
            // A wait that the user allows must fit.
            budget: Budget::new(budget::ALLOWANCE.max(yield_limit::or_setting(Duration::ZERO) * 2)),
            records: AppendList::new(),
            permanent,
            mismatch,
        }))
    }
}

/// Links the file for the first time. The caller is on the alternate stack.
pub fn start_using(mut file: Box<File>) -> Option<&'static Linked> {
    file.edges = file.edges.or_else(|| pruning::edges(&file.program, STEPS_IN_PROGRAM));
    let (layout, file) = (std::mem::take(&mut file.first_layout), &*Box::leak(file));
    NEEDS_REFRESH.store(file.mismatch.is_some(), Relaxed);
    link(file, layout, &[]);
    LINKED.get()
}

/// False until the file is in use, and again once no site has to wait.
#[inline]
pub fn is_needed() -> bool {
    LINKED.get().is_some_and(|linked| !linked.image.pruning.is_empty() || NEEDS_REFRESH.load(Relaxed))
}

/// Leaves these sites to plain immunity from now on, and says so. The caller is on the alternate stack.
pub fn abandon(sites: &[Site]) -> Option<()> {
    let (mut abandoned, linked) = (ABANDONED.lock(LINK_TIMEOUT)?, LINKED.get()?);
    // Another site that has fallen back may have taken the cycles of these along.
    let is_on_cycle = |origin| {
        linked.image.pruning.edges.as_ref().is_none_or(|all| all.iter().any(|it| it.origin == origin))
    };
    let &((function, node), held) =
        sites.iter().find(|site| !abandoned.contains(site) && is_on_cycle(site.0))?;
    let effects = &linked.file.program.effects;
    let (name, lock) = (effects.symbol_of(function), held.describe(effects));
    let problem = effects.functions[function].nodes[node].at.problem(
        format!("threads keep waiting in vain for the future lockset of {lock} in {name}"),
        "this site goes on with immunity alone, and `dimmunix effects check` shows its set",
    );
    log::warn(&problem.describe(linked.file.path));
    abandoned.extend(sites);
    link(linked.file, linked.image.layout.clone(), &abandoned);
    Some(())
}

fn borders(image: &LoadedEffects) -> Vec<usize> {
    let effects = &image.program.effects;
    let mut borders: Vec<_> = (0..effects.classes.len())
        .flat_map(|class| image.members(class))
        .flat_map(|range| [range.start, range.end])
        .collect();
    borders.sort_rarely(|&border| border);
    borders.dedup();
    borders
}

/// An argument can have a field's offset added to it, so this has whole globals.
fn named(image: &LoadedEffects) -> Vec<Range<usize>> {
    let nodes = image.program.effects.functions.iter().flat_map(|function| &function.nodes);
    let locks = nodes.flat_map(|node| node.action.operands());
    let symbols =
        locks.filter_map(|lock| if let Base::Global(symbol) = lock.base { Some(symbol) } else { None });
    let mut named: Vec<_> = symbols.flat_map(|symbol| image.layout.ranges[symbol].clone()).collect();
    named.sort_rarely(|range| range.start);
    named.dedup();
    named
}

fn link_to_modules(file: &'static File) {
    static HAS_FAILED: AtomicBool = AtomicBool::new(false);
    match file.program.effects.link(&modules(&LoadedModule::all())) {
        Ok(layout) => _ = ABANDONED.lock(LINK_TIMEOUT).inspect(|abandoned| link(file, layout, abandoned)),
        Err(_) if HAS_FAILED.swap(true, Relaxed) => {}
        Err(problem) => warn(file.path, &problem),
    }
}

fn link(file: &'static File, layout: Layout, abandoned: &[Site]) {
    let pruning = Pruning::new(&file.program.effects, Some(&layout), file.edges.as_deref(), abandoned.into());
    let is_late = |range: &Range<usize>| !file.permanent.iter().any(|module| module.contains(&range.start));
    let has_late_modules = layout.ranges.iter().flatten().any(is_late);
    let image = LoadedEffects::new(&file.program, layout, pruning);
    let (named, borders) = (named(&image), borders(&image));
    let ends = || named.iter().flat_map(|range| [range.start, range.end]).chain(borders.iter().copied());
    let linked = Linked {
        file,
        globals: ends().min().unwrap_or(0)..ends().max().unwrap_or(0),
        named,
        borders,
        image,
        cache: Cache::default(),
        has_late_modules,
    };
    LINKED.set(Some(Box::leak(linked.into())));
    filter::invalidate();
}

#[inline]
pub fn current() -> Option<&'static Linked> {
    LINKED.get().filter(|_| !NEEDS_REFRESH.load(Relaxed))
}

/// As [`current`], after linking again if that is needed. `info` may lie in a module that has just been loaded.
#[cold]
pub fn refresh(_: &Guarded, info: Option<&FrameInfo>) -> Option<&'static Linked> {
    let file = LINKED.get()?.file;
    alt_stack::run(|| {
        let is_awaited =
            info.and_then(|info| info.mapped).zip(LINKED.get()).is_some_and(|(mapped, linked)| {
                let module = Module {
                    path: mapped.module.path.clone(),
                    identity: mapped.module.identity.clone(),
                    bias: 0,
                };
                let mut binaries = file.program.effects.binaries.iter().zip(&linked.image.layout.biases);
                binaries.any(|(binary, bias)| {
                    bias.is_none() && (binary.is(&module) || binary.is_named_like(&module))
                })
            });
        match &file.mismatch {
            Some(problem) if NEEDS_REFRESH.swap(false, Relaxed) => warn(file.path, problem),
            // Until the new addresses are there, other threads must not use the old ones.
            None if NEEDS_REFRESH.load(Relaxed) || is_awaited => {
                link_to_modules(file);
                NEEDS_REFRESH.store(false, Relaxed);
            }
            _ => {}
        }
    });
    LINKED.get()
}

pub fn module_closed() {
    if LINKED.get().is_some_and(|linked| linked.has_late_modules) {
        NEEDS_REFRESH.store(true, Relaxed);
    }
}
