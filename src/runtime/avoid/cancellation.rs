//! The cure for a thread that is cancelled while it holds a lock: the cancellation waits for the unlock.
//!
//! A request that comes while the thread holds the lock is held back, and the thread cancels itself when it unlocks.
//! That is not for ever, since the thread may be blocked until it is cancelled: whoever joins it passes the request
//! on after a time limit. A request that was passed on before the thread takes the lock cannot be taken back, so the
//! thread then disables cancellation until it unlocks.
//!
//! The canceller sets `Thread::is_cancelled` and then reads the state. The thread changes the state and then reads
//! the flag. So a request is either held back, or seen by the thread before it takes the lock.

use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::{clib, real};
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

const HELD_BACK: u32 = 1 << 31;

#[derive(Default)]
struct Deferral {
    /// | Bits | Meaning |
    /// |---|---|
    /// | 0 to 30 | how many locks the thread holds with this cure |
    /// | 31 | [`HELD_BACK`] |
    state: AtomicU32,
    /// The cancellation state to go back to, while it has disabled that.
    disabled_from: Cell<Option<c_int>>,
    /// It has been through a critical section with the request pending.
    has_deferred: Cell<bool>,
}

impl Extension for Deferral {
    fn reset(&self) {
        self.state.store(0, SeqCst);
        self.disabled_from.set(None);
        self.has_deferred.set(false);
    }
}

static ANY_HELD_BACK: AtomicBool = AtomicBool::new(false);
/// The `pthread_t` of threads that were cancelled before they had adopted their record, or 0.
static CANCELLED_EARLY: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; _];

fn pass_on(handle: usize) -> c_int {
    // SAFETY: the program has asked for this, and the thread has not been joined since.
    real::CANCEL.resolved().map_or(0, |cancel| unsafe { cancel(handle as _) })
}

/// The program's `pthread_cancel`. `is_starting` says that some thread has been created and does not run yet.
pub fn request(handle: usize, is_starting: bool) -> c_int {
    let thread = registry::with_handle(handle).or_else(|| {
        let slot = CANCELLED_EARLY
            .iter()
            .find(|slot| is_starting && slot.compare_exchange(0, handle, SeqCst, SeqCst).is_ok())?;
        registry::with_handle(handle).inspect(|_| _ = slot.compare_exchange(handle, 0, SeqCst, SeqCst))
    });
    thread.inspect(|thread| thread.is_cancelled.store(true, SeqCst));
    let hold_back = |deferral: &Deferral| {
        ANY_HELD_BACK.store(true, SeqCst);
        deferral.state.fetch_update(SeqCst, SeqCst, |state| (state != 0).then_some(state | HELD_BACK)).is_ok()
    };
    if thread.and_then(|thread| thread.avoidance.get()).is_some_and(hold_back) { 0 } else { pass_on(handle) }
}

/// The thread has just adopted its record.
pub fn on_thread_start(me: &Thread) {
    std::sync::atomic::fence(SeqCst);
    if let Some(slot) = CANCELLED_EARLY.iter().find(|slot| slot.load(SeqCst) == me.handle()) {
        slot.store(0, SeqCst);
        me.is_cancelled.store(true, SeqCst);
    }
}

/// The thread is about to take a lock.
pub fn begin(me: &Thread) {
    let Some(deferral) = me.avoidance.get_or_create::<Deferral>() else { return };
    // A loop whose only cancellation points are under the lock would otherwise never end.
    if deferral.has_deferred.get() && me.held.count() == 0 {
        clib::test_cancellation();
    }
    if deferral.state.fetch_add(1, SeqCst) == 0
        && me.is_cancelled.load(SeqCst)
        && deferral.disabled_from.get().is_none()
    {
        deferral.disabled_from.set(Some(clib::set_cancel_state(clib::CANCEL_DISABLE)));
    }
}

/// `holder` no longer holds a lock. If cancellation is asynchronous, this may not return.
pub fn end(me: &Thread, holder: &Thread) {
    let Some(deferral) = holder.avoidance.get::<Deferral>() else { return };
    let leave = |state: u32| Some(if state & !HELD_BACK <= 1 { 0 } else { state - 1 });
    let before = deferral.state.fetch_update(SeqCst, SeqCst, leave).unwrap_or(0);
    if before & !HELD_BACK > 1 {
        return;
    }
    if holder == me {
        deferral.has_deferred.set(me.is_cancelled.load(SeqCst));
        deferral.disabled_from.take().map(clib::set_cancel_state);
    }
    if before & HELD_BACK != 0 {
        pass_on(holder.handle());
    }
}

/// Whether a request for the thread with this `pthread_t` is being held back.
#[inline]
pub fn is_held_back(handle: usize) -> bool {
    let deferral = || registry::with_handle(handle)?.avoidance.get::<Deferral>();
    ANY_HELD_BACK.load(SeqCst)
        && deferral().is_some_and(|deferral| deferral.state.load(SeqCst) & HELD_BACK != 0)
}

/// Passes such a request on, although the thread still holds its lock.
pub fn stop_holding_back(handle: usize) {
    let deferral = registry::with_handle(handle).and_then(|thread| thread.avoidance.get::<Deferral>());
    if deferral.is_some_and(|deferral| deferral.state.fetch_and(!HELD_BACK, SeqCst) & HELD_BACK != 0) {
        pass_on(handle);
    }
}
