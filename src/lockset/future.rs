//! Follows an acquisition outward through its callers, until its future lockset is complete.
//!
//! A function may return with the lock still held, so what it takes afterwards depends on who called it.
//! Where there are too many callers to follow, the result is every lock of the file. That set is too large,
//! which is safe.

use super::flow::{Flow, FlowResult, Want, bind, relative_to, without_locals};
use super::program::{EffectsAnalysis, Place};
use super::state::LockCounts;
use super::walk_cache::Walk;
use crate::format::effects::{Action, Base, FunctionId, Lock};
use std::collections::{BTreeMap, BTreeSet};

/// How many steps the search through all possible callers may take.
const MAX_STEPS: usize = 200_000;

/// An acquisition that has been followed up to the return of `function`. Its locks are named in that
/// function's terms.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartialFuture {
    pub function: FunctionId,
    taken: Lock,
    /// `None` once everything is unlocked.
    state: Option<LockCounts>,
    found: FlowResult,
}

/// An acquisition and its complete future lockset. No lock in it is named by a variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FutureLockset {
    pub taken: Lock,
    pub wants: BTreeSet<Want>,
    pub depends_on_older: bool,
    /// On some path the lock is never released, so the set has all that the thread may do.
    pub is_unmatched: bool,
}

/// The future locksets that one acquisition has under different callers.
#[derive(Default)]
pub struct Futures {
    pub all: BTreeSet<FutureLockset>,
    /// Callers with different sets were merged, so a set may be larger than any one caller needs.
    pub is_merged: bool,
    /// There were too many callers, and the sets have every lock of the file.
    pub is_cut_short: bool,
    pub steps: usize,
}

impl EffectsAnalysis {
    /// Follows the acquisition at `place` to its function's return. `older` is how many locks of its class
    /// the thread already holds.
    pub fn begin(&self, place: Place, older: u8) -> PartialFuture {
        let taken = match *self.action(place) {
            Action::Lock { lock, .. } | Action::Wait(lock) => lock,
            _ => Lock::default(),
        };
        let state = LockCounts { pending: [(taken, 1)].into(), older, is_anchored: true };
        self.run(place, taken, Some(state), FlowResult::default()).0
    }

    fn run(
        &self,
        place: Place,
        taken: Lock,
        state: Option<LockCounts>,
        before: FlowResult,
    ) -> (PartialFuture, usize) {
        let Walk { state, mut found, steps } =
            state.map(|state| self.walk(place, taken, state)).unwrap_or_default();
        let own = |lock| without_locals(lock, &self.effects.functions[place.0]);
        found.wants = found.wants.union(&before.wants).map(|&(lock, mode)| (own(lock), mode)).collect();
        found.releases_others |= before.releases_others;
        found.depends_on_older |= before.depends_on_older;
        found.is_unmatched |= before.is_unmatched;
        (PartialFuture { function: place.0, taken: own(taken), state, found }, steps + 1)
    }

    fn walk(&self, place: Place, taken: Lock, state: LockCounts) -> Walk {
        self.walks.get_or_compute((place, taken, state), |(.., state)| {
            let mut flow = Flow::new(&self.effects, &self.summaries, place.0, Some(taken));
            Walk { state: flow.after(place.1, state.clone()), found: flow.found, steps: flow.steps }
        })
    }

    /// Continues in the caller, after the call at `place`. Also returns how many steps that took.
    pub fn return_to(&self, partial: &PartialFuture, place: Place) -> (PartialFuture, usize) {
        let PartialFuture { function, taken, mut state, mut found } = partial.clone();
        let Action::Call(_, arguments) = self.action(place) else { return (partial.clone(), 1) };
        let name = |lock| bind(lock, &self.effects.functions[function], arguments);
        state.iter_mut().for_each(|state| state.rename(name));
        let taken = name(taken);
        found.wants =
            found.wants.into_iter().map(|(lock, mode)| (relative_to(taken, name(lock)), mode)).collect();
        self.run(place, taken, state, found)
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
        let mut seen: BTreeMap<(FunctionId, Lock, Option<LockCounts>), BTreeSet<Want>> = BTreeMap::new();
        while let Some(mut partial) = work.pop() {
            let callers = &self.callers[partial.function];
            if !fits(partial.taken) {
                continue;
            } else if partial.is_complete() || callers.is_empty() {
                futures.all.insert(partial.finish());
                continue;
            } else if futures.steps >= budget {
                futures.is_cut_short = true;
                partial.found.wants.clone_from(&self.all_wants);
                futures.all.insert(partial.finish());
                continue;
            }
            let key = (partial.function, partial.taken, partial.state.clone());
            if let Some(earlier) = seen.get(&key) {
                futures.is_merged |= *earlier != partial.found.wants;
                if partial.found.wants.is_subset(earlier) {
                    continue;
                }
                partial.found.wants.extend(earlier);
            }
            seen.insert(key, partial.found.wants.clone());
            // A recursive function can be the outermost one too.
            if callers.iter().all(|place| place.0 == partial.function) {
                futures.all.insert(partial.clone().finish());
            }
            for &place in callers {
                let (outer, steps) = self.return_to(&partial, place);
                futures.steps += steps + outer.found.wants.len();
                work.push(outer);
            }
        }
        futures
    }

    pub fn futures_of(&self, place: Place) -> Futures {
        self.through_all_callers(vec![self.begin(place, 0)], MAX_STEPS, &|_| true)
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
        let closed = |lock: Lock| match (lock.base, self.taken.base) {
            (Base::Variable(_), _) => lock.without_base(),
            (Base::Taken, global @ Base::Global(_)) => {
                Lock::new(global, self.taken.offset.saturating_add(lock.offset), None)
            }
            _ => lock,
        };
        let is_itself = |lock: Lock| match lock.base {
            Base::Taken => lock.offset == 0,
            base => base != Base::Unknown && lock == self.taken,
        };
        let wants = self.found.wants.iter().map(|&(lock, mode)| (closed(lock), mode));
        FutureLockset {
            taken: closed(self.taken),
            wants: wants.filter(|&(lock, _)| !is_itself(lock)).collect(),
            depends_on_older: self.found.depends_on_older,
            is_unmatched: self.found.is_unmatched || self.state.is_some(),
        }
    }
}
