//! Tells apart the bits of one word, so that a store to a flag or a bit field keeps what is known of the others.

use super::terms::{Term, TermId, Terms};
use crate::infer::ir::Operator;

const ALL: i64 = -1;

fn with_number(terms: &Terms, id: TermId) -> Option<(Operator, TermId, i64)> {
    let Term::Compute(operator, inner, other) = terms[id] else { return None };
    if let Term::Number(number) = terms[other] { Some((operator, inner, number)) } else { None }
}

/// The bits in which `value` can differ from `word`, which has `width` bits. The highest also stands for those above.
pub fn changed(terms: &Terms, value: TermId, word: TermId, width: i64) -> i64 {
    let inside = |inner| changed(terms, inner, word, width);
    let bits = match with_number(terms, value) {
        _ if value == word => 0,
        Some((Operator::And, inner, mask)) => inside(inner) | !mask,
        Some((Operator::Or, inner, mask)) => inside(inner) | mask,
        Some((Operator::Convert, inner, kept)) if kept >= width => inside(inner),
        _ => ALL,
    };
    let spare = 64 - width.clamp(1, 64);
    bits << spare >> spare
}

/// The bits of `word` that decide the `wanted` bits of `value`. `None` if it has any other input.
fn deciding(terms: &Terms, value: TermId, word: TermId, wanted: i64) -> Option<i64> {
    match with_number(terms, value) {
        _ if value == word => Some(wanted),
        Some((Operator::And, inner, mask)) => deciding(terms, inner, word, wanted & mask),
        Some((Operator::ShiftRight, inner, count @ 0..64)) => deciding(terms, inner, word, wanted << count),
        Some((Operator::Convert, inner, _)) => deciding(terms, inner, word, wanted),
        _ => None,
    }
}

/// Whether `value` is made of bits of `word`, and of none of the `changed` ones.
pub fn is_spared(terms: &Terms, value: TermId, word: TermId, changed: i64) -> bool {
    deciding(terms, value, word, ALL).is_some_and(|bits| bits & changed == 0)
}
