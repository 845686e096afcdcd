//! Whether every known thread is in a wait that only another thread could end.
//!
//! Then none of them can release anything. That does not prove a hang yet: the process may have threads that
//! are not known, and signal handlers. Only the kernel can tell.

use super::edges::{Graph, Scope};
use super::kinds;
use super::process::Process;
use super::wait::{Property, Wait};
use crate::sys::hash::mix;

pub struct Blocked<Thread> {
    pub thread: Thread,
    pub wait: Wait,
    /// Another thread certainly has what it waits for. Otherwise only the kernel knows whether it has been woken.
    pub has_blockers: bool,
}

pub struct Standstill<Thread>(pub Vec<Blocked<Thread>>);

/// The thread's wait, if it could last for ever as far as the lists tell.
fn open_ended_wait<P: Process>(process: &P, thread: P::Thread) -> Option<Wait> {
    // With more locks than it had when it began to wait, the thread is in a signal handler or has jumped out of one.
    let is_blocked = |wait: &Wait| !wait.target.can_give_up() && wait.held == process.hold_count(thread);
    let wait = process.wait(thread).filter(is_blocked)?;
    let may_end = wait.target.lock().is_some_and(|lock| lock.is_shared)
        || wait.target.is(Property::Timed)
            && Graph::new(process, Scope::Possible).edges_of(thread, wait).is_empty();
    (!may_end).then_some(wait)
}

impl<Thread: Copy> Standstill<Thread> {
    /// It reads no lock's memory, and so delays no thread, while any thread is running.
    pub fn of<P: Process<Thread = Thread>>(process: &P) -> Option<Self> {
        let waiting = |thread| Some((thread, open_ended_wait(process, thread)?));
        let blocked = |(thread, wait)| {
            let has_blockers = !Graph::new(process, Scope::Certain).edges_of(thread, wait).is_empty();
            (!kinds::may_end(process, thread, wait, has_blockers)).then_some(Blocked {
                thread,
                wait,
                has_blockers,
            })
        };
        let waits: Vec<_> = process.live_threads().map(waiting).collect::<Option<_>>()?;
        waits.into_iter().map(blocked).collect::<Option<_>>().map(Self)
    }

    /// It stays the same only while no thread moves.
    pub fn hash<P: Process<Thread = Thread>>(&self, process: &P) -> u64 {
        self.0
            .iter()
            .fold(0, |hash, blocked| mix(mix(hash, process.id(blocked.thread) as u64), blocked.wait.serial))
    }
}
