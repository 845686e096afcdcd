//! The two questions that the verdict asks of a graph, over plain indices.
//!
//! Both take time in proportion to the graph's size, and neither recurses.

/// What a node needs before it can go on.
#[derive(Clone, Debug, PartialEq)]
pub enum Needs {
    Nothing,
    /// That any one of these goes on. With none it never can.
    Any(Vec<usize>),
}

fn reversed<'a>(count: usize, edges: impl Fn(usize) -> &'a [usize]) -> Vec<Vec<usize>> {
    let mut reversed = vec![Vec::new(); count];
    (0..count).for_each(|node| edges(node).iter().for_each(|&next| reversed[next].push(node)));
    reversed
}

/// Marks the nodes that can be reached from `start` and are not marked yet, and returns them.
fn mark_from(start: Vec<usize>, edges: &[Vec<usize>], is_marked: &mut [bool]) -> Vec<usize> {
    let (mut work, mut found) = (start, Vec::new());
    while let Some(node) = work.pop() {
        if !std::mem::replace(&mut is_marked[node], true) {
            found.push(node);
            work.extend(&edges[node]);
        }
    }
    found
}

/// For each node, whether it can go on: it needs nothing, or one that it needs can go on.
pub fn live(needs: &[Needs]) -> Vec<bool> {
    let needed_by =
        reversed(needs.len(), |node| if let Needs::Any(nodes) = &needs[node] { nodes } else { &[] });
    let mut is_live = vec![false; needs.len()];
    mark_from(
        (0..needs.len()).filter(|&node| needs[node] == Needs::Nothing).collect(),
        &needed_by,
        &mut is_live,
    );
    is_live
}

/// A set of nodes that all reach each other, and from which no edge leads out.
pub struct Knot {
    /// In order.
    pub nodes: Vec<usize>,
    /// The other nodes that reach it, and reach no earlier knot.
    pub dependents: Vec<usize>,
}

/// Every node reaches a knot. One without edges is a knot by itself.
pub fn knots(edges: &[Vec<usize>]) -> Vec<Knot> {
    let reversed = reversed(edges.len(), |node| &edges[node]);
    // In a depth-first search against the edges, the last root that is started lies in a knot. So does the last one
    // that is left when that knot and its dependents are taken away.
    let mut is_seen = vec![false; edges.len()];
    let roots = Vec::from_iter(
        (0..edges.len()).filter(|&node| !mark_from(vec![node], &reversed, &mut is_seen).is_empty()),
    );
    let (mut is_in_knot, mut is_taken) = (vec![false; edges.len()], vec![false; edges.len()]);
    let knot = |root: usize| {
        let mut dependents =
            Some(mark_from(vec![root], &reversed, &mut is_taken)).filter(|found| !found.is_empty())?;
        let mut nodes = mark_from(vec![root], edges, &mut is_in_knot);
        dependents.retain(|&node| !is_in_knot[node]);
        [&mut nodes, &mut dependents].into_iter().for_each(|list| list.sort_unstable());
        Some(Knot { nodes, dependents })
    };
    let mut knots = Vec::from_iter(roots.into_iter().rev().filter_map(knot));
    knots.sort_by_key(|knot| knot.nodes[0]);
    knots
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const NODES: usize = 7;

    fn reaches(edges: &[Vec<usize>], from: usize, to: usize) -> bool {
        let step = |nodes: Vec<usize>, _| {
            (0..NODES)
                .filter(|next| nodes.iter().any(|&node| node == *next || edges[node].contains(next)))
                .collect()
        };
        (0..NODES).fold(vec![from], step).contains(&to)
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]
        #[test]
        fn agrees_with_the_definitions(
            edges in prop::collection::vec(prop::collection::vec(0..NODES, 0..3), NODES),
            free in prop::collection::vec(0..NODES, 0..2),
        ) {
            let needs = |node| if free.contains(&node) { Needs::Nothing } else { Needs::Any(edges[node].clone()) };
            let expected = Vec::from_iter((0..NODES).map(|node| free.iter().any(|&to| reaches(&edges, node, to))));
            prop_assert_eq!(live(&Vec::from_iter((0..NODES).map(needs))), expected);

            let knots = knots(&edges);
            for node in 0..NODES {
                let reached = Vec::from_iter((0..NODES).filter(|&to| reaches(&edges, node, to)));
                let is_in_knot = reached.iter().all(|&other| reaches(&edges, other, node));
                prop_assert_eq!(knots.iter().any(|knot| knot.nodes == reached && knot.nodes.contains(&node)), is_in_knot);
                let places = knots.iter().flat_map(|knot| knot.nodes.iter().chain(&knot.dependents));
                prop_assert_eq!(places.filter(|&&other| other == node).count(), 1);
            }
        }
    }
}
