//! Ends the paths on which a function returns with a lock that nothing can release any more.
//!
//! Such a path is impossible, or else it is a bug that no future lockset can make up for. Followed into the callers, it
//! would put all that the thread does later into that lock's set.

use super::graph::{END, Graph};
use super::held::Held;
use super::walk::Context;
use crate::infer::ir::GlobalId;
use crate::infer::steps::Callee;
use crate::infer::targets::SetId;
use crate::lockset::depth_first::post_order;
use std::collections::{BTreeMap, BTreeSet};

pub fn end_leaks(context: &Context, graphs: &mut BTreeMap<GlobalId, Graph>) {
    let (count, sets, summaries) = (context.steps.calls.len(), &context.sets, &context.summaries);
    let (mut callers, mut callees) = (vec![Vec::new(); count], vec![BTreeSet::new(); count]);
    for (&id, graph) in graphs.iter() {
        for callee in graph.statements().flat_map(|(_, statement)| &statement.callees) {
            if let Callee::Function(callee) = *callee
                && callees[id].insert(callee)
            {
                callers[callee].push(id);
            }
        }
    }
    for (&id, graph) in graphs.iter_mut() {
        // Callers count a function that always keeps a lock, and so have such paths themselves.
        if graph.kept.is_empty()
            || callers[id].is_empty()
            || !summaries[&id].outcomes.iter().any(Held::is_empty)
        {
            continue;
        }
        let outer = post_order(count, callers[id].iter().copied(), &|inner| callers[inner].clone());
        let others: BTreeSet<_> =
            outer.iter().flat_map(|&caller| &callees[caller]).filter(|&&other| other != id).collect();
        // A walk does not count these either.
        if others.iter().any(|other| !summaries.contains_key(other)) {
            continue;
        }
        let uncounted = others.iter().map(|other| &summaries[other]).filter(|summary| summary.varies());
        let mut released: BTreeSet<_> =
            uncounted.flat_map(|summary| &summary.outcomes).flat_map(Held::released).collect();
        released.extend(outer.iter().flat_map(|caller| &summaries[caller].released));
        let may_be_released = |&lock: &SetId| {
            released
                .iter()
                .any(|&other| !sets.is_known(lock) || !sets.is_known(other) || sets.overlap(lock, other))
        };
        let leaks: BTreeSet<_> =
            graph.kept.iter().filter(|it| !it.1.iter().any(may_be_released)).map(|it| it.0).collect();
        graph.edges.retain(|edge| edge.to != END || !leaks.contains(&edge.from));
    }
}
