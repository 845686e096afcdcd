//! The looks that a thread takes once it suspects a hang. `immunity::wait_graph::check` has the rules.
//!
//! Until there is a verdict or every thread is blocked, a look makes no system call but futex.

use super::precheck::{self, Precheck};
use super::process::ThisProcess;
use super::{report, standstill};
use crate::immunity::wait_graph::capture::Capture;
use crate::immunity::wait_graph::check::{DeadlockCheck, Finding};
use crate::immunity::wait_graph::standstill::Standstill;
use crate::immunity::wait_graph::suspicion::Suspicion;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::shutoff;
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::signals::{self, Signals};
use crate::sys::{alt_stack, clib, time};
use std::time::Duration;

/// A check of a wait that has been suspect `since` that time.
pub fn resumed(subject: &'static Thread, since: Duration) -> DeadlockCheck {
    let resume = || DeadlockCheck::resumed(&ThisProcess::UNGUARDED, subject, since);
    clib::without_cancellation(|| shutoff::contained(resume)).unwrap_or_default()
}

/// Whether the thread's wait has ended, or needs no further look.
pub fn is_clear(subject: &'static Thread) -> bool {
    let precheck = |wait| precheck::of(subject, wait, subject.wait.awaited_lock(wait));
    subject.current_wait().is_none_or(|wait| precheck(wait) == Precheck::Clear)
}

/// Looks at the wait of `subject`, and returns the deadlock that it is in. A wait that has been suspect for long,
/// and could still end, is reported here.
pub fn look(
    check: &mut DeadlockCheck,
    guarded: &Guarded,
    subject: &'static Thread,
) -> Option<Suspicion<&'static Thread>> {
    let process = ThisProcess::new(guarded);
    match check.look(&process, subject, time::now(), |suspicion, all| is_hopeless(guarded, suspicion, all)) {
        Finding::Deadlock(deadlock) => return Some(deadlock),
        Finding::Overdue(suspicion) => report_once(guarded, &process, &suspicion),
        Finding::Undecided => {}
    }
    None
}

fn is_hopeless(
    guarded: &Guarded,
    suspicion: &Suspicion<&'static Thread>,
    all: Standstill<&'static Thread>,
) -> bool {
    let mask = Signals::blocked();
    // A handler that cannot release the lock could still jump out of the call, as programs do on an alarm.
    let could_signal_end_it = |blocked| match suspicion.could_handler_release(&ThisProcess::new(guarded)) {
        true => signals::could_handler_run(blocked),
        false => signals::is_handler_due(blocked),
    };
    alt_stack::run(|| {
        standstill::confirm(all, guarded.me, mask).is_some_and(|blocked| !could_signal_end_it(blocked))
    })
}

fn report_once(guarded: &Guarded, process: &ThisProcess, suspicion: &Suspicion<&'static Thread>) {
    static REPORTED: LossySet<256> = LossySet::new();
    // For a lock that a thread lists, the records decide, so a sandboxed program that works makes no system call.
    let is_listed = !matches!(suspicion, Suspicion::Unlisted(..));
    if is_listed && !suspicion.is_worth_reporting(process) || registry::is_fork_unnoticed() {
        return;
    }
    alt_stack::run(|| {
        let capture =
            (is_listed || suspicion.is_worth_reporting(process)).then(|| Capture::of(process, suspicion));
        match capture.filter(|capture| REPORTED.insert(capture.id().0)) {
            Some(capture) if suspicion.is_semaphore_cycle() => report::semaphore_cycle(guarded, capture),
            Some(capture) => report::suspicion(&capture),
            None => {}
        }
    });
}
