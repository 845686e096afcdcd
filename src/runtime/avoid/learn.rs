//! Learning outer stacks from a running program. `immunity::wrapper` has the rules.

use super::sites::{self, Watch};
use crate::format::signature::{Frame, INNER_DEPTH, OUTER_DEPTH, Side};
use crate::immunity::wrapper::{self, Conclusion, InnerStack, LiveFrame};
use crate::runtime::base::filter;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::history::file;
use crate::runtime::history::table::{self, ActiveSignature};
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::Guarded;
use crate::sys::hash::mix;
use crate::sys::{alt_stack, arch};
use std::sync::atomic::Ordering::Relaxed;

/// An outer stack, and enough callers to recognize its holder by.
const SIGHTING_DEPTH: usize = OUTER_DEPTH + 4;
const SIGHTINGS: usize = 6;
/// A path that may be a bystander's keeps its slots until the signature has cost this many yields.
const YIELDS_IN_DOUBT: u64 = 8;

static BYSTANDERS: LossySet<4096> = LossySet::new();

/// The top of the calling thread's stack.
#[derive(Clone)]
pub struct Backtrace<const DEPTH: usize = SIGHTING_DEPTH> {
    steps: [LiveFrame; DEPTH],
    frames: [Option<&'static FrameInfo>; DEPTH],
    length: usize,
}

impl<const DEPTH: usize> Backtrace<DEPTH> {
    #[inline(always)]
    pub fn new() -> Self {
        Self { steps: [LiveFrame::default(); DEPTH], frames: [None; DEPTH], length: 0 }
    }

    #[inline(always)]
    pub fn fill(&mut self, guarded: &Guarded, limit: usize) {
        for (frame_info, sp) in
            frames::walk(guarded, arch::registers(), |address| guarded.me.stack.read(address))
                .take(limit.min(DEPTH))
        {
            self.steps[self.length] =
                LiveFrame { key: frame_info.key, function: frame_info.function_key, sp };
            self.frames[self.length] = Some(frame_info);
            self.length += 1;
        }
    }

    fn steps(&self) -> &[LiveFrame] {
        &self.steps[..self.length]
    }

    /// How many frames lie in or below the deepest call that `later` is still inside.
    pub fn depth_shared_with(&self, later: &Self) -> usize {
        wrapper::holder(self.steps(), later.steps()).map_or(self.length, |(index, _)| index + 1)
    }

    pub fn frames(&self) -> impl Iterator<Item = &'static FrameInfo> {
        self.frames[..self.length].iter().flatten().copied()
    }

    #[inline]
    pub fn starts_with(&self, keys: &[u64]) -> bool {
        keys.len().min(OUTER_DEPTH) <= self.length
            && keys.iter().zip(self.steps()).all(|(&key, step)| key == step.key)
    }
}

/// What is needed to learn a side's outer stack.
pub struct Open {
    inner: InnerStack,
    above: usize,
    /// If the site looks like a wrapper's: the other modules of the inner stack.
    clients: Vec<u64>,
}

impl Open {
    pub fn of(side: &Side) -> Self {
        let functions: Option<Vec<u64>> = side.inner.iter().map(Frame::function_key).collect();
        let complete = (1..INNER_DEPTH).contains(&side.inner.len());
        let home = side.site.as_ref().map(|site| site.module.key);
        let direct = side.site.as_ref().zip(side.inner.first()).is_some_and(|(site, inner)| {
            site != inner && site.function.is_some() && site.function_key() == inner.function_key()
        });
        let others =
            side.inner.iter().map(|frame| frame.module.key).filter(|&module| !direct && Some(module) != home);
        Self {
            inner: InnerStack {
                keys: side.inner.iter().map(Frame::key).collect(),
                functions: functions.filter(|_| complete),
            },
            above: side.above,
            clients: others.collect(),
        }
    }

    /// False if a wrapper in a library is called from a module that had no part in the hang. That keeps
    /// a signature from applying to a rebuilt program through a library that is unchanged.
    pub fn may_fit(&self, backtrace: &Backtrace) -> bool {
        let mut modules = backtrace
            .frames()
            .filter(|frame_info| !frame_info.is_system())
            .filter_map(|frame_info| Some(frame_info.mapped?.module.key));
        let home = modules.next();
        self.clients.is_empty()
            || modules
                .find(|&module| Some(module) != home)
                .is_none_or(|client| self.clients.contains(&client))
    }
}

/// The stack at which a lock was taken from the site of an open side.
#[derive(Clone)]
struct Sighting {
    lock: usize,
    site: usize,
    path: u64,
    /// Hashes of the sides that wait for this lock's release, as a Bloom filter.
    awaited: u64,
    backtrace: Backtrace,
}

/// A thread's latest sightings, by position in its list of held locks. One whose lock has been
/// released is just left there.
#[derive(Default)]
pub struct Sightings(Vec<Sighting>);

/// Remembers where the calling thread takes `lock`, and returns the hash of that path.
#[inline]
pub fn sight(guarded: &Guarded, lock: usize, site: usize, backtrace: &Backtrace) -> u64 {
    let path = backtrace.steps().iter().take(OUTER_DEPTH).fold(0, |hash, step| mix(hash, step.key));
    let Sightings(sightings) = &mut *guarded.me.sightings.borrow_mut();
    if sightings.is_empty() {
        sightings
            .resize(SIGHTINGS, Sighting { lock: 0, site, path, awaited: 0, backtrace: Backtrace::new() });
    }
    sightings.iter_mut().filter(|old| old.lock == lock).for_each(|old| old.lock = 0);
    sightings[guarded.me.held.count() % SIGHTINGS] =
        Sighting { lock, site, path, awaited: 0, backtrace: backtrace.clone() };
    path
}

#[inline]
fn bystander(path: u64, known: &ActiveSignature, slots: u64) -> u64 {
    mix(mix(path, known.id.0), slots)
}

#[inline]
pub fn is_bystander(path: u64, known: &ActiveSignature, slots: u64) -> bool {
    BYSTANDERS.contains(bystander(path, known, slots))
}

fn open_watches(
    guarded: &Guarded,
    site: usize,
) -> impl Iterator<Item = (&'static Watch, &'static Open)> + use<> {
    let watches = sites::find(guarded, site).into_iter().flat_map(|site| &site.watches);
    watches.filter_map(|watch| Some((watch, watch.open.as_ref()?)))
}

/// The calling thread is about to wait, perhaps, where an open side waited.
#[inline(never)]
pub fn on_acquisition(guarded: &Guarded) {
    let held = &guarded.me.held;
    if held.count() == 0 {
        return;
    }
    let mut current = Backtrace::<INNER_DEPTH>::new();
    for sighting in &mut guarded.me.sightings.borrow_mut().0 {
        let Some(entry) = held.find_first_recent(sighting.lock).filter(|entry| entry.site() == sighting.site)
        else {
            continue;
        };
        for (watch, open) in open_watches(guarded, sighting.site)
            .filter(|(_, open)| entry.position + open.above + 1 == held.count())
        {
            if current.length == 0 {
                current.fill(guarded, INNER_DEPTH);
            }
            match open.inner.on_acquisition(sighting.backtrace.steps(), current.steps()) {
                Conclusion::Depth(depth) => settle(guarded, watch, &sighting.backtrace, depth),
                Conclusion::AwaitRelease => sighting.awaited |= 1 << (watch.side % 64),
                Conclusion::Nothing | Conclusion::Bystander | Conclusion::ProbableBystander => {}
            }
        }
    }
}

/// The calling thread has released a lock with which it had provisional slots.
#[inline(never)]
pub fn on_release(guarded: &Guarded, lock: usize, site: usize) {
    let sightings = guarded.me.sightings.borrow();
    let Some(sighting) = sightings.0.iter().find(|sighting| (sighting.lock, sighting.site) == (lock, site))
    else {
        return;
    };
    let mut current = Backtrace::<INNER_DEPTH>::new();
    current.fill(guarded, INNER_DEPTH);
    for (watch, open) in open_watches(guarded, site) {
        match open.inner.on_release(
            sighting.backtrace.steps(),
            current.steps(),
            sighting.awaited >> (watch.side % 64) & 1 != 0,
        ) {
            Conclusion::Depth(depth) => settle(guarded, watch, &sighting.backtrace, depth),
            Conclusion::ProbableBystander if watch.known.all_yields.load(Relaxed) < YIELDS_IN_DOUBT => {}
            Conclusion::Bystander | Conclusion::ProbableBystander => {
                _ = BYSTANDERS.insert(bystander(sighting.path, watch.known, watch.slots))
            }
            Conclusion::Nothing | Conclusion::AwaitRelease => {}
        }
    }
}

#[cold]
fn settle(guarded: &Guarded, watch: &Watch, backtrace: &Backtrace, depth: usize) {
    if watch.outers.iter().any(|outer| backtrace.starts_with(outer)) {
        return;
    }
    alt_stack::run(|| {
        let outer: Vec<Frame> =
            backtrace.frames().take(depth.min(OUTER_DEPTH)).map_while(FrameInfo::frame).collect();
        let settled = table::with_table(guarded, |book| {
            let mut signature = book.get(watch.known.id)?.clone();
            let sides = signature.sides.iter_mut().filter(|side| side.identity() == watch.side);
            sides.filter(|side| outer.first() == side.site.as_ref()).for_each(|side| side.add_outer(&outer));
            book.put(signature.clone().into());
            Some(signature)
        });
        if let Some(signature) = settled.flatten() {
            filter::invalidate();
            // A vendor's signature is no reason to start a history.
            if file::stamp().is_some() {
                file::update_quietly(|history| {
                    _ = history.get_mut(signature.id).map(|saved| saved.absorb_outers(&signature))
                });
            }
        }
    });
}
