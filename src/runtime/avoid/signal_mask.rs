//! The cure for a signal handler that takes a lock which its own thread holds: the signal is blocked from before the
//! lock is taken until it is released. A signal that comes meanwhile stays pending, so the handler only runs later.

use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::thread::Thread;
use crate::sys::signals::Signals;
use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
struct Blocking {
    /// How many locks it holds with this cure.
    depth: AtomicU32,
    /// The signals that the program itself had not blocked.
    added: Cell<Signals>,
}

impl Extension for Blocking {
    fn reset(&self) {
        self.depth.store(0, Relaxed);
        self.added.take();
    }
}

pub fn begin(me: &Thread, signals: Signals) {
    if let Some(blocking) = me.avoidance.get_or_create::<Blocking>() {
        // Blocking comes first, since the handler may come here too.
        let added = signals.block();
        blocking.added.set(Signals(blocking.added.get().0 | added.0));
        blocking.depth.fetch_add(1, Relaxed);
    }
}

/// If `holder` is another thread, its signals stay blocked until it calls [`settle`].
pub fn end(me: &Thread, holder: &Thread) {
    if let Some(blocking) = holder.avoidance.get::<Blocking>() {
        let _ = blocking.depth.fetch_update(Relaxed, Relaxed, |depth| depth.checked_sub(1));
    }
    settle(me);
}

/// Unblocks the calling thread's signals if it holds no lock with this cure.
pub fn settle(me: &Thread) {
    if let Some(blocking) =
        me.avoidance.get::<Blocking>().filter(|blocking| blocking.depth.load(Relaxed) == 0)
    {
        blocking.added.take().unblock();
    }
}

/// What a new thread or process would inherit blocked, and has to unblock.
pub fn added(me: &Thread) -> Signals {
    me.avoidance.get::<Blocking>().map(|blocking| blocking.added.get()).unwrap_or_default()
}
