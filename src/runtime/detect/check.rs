//! What a thread does once it suspects a hang: it looks again from time to time, and gives the verdict.
//!
//! | What it finds | Is a deadlock |
//! |---|---|
//! | A cycle of locks through several threads | At once |
//! | A cycle through a join, which cancellation can end | When nothing could end it, or after 5 seconds |
//! | A relock, an upgrade, or a lock without a live owner | When nothing could end it |
//!
//! Programs do unlock from another thread or from a signal handler, so the last row is otherwise only reported
//! as suspected, after 5 seconds. Until there is a verdict or every thread is blocked, a look makes no system
//! call but futex.

use super::capture::{self, Capture};
use super::edges::{self, Edge, Scope};
use super::outlook::{self, Outlook};
use super::report;
use super::standstill::Standstill;
use crate::format::signature::Resource;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::entry::fork;
use crate::runtime::ops::release;
use crate::runtime::threads::guard::{Guarded, contained, guard};
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::clib::{self, LockState};
use crate::sys::hash::mix;
use crate::sys::signals::{self, Signals};
use crate::sys::{alt_stack, futex, procfs, time};
use std::time::Duration;

pub const FIRST_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
pub const SUSPECT_AFTER: Duration = Duration::from_secs(5);
/// How far a chain of waits is followed to an abandoned lock.
const LONGEST_CHAIN: usize = 64;

/// A hang, or something that looks like one.
enum Suspicion {
    Cycle(Vec<Edge>),
    OwnerGone(Edge),
    /// No thread lists the lock. A signal may have come between taking it and listing it.
    Unlisted(&'static Thread, Wait, LockState),
}

fn was_handed_off(edge: &Edge) -> bool {
    release::was_handed_off(edge.hold.lock, edge.hold.site)
}

fn is_join(edge: &Edge) -> bool {
    edge.hold.resource == Resource::Thread
}

impl Suspicion {
    /// Also says whether it is a deadlock whatever the rest of the process does.
    fn about(subject: &'static Thread) -> Option<(Self, bool)> {
        let Some(shortest) = edges::cycle(subject, |_| true) else {
            return Some((Self::abandoned(subject)?, false));
        };
        let is_beyond_doubt =
            |edge: &Edge| edge.waiter.id() != edge.holder.id() && !is_join(edge) && !was_handed_off(edge);
        if shortest.iter().all(is_beyond_doubt) {
            return Some((Self::Cycle(shortest), true));
        }
        // Two readers that both ask to write also wait for each other. That is still reported as an upgrade.
        Some(match edges::cycle(subject, is_beyond_doubt) {
            Some(longer) => (Self::Cycle(if shortest.len() == 1 { shortest } else { longer }), true),
            None => (Self::Cycle(shortest), false),
        })
    }

    /// A lock without a live owner that `subject` waits for, itself or through a thread that is blocked in libc.
    fn abandoned(subject: &'static Thread) -> Option<Self> {
        let mut thread = subject;
        for _ in 0..LONGEST_CHAIN {
            let wait = thread.current_wait().filter(|wait| !wait.target.can_give_up())?;
            let edges = edges::edges_of(thread, wait, Scope::Certain);
            let gone = edges.iter().find(|edge| !edge.holder.is_live());
            if let (None, Some(edge)) = (gone, edges.first()) {
                thread = edge.holder;
                continue;
            }
            let is_ours = thread.id() == subject.id() || thread.awaits_abandoned_lock();
            wait.target.lock().filter(|lock| is_ours && !lock.is_robust)?;
            let holding = thread.wait.holding(wait).filter(|&holding| holding != LockState::Free)?;
            return match (gone, wait.target) {
                (Some(edge), _) => Some(Self::OwnerGone(*edge)),
                (None, Target::Lock(_)) => Some(Self::Unlisted(thread, wait, holding)),
                _ => None,
            };
        }
        None
    }

    fn waits(&self) -> Vec<(&'static Thread, Wait)> {
        match self {
            Self::Cycle(edges) => edges.iter().map(|edge| (edge.waiter, edge.wait)).collect(),
            Self::OwnerGone(edge) => vec![(edge.waiter, edge.wait)],
            Self::Unlisted(waiter, wait, _) => vec![(waiter, *wait)],
        }
    }

    /// Changes when a thread has moved. A busy lock can be caught between two owners at every look, but then
    /// not with the same one.
    fn hash(&self) -> u64 {
        let owner = match *self {
            Self::OwnerGone(edge) => edge.holder.tid(),
            Self::Unlisted(_, _, LockState::Exclusive(Some(tid))) => tid,
            _ => 0,
        };
        self.waits()
            .iter()
            .fold(owner as u64, |hash, (thread, wait)| mix(mix(hash, thread.id() as u64), wait.serial))
    }

    fn is_join_cycle(&self) -> bool {
        matches!(self, Self::Cycle(edges) if edges.iter().any(is_join) && !edges.iter().any(was_handed_off))
    }

    /// Whether the wait is odd enough to report while somebody could still end it.
    fn is_worth_reporting(&self) -> bool {
        match *self {
            Self::Cycle(ref edges) => !edges.iter().any(was_handed_off),
            Self::OwnerGone(ref edge) => !was_handed_off(edge),
            // The owner may have released it and ended meanwhile, so the lock is read last.
            Self::Unlisted(waiter, wait, holding @ LockState::Exclusive(Some(tid))) => {
                let is_shared = wait.target.lock().is_some_and(|lock| lock.is_shared);
                let is_parents =
                    || !is_shared && procfs::threads().is_some_and(|threads| !threads.contains(&tid));
                (tid == waiter.tid() || !futex::task_exists(tid) || is_parents())
                    && waiter.wait.holding(wait) == Some(holding)
            }
            Self::Unlisted(..) => false,
        }
    }

    /// Whether a signal handler could end it, where `blocked` are the signals that every thread blocks.
    fn could_signal_end_it(&self, blocked: Signals) -> bool {
        // No handler can release a mutex that checks its owner, and none is written to release the mutex of
        // a thread that stayed in the parent. It could only jump out of the call, as programs do on an alarm.
        let is_for_owner_only =
            self.waits().iter().all(|(_, wait)| wait.target.lock().is_some_and(|lock| lock.checks_owner));
        if is_for_owner_only || matches!(self, Self::OwnerGone(edge) if edge.holder.state() == State::Lost) {
            signals::is_handler_due(blocked)
        } else {
            signals::could_handler_run(blocked)
        }
    }

    fn capture(&self, guarded: &Guarded) -> Capture {
        match self {
            Self::Cycle(edges) => capture::cycle(guarded, edges, true),
            Self::OwnerGone(edge) => capture::orphan(guarded, edge.waiter, edge.wait, Some(edge)),
            Self::Unlisted(waiter, wait, _) => capture::orphan(guarded, waiter, *wait, None),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Finding {
    /// No further look is of any use.
    Clear,
    Open,
    /// Every thread was blocked. The next look decides.
    Imminent,
    Deadlock,
}

/// The looks at one thread's wait.
#[derive(Default)]
pub struct DeadlockCheck {
    looks: u32,
    /// [`Suspicion::hash`], and since when it has been the same.
    suspected: Option<(u64, Duration)>,
    /// [`Standstill::hash`] at the last look.
    standstill: Option<u64>,
    /// The time for reporting a suspicion has passed.
    pub is_overdue: bool,
}

impl DeadlockCheck {
    /// For a wait that has been suspect since that time.
    pub fn resumed(subject: &'static Thread, since: Duration) -> Self {
        let hash = clib::without_cancellation(|| {
            contained(|| Suspicion::about(subject).map(|(found, _)| found.hash()))
        });
        Self { suspected: hash.flatten().map(|hash| (hash, since)), ..Self::default() }
    }

    /// Looks at the wait of `subject`. After a deadlock this returns only if the action is to wait.
    #[cold]
    pub fn look(&mut self, me: &'static Thread, subject: &'static Thread) -> Finding {
        self.looks += 1;
        let is_clear = |wait| outlook::of(subject, wait, subject.wait.holding(wait)) == Outlook::Clear;
        if subject.current_wait().is_none_or(is_clear) {
            return Finding::Clear;
        }
        let finding = clib::without_cancellation(|| guard(me, |guarded| self.examine(guarded, subject)));
        if finding == Some(Finding::Deadlock) {
            report::carry_out_action(me);
        }
        finding.unwrap_or(Finding::Clear)
    }

    /// How long to wait for the next look, or `None` if there is to be none. With `is_costly`, there are as few
    /// as possible.
    pub fn interval(&self, finding: Finding, is_costly: bool) -> Option<Duration> {
        let growing = (FIRST_INTERVAL * (1 << self.looks.min(8))).min(LONGEST_INTERVAL);
        let until_report =
            self.suspected.and_then(|(_, since)| (since + SUSPECT_AFTER).checked_sub(time::now()));
        match finding {
            Finding::Clear | Finding::Deadlock => None,
            Finding::Imminent => Some(FIRST_INTERVAL),
            Finding::Open if is_costly && self.is_overdue => None,
            Finding::Open if is_costly && self.looks > 2 => Some(until_report.unwrap_or(SUSPECT_AFTER)),
            Finding::Open => Some(until_report.map_or(growing, |left| left.min(growing))),
        }
    }

    fn examine(&mut self, guarded: &Guarded, subject: &'static Thread) -> Finding {
        let earlier = self.standstill.take();
        let Some((suspicion, is_certain)) = Suspicion::about(subject) else {
            self.suspected = None;
            return Finding::Open;
        };
        let (hash, now) = (suspicion.hash(), time::now());
        let since = self.suspected.filter(|&(before, _)| before == hash).map_or(now, |(_, since)| since);
        self.suspected = Some((hash, since));
        let has_lasted = now - since >= SUSPECT_AFTER;
        if is_certain || has_lasted && suspicion.is_join_cycle() {
            return report_deadlock(guarded, &suspicion);
        }
        if let Some(standstill) = Standstill::by_records() {
            self.standstill = Some(standstill.hash());
            let is_same = earlier == self.standstill;
            if is_same && is_hopeless(guarded, &suspicion, standstill) {
                return report_deadlock(guarded, &suspicion);
            }
        }
        if has_lasted && !std::mem::replace(&mut self.is_overdue, true) {
            report_suspicion(guarded, &suspicion);
        }
        if self.standstill.is_some() && self.standstill != earlier {
            Finding::Imminent
        } else {
            Finding::Open
        }
    }
}

fn is_hopeless(guarded: &Guarded, suspicion: &Suspicion, standstill: Standstill) -> bool {
    let mask = Signals::blocked();
    alt_stack::run(|| {
        standstill.confirm(guarded.me, mask).is_some_and(|blocked| !suspicion.could_signal_end_it(blocked))
    })
}

fn report_deadlock(guarded: &Guarded, suspicion: &Suspicion) -> Finding {
    if fork::is_unnoticed() {
        return Finding::Clear;
    }
    alt_stack::run(|| report::deadlock(guarded, &suspicion.waits(), || suspicion.capture(guarded)));
    Finding::Deadlock
}

fn report_suspicion(guarded: &Guarded, suspicion: &Suspicion) {
    static REPORTED: LossySet<256> = LossySet::new();
    let is_listed = !matches!(suspicion, Suspicion::Unlisted(..));
    if is_listed && !suspicion.is_worth_reporting() || fork::is_unnoticed() {
        return;
    }
    alt_stack::run(|| {
        let capture = (is_listed || suspicion.is_worth_reporting()).then(|| suspicion.capture(guarded));
        capture.filter(|capture| REPORTED.insert(capture.id().0)).map(report::suspicion)
    });
}
