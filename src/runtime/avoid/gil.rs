//! The cure for a thread that waits while it has Python's global interpreter lock, for a thread that needs that lock.
//!
//! No yield can avoid this: any Python thread may take the lock between any two bytecodes, so all of Python would have
//! to stand still. Instead the thread does what the program should have done, and releases the lock for its wait.
//! Other Python threads then run in the middle of its call. So it does that only once the deadlock is certain.

use crate::immunity::wait_graph::edges::{Graph, Scope};
use crate::immunity::wait_graph::{Target, Wait};
use crate::runtime::detect::gil;
use crate::runtime::detect::process::ThisProcess;
use crate::runtime::history::counts;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::errno;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const SLICES: std::ops::Range<Duration> = Duration::from_micros(100)..Duration::from_millis(20);

/// Whether a chain of waits leads from `target` to a thread that waits for the lock which `me` has.
fn would_deadlock(me: &'static Thread, target: Target) -> bool {
    let look = |guarded: &_| {
        let process = ThisProcess::new(guarded);
        let graph = process.graph(Scope::Possible);
        let mut first = Some(graph.edges_of(me, Wait { target, serial: 0, held: me.held.count() }));
        let mut edges = |thread| first.take().unwrap_or_else(|| graph.edges(thread));
        Graph::<ThisProcess>::search(me, &|thread| gil::is_awaited_by(me, thread), &mut edges).is_some()
    };
    guard(me, look) == Some(true)
}

/// Makes a wait for `target`. `within` waits for a time, and returns `None` if that has passed. `to_the_end` has no limit.
#[cold]
pub fn wait<T>(
    me: &'static Thread,
    set: &MatchSet,
    target: Target,
    within: &dyn Fn(Duration) -> Option<T>,
    to_the_end: &dyn Fn() -> T,
) -> T {
    // SAFETY: any thread may call this at any time.
    let python =
        guard(me, |_| gil::interpreter()).flatten().filter(|python| unsafe { (python.has_lock)() } != 0);
    let (Some(python), mut slice) = (python, SLICES.start) else { return to_the_end() };
    loop {
        if let Some(result) = within(slice) {
            return result;
        }
        if would_deadlock(me, target) {
            break;
        }
        slice = (slice * 2).min(SLICES.end);
    }
    set.matches.iter().for_each(|matched| _ = matched.signature.unsaved_yields.fetch_add(1, Relaxed));
    guard(me, counts::flush_yields_if_due);
    // SAFETY: the lock's own memory has named this thread as its holder.
    let state = unsafe { (python.release)() };
    let result = to_the_end();
    // SAFETY: this is the state that it has just put aside.
    errno::preserve(|| unsafe { (python.retake)(state) });
    result
}
