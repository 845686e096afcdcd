//! The process's effects file, linked to the addresses of its modules.
//!
//! It is linked again when a module that it names is loaded or unloaded. A file that does not fit the process gets
//! one warning, and the program goes on with immunity alone.

use super::plan::{Cache, Counter};
use crate::format::effects::link::Module;
use crate::format::effects::{self, Action, Base, Effects, Problem};
use crate::lockset::program::EffectsAnalysis;
use crate::lockset::stack::LoadedEffects;
use crate::runtime::base::{filter, log, settings};
use crate::runtime::stacks::frames::FrameInfo;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::module::LoadedModule;
use once_cell::race::OnceBox;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// How long the search for the classes that matter may take. After it, all of them do.
const MAX_STEPS: usize = 1_000_000;

pub struct File {
    path: &'static Path,
    pub program: EffectsAnalysis,
    /// For each class, whether some future lockset has it.
    pub wanted: Vec<bool>,
    /// One for each class, and the last for locks of unknown class.
    pub counters: Vec<Counter>,
    /// The modules that cannot be unloaded.
    pub permanent: Vec<Range<usize>>,
    /// What to say if this process turns out to take locks.
    mismatch: Option<Problem>,
}

pub struct Linked {
    pub file: &'static File,
    pub image: LoadedEffects<'static>,
    /// The globals in which the file names a lock, in order.
    pub named: Vec<Range<usize>>,
    /// The ends of the classes' members, in order.
    pub borders: Vec<usize>,
    pub cache: Cache,
    has_late_modules: bool,
}

static FILE: OnceBox<File> = OnceBox::new();
static LINKED: AtomicRef<Linked> = AtomicRef::none();
/// The addresses are out of date, or a warning is still to be given.
static NEEDS_REFRESH: AtomicBool = AtomicBool::new(false);

fn warn(path: &Path, problem: &Problem) {
    log::warn(&format!("{}; going on with immunity alone", problem.describe(path)));
}

fn modules(loaded: &[LoadedModule]) -> Vec<Module> {
    loaded
        .iter()
        .map(|module| Module { path: module.path(), identity: module.identity(), bias: module.bias })
        .collect()
}

fn wanted_classes(program: &EffectsAnalysis) -> Vec<bool> {
    let (mut wanted, mut steps) = (vec![false; program.effects.classes.len()], 0);
    for place in program.acquisitions() {
        let futures = program.futures_of(place);
        steps += futures.steps;
        if futures.is_cut_short || steps > MAX_STEPS {
            return vec![true; wanted.len()];
        }
        for future in &futures.all {
            // Locks of one class that nest must be counted too, to tell which of them an unlock means.
            let wants = future
                .wants
                .iter()
                .filter(|(lock, _)| lock.base == Base::Unknown || lock.class == future.taken.class);
            wants.filter_map(|(lock, _)| lock.class).for_each(|class| wanted[class] = true);
        }
    }
    wanted
}

/// False if the file is of no use. The caller is on the alternate stack.
pub fn load(path: &'static Path) -> bool {
    let effects = match effects::load(path).and_then(|text| Effects::parse(&text)) {
        Ok(effects) => effects,
        Err(problem) => {
            warn(path, &problem);
            return false;
        }
    };
    let loaded = LoadedModule::all();
    let modules = modules(&loaded);
    // Child processes inherit the variable. `dimmunix run` has checked the program that the file is for.
    let is_checked = settings::get().is_some_and(|settings| settings.launcher.is_some());
    let mismatch = match effects.link(&modules) {
        Ok(_) => None,
        Err(_) if is_checked && (effects.binaries.is_empty() || effects.is_for_another_program(&modules)) => {
            return false;
        }
        Err(problem) => Some(problem),
    };
    let program = EffectsAnalysis::new(if mismatch.is_some() { Effects::default() } else { effects });
    let file = File {
        path,
        wanted: wanted_classes(&program),
        counters: (0..=program.effects.classes.len()).map(|_| Counter::default()).collect(),
        permanent: loaded.into_iter().map(|module| module.range).collect(),
        program,
        mismatch,
    };
    link(FILE.get_or_init(|| file.into()), &modules);
    NEEDS_REFRESH.store(FILE.get().is_some_and(|file| file.mismatch.is_some()), Relaxed);
    true
}

fn borders(image: &LoadedEffects) -> Vec<usize> {
    let effects = &image.program.effects;
    let mut borders: Vec<_> = (0..effects.classes.len())
        .flat_map(|class| image.members(class))
        .flat_map(|range| [range.start, range.end])
        .collect();
    borders.sort_unstable();
    borders.dedup();
    borders
}

/// An argument can have a field's offset added to it, so this has whole globals.
fn named(image: &LoadedEffects) -> Vec<Range<usize>> {
    let locks =
        image.program.effects.functions.iter().flat_map(|function| &function.nodes).flat_map(|node| {
            match &node.action {
                Action::Lock { lock, .. } | Action::Wait(lock) => std::slice::from_ref(lock),
                Action::Call(_, arguments) => arguments,
                _ => &[],
            }
        });
    let symbols =
        locks.filter_map(|lock| if let Base::Global(symbol) = lock.base { Some(symbol) } else { None });
    let mut named: Vec<_> = symbols.flat_map(|symbol| image.layout.ranges[symbol].clone()).collect();
    named.sort_unstable_by_key(|range| range.start);
    named.dedup();
    named
}

fn link(file: &'static File, modules: &[Module]) {
    static HAS_FAILED: AtomicBool = AtomicBool::new(false);
    let layout = match file.program.effects.link(modules) {
        Ok(layout) => layout,
        Err(_) if HAS_FAILED.swap(true, Relaxed) => return,
        Err(problem) => return warn(file.path, &problem),
    };
    let is_late = |range: &Range<usize>| !file.permanent.iter().any(|module| module.contains(&range.start));
    let has_late_modules = layout.ranges.iter().flatten().any(is_late);
    let image = LoadedEffects::new(&file.program, layout);
    let linked = Linked {
        file,
        named: named(&image),
        borders: borders(&image),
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
    let file = FILE.get()?;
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
                link(file, &modules(&LoadedModule::all()));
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
