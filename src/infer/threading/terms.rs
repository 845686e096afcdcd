//! Symbolic values. Equal terms have equal ids, and stand for equal values.

use crate::infer::ir::{GlobalId, Local, Operator};
use crate::infer::targets::SetId;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// A range with more numbers has any number instead.
const MAX_NUMBERS: usize = 6;

pub type TermId = usize;
/// A call that a walk has entered. The function itself is frame 0.
pub type FrameId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    Local(FrameId, Local),
    /// At an offset in an object on the stack, with its size.
    Member(FrameId, Local, i64, i64),
}

/// A `Result` or a `Merged` is a symbol. It stands for another value each time that the walk gets to where it is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Number(i64),
    Global(GlobalId),
    /// The address of an object on the stack, or of a new one on the heap that no other code can reach.
    Object(FrameId, Local),
    Parameter(Local),
    Result(FrameId, Local),
    /// What a place has at a node where paths with different values meet.
    Merged(usize, Place),
    Plus(TermId, i64),
    Compute(Operator, TermId, TermId),
    /// An element of a global array: the array's address, the index, and the size of an element.
    Element(TermId, TermId, u32),
    /// What is now at an address, which is one of these cells. No place has such a term: another thread may change it.
    Content(TermId, SetId),
}

#[derive(Default)]
pub struct Terms {
    /// Each with itself and all the terms in it.
    all: Vec<(Term, Rc<[TermId]>)>,
    ids: FxHashMap<Term, TermId>,
}

impl std::ops::Index<TermId> for Terms {
    type Output = Term;
    fn index(&self, id: TermId) -> &Term {
        &self.all[id].0
    }
}

/// `None` where the result would depend on the width of the operands.
pub fn fold(operator: Operator, a: i64, b: i64) -> Option<i64> {
    let small = |number: Option<i64>| number.filter(|&it| i8::try_from(it).is_ok());
    match operator {
        Operator::Equal => Some((a == b).into()),
        Operator::Less => Some((a < b).into()),
        Operator::Below => Some(((a as u64) < b as u64).into()),
        Operator::Add => small(a.checked_add(b)),
        Operator::Subtract => small(a.checked_sub(b)),
        Operator::Multiply => small(a.checked_mul(b)),
        Operator::Remainder => (a >= 0 && b > 0).then(|| a % b),
        Operator::And => Some(a & b),
        Operator::Or => Some(a | b),
        Operator::ShiftRight => (a >= 0 && (0..63).contains(&b)).then(|| a >> b),
        Operator::Convert => (a >= 0 && b >= 8 && a >> (b - 1).min(63) == 0).then_some(a),
    }
}

impl Terms {
    pub fn add(&mut self, term: Term) -> TermId {
        *self.ids.entry(term).or_insert_with(|| {
            let mut parts = match term {
                Term::Plus(inner, _) | Term::Content(inner, _) => self.all[inner].1.to_vec(),
                Term::Compute(_, a, b) | Term::Element(a, b, _) => [&*self.all[a].1, &self.all[b].1].concat(),
                _ => Vec::new(),
            };
            parts.push(self.all.len());
            self.all.push((term, parts.into()));
            self.all.len() - 1
        })
    }

    pub fn parts(&self, id: TermId) -> &[TermId] {
        &self.all[id].1
    }

    pub fn is_symbol(&self, id: TermId) -> bool {
        matches!(self[id], Term::Result(..) | Term::Merged(..))
    }

    /// A pointer as its base and its distance from that.
    pub fn split(&self, id: TermId) -> (TermId, i64) {
        if let Term::Plus(base, offset) = self[id] { (base, offset) } else { (id, 0) }
    }

    pub fn plus(&mut self, id: TermId, distance: i64) -> TermId {
        match self.split(id) {
            (base, offset) if offset.saturating_add(distance) == 0 => base,
            (base, offset) => self.add(Term::Plus(base, offset.saturating_add(distance))),
        }
    }

    /// The value that a condition compares with a constant.
    pub fn tested(&self, id: TermId) -> TermId {
        if let Term::Compute(Operator::Equal, inner, _) = self[id] { self.tested(inner) } else { id }
    }

    /// The simplest term that has the same low 32 bits.
    pub fn low_half(&self, id: TermId) -> TermId {
        match self[id] {
            Term::Compute(Operator::Convert, inner, width) if matches!(self[width], Term::Number(32..)) => {
                self.low_half(inner)
            }
            _ => id,
        }
    }

    /// The [`Term::Object`] that a pointer points into, and the offset there.
    pub fn object(&self, id: TermId) -> Option<((FrameId, Local), i64)> {
        let (base, offset) = self.split(id);
        if let Term::Object(frame, local) = self[base] { Some(((frame, local), offset)) } else { None }
    }
}

/// The numbers that a term can be: these, or all but these. They are in order.
#[derive(Clone, Debug, PartialEq)]
pub enum Range {
    Only(Vec<i64>),
    Except(Vec<i64>),
}

impl Range {
    pub const ANY: Self = Self::Except(Vec::new());

    pub fn only(numbers: impl IntoIterator<Item = i64>) -> Self {
        let mut numbers = Vec::from_iter(numbers);
        numbers.sort_unstable();
        numbers.dedup();
        Self::Only(numbers)
    }

    pub fn nonzero() -> Self {
        Self::Except(vec![0])
    }

    pub fn complement(self) -> Self {
        match self {
            Self::Only(numbers) => Self::Except(numbers),
            Self::Except(numbers) => Self::Only(numbers),
        }
    }

    pub fn has(&self, number: i64) -> bool {
        match self {
            Self::Only(numbers) => numbers.contains(&number),
            Self::Except(numbers) => !numbers.contains(&number),
        }
    }

    pub fn number(&self) -> Option<i64> {
        if let Self::Only(numbers) = self
            && let [number] = numbers[..]
        {
            Some(number)
        } else {
            None
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Only(numbers) if numbers.is_empty())
    }

    pub fn intersection(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Only(numbers), other) | (other, Self::Only(numbers)) => {
                Self::only(numbers.iter().copied().filter(|&it| other.has(it)))
            }
            (Self::Except(a), Self::Except(b)) => Self::only(a.iter().chain(b).copied()).complement(),
        }
    }

    /// It may have more than the two, so that a chain of unions is short.
    pub fn union(&self, other: &Self) -> Self {
        match self.clone().complement().intersection(&other.clone().complement()).complement() {
            Self::Only(numbers) if numbers.len() > MAX_NUMBERS && self != other => {
                if numbers.contains(&0) {
                    Self::ANY
                } else {
                    Self::nonzero()
                }
            }
            union => union,
        }
    }

    pub fn compute(operator: Operator, a: &Self, b: &Self) -> Self {
        let is_test = matches!(operator, Operator::Equal | Operator::Less | Operator::Below);
        // A counter in a loop would only take a few more rounds to become unknown.
        let is_worthwhile = is_test || matches!(operator, Operator::And | Operator::Or | Operator::Convert);
        if let (Self::Only(a), Self::Only(b), true) = (a, b, is_worthwhile)
            && let Some(all) = a
                .iter()
                .flat_map(|&a| b.iter().map(move |&b| fold(operator, a, b)))
                .collect::<Option<Vec<_>>>()
        {
            return Self::only(all);
        }
        match operator {
            Operator::Equal if a.intersection(b).is_empty() => Self::only([0]),
            _ if is_test => Self::only([0, 1]),
            _ => Self::ANY,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn ranges() -> impl Strategy<Value = Range> {
        (prop::collection::vec(-4..5i64, 0..6), any::<bool>()).prop_map(|(numbers, is_except)| {
            if is_except { Range::only(numbers).complement() } else { Range::only(numbers) }
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]
        #[test]
        fn a_range_never_loses_a_number(a in ranges(), b in ranges(), x in -5..6i64, y in -5..6i64) {
            prop_assert_eq!(a.intersection(&b).has(x), a.has(x) && b.has(x));
            prop_assert!(a.union(&b).has(x) || !a.has(x) && !b.has(x));
            for operator in [Operator::Equal, Operator::Less, Operator::Below, Operator::And, Operator::Add] {
                let result = fold(operator, x, y).filter(|_| a.has(x) && b.has(y));
                prop_assert!(result.is_none_or(|result| Range::compute(operator, &a, &b).has(result)));
            }
        }
    }
}
