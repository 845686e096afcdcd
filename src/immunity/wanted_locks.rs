//! Whether threads that have claimed slots could wait for each other in a cycle, given the locks they will want.
//!
//! A thread points to each thread that has claimed with a lock which it wants. A claim that does not know its lock
//! points to all. A deadlock of a signature is a cycle here, of any length, and its last thread to claim closes it.

use super::claim::Claim;

/// Past either of these the answer is "yes", which only yields. They also end a walk round a cycle that was forced.
const MAX_DEPTH: usize = 32;
const MAX_STEPS: usize = 256;

fn points_to(claim: &Claim, other: &Claim) -> bool {
    claim.thread != other.thread && claim.wants.is_none_or(|lock| lock.get() == other.lock)
}

/// Whether a path leads from the thread `from` to the thread `to`.
pub fn leads_to<'a>(from: usize, to: usize, claims: impl Iterator<Item = &'a Claim> + Clone) -> bool {
    let mut steps = MAX_STEPS;
    let mut targets = claims.clone().filter(|claim| claim.thread == to);
    // Usually nobody wants anything of that thread, and nothing has to be walked.
    targets.any(|target| claims.clone().any(|claim| points_to(claim, target)))
        && walk(from, to, &claims, 0, &mut steps)
}

fn walk<'a>(
    from: usize,
    to: usize,
    claims: &(impl Iterator<Item = &'a Claim> + Clone),
    depth: usize,
    steps: &mut usize,
) -> bool {
    if depth == MAX_DEPTH || *steps == 0 {
        return true;
    }
    *steps -= 1;
    claims.clone().filter(|claim| claim.thread == from).any(|claim| {
        // Some thread points to `to`, and this claim points to that one too.
        claim.wants.is_none()
            || claims
                .clone()
                .filter(|other| points_to(claim, other))
                .any(|other| other.thread == to || walk(other.thread, to, claims, depth + 1, steps))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::num::NonZeroUsize;

    fn claim((thread, lock, wants): (usize, usize, usize)) -> Claim {
        Claim { thread, lock, slots: 1, wants: NonZeroUsize::new(wants) }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(3000))]

        /// It may say "yes" in vain only where a claim does not know its lock, or where there is another cycle.
        #[test]
        fn agrees_with_the_transitive_closure(claims in prop::collection::vec((0..5usize, 1..8usize, 0..8usize), 1..8)) {
            let claims = Vec::from_iter(claims.into_iter().map(claim));
            let mut reaches = [[false; 5]; 5];
            for (one, other) in claims.iter().flat_map(|one| claims.iter().map(move |other| (one, other))) {
                reaches[one.thread][other.thread] |= points_to(one, other);
            }
            for (via, from, to) in (0..125).map(|number| (number / 25, number / 5 % 5, number % 5)) {
                reaches[from][to] |= reaches[from][via] && reaches[via][to];
            }
            let is_exact = claims.iter().all(|claim| claim.wants.is_some()) && (1..5).all(|other| !reaches[other][other]);
            let found = leads_to(0, 0, claims.iter());
            prop_assert!(found == reaches[0][0] || found && !is_exact);
        }
    }

    #[test]
    fn a_chain_is_a_cycle_only_once_it_is_closed() {
        let closes = |last| leads_to(0, 0, [(0, 1, 2), (1, 2, 3), (2, 3, last)].map(claim).iter());
        assert_eq!([4, 1, 0].map(closes), [false, true, true]);
    }
}
