//! Decides which ways out of a block a path can take, and what it knows on each.
//!
//! A second test of a local gives the same result as the first. One of memory may not, as other threads store too. So
//! an earlier test of memory decides only a branch that takes or releases a lock, where a change would leave the
//! program with an unmatched lock, or one that lies between two such branches. And it must leave every way to some path, so that no code is lost.

use super::terms::{Range, TermId};
use super::walk::{Path, Point, Test, Walk};
use crate::infer::ir::{Call, Value};
use crate::infer::primitives::Primitive;
use crate::infer::steps::Callee;

impl Walk<'_, '_> {
    /// By how much a call changes the number of held locks. `None` if it has nothing to do with locks.
    fn change(&mut self, at: Point, call: &Call) -> Option<i32> {
        let (steps, instance) = (self.context.steps, self.frames[at.frame].instance);
        if let Some(&clone) = steps.pointers.clones.get(&(instance, at.index)) {
            let reach = steps.pointers.cloning.reach[steps.pointers.instances[clone].function];
            return (reach.locks || reach.unlocks || reach.waits)
                .then(|| i32::from(reach.locks) - i32::from(reach.unlocks));
        }
        let change = |callee: &Callee| match *callee {
            Callee::Primitive(Primitive::Lock { .. }) => Some(1),
            Callee::Primitive(Primitive::Unlock) => Some(-1),
            Callee::Primitive(Primitive::Wait) => Some(0),
            Callee::Function(id) => {
                let outcomes = &self.context.summaries.get(&id)?.outcomes;
                outcomes.iter().map(|held| held.sum()).max_by_key(|sum| sum.abs())
            }
        };
        steps.callees((instance, at.index), call).known.iter().filter_map(change).max_by_key(|sum| sum.abs())
    }

    fn test_at(&mut self, at: Point) -> Test {
        if let Some(&test) = self.tests.get(&at) {
            return test;
        }
        let (function, mut test) = (self.frames[at.frame].function, Test::Unrelated);
        let flow = self.frames[at.frame].flow.clone();
        for (region, &to) in flow.controlled_by(at.block).into_iter().zip(&flow.successors[at.block]) {
            let indices = region.into_iter().flat_map(|block| {
                function.blocks[block].instructions.clone().map(move |index| Point { block, index, ..at })
            });
            let changes: Vec<_> =
                indices.filter_map(|point| self.change(point, function.call(point.index)?)).collect();
            let sum = changes.iter().sum::<i32>();
            self.acquiring.extend((sum > 0).then_some((at, to)));
            if sum != 0 {
                test = Test::Pairing;
            } else if !changes.is_empty() && test == Test::Unrelated {
                test = Test::Waiting;
            }
        }
        *self.tests.entry(at).or_insert(test)
    }

    /// A wrapper that allows null counts as locking in any case, unless the function tests that pointer too.
    fn note_null_test(&mut self, term: TermId) {
        for &call in self.lessons.optional_calls.get(&self.terms.tested(term)).into_iter().flatten() {
            self.lessons.needs_restart |= self.lessons.forked.insert(call);
        }
    }

    /// Whether what the path knows of `memory` decides its next test.
    fn is_decided(&mut self, path: &Path, memory: TermId) -> bool {
        let origin = path.state.origin(self.terms.tested(memory)).filter(|_| path.state.held.has_any());
        match self.test_at(path.at) {
            Test::Pairing => true,
            Test::Waiting => origin
                .is_some_and(|way| self.test_at(way.0) == Test::Pairing && self.acquiring.contains(&way)),
            Test::Open | Test::Unrelated => false,
        }
    }

    /// Whether the path can go this way, on which `term` is in `range`. `memory` is the same term in memory.
    fn may_take(&mut self, path: &Path, to: usize, (term, memory): (TermId, TermId), range: &Range) -> bool {
        let is_possible = |term| !path.state.range(&self.terms, term).intersection(range).is_empty();
        if !is_possible(term) {
            return false;
        } else if memory != term && !is_possible(memory) && self.is_decided(path, memory) {
            self.skipped.insert(((path.at, to), self.current));
            return false;
        }
        self.taken.insert((path.at, to));
        true
    }

    pub fn branch(&mut self, mut path: Path, value: Value, cases: &[(i64, usize)], others: &[usize]) {
        let at = path.at;
        let rest = Range::only(cases.iter().map(|case| case.0)).complement();
        let mut ways: Vec<_> = cases
            .iter()
            .map(|&(number, to)| (to, Range::only([number])))
            .chain(others.iter().map(|&to| (to, rest.clone())))
            .collect();
        let term = self.value(&mut path, value).map(|known| known.term);
        let terms = term.map(|term| {
            (term, if self.tracks_memory { path.state.in_memory(&mut self.terms, term, 0) } else { term })
        });
        if let Some(terms) = terms {
            self.note_null_test(terms.1);
            ways.retain(|(to, range)| self.may_take(&path, *to, terms, range));
        }
        if ways.len() != 1 {
            self.flush(&mut path);
        }
        for ((to, range), mut path) in ways.iter().zip(std::iter::repeat_n(path, ways.len())) {
            if let Some((term, memory)) = terms {
                if path.state.failure.is_some()
                    && self.on_success(&path.state, term).intersection(range).is_empty()
                {
                    path.state.failure = None;
                }
                let is_surprise =
                    memory != term && path.state.range(&self.terms, memory).intersection(range).is_empty();
                path.state.assume(&self.terms, term, range);
                if memory != term && !(is_surprise && self.test_at(at) == Test::Unrelated) {
                    path.state.assume(&self.terms, memory, range);
                    let tested = self.terms.tested(memory);
                    if let (None, Some(range)) = (path.state.origin(tested), path.state.facts.get(&tested)) {
                        path.state.origins.insert(tested, ((at, *to), range.clone()));
                    }
                }
            }
            path.at = self.start_of(at.frame, *to);
            if self.frames[at.frame].flow.is_join[*to] { self.arrive(path) } else { self.paths.push(path) }
        }
    }

    /// Follows again the nodes that have left out the first way which no path has taken. Their paths may take the others.
    pub fn reopen_lost_way(&mut self) {
        let lost = self.skipped.iter().filter(|(way, _)| !self.taken.contains(way));
        let Some(&(first, _)) = lost.min_by_key(|&&((at, _), _)| self.rank(&self.chain(at))) else { return };
        self.tests.insert(first.0, Test::Open);
        for (_, node) in self.skipped.extract_if(.., |(way, _)| *way == first) {
            self.work.insert((self.nodes[node].rank.clone(), node));
        }
    }
}
