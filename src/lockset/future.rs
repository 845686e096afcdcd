//! Follows an acquisition outward through its callers, until its future lockset is complete.
//!
//! A function may return with the lock still held, so what it takes afterwards depends on who called it.
//! Where there are too many callers to follow, the result is every lock of the file. That set is too large,
//! which is safe.

use super::flow::{Detail, Flow, FlowResult, Source, Want, bind, located_at, relative_to, without_locals};
use super::next_lock::{self, Next};
use super::program::{EffectsAnalysis, Place};
use super::sorted_set::SortedSet;
use super::state::{LockCounts, Pending};
use super::walk_cache::Walk;
use crate::format::effects::{Action, Base, FunctionId, Lock};
use std::collections::BTreeMap;

/// How many steps the search through all possible callers may take.
const MAX_STEPS: usize = 2_000_000;

/// An acquisition that has been followed up to the return of `function`. Its locks are named in that
/// function's terms.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartialFuture {
    pub function: FunctionId,
    origin: Place,
    detail: Detail,
    next: Next,
    taken: Lock,
    /// `None` once everything is unlocked.
    state: Option<LockCounts>,
    found: FlowResult,
}

/// An acquisition and its complete future lockset. No lock in it is named by a variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FutureLockset {
    pub taken: Lock,
    pub wants: SortedSet<Want>,
    /// The statement that takes the lock.
    pub origin: Place,
    /// Empty unless they were asked for.
    pub sources: Vec<Source>,
    /// The set is one lock, and the thread is sure to ask for it.
    pub is_certain: bool,
    pub depends_on_older: bool,
    /// On some path the lock is never released, so the set has all that the thread may do.
    pub is_unmatched: bool,
}

/// The future locksets that one acquisition has under different callers.
#[derive(Default)]
pub struct Futures {
    pub all: SortedSet<FutureLockset>,
    /// Callers with different sets were merged, so a set may be larger than any one caller needs.
    pub is_merged: bool,
    /// There were too many callers, and the sets have every lock of the file.
    pub is_cut_short: bool,
    pub steps: usize,
}

impl EffectsAnalysis {
    /// Follows the acquisition at `place` to its function's return. `older` is how many locks of its class
    /// the thread already holds.
    pub fn begin(&self, place: Place, older: u8, detail: Detail) -> PartialFuture {
        self.run(place, self.at_start(place, older, detail)).0
    }

    fn at_start(&self, place: Place, older: u8, detail: Detail) -> PartialFuture {
        let taken = match *self.action(place) {
            Action::Lock { lock, .. } | Action::Wait(lock) => lock,
            _ => Lock::default(),
        };
        let state = Some(LockCounts {
            pending: vec![Pending { lock: taken, count: 1, has_waited: true }],
            older,
            is_anchored: true,
            reassigned: 0,
        });
        PartialFuture {
            function: place.0,
            origin: place,
            detail,
            next: Next::Return,
            taken,
            state,
            found: FlowResult::default(),
        }
    }

    /// Goes on after `place`, in whose terms `partial` is. Also returns how many steps that took.
    fn run(&self, place: Place, mut partial: PartialFuture) -> (PartialFuture, usize) {
        if partial.next == Next::Return {
            partial.next = next_lock::after(&self.effects, place);
        }
        let walk = |state| self.walk(place, partial.detail, partial.taken, state);
        let Walk { state, found: mut more, steps } = partial.state.take().map(walk).unwrap_or_default();
        let (found, own) =
            (&mut partial.found, |lock| without_locals(lock, &self.effects.functions[place.0]));
        found.wants.extend(more.wants);
        found.sources.append(&mut more.sources);
        found.rename(&own);
        found.releases_others |= more.releases_others;
        found.depends_on_older |= more.depends_on_older;
        found.is_unmatched |= more.is_unmatched;
        (PartialFuture { function: place.0, taken: own(partial.taken), state, ..partial }, steps + 1)
    }

    fn walk(&self, place: Place, detail: Detail, taken: Lock, state: LockCounts) -> Walk {
        self.walks.get_or_compute((place, detail, taken, state), |(.., state)| {
            let mut flow = Flow::new(&self.effects, &self.summaries, place, Some(taken), detail);
            Walk { state: flow.run(state.clone()), found: flow.found, steps: flow.steps }
        })
    }

    /// Continues in the caller, after the call at `place`. Also returns how many steps that took.
    pub fn return_to(&self, partial: &PartialFuture, place: Place) -> (PartialFuture, usize) {
        let (mut outer, Action::Call(_, arguments)) = (partial.clone(), self.action(place)) else {
            return (partial.clone(), 1);
        };
        let name = |lock| bind(lock, &self.effects.functions[partial.function], arguments);
        outer.state.iter_mut().for_each(|state| state.rename(name));
        outer.taken = name(partial.taken);
        outer.found.rename(&|lock| match relative_to(outer.taken, name(lock)) {
            lock if partial.detail.has_objects => located_at(&self.effects, place, 0, lock),
            lock => lock,
        });
        self.run(place, outer)
    }

    /// Follows every caller that the file has, for at most `budget` steps. A path is dropped if `fits` says
    /// that its acquired lock cannot be the real one.
    pub fn through_all_callers(
        &self,
        mut work: Vec<PartialFuture>,
        budget: usize,
        fits: &dyn Fn(Lock) -> bool,
    ) -> Futures {
        let mut futures = Futures::default();
        let mut seen: BTreeMap<_, SortedSet<Want>> = BTreeMap::new();
        while let Some(mut partial) = work.pop() {
            let callers = self.callers(partial.function);
            futures.steps += partial.found.wants.len();
            if !fits(partial.taken) {
                continue;
            } else if partial.is_complete() || callers.is_empty() {
                futures.all.insert(partial.finish());
                continue;
            } else if futures.steps >= budget {
                futures.is_cut_short = true;
                futures.steps += self.all_wants.len();
                partial.found.wants.clone_from(&self.all_wants);
                futures.all.insert(partial.finish());
                continue;
            }
            let key = (partial.function, partial.origin, partial.next, partial.taken, partial.state.clone());
            if let Some(earlier) = seen.get(&key) {
                futures.is_merged |= *earlier != partial.found.wants;
                if partial.found.wants.iter().all(|want| earlier.contains(want)) {
                    continue;
                }
                partial.found.wants.extend(earlier.iter().copied());
            }
            seen.insert(key, partial.found.wants.clone());
            // A recursive function can be the outermost one too.
            if callers.iter().all(|place| place.0 == partial.function) {
                futures.all.insert(partial.clone().finish());
            }
            for &place in callers {
                let (outer, steps) = self.return_to(&partial, place);
                futures.steps += steps;
                work.push(outer);
            }
        }
        futures
    }

    #[cfg(any(test, feature = "cli"))]
    pub fn futures_of(&self, place: Place, detail: Detail) -> Futures {
        self.futures_along(&[place], detail)
    }

    /// Of the acquisition that `chain` starts with, where the calls after it lead there, from the inside out.
    #[cfg(any(test, feature = "cli"))]
    pub fn futures_along(&self, chain: &[Place], detail: Detail) -> Futures {
        let first = self.begin(chain[0], 0, detail);
        let partial = chain[1..].iter().fold(first, |partial, &call| self.return_to(&partial, call).0);
        self.through_all_callers(vec![partial], MAX_STEPS, &|_| true)
    }

    pub fn futures_within(&self, place: Place, detail: Detail, max_steps: usize) -> Futures {
        let (first, steps) = self.run(place, self.at_start(place, 0, detail));
        let futures = self.through_all_callers(vec![first], max_steps.min(MAX_STEPS), &|_| true);
        Futures { steps: futures.steps + steps, ..futures }
    }
}

impl PartialFuture {
    pub fn taken(&self) -> Lock {
        self.taken
    }

    /// Whether no caller could add anything.
    pub fn is_complete(&self) -> bool {
        let is_open = |lock: &Lock| matches!(lock.base, Base::Variable(_));
        self.state.is_none()
            && !self.found.wants.iter().any(|(lock, _)| is_open(lock))
            && (!is_open(&self.taken) || self.taken.class.is_some())
    }

    pub fn finish(self) -> FutureLockset {
        let Self { origin, taken, mut found, .. } = self;
        let closed = |lock: Lock| match (lock.base, taken.base) {
            (Base::Variable(_), _) => lock.without_base(),
            (Base::Taken, global @ Base::Global(_)) if lock.loads.is_empty() => {
                Lock::new(global, taken.offset.saturating_add(lock.offset), None)
            }
            _ => lock,
        };
        let is_itself = |lock: Lock| match lock.base {
            Base::Taken => lock.offset == 0 && lock.loads.is_empty(),
            base => base != Base::Unknown && lock == taken,
        };
        found.rename(&closed);
        let is_certain =
            self.next == Next::Lock && matches!(found.wants[..], [(only, _)] if only.base != Base::Unknown);
        found.wants.retain(|&(lock, _)| !is_itself(lock));
        FutureLockset {
            taken: closed(taken),
            wants: found.wants,
            origin,
            is_certain,
            sources: found.sources,
            depends_on_older: found.depends_on_older,
            is_unmatched: found.is_unmatched || self.state.is_some(),
        }
    }
}
