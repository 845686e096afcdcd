//! What the kernel says about threads that all seem blocked. It also knows the threads that have no record.
//!
//! All of this reads /proc, so callers are on the alternate stack.

use crate::immunity::wait_graph::Property;
use crate::immunity::wait_graph::standstill::{Blocked, Standstill};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::Mode;
use crate::sys::signals::Signals;
use crate::sys::{clib, futex, procfs};

fn is_asleep(tid: i32) -> bool {
    procfs::thread_state(tid) == Some(b'S')
}

fn has_ended(tid: i32) -> bool {
    matches!(procfs::thread_state(tid), Some(b'Z' | b'X')) || !futex::task_exists(tid)
}

/// A spin lock does not say whether another process can release it.
fn may_be_shared(Blocked { thread, wait, .. }: &Blocked<&Thread>) -> bool {
    let lock = wait.target.lock().filter(|lock| lock.mode == Mode::Spin && !thread.is_in_reported_deadlock());
    lock.is_some_and(|lock| procfs::region_at(lock.address).is_none_or(|region| region.shared))
}

/// If no thread can go on, returns the signals that every thread blocks. `mask` has those of `me`.
pub fn confirm(Standstill(mut all): Standstill<&Thread>, me: &Thread, mask: Signals) -> Option<Signals> {
    all.sort_unstable_by_key(|blocked| blocked.thread.tid());
    let threads = if clib::is_single_threaded() { vec![me.tid()] } else { procfs::threads()? };
    // A thread that is exiting runs no more handlers of the program's.
    let mut blocked_by_all = if me.is_live() { mask.0 } else { u64::MAX };
    for tid in threads.into_iter().filter(|&tid| tid != me.tid()) {
        match all.binary_search_by_key(&tid, |blocked| blocked.thread.tid()) {
            Ok(index) if all[index].has_blockers || is_asleep(tid) => {
                blocked_by_all &= procfs::blocked_signals(tid).unwrap_or(0);
            }
            Err(_) if has_ended(tid) => {}
            _ => return None,
        }
    }
    let stands =
        all.iter().all(|blocked| !may_be_shared(blocked) && blocked.thread.wait.is_still(blocked.wait));
    stands.then_some(Signals(blocked_by_all))
}

/// How the other threads of the process are blocked, if all are with no time limit.
#[derive(Clone, Copy, PartialEq)]
pub enum Others {
    /// Only a thread of this process could wake any of them.
    WaitForThreads,
    /// Some wait for a descriptor or a child.
    WaitForInput,
}

/// Unlike [`of_others`], this also covers threads that have no record, and waits that are not published.
pub fn of_all_others(me: &Thread) -> Option<Others> {
    let others = procfs::threads()?.into_iter().filter(|&tid| tid != me.tid());
    others.into_iter().try_fold(Others::WaitForThreads, |so_far, tid| match procfs::system_call(tid) {
        Some(call) if call.untimed_futex().is_some() => Some(so_far),
        Some(call) if call.is_untimed_input() => Some(Others::WaitForInput),
        Some(_) if registry::with_tid(tid).is_some_and(Thread::is_polling) => Some(so_far),
        _ => has_ended(tid).then_some(so_far),
    })
}

/// A hash of the other threads' waits, if all of them sleep in waits that have no deadline. While it stays the
/// same, only `me` can change anything.
pub fn of_others(me: &Thread) -> Option<u64> {
    let others = || registry::live().filter(|&thread| thread != me);
    let hash = others().try_fold(0, |hash, thread| {
        let wait = thread.wait.read().filter(|wait| !wait.target.is(Property::Timed))?;
        // A thread that yields wakes now and then, and that is no progress.
        Some(if wait.target.is(Property::Imposed) { hash } else { mix(hash, wait.serial) })
    })?;
    others().all(|thread| is_asleep(thread.tid())).then_some(hash)
}
