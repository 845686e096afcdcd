//! How much time a process may lose by waiting in vain for future locksets.
//!
//! A wait is *justified* if the thread goes on to ask for the lock that it waited for, or if a thread that holds locks
//! asks for the one that it is waiting to take. Until then it counts as vain: it is charged to the process's budget, and
//! joins its site's *streak*. A justified wait shows that the site's set is real, and pays the whole streak back. So
//! only sites that keep waiting in vain use up the budget. A wait that has to be given up is a *stall*, and is never
//! paid back.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// The budget is this much, plus a hundredth of the time since the first wait.
pub const ALLOWANCE: Duration = Duration::from_secs(2);
/// A shorter streak is never too long.
const LEAST_WAITS: u32 = 3;
/// One of this length is, if the site waits for whole classes. Its threads then work on unrelated objects.
const MOST_WAITS_BY_CLASS: u32 = 1000;

/// All times are in nanoseconds.
pub struct Budget {
    allowance: u64,
    started: AtomicU64,
    spent: AtomicU64,
    /// Threads that wait at the same time delay the program only once. So no moment before this is charged again.
    charged_until: AtomicU64,
}

/// A site's waits since its last justified one.
#[derive(Default)]
pub struct Streak {
    waits: AtomicU32,
    charged: AtomicU64,
    /// All of the site's waits that had to be given up, and what it had been charged by then. Nothing pays that back.
    stalls: AtomicU32,
    lost: AtomicU64,
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos() as u64
}

impl Budget {
    pub fn new(allowance: Duration) -> Self {
        Self {
            allowance: nanoseconds(allowance),
            started: 0.into(),
            spent: 0.into(),
            charged_until: 0.into(),
        }
    }

    pub fn left(&self, now: Duration) -> Duration {
        let elapsed = Some(self.started.load(Relaxed))
            .filter(|&it| it != 0)
            .map(|it| nanoseconds(now).saturating_sub(it));
        Duration::from_nanos(
            (self.allowance + elapsed.unwrap_or(0) / 100).saturating_sub(self.spent.load(Relaxed)),
        )
    }

    /// A wait that is not needed for safety leaves the second half to those that are.
    pub fn has_spare(&self, now: Duration) -> bool {
        nanoseconds(self.left(now)) > self.allowance / 2
    }

    /// A thread has waited from `since` until `now`.
    pub fn charge(&self, streak: &Streak, since: Duration, now: Duration) {
        let (since, now) = (nanoseconds(since), nanoseconds(now));
        let _ = self.started.compare_exchange(0, since, Relaxed, Relaxed);
        let amount = now.saturating_sub(self.charged_until.fetch_max(now, Relaxed).max(since));
        self.spent.fetch_add(amount, Relaxed);
        streak.charged.fetch_add(amount, Relaxed);
    }

    pub fn refund(&self, streak: &Streak) {
        streak.waits.store(0, Relaxed);
        self.spent.fetch_sub(streak.charged.swap(0, Relaxed), Relaxed);
    }

    /// Counts a vain wait. True if the streak is now too long: it has cost as much as is left for all other sites.
    pub fn add_vain_wait(&self, streak: &Streak, is_by_class: bool, now: Duration) -> bool {
        let waits = streak.waits.fetch_add(1, Relaxed) + 1;
        let cost = streak.charged.load(Relaxed) + streak.lost.load(Relaxed);
        waits.max(streak.stalls.load(Relaxed)) >= LEAST_WAITS && cost >= nanoseconds(self.left(now))
            || is_by_class && waits >= MOST_WAITS_BY_CLASS
    }
}

impl Streak {
    pub fn add_stall(&self) {
        self.stalls.fetch_add(1, Relaxed);
        self.lost.fetch_add(self.charged.swap(0, Relaxed), Relaxed);
    }

    /// Starts anew, without paying anything back.
    pub fn end(&self) {
        [&self.waits, &self.stalls].iter().for_each(|count| count.store(0, Relaxed));
        [&self.charged, &self.lost].iter().for_each(|time| time.store(0, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn simultaneous_waits_are_charged_once_and_time_adds_a_hundredth() {
        let (budget, [a, b]) = (Budget::new(ALLOWANCE), <[Streak; 2]>::default());
        budget.charge(&a, ms(1000), ms(1400));
        budget.charge(&b, ms(1100), ms(1500));
        assert_eq!(budget.left(ms(2000)), ms(1510));
        budget.refund(&a);
        assert_eq!(budget.left(ms(101_000)), ms(2900));
    }

    #[test]
    fn a_site_that_is_never_justified_leaves_half_for_the_others() {
        let (budget, streak) = (Budget::new(ALLOWANCE), Streak::default());
        let wait = |&number: &u64| {
            budget.charge(&streak, ms(number * 10), ms(number * 10 + 10));
            budget.add_vain_wait(&streak, false, ms(number * 10 + 10))
        };
        assert_eq!((1..1000).find(wait), Some(101));
    }

    #[test]
    fn a_site_that_is_justified_now_and_then_never_runs_out() {
        let (budget, streak) = (Budget::new(ALLOWANCE), Streak::default());
        for number in 1..10_000 {
            budget.charge(&streak, ms(number * 10), ms(number * 10 + 10));
            match number % 50 {
                0 => budget.refund(&streak),
                _ => assert!(!budget.add_vain_wait(&streak, true, ms(number * 10 + 10))),
            }
        }
    }

    #[test]
    fn justified_waits_do_not_make_up_for_stalls() {
        let (budget, streak) = (Budget::new(ALLOWANCE), Streak::default());
        let stall = |&number: &u64| {
            budget.refund(&streak);
            budget.charge(&streak, ms(number * 300), ms(number * 300 + 300));
            streak.add_stall();
            budget.add_vain_wait(&streak, false, ms(number * 300 + 300))
        };
        assert_eq!((1..100).find(stall), Some(4));
    }

    #[test]
    fn many_short_waits_are_too_many_only_for_whole_classes() {
        let count = |is_by_class| {
            let (budget, streak) = (Budget::new(ALLOWANCE), Streak::default());
            (1..5000).find(|_| budget.add_vain_wait(&streak, is_by_class, ms(1)))
        };
        assert_eq!([true, false].map(count), [Some(MOST_WAITS_BY_CLASS), None]);
    }
}
