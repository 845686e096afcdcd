//! An effects file with its call graph and a summary of each function.

use super::climb::Walks;
use super::flow::{Findings, Flow, Want};
use super::state::{self, State};
use crate::format::effects::{Action, Base, ENTRY, Effects, FunctionId, Lock};
use std::collections::{BTreeSet, VecDeque};

/// A recursion can add to an offset for ever. After this many rounds it gets the class instead.
const EXACT_ROUNDS: u32 = 8;

/// A function, and a node of its effect.
pub type Place = (FunctionId, usize);

/// All that a call does, without the order.
#[derive(Default)]
pub struct Summary {
    pub found: Findings,
    /// How it changes the counts. `None` if it does not return.
    pub after: Option<State>,
}

pub struct Program {
    pub effects: Effects,
    pub(super) summaries: Vec<Summary>,
    pub(super) callers: Vec<Vec<Place>>,
    /// Every lock that is ever waited for.
    pub(super) everything: BTreeSet<Want>,
    pub(super) walks: Walks,
}

impl Program {
    pub fn new(effects: Effects) -> Self {
        let mut callers = vec![Vec::new(); effects.functions.len()];
        let summaries = callers.iter().map(|_| Summary::default()).collect();
        let mut program = Self {
            effects,
            summaries,
            callers: Vec::new(),
            everything: BTreeSet::new(),
            walks: Walks::default(),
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
                    Base::Variable(_) => _ = program.everything.insert((lock.without_base(), mode)),
                    _ => _ = program.everything.insert((lock, mode)),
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

    /// Summaries only grow, so this ends.
    fn summarize(&mut self) {
        let order = self.bottom_up();
        let (mut is_due, mut rounds) = (vec![true; order.len()], vec![0; order.len()]);
        while is_due.contains(&true) {
            for &function in &order {
                if std::mem::take(&mut is_due[function])
                    && self.improve(function, rounds[function] >= EXACT_ROUNDS)
                {
                    rounds[function] += 1;
                    self.callers[function].iter().for_each(|&(caller, _)| is_due[caller] = true);
                }
            }
        }
    }

    /// True if the summary grew.
    fn improve(&mut self, function: FunctionId, widen: bool) -> bool {
        let mut flow = Flow::new(self, function, None);
        let mut after = flow.after(ENTRY, State::default());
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
