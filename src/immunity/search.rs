//! Searches in the wait-for graph.
//!
//! The graph is never built. The caller supplies a thread's edges on demand, so a search costs only
//! as much as the chain of waits that it follows.

use std::collections::BTreeSet;

/// A shortest path of at least one edge from `from` to a node that `is_goal` accepts, which may be `from` itself.
/// `edges` gives a node's outgoing edges, each with the node that it leads to. It needs little stack, since it
/// runs on the program's.
pub fn shortest_path<N: Ord + Copy, E>(
    from: N,
    is_goal: impl Fn(N) -> bool,
    mut edges: impl FnMut(N) -> Vec<(N, E)>,
) -> Option<Vec<E>> {
    // The nodes in the order of their distance, each with the index of the one before it and the edge from there.
    let (mut reached, mut seen) = (vec![(from, 0, None)], BTreeSet::new());
    let mut index = 0;
    while let Some(&(node, ..)) = reached.get(index) {
        for (next, edge) in edges(node) {
            if is_goal(next) {
                let mut path = vec![edge];
                while let Some(edge) = reached[index].2.take() {
                    path.push(edge);
                    index = reached[index].1;
                }
                path.reverse();
                return Some(path);
            }
            if next != from && seen.insert(next) {
                reached.push((next, index, Some(edge)));
            }
        }
        index += 1;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const NODES: usize = 8;

    /// Tries every walk, shortest first.
    fn naive_distance(edges: &[(usize, usize)], from: usize, to: usize) -> Option<usize> {
        let mut ends = vec![from];
        (1..=NODES).find(|_| {
            ends = edges.iter().filter(|(tail, _)| ends.contains(tail)).map(|&(_, head)| head).collect();
            ends.contains(&to)
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]
        #[test]
        fn agrees_with_the_naive_model(edges in prop::collection::vec((0..NODES, 0..NODES), 0..16), from in 0..NODES, cycle: bool) {
            let to = if cycle { from } else { 0 };
            let path = shortest_path(from, |node| node == to, |node| edges.iter().filter(|e| e.0 == node).map(|&e| (e.1, e)).collect());
            prop_assert_eq!(path.as_ref().map(Vec::len), naive_distance(&edges, from, to));
            if let Some(path) = path {
                prop_assert_eq!(path.iter().try_fold(from, |at, &(tail, head)| (at == tail).then_some(head)), Some(to));
            }
        }
    }

    #[test]
    fn a_long_cycle_needs_no_deep_stack() {
        let cycle = shortest_path(0, |node| node == 0, |node| vec![((node + 1) % 100_000, ())]);
        assert_eq!(cycle.map(|edges| edges.len()), Some(100_000));
    }
}
