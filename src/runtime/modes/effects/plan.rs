//! What an acquisition will need, in a form that is quick to check, and the cache of those plans.
//!
//! Nothing here is ever freed, so threads read it without a lock.

use super::budget::{Budget, Streak};
use super::objects::ObjectPath;
use crate::lockset::grant::{Plan, Wanted};
use crate::lockset::pruning::Site;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::history::yield_limit::YieldLimit;
use crate::sys::append_list::AppendList;
use crate::sys::hash::mix;
use crate::sys::lock::Mode;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};

const BUCKETS: usize = 2048;
/// Call paths beyond this many are not covered.
const MAX_ANSWERS: usize = 1 << 20;

/// How many locks of a class are held with a future lockset. It is a hint: what counts are the threads' own lists.
#[derive(Default)]
#[repr(align(64))]
pub struct Counter(pub AtomicI32);

/// How many planned holds there are of the locks with each hash. It is a hint too.
pub struct HashCounters(Box<[AtomicI32; 4096]>);

impl Default for HashCounters {
    fn default() -> Self {
        Self(Box::new([const { AtomicI32::new(0) }; _]))
    }
}

impl HashCounters {
    #[inline]
    pub fn of(&self, lock: usize) -> &AtomicI32 {
        &self.0[mix(0, lock as u64) as usize % self.0.len()]
    }
}

/// How to see quickly that a wanted lock is free.
pub enum FreeCheck {
    /// Its own memory says so.
    At(usize, Mode),
    /// The same, for a lock at this distance from the one that is taken.
    Near(isize, Mode),
    /// No thread holds a lock with the hash of the one in this place of the acquisition's objects.
    Object(usize, &'static HashCounters),
    /// No other thread has a planned hold of its class.
    Class(usize, &'static Counter),
    /// Only the threads' lists can tell.
    None,
}

/// How waiting has turned out for a site. The site's plans share it, also those that are made later.
#[derive(Default)]
pub struct SiteRecord {
    /// Several, if the library cannot tell them apart.
    pub sites: Vec<Site>,
    pub streak: Streak,
    /// The two kinds of vain wait, since the streak was last too long.
    pub harmless_waits: AtomicU32,
    pub dangerous_waits: AtomicU32,
    pub skips_harmless: AtomicBool,
    pub has_fallen_back: AtomicBool,
    /// A thread has taken another lock than the one that a pointer or variable had led to.
    pub has_misled: AtomicBool,
}

pub struct PreparedPlan {
    pub plan: Plan,
    pub site: &'static SiteRecord,
    pub budget: &'static Budget,
    /// One for each `Wanted::Object`.
    pub objects: Vec<ObjectPath>,
    /// Its holds add to these too.
    pub by_hash: Option<&'static HashCounters>,
    /// One for each lock that it wants.
    pub free_checks: Vec<FreeCheck>,
    /// The counters that this acquisition adds to.
    pub counters: Vec<&'static Counter>,
    /// Counts the held locks whose class is not known.
    pub of_any_class: &'static Counter,
    pub yield_limit: YieldLimit,
    pub spinning: Spinning,
    /// Its thread is sure to ask for the one lock that it wants.
    pub is_certain: bool,
    /// The plan may differ if the thread holds other locks of the same class already.
    pub depends_on_older: bool,
}

impl PreparedPlan {
    /// Whether it waits for whole classes.
    pub fn is_by_class(&self) -> bool {
        self.plan.wants.iter().any(|(wanted, _)| matches!(wanted, Wanted::Class(_) | Wanted::Any))
            || self.site.has_misled.load(Relaxed)
    }
}

#[derive(Clone, Copy)]
pub enum Answer {
    /// It depends on the next frame.
    Deeper,
    /// `None` if the acquisition needs nothing and nobody needs to know of it.
    Plan(Option<&'static PreparedPlan>),
}

/// Answers by the hash of a request and of the frames so far.
pub struct Cache {
    answers: Vec<AppendList<(u64, Answer)>>,
    count: AtomicUsize,
    pub plans: AppendList<PreparedPlan>,
    /// Sites that need nothing, whatever the lock and the callers.
    pub idle: LossySet<4096>,
    /// Other sites that need nothing in a thread that has no hold with a plan.
    pub idle_when_first: LossySet<4096>,
    /// Sites for which those two have been worked out.
    pub judged: LossySet<4096>,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            answers: (0..BUCKETS).map(|_| AppendList::new()).collect(),
            count: 0.into(),
            plans: AppendList::new(),
            idle: LossySet::new(),
            idle_when_first: LossySet::new(),
            judged: LossySet::new(),
        }
    }
}

impl Cache {
    #[inline]
    pub fn get(&self, key: u64) -> Option<Answer> {
        self.answers[key as usize % BUCKETS]
            .iter()
            .find(|(other, _)| *other == key)
            .map(|(_, answer)| *answer)
    }

    pub fn is_full(&self) -> bool {
        self.count.load(Relaxed) >= MAX_ANSWERS
    }

    /// A plan replaces [`Answer::Deeper`], and nothing else is replaced.
    pub fn put(&self, key: u64, answer: Answer) {
        if !matches!((self.get(key), answer), (Some(Answer::Plan(_)), _) | (Some(_), Answer::Deeper)) {
            self.count.fetch_add(1, Relaxed);
            self.answers[key as usize % BUCKETS].push((key, answer));
        }
    }
}

/// Whether spinning has paid for one plan. It does not where holds are long, or where a quick check cannot tell.
#[derive(Default)]
pub struct Spinning {
    /// Waits since a spin last ended one.
    failures: AtomicU32,
}

impl Spinning {
    pub fn is_worth_it(&self) -> bool {
        const TRIES: u32 = 8;
        const THEN_ONE_IN: u32 = 64;
        let failures = self.failures.load(Relaxed);
        let is_worth_it = failures < TRIES || failures.is_multiple_of(THEN_ONE_IN);
        if !is_worth_it {
            self.note(false);
        }
        is_worth_it
    }

    pub fn note(&self, has_paid: bool) {
        let before = self.failures.load(Relaxed);
        if before != 0 || !has_paid {
            self.failures.store(if has_paid { 0 } else { before.wrapping_add(1) }, Relaxed);
        }
    }
}
