//! Weighs the pairs of locks that one run has seen at a nesting, and its verdicts on the relations there.

use super::model::Nesting;
use crate::format::observation::{LockPair, Verdict};
use crate::format::relation::{Relation, Relations, Source};
use crate::sys::lock::Mode;
use std::collections::BTreeSet;

/// How many distinct objects show how objects are spaced.
const LEAST_OBJECTS: usize = 3;
/// How far a lock may lie from a pointer that is taken to point to its object.
pub const MAX_OFFSET: u64 = 1024;
/// The same if both locks of a pair lie equally far from one.
const MAX_EQUAL_OFFSET: u64 = 65_536;

#[derive(Default)]
pub struct Evidence {
    pub pairs: Vec<LockPair>,
    pub verdicts: Vec<Verdict>,
}

fn distance(pair: &LockPair) -> i64 {
    pair.locks[1].wrapping_sub(pair.locks[0]) as i64
}

fn common_distance<'a>(pairs: impl IntoIterator<Item = &'a LockPair>) -> Option<i64> {
    let distances = BTreeSet::from_iter(pairs.into_iter().map(distance));
    distances.first().copied().filter(|_| distances.len() == 1)
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Whether a relation starts from a pointer to the needed lock's own object, and not to the held lock's. It then
/// disagrees with `distance` where that was chance.
fn is_guard(relation: &Relation, distance: i64) -> bool {
    match relation {
        Relation::Path { source: Source::Held, loads, .. } if loads.is_empty() => false,
        Relation::Path { offset, .. } => *offset >= 0 && (distance < 0 || i64::from(*offset) < distance),
        _ => false,
    }
}

impl Evidence {
    /// Whether the holder has always had two pointers, one to each lock's object, as it does if they are arguments.
    /// `limits` says how far each lock can lie in its object.
    pub fn has_pointers_to_both(&self, limits: [u64; 2]) -> bool {
        let has_them = |LockPair { locks, offsets, has_equal_offsets, .. }: &LockPair| {
            let is_near = |side: usize| offsets[side] <= limits[side].min(MAX_OFFSET);
            let is_alike = *has_equal_offsets && offsets[1] <= limits[0].min(limits[1]).min(MAX_EQUAL_OFFSET);
            locks[0].wrapping_sub(offsets[0]) != locks[1].wrapping_sub(offsets[1])
                && (is_near(0) && is_near(1) || is_alike)
        };
        !self.pairs.is_empty() && self.pairs.iter().all(has_them)
    }

    pub fn has_ring(&self) -> bool {
        self.pairs.iter().any(|pair| pair.is_ring)
    }

    /// Whether the two locks are members of one object: their distance is fixed, and they could not all be in the
    /// elements of an array.
    pub fn are_members(&self, mode: Mode) -> bool {
        let Some(distance) = common_distance(&self.pairs) else { return false };
        self.pairs.iter().any(|first| {
            let alike = self.pairs.iter().filter(|pair| pair.process == first.process);
            let spacings = BTreeSet::from_iter(alike.map(|pair| pair.locks[0].abs_diff(first.locks[0])));
            spacings.len() >= LEAST_OBJECTS
                && spacings.into_iter().fold(distance.unsigned_abs(), gcd) < mode.size() as u64
        })
    }

    /// Whether a process that gave a verdict has seen the locks at several distances.
    fn has_verdict_on_distances(&self) -> bool {
        self.verdicts.iter().any(|verdict| {
            let own = self.pairs.iter().filter(|pair| pair.process == verdict.process);
            BTreeSet::from_iter(own.map(distance)).len() > 1
        })
    }

    /// Adds this run to what earlier ones have found. `mode` is that of the needed lock.
    pub fn update(&self, earlier: Option<Nesting>, mode: Mode) -> Nesting {
        let distance = match &earlier {
            Some(earlier) => {
                earlier.distance.filter(|&it| self.pairs.iter().all(|pair| distance(pair) == it))
            }
            None => common_distance(&self.pairs),
        };
        let earlier = earlier.unwrap_or_default().relations;
        let (mut relations, was_known) = match (&earlier, self.verdicts.first()) {
            (Relations::Known(known), Some(_)) => (known.clone(), true),
            (Relations::Unknown, Some(first)) => (first.relations.clone(), false),
            _ => return Nesting { distance, relations: earlier },
        };
        relations.retain(|relation| self.verdicts.iter().all(|verdict| verdict.relations.contains(relation)));
        let is_trusted = match distance {
            Some(distance) => self.are_members(mode) || relations.iter().any(|it| is_guard(it, distance)),
            // Otherwise they would not fit the pairs that another process has seen.
            None => was_known || self.has_verdict_on_distances(),
        };
        let relations = match is_trusted {
            true if !relations.is_empty() => Relations::Known(relations),
            false if !relations.is_empty() && !was_known => Relations::Unknown,
            _ => Relations::Dropped,
        };
        Nesting { distance, relations }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(pairs: &[[u64; 2]], relations: Option<&[&str]>) -> Evidence {
        let (nesting, process, offsets) = (1, 1, [0, 0]);
        let pair =
            |&locks| LockPair { nesting, process, locks, offsets, has_equal_offsets: true, is_ring: false };
        let verdict = |words: &[&str]| Verdict {
            nesting,
            process,
            relations: words.iter().filter_map(|it| Relation::parse(it)).collect(),
        };
        Evidence { pairs: pairs.iter().map(pair).collect(), verdicts: Vec::from_iter(relations.map(verdict)) }
    }

    fn after(runs: &[Evidence]) -> Vec<String> {
        let nesting = runs.iter().fold(None, |earlier, run| Some(run.update(earlier, Mode::Mutex)));
        nesting.unwrap().relations.to_words()
    }

    const NEIGHBOURS: [[u64; 2]; 3] = [[0, 64], [128, 192], [256, 320]];
    const SCATTERED: [[u64; 2]; 3] = [[0, 640], [128, 64], [256, 1280]];

    #[test]
    fn a_fixed_distance_needs_a_guard_unless_the_locks_are_members() {
        assert!(after(&[run(&NEIGHBOURS, Some(&["held+64", "r3+64"]))]).is_empty());
        assert_eq!(after(&[run(&NEIGHBOURS, Some(&["held+64", "r12+0"]))]), ["held+64", "r12+0"]);
        assert_eq!(after(&[run(&[[0, 64], [136, 200], [272, 336]], Some(&["held+64"]))]), ["held+64"]);
    }

    #[test]
    fn relations_must_be_able_to_fit_what_an_earlier_run_saw() {
        let swapped = || run(&[[64, 0]], None);
        assert!(after(&[swapped(), run(&NEIGHBOURS, Some(&["held+64", "r12+0"]))]).is_empty());
        assert_eq!(after(&[swapped(), run(&SCATTERED, Some(&["r12+0"]))]), ["r12+0"]);
    }

    #[test]
    fn what_is_struck_out_stays_so() {
        let found = |relations| run(&SCATTERED, Some(relations));
        let both: &[&str] = &["r3+0", "r12+0"];
        assert_eq!(after(&[found(both), run(&SCATTERED, None)]), both);
        assert_eq!(after(&[found(both), found(&["r12+0"]), found(both)]), ["r12+0"]);
        assert_eq!(after(&[found(both), found(&[]), found(both)]), ["dropped"]);
    }
}
