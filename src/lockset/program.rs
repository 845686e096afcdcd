//! An effects file with its call graph and a summary of each function.

pub use super::flow::Place;

use super::flow::{Flow, Summary, Want};
use super::state::{self, LockCounts};
use super::walk_cache::WalkCache;
use crate::format::effects::{Action, Base, ENTRY, Effects, FunctionId, Lock};
use std::collections::{BTreeSet, VecDeque};

/// A recursion can add to a lock's offset for ever. After this many rounds such a lock is named by its class
/// instead.
const EXACT_ROUNDS: u32 = 8;

pub struct EffectsAnalysis {
    pub effects: Effects,
    pub(super) summaries: Vec<Summary>,
    pub(super) callers: Vec<Vec<Place>>,
    /// Every lock that is ever waited for.
    pub(super) all_wants: BTreeSet<Want>,
    pub(super) walks: WalkCache,
}

impl EffectsAnalysis {
    pub fn new(effects: Effects) -> Self {
        let mut callers = vec![Vec::new(); effects.functions.len()];
        let summaries = callers.iter().map(|_| Summary::default()).collect();
        let mut program = Self {
            effects,
            summaries,
            callers: Vec::new(),
            all_wants: BTreeSet::new(),
            walks: WalkCache::default(),
        };
        for place in program.places() {
            if let Action::Call(callee, _) = *program.action(place) {
                callers[callee].push(place);
            }
        }
        program.callers = callers;
        program.summarize();
        for (summary, callers) in program.summaries.iter().zip(&program.callers) {
            for &(lock, mode) in &summary.found.wants {
                match lock.base {
                    Base::Variable(_) if lock.class.is_none() && !callers.is_empty() => {}
                    Base::Variable(_) => _ = program.all_wants.insert((lock.without_base(), mode)),
                    _ => _ = program.all_wants.insert((lock, mode)),
                }
            }
        }
        program
    }

    pub fn action(&self, (function, node): Place) -> &Action {
        &self.effects.functions[function].nodes[node].action
    }

    fn places(&self) -> impl Iterator<Item = Place> {
        let functions = self.effects.functions.iter().enumerate();
        functions.flat_map(|(id, function)| (0..function.nodes.len()).map(move |node| (id, node)))
    }

    /// The acquisition that a `site` block is about.
    pub fn opening(&self, block: FunctionId) -> Place {
        (block, self.effects.functions[block].nodes[ENTRY].next[0])
    }

    /// Every place that has a future lockset of its own.
    pub fn acquisitions(&self) -> impl Iterator<Item = Place> {
        self.places().filter(|&place| {
            matches!(self.action(place), Action::Lock { .. } | Action::Wait(_))
                && (self.effects.functions[place.0].path.is_empty() || place == self.opening(place.0))
        })
    }

    /// Callees before their callers, as far as recursion allows.
    fn bottom_up(&self) -> VecDeque<FunctionId> {
        let (mut order, mut seen) = (VecDeque::new(), vec![false; self.callers.len()]);
        let mut stack: Vec<_> = (0..seen.len()).map(|function| (function, false)).collect();
        while let Some((function, is_finished)) = stack.pop() {
            if is_finished {
                order.push_front(function);
            } else if !std::mem::replace(&mut seen[function], true) {
                stack.push((function, true));
                stack.extend(self.callers[function].iter().map(|place| (place.0, false)));
            }
        }
        order
    }

    /// Computes the summaries as a fixpoint. It ends because summaries only grow, and the number of names is
    /// bounded.
    fn summarize(&mut self) {
        let order = self.bottom_up();
        let (mut is_due, mut rounds) = (vec![true; order.len()], vec![0; order.len()]);
        while is_due.contains(&true) {
            for &function in &order {
                if std::mem::take(&mut is_due[function])
                    && self.update_summary(function, rounds[function] >= EXACT_ROUNDS)
                {
                    rounds[function] += 1;
                    self.callers[function].iter().for_each(|&(caller, _)| is_due[caller] = true);
                }
            }
        }
    }

    /// Walks through `function` once more. Returns whether its summary grew.
    fn update_summary(&mut self, function: FunctionId, widen: bool) -> bool {
        let mut flow = Flow::new(&self.effects, &self.summaries, function, None);
        let mut after = flow.after(ENTRY, LockCounts::default());
        let found = flow.found;
        let widened = |lock: Lock| {
            if widen && matches!(lock.base, Base::Variable(_)) { lock.without_base() } else { lock }
        };
        after.iter_mut().for_each(|state| state.rename(widened));

        let summary = &mut self.summaries[function];
        let before = (summary.found.wants.len(), summary.found.releases_others);
        summary.found.wants.extend(found.wants.into_iter().map(|(lock, mode)| (widened(lock), mode)));
        summary.found.releases_others |= found.releases_others;
        state::join(&mut summary.after, after)
            | (before != (summary.found.wants.len(), summary.found.releases_others))
    }
}
