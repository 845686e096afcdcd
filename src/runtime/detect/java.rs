//! Finds the cycles that go through a Java thread's wait. The agent's thread does that, with the facts that it has read.
//!
//! | The cycle | Verdict |
//! |---|---|
//! | Has a yield | The yielding thread is given the facts, and decides as for any starvation |
//! | Has a wait that an interrupt or another thread's release could end | Suspected and saved, after 5 seconds |
//! | Any other | A deadlock, at once |

use super::java_threads::JavaThreads;
use super::process::{Edge, ThisProcess};
use crate::format::signature::Resource;
use crate::immunity::wait_graph::check::SUSPECT_AFTER;
use crate::immunity::wait_graph::edges::{Graph, Scope};
use crate::immunity::wait_graph::kinds::join::Join;
use crate::immunity::wait_graph::{Process, Property};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::futex::Parker;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::time;
use once_cell::race::OnceBox;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(1);
/// A yielding thread uses the facts for this long.
const FACTS_LAST: Duration = Duration::from_millis(100);
/// A suspected cycle that no look has seen for this long has ended.
const LONGEST_GAP: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Starvation,
    Suspected,
    Deadlock,
}

#[derive(Default)]
struct Findings {
    /// The facts in which a starvation was last seen, and when.
    starving: Option<(Arc<JavaThreads>, Duration)>,
    /// For each suspected cycle, the sum of its serials, and when it was first and last seen.
    suspected: Vec<(u64, Duration, Duration)>,
}

#[derive(Default)]
struct Agent {
    parker: Parker,
    findings: InternalMutex<Findings>,
    /// Its method is rewritten only in the next run, so a starvation is likely to come again.
    has_starved: AtomicBool,
}

/// It is set once the agent has a thread.
static AGENT: OnceBox<Agent> = OnceBox::new();

/// For the agent's thread.
pub fn sleep(span: Duration) {
    AGENT.get_or_init(Box::default).parker.park(span);
}

pub fn wake() {
    AGENT.get_or_init(Box::default).parker.unpark();
}

/// Whether a yield should be checked for starvation from its start, and often.
pub fn is_starvation_likely() -> bool {
    AGENT.get().is_some_and(|agent| agent.has_starved.load(Relaxed))
}

/// The calling thread has published a yield. If that starves, the agent's thread is going to wake it.
pub fn ask_about_yield() {
    AGENT.get().inspect(|agent| agent.parker.unpark());
}

/// The facts in which the thread's yield has just been seen on a cycle.
pub fn starvation_of(me: &Thread) -> Option<Arc<JavaThreads>> {
    let findings = AGENT.get().filter(|_| is_starvation_likely())?.findings.lock(TIMEOUT)?;
    let (threads, seen) = findings.starving.as_ref()?;
    (threads.get(me).is_some() && time::now() < *seen + FACTS_LAST).then(|| threads.clone())
}

/// Gives the facts to the threads that yield on a cycle.
pub fn wake_starving(threads: Arc<JavaThreads>) {
    if let Some((agent, mut findings)) = AGENT.get().and_then(|it| Some((it, it.findings.lock(TIMEOUT)?))) {
        agent.has_starved.store(true, Relaxed);
        findings.starving = Some((threads.clone(), time::now()));
    }
    threads.iter().filter(|it| it.wait.is_none()).for_each(|it| it.thread.parker.unpark());
}

/// Each thread that yields or waits for a lock or a thread in native code, with each one that it waits for.
pub fn native_waits(guarded: &Guarded) -> Vec<(i32, i32)> {
    let (process, first) = (ThisProcess::new(guarded), std::process::id() as i32);
    // An idle Java thread is in a condition wait, and the launcher's first thread joins the program's main one.
    let counts = |thread: &&Thread| {
        let is_launcher = |target| thread.tid() == first && Join::handle(target).is_some();
        thread
            .wait
            .read()
            .is_some_and(|wait| wait.target.released_lock().is_none() && !is_launcher(wait.target))
    };
    let edges =
        registry::live().filter(counts).flat_map(|thread| process.graph(Scope::WithYields).edges(thread));
    edges.map(|edge| (edge.waiter.tid(), edge.holder.tid())).collect()
}

fn has_lasted(cycle: &[Edge]) -> Option<bool> {
    let (key, now) = (cycle.iter().fold(0u64, |sum, edge| sum.wrapping_add(edge.wait.serial)), time::now());
    let suspected = &mut AGENT.get()?.findings.lock(TIMEOUT)?.suspected;
    suspected.retain(|&(.., last)| now < last + LONGEST_GAP);
    let first =
        suspected.iter().position(|it| it.0 == key).map_or(now, |index| suspected.swap_remove(index).1);
    suspected.push((key, first, now));
    Some(now - first >= SUSPECT_AFTER)
}

/// `None` if there is nothing to say about the cycle yet, or any more.
fn verdict(process: &ThisProcess, cycle: &[Edge]) -> Option<Verdict> {
    let could_end = |edge: &Edge| {
        edge.wait.target.is(Property::Cancellable) && !edge.wait.target.is(Property::ReleasesLock)
            || edge.held.resource == Resource::Semaphore
            || process.was_handed_off(edge.held.lock, edge.held.site)
    };
    if cycle.iter().any(|edge| edge.waiter.reported.load(Relaxed) == edge.wait.serial) {
        None
    } else if cycle.iter().any(could_end) {
        has_lasted(cycle)?.then_some(Verdict::Suspected)
    } else {
        Some(Verdict::Deadlock)
    }
}

/// The cycles that need a verdict. Their threads were read one after the other, so they may not stand.
pub fn cycles(process: &ThisProcess, threads: &JavaThreads) -> Vec<(Verdict, Vec<Edge>)> {
    let (mut found, mut seen) = (Vec::new(), Vec::new());
    for thread in threads.iter().filter(|it| it.wait.is_some()).map(|it| it.thread) {
        let search = |scope| {
            let graph = process.graph(scope);
            Graph::<ThisProcess>::search(thread, &|other| other == thread, &mut |other| graph.edges(other))
        };
        let has_yield = |cycle: &Vec<Edge>| cycle.iter().any(|edge| edge.wait.target.is(Property::Imposed));
        if seen.contains(&thread) {
            continue;
        } else if let Some(cycle) = search(Scope::Certain) {
            seen.extend(cycle.iter().map(|edge| edge.waiter));
            found.extend(verdict(process, &cycle).map(|verdict| (verdict, cycle)));
        } else {
            found.extend(
                search(Scope::WithYields).filter(has_yield).map(|cycle| (Verdict::Starvation, cycle)),
            );
        }
    }
    found
}
