//! Yielding by lock: predicts at a side's site which lock the thread will want, and checks that at its inner site.
//!
//! A claim names that lock only if the predictor is trusted and all of its relations agree. Otherwise the thread yields
//! by site. The check comes before the thread asks for the lock, so a wrong relation is dropped, and saved as dropped,
//! even if a deadlock follows.

use crate::format::relation::{Relations, Source};
use crate::format::signature::OUTER_DEPTH;
use crate::immunity::relation_search::{self, Sample};
use crate::runtime::base::filter;
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::history::match_set::{MatchSet, SignatureMatch};
use crate::runtime::history::predictor::{self, Candidate, Predictor, Stage};
use crate::runtime::history::{file, table};
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::stacks::holder_frame::{self, HolderFrame};
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::thread::Thread;
use crate::sys::{alt_stack, procfs};
use std::cell::{Cell, RefCell, RefMut};
use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// After this many samples that brought no new pair of locks, a thread takes only one in so many. That
/// number is a prime, so that it does not always fall to the same predictor.
const IDLE_SAMPLES: u32 = 64;
const SAMPLE_SPACING: u32 = 509;
/// A thread predicts for this many locks at a time, and for this many of the signatures at a site.
const MAX_PREDICTIONS: usize = 16;
const MAX_SIGNATURES: usize = 8;

/// The lock that an acquisition will want, for each of the first signatures in its set.
pub type Wants = [Option<NonZeroUsize>; MAX_SIGNATURES];

/// What was noted when a lock was taken.
#[derive(Default)]
struct Prediction {
    lock: usize,
    /// `None` if this is unused.
    origin: Option<(&'static MatchSet, &'static ActiveSignature, &'static Predictor)>,
    /// For a search.
    values: Vec<(Source, usize)>,
    /// Otherwise each candidate's bit, and what it gave without its anchor.
    results: Vec<(u64, &'static Candidate, Option<usize>)>,
    relied_on: Option<NonZeroUsize>,
}

/// The newest is last. Unused ones keep their memory. In a forked child the list of a lost thread may stay borrowed.
#[derive(Default)]
struct Predictions {
    list: RefCell<Vec<Prediction>>,
    /// False if all of the list is unused.
    has_any: Cell<bool>,
    /// Since the last sample that was taken.
    skipped_samples: Cell<u32>,
}

impl Extension for Predictions {}

impl Prediction {
    /// Whether the thread still holds the lock from that acquisition.
    fn is_current(&self, me: &Thread) -> bool {
        let held = self.origin.and_then(|_| me.held.find_first_recent(self.lock)?.matches());
        held.zip(self.origin).is_some_and(|(held, (set, ..))| std::ptr::eq(MatchSet::of(held), set))
    }

    /// Evaluates the relations. Returns the lock if they agree.
    fn evaluate(
        &mut self,
        guarded: &Guarded,
        predictor: &Predictor,
        holder: Option<&HolderFrame>,
    ) -> Option<NonZeroUsize> {
        let (lock, mut read) = (self.lock, holder_frame::memory_near(self.lock));
        let value = |source| if source == Source::Held { Some(lock) } else { holder?.value(guarded, source) };
        self.results.extend(predictor.candidates().map(|(bit, candidate)| {
            (bit, candidate, relation_search::evaluate(&candidate.relation, value, &mut read))
        }));
        let mut locks =
            self.results.iter().map(|&(_, candidate, result)| candidate.lock(result?)?.try_into().ok());
        let first = locks.next()?;
        first.filter(|_| locks.all(|other| other == first))
    }

    /// The bits of the candidates that did not give `wanted`.
    fn wrong_candidates(&self, wanted: usize) -> u64 {
        let wrong = self.results.iter().filter(|(_, candidate, result)| {
            !result.is_some_and(|result| candidate.is_right(result, wanted))
        });
        wrong.fold(0, |bits, (bit, ..)| bits | bit)
    }
}

impl Predictions {
    fn takes_sample(&self, predictor: &Predictor) -> bool {
        if predictor.streak.load(Relaxed) < IDLE_SAMPLES {
            predictor.streak.fetch_add(1, Relaxed);
            return true;
        }
        self.skipped_samples.set((self.skipped_samples.get() + 1) % SAMPLE_SPACING);
        self.skipped_samples.get() == 0
    }

    fn add(
        &self,
        guarded: &Guarded,
        lock: usize,
        origin @ (_, signature, predictor): (&'static MatchSet, &'static ActiveSignature, &'static Predictor),
    ) -> Option<NonZeroUsize> {
        let stage = predictor.stage();
        if stage == Stage::Off || stage == Stage::Searching && !self.takes_sample(predictor) {
            return None;
        }
        let holder = match stage == Stage::Searching || predictor.reads_holder() {
            true => Some(HolderFrame::find(guarded, &|keys, _| {
                predictor.paths.iter().any(|paths| paths.outer == keys)
            })?),
            false => None,
        };
        let mut list = self.list.try_borrow_mut().ok()?;
        let unused =
            list.iter().position(|prediction| prediction.origin.is_none()).map(|index| list.remove(index));
        let mut prediction = unused.or_else(|| (list.len() < MAX_PREDICTIONS).then(Prediction::default))?;
        (prediction.lock, prediction.origin, prediction.relied_on) = (lock, Some(origin), None);
        prediction.results.clear();
        if let (Stage::Searching, Some(holder)) = (stage, &holder) {
            prediction.values = holder.values(guarded);
        } else {
            prediction.relied_on =
                prediction.evaluate(guarded, predictor, holder.as_ref()).filter(|_| stage == Stage::Trusted);
        }
        let wanted = prediction.relied_on;
        if wanted.is_some() && !signature.has_predicted.load(Relaxed) {
            signature.has_predicted.store(true, SeqCst);
        }
        list.push(prediction);
        self.has_any.set(true);
        wanted
    }
}

/// The calling thread is about to claim slots with `lock`, which it has if it can have it yet.
#[inline(never)]
pub fn predict(guarded: &Guarded, set: &'static MatchSet, lock: usize) -> Option<Wants> {
    let predictions = guarded.me.avoidance.get_or_create::<Predictions>()?;
    let mut has_any = false;
    for old in predictions.list.try_borrow_mut().ok()?.iter_mut() {
        if old.lock == lock || !old.is_current(guarded.me) {
            old.origin = None;
        }
        has_any |= old.origin.is_some();
    }
    predictions.has_any.set(has_any);
    let of_signature = |SignatureMatch { signature, predictors, .. }: &'static SignatureMatch| {
        // Each predictor has to see the acquisition, even once one has given no answer.
        let locks =
            predictors.iter().map(|&predictor| predictions.add(guarded, lock, (set, signature, predictor?)));
        locks.reduce(|one, other| one.filter(|_| one == other)).flatten()
    };
    let mut wants = Wants::default();
    wants.iter_mut().zip(&set.matches).for_each(|(wanted, matched)| *wanted = of_signature(matched));
    Some(wants)
}

/// Takes the place of [`predict`] if that would predict nothing and take no sample. Otherwise false.
#[inline(always)]
pub fn skip(me: &Thread, set: &MatchSet) -> bool {
    let predictions = me.avoidance.get::<Predictions>().filter(|it| !it.has_any.get());
    let (Some(predictions), [matched]) = (predictions, &set.matches[..]) else {
        return false;
    };
    let mut skipped = predictions.skipped_samples.get();
    for predictor in &matched.predictors {
        match predictor.map(|predictor| (predictor.stage(), predictor.streak.load(Relaxed))) {
            None | Some((Stage::Off, _)) => {}
            Some((Stage::Searching, IDLE_SAMPLES..)) => skipped += 1,
            Some(_) => return false,
        }
    }
    (skipped < SAMPLE_SPACING).then(|| predictions.skipped_samples.set(skipped)).is_some()
}

/// False if [`check`] would have nothing to do.
#[inline(always)]
pub fn has_predictions(me: &Thread) -> bool {
    me.avoidance.get::<Predictions>().is_some_and(|predictions| predictions.has_any.get())
}

fn list_of(guarded: &Guarded) -> Option<RefMut<'static, Vec<Prediction>>> {
    guarded.me.avoidance.get::<Predictions>()?.list.try_borrow_mut().ok()
}

/// The thread is about to release `lock` for a wait, after which its pointers may be others.
pub fn forget(guarded: &Guarded, lock: usize) {
    if let Some(mut list) = list_of(guarded) {
        list.iter_mut().filter(|old| old.lock == lock).for_each(|old| old.origin = None);
    }
}

/// The calling thread is about to ask for `wanted`, at a site where the sides of these predictors waited.
#[inline(never)]
pub fn check(guarded: &Guarded, predictors: &[&'static Predictor], wanted: usize) {
    let Some(mut list) = list_of(guarded) else { return };
    for &predictor in predictors {
        let is_its = |prediction: &&mut Prediction| {
            prediction.origin.is_some_and(|(.., other)| std::ptr::eq(other, predictor))
                && prediction.is_current(guarded.me)
        };
        if let Some(prediction) = list.iter_mut().rfind(is_its)
            && let Some((_, signature, _)) = prediction.origin
            && is_inner_acquisition(guarded, predictor)
        {
            match predictor.stage() {
                Stage::Searching => search(guarded, predictor, prediction, wanted),
                _ if prediction.results.is_empty() => {}
                Stage::OnTrial => judge_trial(guarded, predictor, prediction.wrong_candidates(wanted)),
                Stage::Trusted | Stage::Off => judge(guarded, signature, predictor, prediction, wanted),
            }
        }
    }
}

fn is_inner_acquisition(guarded: &Guarded, predictor: &Predictor) -> bool {
    let depth = predictor.paths.iter().map(|paths| paths.inner.len()).max().unwrap_or(0);
    depth == 1 || {
        let mut backtrace = Backtrace::<OUTER_DEPTH>::new();
        backtrace.fill(guarded, depth);
        predictor.paths.iter().any(|paths| backtrace.starts_with(&paths.inner))
    }
}

fn search(guarded: &Guarded, predictor: &Predictor, prediction: &Prediction, wanted: usize) {
    let Some(mut search) = predictor.search.lock_as(guarded.me.tid(), Duration::from_millis(20)) else {
        return;
    };
    if predictor.stage() == Stage::Searching && search.is_new(prediction.lock, wanted) {
        predictor.streak.store(0, Relaxed);
        let sample = Sample { held: prediction.lock, wanted, values: prediction.values.clone() };
        // Most of these words are no pointers, or point to what another thread may unmap. So the kernel reads them.
        let found = alt_stack::run(|| {
            search.add(sample, predictor.is_symmetric, &mut procfs::cached_memory_reader())
        });
        found.into_iter().for_each(|relations| predictor.start(relations, Stage::OnTrial));
    }
}

fn judge_trial(guarded: &Guarded, predictor: &Predictor, wrong: u64) {
    if predictor.strike_out(wrong) && predictor.passes_trial() {
        alt_stack::run(|| {
            let chosen = predictor.narrow();
            if predictor.advance(Stage::Trusted) {
                save(guarded, predictor, Relations::Known(chosen));
            }
        });
    }
}

fn judge(
    guarded: &Guarded,
    signature: &ActiveSignature,
    predictor: &Predictor,
    prediction: &Prediction,
    wanted: usize,
) {
    let (wrong, was_misled) =
        (prediction.wrong_candidates(wanted), prediction.relied_on.is_some_and(|lock| lock.get() != wanted));
    if !was_misled && (wrong & predictor.alive.load(SeqCst) == 0 || predictor.stage() == Stage::Off) {
        return;
    }
    if predictor.alive.fetch_and(!wrong, SeqCst) & !wrong != 0 && !was_misled {
        return alt_stack::run(|| save(guarded, predictor, Relations::Known(predictor.relations())));
    }
    let is_first = predictor.advance(Stage::Off);
    signature.with_slots(guarded, |slots, _| slots.forget_wanted_locks());
    if is_first {
        alt_stack::run(|| save(guarded, predictor, Relations::Dropped));
    }
}

/// The caller is on the alternate stack.
#[cold]
fn save(guarded: &Guarded, predictor: &Predictor, relations: Relations) {
    let changed = table::with_table(guarded, |table| {
        let mut signature =
            table.get(predictor.signature).filter(|_| relations != Relations::Known(Vec::new()))?.clone();
        let sides = signature.sides.iter_mut().filter(|side| predictor::call_paths(side) == predictor.paths);
        sides.for_each(|side| side.relations.absorb(&relations));
        table.put(signature.clone().into());
        Some(signature)
    });
    if let Some(signature) = changed.flatten() {
        filter::invalidate();
        // A vendor's signature is no reason to start a history.
        if file::stamp().is_some() {
            file::update_quietly(|history| {
                _ = history.get_mut(signature.id).map(|saved| saved.absorb_sides(&signature))
            });
        }
    }
}
