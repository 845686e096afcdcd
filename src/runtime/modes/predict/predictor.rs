//! One thread's part of the prediction: its clock, the locks that it holds, and the requests that it has made.
//!
//! A request that the thread has made before costs a hash and a look into a table. Only a new one reaches the
//! graph. Releases stay on the fast path, so the tracked locks are matched with the thread's list when it locks.

use super::seen::Seen;
use super::stacks::{Stack, StackCache};
use super::tracked::{MAX_TRACKED, TrackedLock};
use super::{finding, identity};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::resource_of;
use crate::predict::clock::SegmentClock;
use crate::predict::graph::LockUse;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard, guard_briefly};
use crate::runtime::threads::thread::Thread;
use crate::sys::alt_stack;
use crate::sys::arch;
use crate::sys::lock::{Call, Lock, Mode, MutexLock};
use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub struct Predictor {
    pub clock: Arc<SegmentClock>,
    /// What it has asked for with this clock, and in this process.
    seen: Seen,
    pub holds: [TrackedLock; MAX_TRACKED + 1],
    stacks: StackCache,
}

/// For the thread itself while it is busy, and for its creator before it starts.
#[derive(Default)]
pub struct OwnPredictor(pub RefCell<Option<Box<Predictor>>>);

impl Extension for OwnPredictor {}

/// How clocks name a new thread.
pub fn next_thread_id() -> u64 {
    static IDS: AtomicU64 = AtomicU64::new(0);
    IDS.fetch_add(1, Relaxed)
}

/// Runs `body` under `guard`. A thread that was not created through a hook gets a clock unrelated to all others.
#[inline(always)]
pub fn with<T>(me: &'static Thread, body: impl FnOnce(&Guarded, &mut Predictor) -> T) -> Option<T> {
    let OwnPredictor(own) = me.mode.get_or_create()?;
    guard(me, |guarded| {
        body(
            guarded,
            own.borrow_mut().get_or_insert_with(|| Predictor::new(SegmentClock::new(next_thread_id()))),
        )
    })
}

/// Runs `body`, which cannot fail and so needs no guard. False if the thread has no predictor or `body` gives `None`.
#[inline(always)]
fn briefly(me: &Thread, body: impl FnOnce(&mut Predictor) -> Option<()>) -> bool {
    let Some(OwnPredictor(own)) = me.mode.first() else { return false };
    let is_done = guard_briefly(
        me,
        #[inline(always)]
        // SAFETY: while the thread is busy nothing else borrows its predictor.
        || body(unsafe { &mut *own.as_ptr() }.as_mut()?),
    );
    is_done.flatten().is_some()
}

/// Tracks an acquisition if nothing about it is new. `sp` is as for [`StackCache::current`].
#[inline(always)]
pub fn track_repeated(me: &Thread, lock: Lock, site: usize, sp: usize, call: Call) -> bool {
    briefly(
        me,
        #[inline(always)]
        |predictor| {
            let stack = predictor.stacks.known(site, sp)?;
            let id = identity::known(lock.address(), lock.spare_word())?;
            predictor.repeat(me, me.held.count(), Repeated { lock, id, site, stack, sp }, call)
        },
    )
}

/// The same without a loop: for a usual mutex that is taken under `COUNT` locks, where no signature can match.
#[inline(always)]
pub fn track_usual<const COUNT: usize>(me: &Thread, mutex: MutexLock, site: usize, sp: usize) -> bool {
    briefly(
        me,
        #[inline(always)]
        |predictor| {
            let (lock, stack) = (mutex.lock(), predictor.stacks.known_at_free_site(site, sp)?);
            let id = identity::known(lock.address(), mutex.usual_spare_word())?;
            predictor.repeat(me, COUNT, Repeated { lock, id, site, stack, sp }, Call::Blocking)
        },
    )
}

/// An acquisition whose lock and stack are known.
struct Repeated {
    lock: Lock,
    id: u64,
    site: usize,
    stack: &'static Stack,
    sp: usize,
}

impl Predictor {
    #[cold]
    #[inline(never)]
    pub fn new(clock: SegmentClock) -> Box<Self> {
        alt_stack::run(|| {
            let (holds, stacks) = ([TrackedLock::new(0, 0, Mode::Mutex, 0, None); _], StackCache::default());
            Box::new(Self { clock: clock.into(), seen: Seen::default(), holds, stacks })
        })
    }

    pub fn set_clock(&mut self, clock: SegmentClock) {
        (self.clock, self.seen) = (clock.into(), Seen::default());
    }

    /// Puts the holds in the order of the thread's list. Returns how many there are, and whether one is
    /// the lock at `address`. `None` if one is not known.
    #[inline]
    fn match_list(&mut self, me: &Thread, address: usize) -> Option<(usize, bool)> {
        let (mut count, mut is_held) = (0, false);
        for held in me.held.libc_entries().map(|entry| entry.lock) {
            if self.holds.get(count).filter(|_| count < MAX_TRACKED)?.address != held {
                let found = self.holds[count..].iter().position(|hold| hold.address == held)?;
                self.holds[count..=count + found].rotate_right(1);
            }
            (count, is_held) = (count + 1, is_held || held == address);
        }
        Some((count, is_held))
    }

    /// Does what [`Self::track`] would, if the request is not new. The thread holds `count` locks.
    #[inline(always)]
    fn repeat(&mut self, me: &Thread, count: usize, wanted: Repeated, call: Call) -> Option<()> {
        let Repeated { lock, id, site, stack, sp } = wanted;
        let (holds, [hold, ..]) = self.holds.split_at_mut_checked(count)? else { return None };
        let (usage, hash) = (LockUse { lock: id, is_shared: lock.mode == Mode::Read }, id ^ stack.key);
        let mut key = hash;
        for (position, other) in holds.iter().enumerate() {
            if me.held.address_at(position) != other.address || other.address == lock.address() {
                return None;
            }
            key = other.extend_key(key);
        }
        if !holds.is_empty() && call.is_blocking() {
            self.seen.contains(key).then_some(())?;
            for other in holds {
                other.add_since(usage);
            }
        }
        (hold.address, hold.usage, hold.mode, hold.site) = (lock.address(), usage, lock.mode, site);
        (hold.stack, hold.since_count, hold.hash) = (Some((stack, sp)), 0, hash);
        Some(())
    }

    /// `holds` are the indices of what the thread keeps while it asks.
    #[inline(always)]
    fn request(
        &mut self,
        guarded: &Guarded,
        holds: impl Iterator<Item = usize> + Clone,
        wanted: &TrackedLock,
        how: Resource,
    ) {
        let key = holds.clone().fold(wanted.hash, |key, index| self.holds[index].extend_key(key));
        if self.seen.insert(key) {
            finding::add(
                guarded,
                key,
                &self.clock,
                &mut holds.clone().map(|index| &self.holds[index]),
                wanted,
                how,
            );
        }
        holds.for_each(|index| self.holds[index].add_since(wanted.usage));
    }

    /// Tracks an acquisition that is about to be made. `sp` is as for [`StackCache::current`].
    pub fn track(&mut self, guarded: &Guarded, lock: Lock, site: usize, is_blocking: bool, sp: usize) {
        let Some((count, is_held)) = self.match_list(guarded.me, lock.address()) else { return };
        let stack = self.stacks.current(guarded, site, sp);
        let wanted = TrackedLock::new(lock.address(), identity::of(lock), lock.mode, site, stack);
        // A call that can give up closes no deadlock.
        if count > 0 && !is_held && is_blocking {
            self.request(guarded, 0..count, &wanted, resource_of(lock.mode));
        }
        self.holds[count] = wanted;
    }

    /// A condition wait ends with a request for its mutex, whether it has a time limit or not.
    pub fn track_condition_wait(&mut self, guarded: &Guarded, mutex: Lock, site: usize) {
        let Some((count, _)) = self.match_list(guarded.me, 0) else { return };
        let mut entries = (0..count).filter(|&index| self.holds[index].address == mutex.address());
        let (Some(own), None) = (entries.next(), entries.next()) else { return };
        let (held, stack) = (self.holds[own], self.stacks.current(guarded, site, arch::stack_pointer()));
        let wanted = TrackedLock::new(held.address, held.usage.lock, held.mode, site, stack);
        self.request(
            guarded,
            (0..count).filter(move |&index| index != own),
            &wanted,
            Resource::Reacquisition,
        );
        self.holds[own] = TrackedLock::new(held.address, held.usage.lock, held.mode, held.site, held.stack);
    }
}
