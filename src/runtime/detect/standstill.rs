//! Whether every thread of the process is blocked for good, so that none can release anything.

use super::edges::{self, Scope};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::clib::{self, LockState};
use crate::sys::hash::mix;
use crate::sys::lock::Mode;
use crate::sys::signals::Signals;
use crate::sys::{futex, procfs};
use std::sync::atomic::Ordering::Relaxed;

struct Blocked {
    thread: &'static Thread,
    wait: Wait,
    /// Another record has what it waits for. Otherwise only the kernel knows whether it has been woken.
    has_holder: bool,
}

/// Every thread that has a record is in a wait that only another thread could end.
pub struct Standstill(Vec<Blocked>);

/// Whether the thread's wait could last for ever, as far as its record tells.
fn open_ended_wait(thread: &'static Thread) -> Option<Wait> {
    // A signal handler that has taken locks is running, or has jumped out of the wait.
    let wait =
        thread.wait.read().filter(|wait| !wait.target.can_give_up() && wait.held == thread.held.count())?;
    let is_timed = matches!(wait.target, Target::Condition { timed: true, .. });
    let may_end = wait.target.lock().is_some_and(|lock| lock.is_shared)
        || is_timed && edges::edges_of(thread, wait, Scope::Possible).is_empty();
    (!may_end).then_some(wait)
}

fn blocked(thread: &'static Thread, wait: Wait) -> Option<Blocked> {
    let has_holder = !edges::edges_of(thread, wait, Scope::Certain).is_empty();
    let may_end = match wait.target {
        Target::Condition { timed, .. } => timed && !has_holder,
        Target::Join { .. } => !has_holder,
        _ => thread.wait.holding(wait)? == LockState::Free,
    };
    (!may_end).then_some(Blocked { thread, wait, has_holder })
}

impl Standstill {
    /// Makes no system call but futex, and pins no wait while any thread is running.
    pub fn by_records() -> Option<Self> {
        let waits: Vec<_> =
            registry::live().map(|thread| Some((thread, open_ended_wait(thread)?))).collect::<Option<_>>()?;
        waits.into_iter().map(|(thread, wait)| blocked(thread, wait)).collect::<Option<_>>().map(Self)
    }

    /// It is the same only if no thread has moved.
    pub fn hash(&self) -> u64 {
        self.0.iter().fold(0, |hash, blocked| mix(mix(hash, blocked.thread.id() as u64), blocked.wait.serial))
    }

    /// Asks the kernel, which also knows threads that never locked. If it agrees, returns the signals that every
    /// thread blocks. `mask` has those of `me`. The caller is on the alternate stack.
    pub fn confirm(mut self, me: &Thread, mask: Signals) -> Option<Signals> {
        self.0.sort_unstable_by_key(|blocked| blocked.thread.tid());
        let threads = if clib::is_single_threaded() { vec![me.tid()] } else { procfs::threads()? };
        // A thread that is exiting runs no more handlers of the program's.
        let mut blocked_by_all = if me.is_live() { mask.0 } else { u64::MAX };
        for tid in threads.into_iter().filter(|&tid| tid != me.tid()) {
            match self.0.binary_search_by_key(&tid, |blocked| blocked.thread.tid()) {
                Ok(index) if self.0[index].has_holder || procfs::thread_state(tid) == Some(b'S') => {
                    blocked_by_all &= procfs::blocked_signals(tid).unwrap_or(0);
                }
                Err(_)
                    if matches!(procfs::thread_state(tid), Some(b'Z' | b'X')) || !futex::task_exists(tid) => {
                }
                _ => return None,
            }
        }
        // A spin lock does not say whether another process can release it.
        let may_be_shared = |Blocked { thread, wait, .. }: &Blocked| {
            let lock = wait.target.lock().filter(|lock| lock.mode == Mode::Spin);
            thread.reported.load(Relaxed) != wait.serial
                && lock.is_some_and(|lock| procfs::region_at(lock.address).is_none_or(|region| region.shared))
        };
        let stands = self
            .0
            .iter()
            .all(|blocked| !may_be_shared(blocked) && blocked.thread.wait.is_still(blocked.wait));
        stands.then_some(Signals(blocked_by_all))
    }
}
