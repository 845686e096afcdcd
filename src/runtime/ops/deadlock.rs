//! A look at a suspect wait, and what follows if it is a deadlock: the report, and the action that the user has set.

use super::observer;
use crate::immunity::wait_graph::check::DeadlockCheck;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::detect::check;
use crate::runtime::detect::report::{self, Treatment};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::{alt_stack, clib};

#[derive(PartialEq)]
enum Outcome {
    Undecided,
    Reported,
    /// The records cannot be trusted.
    Unknown,
}

/// Looks at the wait of `subject`. True if another look may be of use. After a deadlock this returns only if the
/// action is to wait.
#[cold]
pub fn look(check: &mut DeadlockCheck, me: &'static Thread, subject: &'static Thread) -> bool {
    if check::is_clear(subject) {
        return false;
    }
    let outcome =
        clib::without_cancellation(|| guard(me, |guarded| look_and_report(check, guarded, subject)));
    if outcome == Some(Outcome::Reported) {
        report::end_process(me);
        // These threads will never release anything, so nobody should yield to them.
        let stuck = registry::live().filter(|thread| thread.is_in_reported_deadlock());
        stuck.for_each(|thread| Admission::leave_all(me, thread));
    }
    outcome == Some(Outcome::Undecided)
}

fn look_and_report(check: &mut DeadlockCheck, guarded: &Guarded, subject: &'static Thread) -> Outcome {
    let Some(deadlock) = check::look(check, guarded, subject) else { return Outcome::Undecided };
    if registry::is_fork_unnoticed() {
        return Outcome::Unknown;
    }
    let treatment =
        |threads: &[_]| observer::current().map_or(Treatment::Learn, |mode| mode.on_deadlock(threads));
    alt_stack::run(|| report::deadlock(guarded, &deadlock, treatment));
    Outcome::Reported
}
