//! Keeps the threads' clocks as they are created, end and are joined.

use super::{Hold, MOST_HOLDS, Predictor, identity, with_predictor};
use crate::predict::clock::Clock;
use crate::runtime::base::filter;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::lock::Lock;
use crate::sys::{alt_stack, futex};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(5);

/// What the first thread does alone happens before everything else, so it needs no watching.
static SEVERAL: AtomicBool = AtomicBool::new(false);
static IDS: AtomicU64 = AtomicU64::new(0);
/// The last clocks of threads that have ended, by their `pthread_t`. libc uses those again.
static ENDED: InternalMutex<BTreeMap<usize, Arc<Clock>>> = InternalMutex::new(BTreeMap::new());

#[inline]
pub fn are_several() -> bool {
    SEVERAL.load(Relaxed)
}

/// A library's constructor may have created threads before this one's ran.
pub fn start() {
    SEVERAL.store(crate::runtime::threads::registry::all().count() > 1, Relaxed);
}

pub fn unrelated_clock() -> Clock {
    Clock::new(IDS.fetch_add(1, Relaxed))
}

pub fn on_create(me: &'static Thread, child: &Thread) {
    with_predictor(me, |_, predictor| {
        if !SEVERAL.swap(true, Relaxed) {
            for (position, entry) in me.held.entries().take(MOST_HOLDS).enumerate() {
                // SAFETY: the memory is only read, and only while it is mapped.
                let lock = unsafe { Lock::new(entry.lock, entry.mode) };
                let is_mapped =
                    [0, entry.mode.size() - 4].into_iter().all(|at| futex::is_readable(entry.lock + at));
                let id = identity::of_early(position, lock, is_mapped && lock.state() != LockState::Free);
                predictor.holds[position] = Hold::new(entry.lock, id, entry.mode, entry.site(), None);
            }
            filter::invalidate();
        }
        alt_stack::run(|| {
            let mut clock = (*predictor.clock).clone();
            // The new thread is not running yet, so its part is ours to set.
            child.predictor.replace(Some(Predictor::new(clock.create(IDS.fetch_add(1, Relaxed)))));
            predictor.set_clock(clock);
        });
    });
}

pub fn on_exit(me: &'static Thread) {
    guard(me, |_| {
        alt_stack::run(|| {
            let predictor = me.predictor.take()?;
            ENDED.lock(PATIENCE)?.insert(me.handle.load(Relaxed), predictor.clock)
        })
        .is_some()
    });
}

pub fn on_joined(me: &'static Thread, handle: usize) {
    with_predictor(me, |_, predictor| {
        alt_stack::run(|| {
            let (last, mut clock) = (ENDED.lock(PATIENCE)?.remove(&handle)?, (*predictor.clock).clone());
            clock.join(&last);
            predictor.set_clock(clock);
            Some(())
        })
    });
}

/// A child's graph starts empty, so what the thread has asked for is new again.
pub fn after_fork(me: &'static Thread) {
    with_predictor(me, |_, predictor| alt_stack::run(|| predictor.set_clock((*predictor.clock).clone())));
}
