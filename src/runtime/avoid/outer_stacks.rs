//! The stacks at which a thread took its latest locks from the sites of open sides.
//!
//! Which part of such a stack is the outer stack shows only later, at the inner acquisition or at the release.

use crate::format::signature::{INNER_DEPTH, OUTER_DEPTH};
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

#[derive(Default)]
struct OuterStacks {
    /// By position in the thread's list of held locks. One whose lock has been released is just left there.
    stacks: RefCell<Vec<OuterStack>>,
    current: RefCell<Option<Box<Backtrace>>>,
    later: RefCell<Option<Box<Backtrace<INNER_DEPTH>>>>,
}

impl Extension for OuterStacks {}

/// The calling thread's.
pub fn all(guarded: &Guarded) -> Option<RefMut<'static, Vec<OuterStack>>> {
    guarded.me.avoidance.get().map(|OuterStacks { stacks, .. }| stacks.borrow_mut())
}

/// An empty backtrace, for the stack of an acquisition. It is too large for the program's own stack.
#[inline(never)]
pub fn current_stack(guarded: &Guarded) -> Option<RefMut<'static, Backtrace>> {
    emptied(&guarded.me.avoidance.get_or_create::<OuterStacks>()?.current)
}

/// The same, for the stack that they are compared with.
#[inline(never)]
pub fn later_stack(guarded: &Guarded) -> Option<RefMut<'static, Backtrace<INNER_DEPTH>>> {
    emptied(&guarded.me.avoidance.get::<OuterStacks>()?.later)
}

fn emptied<const DEPTH: usize>(
    kept: &RefCell<Option<Box<Backtrace<DEPTH>>>>,
) -> Option<RefMut<'_, Backtrace<DEPTH>>> {
    let mut backtrace = RefMut::map(kept.try_borrow_mut().ok()?, |kept| {
        &mut **kept.get_or_insert_with(|| Box::new(Backtrace::new()))
    });
    backtrace.clear();
    Some(backtrace)
}

#[cold]
#[inline(never)]
fn add_unused(stacks: &mut Vec<OuterStack>) {
    let unused = || OuterStack { lock: 0, site: 0, path: 0, awaited_by: 0, backtrace: Backtrace::new() };
    stacks.resize_with(KEPT, unused);
}

/// Remembers where the calling thread takes `lock`, and returns the hash of that path.
#[inline]
pub fn remember(guarded: &Guarded, lock: usize, site: usize, backtrace: &Backtrace) -> u64 {
    let path = backtrace.live_frames().iter().take(OUTER_DEPTH).fold(0, |hash, frame| mix(hash, frame.key));
    let Some(OuterStacks { stacks, .. }) = guarded.me.avoidance.get_or_create() else { return path };
    let mut stacks = stacks.borrow_mut();
    if stacks.is_empty() {
        add_unused(&mut stacks);
    }
    stacks.iter_mut().filter(|old| old.lock == lock).for_each(|old| old.lock = 0);
    // It is written in place, since every temporary copy would lie on the program's stack.
    let new = &mut stacks[guarded.me.held.count() % KEPT];
    (new.lock, new.site, new.path, new.awaited_by) = (lock, site, path, 0);
    new.backtrace = *backtrace;
    path
}
