//! Carries an acquisition outward through its callers, until its future lockset is complete.

use super::flow::{Findings, Flow, Want, bind, relative_to, without_locals};
use super::program::{Place, Program};
use super::state::State;
use crate::format::effects::{Action, Base, FunctionId, Lock};
use spin::mutex::SpinMutex;
use std::collections::{BTreeMap, BTreeSet};

/// How many steps the search through all possible callers may take.
const MOST_STEPS: usize = 200_000;

const SHORTEST_KEPT_WALK: usize = 16;
const MOST_KEPT_WALKS: usize = 10_000;

/// What following an effect from one place to its function's return gives.
#[derive(Clone, Default)]
struct Walk {
    state: Option<State>,
    found: Findings,
    steps: usize,
}

/// Long walks, which many call paths share. A thread that finds them locked does without.
#[derive(Default)]
pub struct Walks(SpinMutex<BTreeMap<(Place, Lock, State), Walk>>);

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

    fn run(&self, place: Place, taken: Lock, state: Option<State>, before: Findings) -> (Climber, usize) {
        let Walk { state, mut found, steps } =
            state.map(|state| self.walk(place, taken, state)).unwrap_or_default();
        let own = |lock| without_locals(lock, &self.effects.functions[place.0]);
        found.wants = found.wants.union(&before.wants).map(|&(lock, mode)| (own(lock), mode)).collect();
        found.releases_others |= before.releases_others;
        found.depends_on_older |= before.depends_on_older;
        found.is_unmatched |= before.is_unmatched;
        (Climber { function: place.0, taken: own(taken), state, found }, steps + 1)
    }

    fn walk(&self, place: Place, taken: Lock, state: State) -> Walk {
        let key = (place, taken, state);
        if let Some(known) = self.walks.0.try_lock().and_then(|walks| walks.get(&key).cloned()) {
            return known;
        }
        let mut flow = Flow::new(self, place.0, Some(taken));
        let walk = Walk { state: flow.after(place.1, key.2.clone()), found: flow.found, steps: flow.steps };
        if walk.steps >= SHORTEST_KEPT_WALK
            && let Some(mut walks) = self.walks.0.try_lock().filter(|walks| walks.len() < MOST_KEPT_WALKS)
        {
            walks.insert(key, walk.clone());
        }
        walk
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
