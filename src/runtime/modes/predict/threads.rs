//! Keeps the threads' clocks as they are created, end and are joined.
//!
//! Two requests that the clocks order cannot be part of one deadlock.

use super::identity;
use super::predictor::{self, OwnPredictor, Predictor};
use super::tracked::{MAX_TRACKED, TrackedLock};
use crate::predict::clock::SegmentClock;
use crate::runtime::base::filter;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::lock::Lock;
use crate::sys::{alt_stack, futex};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(5);

/// What the first thread does alone happens before everything else, so it needs no watching.
static IS_MULTITHREADED: AtomicBool = AtomicBool::new(false);
/// The last clocks of threads that have ended, by their `pthread_t`. libc uses those again.
static ENDED: InternalMutex<BTreeMap<usize, Arc<SegmentClock>>> = InternalMutex::new(BTreeMap::new());

#[inline]
pub fn is_multithreaded() -> bool {
    IS_MULTITHREADED.load(Relaxed)
}

/// A library's constructor may have created threads before this one's ran.
pub fn start() {
    IS_MULTITHREADED.store(registry::all().count() > 1, Relaxed);
}

pub fn on_create(me: &'static Thread, child: &Thread) {
    predictor::with(me, |_, predictor| {
        if !IS_MULTITHREADED.swap(true, Relaxed) {
            for (position, entry) in me.held.libc_entries().take(MAX_TRACKED).enumerate() {
                // SAFETY: the memory is only read, and only while it is mapped.
                let lock = unsafe { Lock::new(entry.lock, entry.mode) };
                let is_mapped =
                    [0, entry.mode.size() - 4].into_iter().all(|at| futex::is_readable(entry.lock + at));
                let id = identity::of_early(position, lock, is_mapped && lock.state() != LockState::Free);
                predictor.holds[position] = TrackedLock::new(entry.lock, id, entry.mode, entry.site(), None);
            }
            filter::invalidate();
        }
        alt_stack::run(|| {
            let mut clock = (*predictor.clock).clone();
            // The new thread is not running yet, so its part is ours to set.
            let theirs = Predictor::new(clock.create(predictor::next_thread_id()));
            child.mode.get_or_create().map(|OwnPredictor(own)| own.replace(Some(theirs)));
            predictor.set_clock(clock);
        });
    });
}

pub fn on_exit(me: &'static Thread) {
    guard(me, |_| {
        alt_stack::run(|| {
            let predictor = me.mode.get::<OwnPredictor>()?.0.take()?;
            ENDED.lock(TIMEOUT)?.insert(me.handle(), predictor.clock)
        })
        .is_some()
    });
}

pub fn on_joined(me: &'static Thread, handle: usize) {
    predictor::with(me, |_, predictor| {
        alt_stack::run(|| {
            let (last, mut clock) = (ENDED.lock(TIMEOUT)?.remove(&handle)?, (*predictor.clock).clone());
            clock.join(&last);
            predictor.set_clock(clock);
            Some(())
        })
    });
}

/// A child's graph starts empty, so what the thread has asked for is new again.
pub fn after_fork(me: &'static Thread) {
    predictor::with(me, |_, predictor| alt_stack::run(|| predictor.set_clock((*predictor.clock).clone())));
}
