//! The matcher: whether some acquisitions together instantiate a signature.

use super::claim::Claim;
use super::wanted_locks;

/// The most slots in a pattern. A signature with more is avoided through its first ones.
pub const MAX_SLOTS: usize = 64;

/// The search is exponential at worst. Past this many steps the answer is "yes", which only yields.
const MAX_STEPS: usize = 20_000;

/// A signature's shape. It is instantiated when every slot is filled by a different thread, and
/// with a different lock, and those threads could come to wait for each other.
#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    pub slots: usize,
    /// The exception: each slot with its bit set here needs the same lock as the next slot. That is
    /// a waiting writer, and the reader that it waits for.
    pub tied_to_next: u64,
}

impl Pattern {
    fn tied(&self, a: usize, b: usize) -> bool {
        let follows =
            |first: usize, second| self.tied_to_next >> first & 1 != 0 && (first + 1) % self.slots == second;
        follows(a, b) || follows(b, a)
    }

    /// Whether `new` and some of `others` instantiate the pattern.
    #[inline]
    pub fn is_completed_by<'a>(
        &self,
        new: &'a Claim,
        others: impl Iterator<Item = &'a Claim> + Clone,
    ) -> bool {
        let all = u64::MAX >> (MAX_SLOTS - self.slots);
        let covered = others
            .clone()
            .filter(|claim| claim.thread != new.thread)
            .fold(0, |bits, claim| bits | claim.slots);
        // `new` can fill one slot, so the others must be able to fill the rest.
        let missing = all & !covered;
        if missing.count_ones() > 1 || missing & !new.slots != 0 {
            return false;
        }
        let (claims, thread) = (others.clone().chain([new]), new.thread);
        if claims.clone().any(|claim| claim.wants.is_some())
            && !wanted_locks::leads_to(thread, thread, claims)
        {
            return false;
        }
        let mut steps = MAX_STEPS;
        (0..self.slots).filter(|slot| new.slots >> slot & 1 != 0).any(|slot| {
            self.fill(
                all & !(1 << slot),
                &Chosen { slot, claim: new, earlier: None },
                others.clone(),
                &mut steps,
            )
        })
    }

    fn fill<'a>(
        &self,
        empty: u64,
        chosen: &Chosen,
        claims: impl Iterator<Item = &'a Claim> + Clone,
        steps: &mut usize,
    ) -> bool {
        if empty == 0 || *steps == 0 {
            return true;
        }
        *steps -= 1;
        let slot = empty.trailing_zeros() as usize;
        let fits = |claim: &&Claim| {
            claim.slots >> slot & 1 != 0
                && std::iter::successors(Some(chosen), |chosen| chosen.earlier).all(|other| {
                    other.claim.thread != claim.thread
                        && (other.claim.lock == claim.lock) == self.tied(other.slot, slot)
                })
        };
        claims.clone().filter(fits).any(|claim| {
            self.fill(
                empty & (empty - 1),
                &Chosen { slot, claim, earlier: Some(chosen) },
                claims.clone(),
                steps,
            )
        })
    }
}

/// The choices so far, kept on the stack because the matcher must not allocate.
struct Chosen<'a> {
    slot: usize,
    claim: &'a Claim,
    earlier: Option<&'a Chosen<'a>>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Tries every assignment of claims to slots. The new claim is the first.
    fn naive(slots: usize, tie: Option<usize>, claims: &[Claim]) -> bool {
        (0..claims.len().pow(slots as u32)).any(|number| {
            let picks: Vec<usize> =
                (0..slots).map(|slot| number / claims.len().pow(slot as u32) % claims.len()).collect();
            let agree = |a: usize, b: usize| {
                let tied = tie.is_some_and(|tie| [(a, b), (b, a)].contains(&(tie, (tie + 1) % slots)));
                let (a, b) = (claims[picks[a]], claims[picks[b]]);
                a.thread != b.thread && (a.lock == b.lock) == tied
            };
            picks.contains(&0)
                && (0..slots).all(|a| claims[picks[a]].slots >> a & 1 != 0 && (0..a).all(|b| agree(a, b)))
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(3000))]
        #[test]
        fn agrees_with_the_naive_model(
            slots in 2..5usize,
            tie in prop::option::weighted(0.3, 0..2usize),
            claims in prop::collection::vec((0..5usize, 0..5usize, 0..16u64), 1..7),
        ) {
            let claims: Vec<_> = claims.into_iter().map(|(thread, lock, bits)| Claim { thread, lock, slots: bits % (1 << slots), wants: None }).collect();
            let pattern = Pattern { slots, tied_to_next: tie.map_or(0, |slot| 1 << slot) };
            prop_assert_eq!(pattern.is_completed_by(&claims[0], claims[1..].iter()), naive(slots, tie, &claims));
        }
    }

    #[test]
    fn a_hopeless_search_ends() {
        let claims: Vec<_> =
            (0..63).map(|n| Claim { thread: n, lock: n, slots: u64::MAX, wants: None }).collect();
        let pattern = Pattern { slots: MAX_SLOTS, tied_to_next: 0 };
        assert!(pattern.is_completed_by(&claims[0], claims[1..].iter()));
    }
}
