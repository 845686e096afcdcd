//! The stacks at which a thread took its latest locks from the sites of open sides.
//!
//! Which part of such a stack is the outer stack shows only later, at the inner acquisition or at the release.

use crate::format::signature::OUTER_DEPTH;
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::Guarded;
use crate::sys::hash::mix;
use std::cell::{RefCell, RefMut};

const KEPT: usize = 6;

#[derive(Clone)]
pub struct OuterStack {
    /// 0 if this is unused.
    pub lock: usize,
    pub site: usize,
    /// A hash of the call path.
    pub path: u64,
    /// The identities of the sides that wait for this lock's release to learn from, as a Bloom filter.
    pub awaited_by: u64,
    pub backtrace: Backtrace,
}

/// By position in the thread's list of held locks. One whose lock has been released is just left there.
#[derive(Default)]
struct OuterStacks(RefCell<Vec<OuterStack>>);

impl Extension for OuterStacks {}

/// The calling thread's.
pub fn all(guarded: &Guarded) -> Option<RefMut<'static, Vec<OuterStack>>> {
    guarded.me.avoidance.get().map(|OuterStacks(stacks)| stacks.borrow_mut())
}

/// Remembers where the calling thread takes `lock`, and returns the hash of that path.
#[inline]
pub fn remember(guarded: &Guarded, lock: usize, site: usize, backtrace: &Backtrace) -> u64 {
    let path = backtrace.live_frames().iter().take(OUTER_DEPTH).fold(0, |hash, frame| mix(hash, frame.key));
    let Some(OuterStacks(stacks)) = guarded.me.avoidance.get_or_create() else { return path };
    let mut stacks = stacks.borrow_mut();
    if stacks.is_empty() {
        stacks.resize(KEPT, OuterStack { lock: 0, site, path, awaited_by: 0, backtrace: Backtrace::new() });
    }
    stacks.iter_mut().filter(|old| old.lock == lock).for_each(|old| old.lock = 0);
    stacks[guarded.me.held.count() % KEPT] =
        OuterStack { lock, site, path, awaited_by: 0, backtrace: backtrace.clone() };
    path
}
