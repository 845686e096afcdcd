//! What a walk knows at one point of one path.

use super::held::Held;
use super::terms::{FrameId, Place, Range, Term, TermId, Terms};
use crate::infer::ir::Operator;
use crate::infer::targets::{SetId, TargetSets};
use std::collections::BTreeMap;

/// How many pointers deep memory is described.
pub const MAX_LOAD_DEPTH: usize = 3;
/// How many alternatives of a pointer are remembered.
const MAX_CHOICES: usize = 4;

/// Before the instruction at `index`, or at the end of the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Point {
    pub frame: FrameId,
    pub block: usize,
    pub index: usize,
}

impl Point {
    pub fn next(self) -> Self {
        Self { index: self.index + 1, ..self }
    }
}

/// A way out of a block.
pub type Way = (Point, usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Known {
    pub term: TermId,
    /// What it can point to.
    pub targets: SetId,
    pub has_field: bool,
}

#[derive(Clone, Default)]
pub struct State {
    pub held: Held,
    /// This path has a lock call that failed with this symbol, and has not yet done anything about it.
    pub failure: Option<TermId>,
    pub values: BTreeMap<Place, Known>,
    pub facts: BTreeMap<TermId, Range>,
    /// For a fact about memory, the test that has found it. An entry counts while the fact still has that range.
    pub origins: BTreeMap<TermId, (Way, Range)>,
    /// For a symbol, the address from which it was loaded and the cells that this may be, until those are stored to.
    pub sources: BTreeMap<TermId, (TermId, SetId)>,
    /// For a pointer that is a symbol of a node, its value on each path there. No two can point to the same.
    pub choices: BTreeMap<TermId, Vec<Known>>,
}

impl State {
    pub fn range(&self, terms: &Terms, id: TermId) -> Range {
        match (self.facts.get(&id), terms[id]) {
            (_, Term::Number(number)) => Range::only([number]),
            (Some(range), _) => range.clone(),
            (_, Term::Object(..)) => Range::nonzero(),
            (_, Term::Compute(operator, a, b)) => {
                Range::compute(operator, &self.range(terms, a), &self.range(terms, b))
            }
            _ => Range::ANY,
        }
    }

    /// `range` replaces what was known if the two have nothing in common.
    pub fn assume(&mut self, terms: &Terms, id: TermId, range: &Range) {
        let both = self.range(terms, id).intersection(range);
        let range = if both.is_empty() { range.clone() } else { both };
        match terms[id] {
            Term::Number(_) => {}
            Term::Compute(Operator::Equal, value, other) if let Term::Number(number) = terms[other] => {
                if range.has(0) != range.has(1) {
                    let equal = Range::only([number]);
                    self.assume(terms, value, &if range.has(1) { equal } else { equal.complement() });
                }
            }
            _ => _ = self.facts.insert(id, range),
        }
    }

    /// The test that a fact about memory comes from.
    pub fn origin(&self, id: TermId) -> Option<Way> {
        self.origins.get(&id).filter(|(_, range)| self.facts.get(&id) == Some(range)).map(|it| it.0)
    }

    /// The term with each loaded symbol replaced by the content of its address.
    pub fn in_memory(&self, terms: &mut Terms, id: TermId, depth: usize) -> TermId {
        let term = match (self.sources.get(&id), terms[id]) {
            (Some(&(address, cells)), _) if depth < MAX_LOAD_DEPTH => {
                Term::Content(self.in_memory(terms, address, depth + 1), cells)
            }
            (_, Term::Plus(base, offset)) => Term::Plus(self.in_memory(terms, base, depth), offset),
            (_, Term::Compute(operator, a, b)) => {
                Term::Compute(operator, self.in_memory(terms, a, depth), self.in_memory(terms, b, depth))
            }
            _ => return id,
        };
        terms.add(term)
    }

    /// Drops all that speaks of these symbols.
    pub fn forget(&mut self, terms: &Terms, symbols: &[TermId]) {
        let is_clear = |id: TermId| !terms.parts(id).iter().any(|part| symbols.contains(part));
        self.values.retain(|_, known| is_clear(known.term));
        self.facts.retain(|&id, _| is_clear(id));
        self.sources.retain(|&id, &mut (address, _)| is_clear(id) && is_clear(address));
        self.choices.retain(|&id, all| is_clear(id) && all.iter().all(|known| is_clear(known.term)));
        self.failure = self.failure.filter(|&id| is_clear(id));
    }

    /// Gives each of the places that has a value its own symbol of `node`.
    pub fn merge(&mut self, terms: &mut Terms, node: usize, places: impl Iterator<Item = Place>) {
        let (mut symbols, mut merged, mut choices) = (Vec::new(), Vec::new(), Vec::new());
        for place in places {
            let term = terms.add(Term::Merged(node, place));
            symbols.push(term);
            if let Some(known) = self.values.get(&place).filter(|it| it.targets != SetId::default()) {
                choices.push((term, self.choices.get(&known.term).cloned().unwrap_or_else(|| vec![*known])));
            }
            merged.extend(
                self.values
                    .get(&place)
                    .map(|known| (place, Known { term, ..*known }, self.range(terms, known.term))),
            );
        }
        if !symbols.is_empty() {
            self.forget(terms, &symbols);
        }
        let is_clear = |known: &Known| !terms.parts(known.term).iter().any(|part| symbols.contains(part));
        self.choices.extend(choices.into_iter().filter(|(_, all)| all.iter().all(is_clear)));
        for (place, known, range) in merged {
            self.values.insert(place, known);
            self.facts.extend((range != Range::ANY).then_some((known.term, range)));
        }
    }

    /// Keeps what holds on both paths, whose places must have the same terms. Returns whether that is less than before.
    pub fn join(&mut self, other: &Self, terms: &Terms, sets: &mut TargetSets) -> bool {
        let sizes =
            |state: &Self| (state.values.len(), state.facts.len(), state.origins.len(), state.sources.len());
        let (before, mut is_changed) = (sizes(self), false);
        self.values.retain(|place, known| {
            let Some(theirs) = other.values.get(place).filter(|it| it.term == known.term) else {
                return false;
            };
            let both = Known {
                targets: sets.union(known.targets, theirs.targets),
                has_field: known.has_field | theirs.has_field,
                ..*known
            };
            is_changed |= std::mem::replace(known, both) != both;
            true
        });
        self.facts.retain(|&id, range| {
            if other.facts.get(&id) != Some(range) {
                let both = range.union(&other.range(terms, id));
                is_changed |= both != *range;
                *range = both;
            }
            *range != Range::ANY
        });
        self.origins.retain(|id, origin| other.origins.get(id) == Some(origin));
        self.choices.retain(|id, all| {
            let is_kept = other.choices.get(id).is_some_and(|theirs| {
                let count = all.len();
                all.extend(Vec::from_iter(theirs.iter().filter(|known| !all.contains(known)).copied()));
                is_changed |= all.len() != count;
                let is_apart = |(index, known): (usize, &Known)| {
                    sets.is_known(known.targets)
                        && !all[..index].iter().any(|it| sets.overlap(it.targets, known.targets))
                };
                all.len() <= MAX_CHOICES && all.iter().enumerate().all(is_apart)
            });
            is_changed |= !is_kept;
            is_kept
        });
        self.sources.retain(|id, source| other.sources.get(id) == Some(source));
        is_changed || sizes(self) != before
    }
}
