//! Threads each function's conditions through its control flow, so that a path which has locked is one which unlocks.
//!
//! This is property simulation, as in ESP (Das, Lerner and Seigle). A walk follows the function with symbolic values.
//! Where paths meet, it keeps them apart if they hold different locks, and otherwise keeps what it knows on both. It
//! enters clones, and the functions whose locks depend on their result or on their arguments.
//!
//! | Module, from the lowest | Job |
//! |---|---|
//! | `terms` | symbolic values, and the numbers that they can be |
//! | `bits` | the bits of a word that a store changes |
//! | `held` | the locks that a path has taken and released |
//! | `liveness` | the order of a function's blocks, and the locals that are still needed |
//! | `graph` | the result |
//! | `state` | all that is known at one point |
//! | `walk` | what a walk works with |
//! | `values`, `heap`, `choices`, `branches`, `calls` | what one instruction does |
//! | `fixpoint` | joins the paths until nothing changes |
//! | `leaks` | ends the paths that keep a lock for good |

mod bits;
mod branches;
mod calls;
mod choices;
mod fixpoint;
pub mod graph;
mod heap;
mod held;
mod leaks;
mod liveness;
mod state;
mod terms;
mod values;
mod walk;

use super::ir::GlobalId;
use super::steps::{Callee, Steps};
use super::targets::TargetSets;
use super::writes::Writes;
use crate::lockset::depth_first::post_order;
use graph::Graph;
use std::collections::BTreeMap;
use walk::Context;

pub struct Threaded {
    /// For each function with source whose calls have an effect.
    pub graphs: BTreeMap<GlobalId, Graph>,
    pub sets: TargetSets,
    pub writes: Writes,
}

pub fn thread(steps: &Steps) -> Threaded {
    let (mut context, mut graphs) = (Context::new(steps), BTreeMap::new());
    let is_walked = |id: &GlobalId| steps.has_effect(*id) && !steps.annotated.contains_key(id);
    let callees = |id: GlobalId| {
        let functions = steps.calls[id]
            .iter()
            .filter_map(|callee| if let Callee::Function(id) = *callee { Some(id) } else { None });
        functions.filter(is_walked).collect()
    };
    for id in post_order(steps.calls.len(), steps.bodies.keys().copied().filter(is_walked), &callees) {
        let (graph, summary) = fixpoint::walk_function(&mut context, id);
        context.summaries.insert(id, summary);
        graphs.insert(id, graph);
    }
    leaks::end_leaks(&context, &mut graphs);
    Threaded { graphs, sets: context.sets, writes: context.writes }
}
