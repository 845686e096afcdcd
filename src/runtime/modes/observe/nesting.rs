//! Finds out which object's lock a thread takes at one inner call path, under the lock of one outer path.
//!
//! The relations are searched for and put on trial as those of a signature are. From then on they are checked at
//! every acquisition, as are those that earlier runs have found, and each one that is wrong once is struck out.

use super::output;
use crate::format::observation::{self, LockPair, NestingId, Verdict};
use crate::format::relation::Relation;
use crate::immunity::relation_search::{self, Read, Sample};
use crate::runtime::history::predictor::{Candidate, Predictor, Stage};
use crate::runtime::stacks::holder_frame::{self, StackCopy};
use crate::runtime::threads::guard::Guarded;
use crate::sys::append_list::AppendList;
use crate::sys::hash::mix;
use crate::sys::{procfs, time};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

/// How many distinct pairs of locks are reported, apart from the first that has another distance.
const MAX_PAIRS: u32 = 16;
/// A trial that has not ended after this many acquisitions goes on with the likeliest relations only.
const MAX_FULL_PREDICTIONS: u32 = 64;
/// A process starts no further search once its searches have taken this long.
const SEARCH_BUDGET: Duration = Duration::from_secs(2);
const SEARCH_TIMEOUT: Duration = Duration::from_millis(200);

static EARLIER: AppendList<Verdict> = AppendList::new();
/// In microseconds.
static SEARCHING: AtomicU64 = AtomicU64::new(0);

/// To be called once, at start-up.
pub fn read_earlier_verdicts(observations: &Path) {
    let text = std::fs::read(observation::earlier_verdicts(observations)).unwrap_or_default();
    for verdict in str::from_utf8(&text).unwrap_or_default().split('\n').filter_map(Verdict::decode) {
        EARLIER.push(verdict);
    }
}

/// What was known when a lock was taken.
#[derive(Default)]
pub struct Outset {
    pub lock: usize,
    pub stack: StackCopy,
    /// What each relation gave, with its nesting and its bit there.
    pub predictions: Vec<(NestingId, u64, Option<usize>)>,
}

#[derive(Default)]
pub struct Nesting {
    pub id: NestingId,
    /// The return address in the function that holds the first lock.
    pub holder: usize,
    predictor: Predictor,
    predictions: AtomicU32,
    pairs: AtomicU32,
    /// From the first held lock to the first needed one, or 0.
    distance: AtomicUsize,
    has_other_distance: AtomicBool,
    /// The last two needed locks that the search has had.
    searched: [AtomicUsize; 2],
}

/// Whether one member leads from the held lock's object to that of the wanted lock, and then on to the first again.
fn is_ring(Sample { held, wanted, .. }: &Sample, read: Read) -> bool {
    const MAX_LENGTH: usize = 16;
    (-256..512).step_by(size_of::<usize>()).any(|member| {
        let mut next = |lock: usize| read((lock & !(size_of::<usize>() - 1)).wrapping_add_signed(member));
        let offset = next(*held).map(|pointer| wanted.wrapping_sub(pointer)).filter(|&offset| offset < 4096);
        let locks = std::iter::successors(Some(*wanted), |&lock| offset?.checked_add(next(lock)?));
        locks.take(MAX_LENGTH).any(|lock| lock == *held)
    })
}

impl Nesting {
    pub fn new(id: NestingId, holder: usize) -> Self {
        let nesting = Self { id, holder, ..Self::default() };
        if let Some(verdict) = EARLIER.iter().find(|verdict| verdict.nesting == id) {
            nesting.predictor.start(verdict.relations.clone(), Stage::Trusted);
        }
        nesting
    }

    fn has_relations(&self) -> bool {
        matches!(self.predictor.stage(), Stage::OnTrial | Stage::Trusted)
    }

    fn sample(&self, guarded: &Guarded, outset: &Outset, wanted: usize) -> Option<Sample> {
        Some(Sample { held: outset.lock, wanted, values: outset.stack.values(guarded, self.holder)? })
    }

    /// The thread has the first lock, which may guard the pointers to the second.
    #[inline(never)]
    pub fn predict(&self, guarded: &Guarded, outset: &mut Outset) {
        if !self.has_relations() {
            return;
        }
        if self.predictor.stage() == Stage::OnTrial
            && self.predictions.fetch_add(1, Relaxed) == MAX_FULL_PREDICTIONS
        {
            output::rarely(&mut || _ = self.predictor.narrow());
        }
        let (sample, mut read) = (self.sample(guarded, outset, 0), holder_frame::memory_near(outset.lock));
        for (bit, candidate) in self.predictor.candidates() {
            let lock =
                relation_search::evaluate(&candidate.relation, |it| sample.as_ref()?.value(it), &mut read);
            outset.predictions.push((self.id, bit, lock));
        }
    }

    /// The thread is about to ask for the second lock.
    pub fn on_request(&self, guarded: &Guarded, outset: &mut Outset, wanted: usize) {
        let distance = wanted.wrapping_sub(outset.lock);
        let is_first_other = !self.has_other_distance.load(Relaxed)
            && self.distance.load(Relaxed) != distance
            && self.distance.compare_exchange(0, distance, Relaxed, Relaxed).is_err_and(|it| it != distance)
            && !self.has_other_distance.swap(true, Relaxed);
        let is_reported = (is_first_other || self.pairs.load(Relaxed) < MAX_PAIRS)
            && output::is_new(mix(mix(self.id.into(), outset.lock as u64), wanted as u64));
        if is_reported || self.is_for_search(wanted) {
            output::rarely(&mut || self.take_sample(guarded, outset, wanted, is_reported));
        }
        if self.has_relations() {
            self.judge(guarded, outset, wanted);
        }
    }

    /// Whatever points near one lock seems to lead to it. So only distinct locks bring the search on.
    fn is_for_search(&self, wanted: usize) -> bool {
        self.predictor.stage() == Stage::Searching
            && self.searched.iter().all(|it| it.load(Relaxed) != wanted)
    }

    #[cold]
    fn take_sample(&self, guarded: &Guarded, outset: &Outset, wanted: usize, is_reported: bool) {
        let (sample, mut read) = (self.sample(guarded, outset, wanted), procfs::cached_memory_reader());
        let is_complete = sample.is_some();
        let sample = sample.unwrap_or(Sample { held: outset.lock, wanted, values: Vec::new() });
        if is_reported {
            self.report_pair(&sample, &mut read);
        }
        let Some(mut search) = self.predictor.search.lock_as(guarded.me.tid(), SEARCH_TIMEOUT) else {
            return;
        };
        if self.predictor.stage() != Stage::Searching {
        } else if !is_complete || SEARCHING.load(Relaxed) > SEARCH_BUDGET.as_micros() as u64 {
            self.predictor.advance(Stage::Off);
        } else if self.is_for_search(wanted) {
            self.searched[1].store(self.searched[0].swap(wanted, Relaxed), Relaxed);
            let started = time::now();
            if let Some(mut found) = search.add(sample, false, &mut read) {
                found.retain(|relation| *relation != Relation::Fixed);
                self.predictor.start(found, Stage::OnTrial);
                self.report_verdict();
            }
            SEARCHING.fetch_add((time::now() - started).as_micros() as u64, Relaxed);
        } else if is_reported {
            search.add_check(sample);
        }
    }

    fn report_pair(&self, sample: &Sample, read: Read) {
        let values = || sample.values.iter().map(|&(_, value)| value);
        let locks = [sample.held, sample.wanted];
        let offsets = locks.map(|lock| values().filter_map(|it| lock.checked_sub(it)).min().unwrap_or(lock));
        let pair = LockPair {
            nesting: self.id,
            process: std::process::id(),
            locks: locks.map(|lock| lock as u64),
            offsets: offsets.map(|offset| offset as u64),
            has_equal_offsets: values().any(|value| sample.held.checked_sub(value) == Some(offsets[1])),
            is_ring: is_ring(sample, read),
        };
        self.pairs.fetch_add(1, Relaxed);
        output::write(&pair.encode());
    }

    /// It says nothing while the relations are on trial. The caller is on the alternate stack.
    fn report_verdict(&self) {
        if self.predictor.stage() != Stage::OnTrial {
            let relations = self.predictor.relations();
            output::write(&Verdict { nesting: self.id, process: std::process::id(), relations }.encode());
        }
    }

    fn judge(&self, guarded: &Guarded, outset: &mut Outset, wanted: usize) {
        let (timely, predictor) = (outset.predictions.len(), &self.predictor);
        // The relations may be newer than the first acquisition. They can then be wrong, but prove nothing.
        let is_late = outset.predictions.iter().all(|&(id, ..)| id != self.id);
        if is_late {
            self.predict(guarded, outset);
        }
        let is_wrong = |(bit, candidate): &(u64, &Candidate)| {
            let mut own = outset.predictions.iter().filter(|it| (it.0, it.1) == (self.id, *bit));
            own.any(|&(.., result)| !result.is_some_and(|result| candidate.is_right(result, wanted)))
        };
        let wrong = predictor.candidates().filter(is_wrong).fold(0, |bits, (bit, _)| bits | bit);
        outset.predictions.truncate(timely);
        let has_any = wrong == 0 || predictor.strike_out(wrong);
        let has_passed =
            has_any && !is_late && predictor.stage() == Stage::OnTrial && predictor.passes_trial();
        if wrong != 0 || has_passed {
            output::rarely(&mut || {
                if has_passed {
                    predictor.narrow();
                    predictor.advance(Stage::Trusted);
                }
                self.report_verdict();
            });
        }
    }
}
