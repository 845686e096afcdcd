//! Puts the agent's thread to rest when the JVM ends.
//!
//! Before HotSpot exits, it waits up to 300 ms for the threads that are in native code, and that is where this one
//! sleeps between its looks. A thread that waits on one of the JVM's raw monitors does not count.

use crate::jvm::{Jvmti, RawMonitor};
use crate::library::library;
use crate::once::Once;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

/// The thread may be in the middle of a look, or a debugger may have stopped it.
const LONGEST_WAIT_MS: i64 = 10;
const FOREVER: i64 = 0;

static MONITOR: Once<RawMonitor> = Once::new();
static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

/// It comes before the thread is started.
pub fn prepare(ti: Jvmti) {
    ti.new_raw_monitor(c"Dimmunix").map(|monitor| MONITOR.set(monitor));
}

/// For the thread that ends the JVM.
pub fn begin(ti: Jvmti) {
    let Some(&monitor) = MONITOR.get() else { return };
    ti.with_raw_monitor(monitor, || {
        HAS_BEGUN.store(true, SeqCst);
        library().wake();
        ti.raw_wait(monitor, LONGEST_WAIT_MS);
    });
}

/// For the agent's thread. It does not return once the JVM is ending.
pub fn rest_if_begun(ti: Jvmti) {
    let Some(&monitor) = MONITOR.get().filter(|_| HAS_BEGUN.load(SeqCst)) else { return };
    ti.with_raw_monitor(monitor, || {
        ti.raw_notify(monitor);
        while ti.raw_wait(monitor, FOREVER).is_some() {}
    });
}
