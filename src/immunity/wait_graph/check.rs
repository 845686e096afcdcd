//! The verdict on a wait that looks like a hang, reached by looking at it from time to time.
//!
//! | What a look finds | It is a deadlock |
//! |---|---|
//! | A cycle of locks through several threads | At once |
//! | A cycle through a join, which cancellation can end | When nothing could end it, or after 5 seconds |
//! | A relock, an upgrade, or a lock without a live owner | When nothing could end it |
//!
//! "Nothing could end it" means that two looks in a row find the same standstill, and that the kernel confirms it.
//! Programs do unlock from another thread or from a signal handler. So the last row is otherwise only reported as
//! a suspicion, once, after 5 seconds.

use super::process::Process;
use super::standstill::Standstill;
use super::suspicion::Suspicion;
use std::time::Duration;

pub const FIRST_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
pub const SUSPECT_AFTER: Duration = Duration::from_secs(5);

/// What one look has found.
#[derive(Debug)]
pub enum Finding<Thread> {
    Undecided,
    /// It has lasted for [`SUSPECT_AFTER`], and could still end. A check finds this only once.
    Overdue(Suspicion<Thread>),
    Deadlock(Suspicion<Thread>),
}

/// The series of looks at one wait. Times are those of any monotonic clock.
#[derive(Default)]
pub struct DeadlockCheck {
    looks: u32,
    /// [`Suspicion::hash`], and since when it has been the same.
    suspected: Option<(u64, Duration)>,
    /// [`Standstill::hash`] at the last look.
    standstill: Option<u64>,
    /// The last look has found a new standstill, so the next one decides.
    is_imminent: bool,
    is_overdue: bool,
}

impl DeadlockCheck {
    /// For a wait that has been suspect `since` that time.
    pub fn resumed<P: Process>(process: &P, subject: P::Thread, since: Duration) -> Self {
        let suspected = Suspicion::about(process, subject).map(|suspicion| (suspicion.hash(process), since));
        Self { suspected, ..Self::default() }
    }

    /// Whether the time for reporting a suspicion has passed.
    pub fn is_overdue(&self) -> bool {
        self.is_overdue
    }

    /// Looks at the wait of `subject`. `is_hopeless` asks the kernel whether it confirms a standstill, and whether
    /// no signal handler could end the suspected hang.
    pub fn look<P: Process>(
        &mut self,
        process: &P,
        subject: P::Thread,
        now: Duration,
        is_hopeless: impl FnOnce(&Suspicion<P::Thread>, Standstill<P::Thread>) -> bool,
    ) -> Finding<P::Thread> {
        (self.looks, self.is_imminent) = (self.looks + 1, false);
        let (suspected_before, standstill_before) = (self.suspected.take(), self.standstill.take());
        let Some(suspicion) = Suspicion::about(process, subject) else { return Finding::Undecided };
        let hash = suspicion.hash(process);
        let since = suspected_before.filter(|&(before, _)| before == hash).map_or(now, |(_, since)| since);
        self.suspected = Some((hash, since));
        let has_lasted = now.saturating_sub(since) >= SUSPECT_AFTER;
        if matches!(suspicion, Suspicion::Deadlock(_)) || has_lasted && suspicion.is_join_cycle(process) {
            return Finding::Deadlock(suspicion);
        }
        if let Some(standstill) = Standstill::of(process) {
            self.standstill = Some(standstill.hash(process));
            self.is_imminent = self.standstill != standstill_before;
            if !self.is_imminent && is_hopeless(&suspicion, standstill) {
                return Finding::Deadlock(suspicion);
            }
        }
        if has_lasted && !std::mem::replace(&mut self.is_overdue, true) {
            return Finding::Overdue(suspicion);
        }
        Finding::Undecided
    }

    /// How long to wait for the next look, or `None` if there is to be none. `is_costly` says that each look
    /// disturbs the program, so there are as few as possible.
    pub fn interval(&self, now: Duration, is_costly: bool) -> Option<Duration> {
        let growing = (FIRST_INTERVAL * (1 << self.looks.min(8))).min(LONGEST_INTERVAL);
        let until_overdue = self.suspected.and_then(|(_, since)| (since + SUSPECT_AFTER).checked_sub(now));
        match is_costly {
            _ if self.is_imminent => Some(FIRST_INTERVAL),
            true if self.is_overdue => None,
            true if self.looks > 2 => Some(until_overdue.unwrap_or(SUSPECT_AFTER)),
            _ => Some(until_overdue.map_or(growing, |left| left.min(growing))),
        }
    }
}
