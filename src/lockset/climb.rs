//! Carries an acquisition outward through its callers, until its future lockset is complete.

use super::flow::{Findings, Flow, Want, bind, relative_to, without_locals};
use super::program::{Place, Program};
use super::state::State;
use crate::format::effects::{Action, Base, FunctionId, Lock};
use std::collections::{BTreeMap, BTreeSet};

/// How many steps the search through all possible callers may take.
const MOST_STEPS: usize = 200_000;

/// An acquisition, followed to the return of `function` and named in its terms.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Climber {
    pub function: FunctionId,
    taken: Lock,
    /// `None` once everything is unlocked.
    state: Option<State>,
    found: Findings,
}

/// An acquisition and its future lockset. Neither has a variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Future {
    pub taken: Lock,
    pub wants: BTreeSet<Want>,
    pub depends_on_older: bool,
    /// On some path the lock is never released, so the set has all that the thread may do.
    pub is_unmatched: bool,
}

#[derive(Default)]
pub struct Futures {
    pub all: BTreeSet<Future>,
    /// Callers with different sets were taken together.
    pub is_blurred: bool,
    /// There were too many callers, and the sets have every lock of the file.
    pub is_cut_short: bool,
    pub steps: usize,
}

impl Program {
    /// `older` is how many locks of its class the thread holds.
    pub fn begin(&self, place: Place, older: u8) -> Climber {
        let taken = match *self.action(place) {
            Action::Lock { lock, .. } | Action::Wait(lock) => lock,
            _ => Lock::default(),
        };
        let state = State { pending: [(taken, 1)].into(), older, is_anchored: true };
        self.run(place, taken, Some(state), Findings::default()).0
    }

    fn run(
        &self,
        (function, node): Place,
        taken: Lock,
        state: Option<State>,
        found: Findings,
    ) -> (Climber, usize) {
        let mut flow = Flow::new(self, function, Some(taken), found);
        let state = state.and_then(|state| flow.after(node, state));
        let own = |lock| without_locals(lock, &self.effects.functions[function]);
        let mut found = flow.found;
        found.wants = found.wants.into_iter().map(|(lock, mode)| (own(lock), mode)).collect();
        (Climber { function, taken: own(taken), state, found }, flow.steps + 1)
    }

    /// Goes on in the caller whose call is at `place`.
    pub fn ascend(&self, climber: &Climber, place: Place) -> (Climber, usize) {
        let Climber { function, taken, mut state, mut found } = climber.clone();
        let Action::Call(_, arguments) = self.action(place) else { return (climber.clone(), 1) };
        let name = |lock| bind(lock, &self.effects.functions[function], arguments);
        state.iter_mut().for_each(|state| state.rename(name));
        let taken = name(taken);
        found.wants =
            found.wants.into_iter().map(|(lock, mode)| (relative_to(taken, name(lock)), mode)).collect();
        self.run(place, taken, state, found)
    }

    /// Follows every caller that the file has. A climber that `fits` refuses is dropped.
    pub fn through_all_callers(
        &self,
        mut work: Vec<Climber>,
        budget: usize,
        fits: &dyn Fn(Lock) -> bool,
    ) -> Futures {
        let mut futures = Futures::default();
        let mut seen: BTreeMap<(FunctionId, Lock, Option<State>), BTreeSet<Want>> = BTreeMap::new();
        while let Some(mut climber) = work.pop() {
            let callers = &self.callers[climber.function];
            if !fits(climber.taken) {
                continue;
            } else if climber.is_complete() || callers.is_empty() {
                futures.all.insert(climber.finish());
                continue;
            } else if futures.steps >= budget {
                futures.is_cut_short = true;
                climber.found.wants.clone_from(&self.everything);
                futures.all.insert(climber.finish());
                continue;
            }
            let key = (climber.function, climber.taken, climber.state.clone());
            if let Some(earlier) = seen.get(&key) {
                futures.is_blurred |= *earlier != climber.found.wants;
                if climber.found.wants.is_subset(earlier) {
                    continue;
                }
                climber.found.wants.extend(earlier);
            }
            seen.insert(key, climber.found.wants.clone());
            // A recursive function can be the outermost one too.
            if callers.iter().all(|place| place.0 == climber.function) {
                futures.all.insert(climber.clone().finish());
            }
            for &place in callers {
                let (outer, steps) = self.ascend(&climber, place);
                futures.steps += steps + outer.found.wants.len();
                work.push(outer);
            }
        }
        futures
    }

    pub fn futures_of(&self, place: Place) -> Futures {
        self.through_all_callers(vec![self.begin(place, 0)], MOST_STEPS, &|_| true)
    }
}

impl Climber {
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

    pub fn finish(self) -> Future {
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
        Future {
            taken: closed(self.taken),
            wants: wants.filter(|&(lock, _)| !is_itself(lock)).collect(),
            depends_on_older: self.found.depends_on_older,
            is_unmatched: self.found.is_unmatched || self.state.is_some(),
        }
    }
}
