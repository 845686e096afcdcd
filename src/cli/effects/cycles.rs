//! Lists the cycles of an effects file's lock-order graph, which are the deadlocks that the program could have.
//!
//! A graph can have exponentially many cycles. So the list has a shortest one through each edge that is on any.

use super::sites::Labels;
use crate::infer::coverage;
use crate::lockset::aliases::{Membership, Name};
use crate::lockset::order::{Edge, LockOrder};
use crate::lockset::program::{Detail, Place};
use std::collections::{BTreeMap, BTreeSet};

const MAX_CYCLES: usize = 100;
/// How many places in the program are shown for one edge, and how many lock sites are searched for them.
const MAX_EXAMPLES: usize = 4;

type Step = (Name, Name);

struct Examples<'a> {
    labels: &'a Labels<'a>,
    edges: &'a [Edge],
    /// For each lock site so far: for each of its edges, the statements that hold and that ask.
    known: BTreeMap<Place, BTreeMap<Step, BTreeSet<(Place, Place)>>>,
}

impl Examples<'_> {
    fn of_site(&mut self, origin: Place) -> &BTreeMap<Step, BTreeSet<(Place, Place)>> {
        let program = self.labels.program;
        self.known.entry(origin).or_insert_with(|| {
            let (mut found, name) =
                (BTreeMap::<_, BTreeSet<_>>::new(), |lock| Membership::Declared.name(&program.effects, lock));
            for future in program.futures_of(origin, Detail { has_sources: true, ..Detail::NAMES }).all {
                for source in future.sources.iter().filter(|source| future.wants.contains(&source.want)) {
                    found
                        .entry((name(future.taken), name(source.want.0)))
                        .or_default()
                        .insert((source.holding, source.asking));
                }
            }
            found
        })
    }

    fn lines(&mut self, step: Step) -> String {
        let (labels, edges) = (self.labels, self.edges);
        let [held, wanted] = [step.0, step.1].map(|name| coverage::readable(&labels.program.effects, name));
        let first = edges.partition_point(|edge| (edge.held, edge.wanted) < step);
        let mut lines = Vec::new();
        for edge in edges[first..].iter().take_while(|edge| (edge.held, edge.wanted) == step) {
            let line = |&(holding, asking)| {
                format!(
                    "  {} takes {held}, and then {wanted} at {}\n",
                    labels.label(holding),
                    labels.position(asking)
                )
            };
            let vague = || {
                vec![format!("  {} takes {held}, and may then take {wanted}\n", labels.label(edge.origin))]
            };
            let found = self.of_site(edge.origin).get(&step);
            for line in found.map_or_else(vague, |found| found.iter().map(line).collect()) {
                if lines.contains(&line) {
                    continue;
                } else if lines.len() == MAX_EXAMPLES {
                    return lines.concat() + &format!("  and more places take {held} and then {wanted}\n");
                }
                lines.push(line);
            }
        }
        lines.concat()
    }
}

/// `edges` are those of `Membership::Declared`.
pub fn list(labels: &Labels, edges: &[Edge]) -> String {
    let effects = &labels.program.effects;
    let order = LockOrder::new(effects, None, edges, Membership::Declared);
    let (mut examples, mut shown) = (Examples { labels, edges, known: BTreeMap::new() }, BTreeSet::new());
    let (mut out, mut count) = (String::new(), 0);
    for edge in edges.iter().filter(|edge| order.is_on_cycle(edge)) {
        if shown.contains(&(edge.held, edge.wanted)) {
            continue;
        } else if count == MAX_CYCLES {
            return out + &format!("the lock order has more cycles than these {MAX_CYCLES}\n");
        }
        let Some(cycle) = order.cycle_through(edge) else { continue };
        count += 1;
        let names = cycle.iter().chain(&cycle[..1]).map(|&(held, _)| coverage::readable(effects, held));
        out += &format!("possible deadlock {count}, the cycle {}\n", Vec::from_iter(names).join(" -> "));
        out.extend(cycle.iter().map(|&step| examples.lines(step)));
        shown.extend(cycle);
    }
    if count == 0 { "these locks are always taken in one order\n".into() } else { out }
}
