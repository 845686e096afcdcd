//! An effects file with its call graph and a summary of each function.

pub use super::flow::{Detail, Place};

use super::depth_first::post_order;
use super::flow::{Flow, Summary, Want};
use super::sorted_set::SortedSet;
use super::state::{self, LockCounts};
use super::walk_cache::WalkCache;
use crate::format::effects::{Action, Base, ENTRY, Effects, FunctionId, Lock, Problem};
use crate::sys::sort::inserted;
use std::collections::BTreeSet;

/// A recursion can add to a lock's offset for ever. After this many rounds such a lock is named by its class
/// instead.
const EXACT_ROUNDS: u32 = 8;

/// How many locks the summaries may pass on to their callers, in all. A chain of calls in which each function has a
/// lock of its own needs the square of its length.
const MAX_COPIED: usize = 4_000_000;

pub struct EffectsAnalysis {
    pub effects: Effects,
    pub(super) summaries: Vec<Summary>,
    callers: Vec<Vec<Place>>,
    /// Every lock that is ever waited for.
    pub(super) all_wants: SortedSet<Want>,
    pub(super) walks: WalkCache,
    acquisitions: Vec<Place>,
}

impl EffectsAnalysis {
    /// Fails only if the file is too large to analyze.
    pub fn new(effects: Effects) -> Result<Self, Problem> {
        let mut callers = vec![Vec::new(); effects.functions.len()];
        let summaries = callers.iter().map(|_| Summary::default()).collect();
        let mut program = Self {
            effects,
            summaries,
            callers: Vec::new(),
            all_wants: SortedSet::default(),
            walks: WalkCache::default(),
            acquisitions: Vec::new(),
        };
        for place in program.places() {
            if let Action::Call(callee, _) = *program.action(place) {
                callers[callee].push(place);
            }
        }
        program.callers = callers;
        program.acquisitions = program.places().filter(|&place| program.is_acquisition(place)).collect();
        program.summarize()?;
        for (summary, callers) in program.summaries.iter().zip(&program.callers) {
            for &(lock, mode) in &summary.found.wants {
                match lock.base {
                    Base::Variable(_) if lock.class.is_none() && !callers.is_empty() => {}
                    Base::Variable(_) => _ = program.all_wants.insert((lock.without_base(), mode)),
                    _ => _ = program.all_wants.insert((lock, mode)),
                }
            }
        }
        Ok(program)
    }

    pub fn action(&self, (function, node): Place) -> &Action {
        &self.effects.functions[function].nodes[node].action
    }

    /// The statements that call a function.
    pub fn callers(&self, function: FunctionId) -> &[Place] {
        &self.callers[function]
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
        self.acquisitions.iter().copied()
    }

    fn is_acquisition(&self, place: Place) -> bool {
        matches!(self.action(place), Action::Lock { .. } | Action::Wait(_))
            && (self.effects.functions[place.0].path.is_empty() || place == self.opening(place.0))
    }

    /// Callees before their callers, as far as recursion allows.
    fn bottom_up(&self) -> Vec<FunctionId> {
        let (count, callers) =
            (self.callers.len(), |id: usize| self.callers[id].iter().map(|it| it.0).collect());
        let mut order = post_order(count, (0..count).rev(), &callers);
        order.reverse();
        order
    }

    /// Computes the summaries as a fixpoint. It ends because summaries only grow, and the number of names is
    /// bounded.
    fn summarize(&mut self) -> Result<(), Problem> {
        let order = self.bottom_up();
        let (mut ranks, mut rounds, mut copied) = (vec![0; order.len()], vec![0; order.len()], 0);
        order.iter().enumerate().for_each(|(rank, &function)| ranks[function] = rank);
        let (mut due, mut last) = (inserted::<BTreeSet<_>, _>(0..order.len()), 0);
        while let Some(&rank) = due.range(last..).next().or(due.first()) {
            let function = order[rank];
            due.remove(&rank);
            last = rank + 1;
            if self.update_summary(function, rounds[function] >= EXACT_ROUNDS, &mut copied) {
                rounds[function] += 1;
                due.extend(self.callers[function].iter().map(|&(caller, _)| ranks[caller]));
            }
            if copied > MAX_COPIED {
                return Err(self.effects.functions[function].nodes[ENTRY].at.problem(
                    "the file is too large to analyze",
                    "the limit is 4 million pairs of a function and a lock that it or its callees take; \
                     name fewer locks, as classes or arrays do",
                ));
            }
        }
        Ok(())
    }

    /// Walks through `function` once more. Returns whether its summary grew.
    fn update_summary(&mut self, function: FunctionId, widen: bool, copied: &mut usize) -> bool {
        let mut flow = Flow::new(&self.effects, &self.summaries, (function, ENTRY), None, Detail::NAMES);
        let mut after = flow.run(LockCounts::default());
        let found = flow.found;
        *copied += found.wants.len();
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
