//! A look at a suspect wait, and what follows if it is a deadlock: the report, and the action that the user has set.

use super::observer;
use crate::format::java_agent::ThreadFacts;
use crate::format::signature::Resource;
use crate::immunity::wait_graph::Wait;
use crate::immunity::wait_graph::capture::Capture;
use crate::immunity::wait_graph::check::DeadlockCheck;
use crate::immunity::wait_graph::edges::{Scope, waits_of};
use crate::runtime::avoid::admission::Admission;
use crate::runtime::detect::java::{self, Verdict};
use crate::runtime::detect::java_threads::JavaThreads;
use crate::runtime::detect::process::{Edge, ThisProcess};
use crate::runtime::detect::report::{self, Treatment};
use crate::runtime::detect::{check, gil, loader};
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::{handoffs, registry};
use crate::sys::{alt_stack, arch, clib};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Looks at the wait of `subject`. True if another look may be of use. After a deadlock this returns only if the
/// action is to wait, as do the other functions here.
#[cold]
pub fn look(check: &mut DeadlockCheck, me: &'static Thread, subject: &'static Thread) -> bool {
    !check::is_clear(subject)
        && !respond_if_found(me, |guarded| {
            let deadlock = check::look(check, guarded, subject)?;
            Some(report(guarded, &deadlock.waits(), || Capture::of(&ThisProcess::new(guarded), &deadlock)))
        })
}

/// The calling thread is blocked and holds a lock of the loader. True if another look may be of use.
#[cold]
pub fn look_through_loader(me: &'static Thread) -> bool {
    let Some((lock, name)) = loader::contended(me).next() else { return true };
    !respond_if_found(me, |guarded| {
        alt_stack::run(|| {
            let waits = loader::waits_for(guarded, lock);
            let process = ThisProcess::with_inferred(guarded, &waits);
            let cycle = process.graph(Scope::Certain).path(me, me).filter(|cycle| is_for_good(cycle))?;
            Some(report(guarded, &waits_of(&cycle), || {
                let mut capture = Capture::of_cycle(&process, &cycle, true);
                capture.amend(|signature| signature.tracks.extend(signature.avoidable.then(|| name.into())));
                capture
            }))
        })
    })
}

/// The calling thread's wait on `condition` at `site` has timed out, and may have been for Python's lock.
#[cold]
pub fn look_through_gil(me: &'static Thread, condition: usize, site: usize) {
    respond_if_found(me, |guarded| {
        let (mut own, registers) = ([gil::own_wait(me, condition)?], arch::registers());
        let cycle = ThisProcess::with_inferred(guarded, &own)
            .graph(Scope::Certain)
            .path(me, me)
            .filter(|cycle| is_for_good(cycle))?;
        gil::is_interpreters(site).then_some(())?;
        let is_reported = me.reported.load(Relaxed) == own[0].wait.serial;
        (!is_reported).then(|| {
            alt_stack::run(|| {
                own[0].stack = frames::own_inner_stack(guarded, registers);
                let process = ThisProcess::with_inferred(guarded, &own);
                report(guarded, &waits_of(&cycle), || Capture::of_cycle(&process, &cycle, true))
            })
        })
    });
}

/// For the Java agent's thread. False if a cycle among these threads did not stand.
pub fn look_through_java(me: &'static Thread, facts: &[ThreadFacts]) -> bool {
    let (mut all_stood, mut stuck) = (true, Vec::new());
    respond_if_found(me, |guarded| {
        let threads = Arc::new(JavaThreads::new(facts));
        let process = ThisProcess::with_java(guarded, &threads);
        for (verdict, cycle) in java::cycles(&process, &threads) {
            let (waits, capture) = (waits_of(&cycle), || Capture::of_cycle(&process, &cycle, true));
            match verdict {
                Verdict::Starvation => java::wake_starving(threads.clone()),
                _ if !process.graph(Scope::Certain).still_stands(&cycle) => all_stood = false,
                Verdict::Suspected => alt_stack::run(|| report::suspected_cycle(guarded, &waits, capture)),
                Verdict::Deadlock => stuck.extend(report(guarded, &waits, capture).then_some(waits)),
            }
        }
        (!stuck.is_empty()).then_some(true)
    });
    stuck.iter().flatten().for_each(|(thread, _)| Admission::leave_all(me, thread));
    all_stood
}

/// Whether no thread outside the cycle is known to release any of its locks.
fn is_for_good(cycle: &[Edge]) -> bool {
    cycle.iter().all(|edge| {
        edge.held.resource != Resource::Semaphore && !handoffs::contains(edge.held.lock, edge.held.site)
    })
}

/// False if the records cannot be trusted.
fn report(
    guarded: &Guarded,
    waits: &[(&'static Thread, Wait)],
    capture: impl FnOnce() -> Capture<&'static Thread>,
) -> bool {
    let treatment =
        |threads: &[_]| observer::current().map_or(Treatment::Learn, |mode| mode.on_deadlock(threads));
    (!registry::is_fork_unnoticed())
        .then(|| alt_stack::run(|| report::deadlock(guarded, waits, capture, treatment)))
        .is_some()
}

/// `look` returns `None` if it has found nothing, and otherwise whether it has made a report. This returns false
/// only in the first case.
fn respond_if_found(me: &'static Thread, look: impl FnOnce(&Guarded) -> Option<bool>) -> bool {
    let outcome = clib::without_cancellation(|| guard(me, look));
    if outcome == Some(Some(true)) {
        report::end_process(me);
        // These threads will never release anything, so nobody should yield to them.
        let stuck = registry::live().filter(|thread| thread.is_in_reported_deadlock());
        stuck.for_each(|thread| Admission::leave_all(me, thread));
    }
    outcome != Some(None)
}
