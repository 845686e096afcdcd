//! Turns a control-flow graph into sequences, choices and loops, with the paper's compaction.
//!
//! Nodes are eliminated one by one, cheapest first. Where that would copy too much, as with many gotos,
//! the node stays and becomes a label.

use super::threading::graph::{END, START};
use crate::format::effects::writer::Effect;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::rc::Rc;

/// How many lines the elimination of one node may add.
const MAX_COPIED: usize = 16;
const MAX_NEW_EDGES: usize = 64;
/// The reader has a limit on nesting.
const DEEPEST: usize = 40;

pub fn line(text: impl Into<Rc<str>>) -> Effect {
    Effect::Line(text.into())
}

fn parts(effect: &Effect) -> &[Effect] {
    if let Effect::Sequence(parts) = effect { parts } else { std::slice::from_ref(effect) }
}

fn branches(effect: &Effect) -> &[Effect] {
    if let Effect::Choice(branches) = effect { branches } else { std::slice::from_ref(effect) }
}

/// The number of lines, and the depth of nesting.
fn measure(effect: &Effect) -> (usize, usize) {
    let (inner, own) = match effect {
        Effect::Line(_) => return (1, 0),
        Effect::Sequence(parts) => (&parts[..], 0),
        Effect::Choice(branches) => (&branches[..], 1),
        Effect::Loop(body) => (std::slice::from_ref(&**body), 1),
    };
    inner.iter().map(measure).fold((0, own), |all, part| (all.0 + part.0, all.1.max(part.1 + own)))
}

pub fn sequence(effects: &[Effect]) -> Effect {
    let mut flat: Vec<_> = effects.iter().flat_map(parts).cloned().collect();
    if flat.len() == 1 { flat.swap_remove(0) } else { Effect::Sequence(flat.into()) }
}

/// Nested choices are flattened, equal branches stay once, and a common start or end moves outside.
pub fn choice(effects: &[Effect]) -> Effect {
    let mut flat: Vec<Effect> = Vec::new();
    for branch in effects.iter().flat_map(branches) {
        let shares = |other: &Effect| {
            other == branch
                || [<[_]>::first, <[_]>::last]
                    .iter()
                    .any(|end| end(parts(other)).is_some() && end(parts(other)) == end(parts(branch)))
        };
        let Some(twin) = flat.iter_mut().find(|other| shares(other)) else {
            flat.push(branch.clone());
            continue;
        };
        let (a, b) = (parts(twin), parts(branch));
        let start = a.iter().zip(b).take_while(|(a, b)| a == b).count();
        let end = a[start..].iter().rev().zip(b[start..].iter().rev()).take_while(|(a, b)| a == b).count();
        let middle = if a == b {
            Effect::empty()
        } else {
            choice(&[a, b].map(|all| sequence(&all[start..all.len() - end])))
        };
        *twin = sequence(&[sequence(&a[..start]), middle, sequence(&a[a.len() - end..])]);
    }
    // A loop can already do nothing.
    if flat.iter().any(|branch| matches!(branch, Effect::Loop(_))) {
        flat.retain(|branch| *branch != Effect::empty());
    }
    if flat.len() == 1 { flat.swap_remove(0) } else { Effect::Choice(flat.into()) }
}

pub fn repeat(effect: &Effect) -> Effect {
    let unwrapped =
        |branch: &Effect| if let Effect::Loop(body) = branch { (**body).clone() } else { branch.clone() };
    let body: Vec<_> =
        branches(effect).iter().filter(|branch| **branch != Effect::empty()).map(unwrapped).collect();
    if body.is_empty() { Effect::empty() } else { Effect::Loop(choice(&body).into()) }
}

/// Effects lie on the edges.
#[derive(Default)]
pub struct FlowGraph {
    successors: BTreeMap<usize, BTreeMap<usize, Effect>>,
    predecessors: BTreeMap<usize, BTreeSet<usize>>,
}

impl FlowGraph {
    pub fn connect(&mut self, from: usize, to: usize, effect: Effect) {
        self.predecessors.entry(to).or_default().insert(from);
        let edges = self.successors.entry(from).or_default();
        let joined = edges.remove(&to).map_or(effect.clone(), |other| choice(&[other, effect]));
        edges.insert(to, joined);
    }

    fn before(&self, node: usize) -> Vec<usize> {
        self.predecessors.get(&node).into_iter().flatten().copied().filter(|&other| other != node).collect()
    }

    fn after(&self, node: usize) -> impl Iterator<Item = (usize, &Effect)> {
        self.successors.get(&node).into_iter().flatten().map(|(&to, effect)| (to, effect))
    }

    fn remove(&mut self, node: usize) {
        self.before(node)
            .iter()
            .for_each(|from| _ = self.successors.get_mut(from).map(|edges| edges.remove(&node)));
        for to in self.successors.remove(&node).unwrap_or_default().keys() {
            self.predecessors.get_mut(to).map(|edges| edges.remove(&node));
        }
        self.predecessors.remove(&node);
    }

    fn leading_to(&self, mut work: Vec<usize>, found: &mut BTreeSet<usize>) {
        while let Some(node) = work.pop() {
            if found.insert(node) {
                work.extend(self.before(node));
            }
        }
    }

    /// Drops the paths that end the thread without an effect, and ends the others with `stop`.
    fn close_dead_ends(&mut self) {
        let has_effect = |&node: &usize| self.after(node).any(|(_, effect)| *effect != Effect::empty());
        let ends =
            self.successors.keys().copied().filter(has_effect).flat_map(|node| {
                self.after(node).filter(|edge| *edge.1 != Effect::empty()).map(|edge| edge.0)
            });
        let mut useful = BTreeSet::new();
        self.leading_to(ends.chain([END]).collect(), &mut useful);
        let nodes: Vec<_> = self.predecessors.keys().copied().collect();
        nodes.iter().filter(|node| !useful.contains(node)).for_each(|&node| self.remove(node));

        let mut ending = BTreeSet::new();
        self.leading_to(vec![END], &mut ending);
        // Where nothing follows first, then at the heads of endless loops.
        let is_last = |node: &usize| self.after(*node).next().is_none();
        let is_head = |node: &usize| self.before(*node).iter().any(|from| from > node);
        let candidates: Vec<_> = useful
            .iter()
            .copied()
            .filter(is_last)
            .chain(useful.iter().copied().filter(is_head))
            .chain(useful.iter().copied())
            .collect();
        for node in candidates {
            if !ending.contains(&node) {
                self.connect(node, END, line("stop"));
                self.leading_to(vec![node], &mut ending);
            }
        }
    }

    /// The lines and the edges that eliminating a node adds. `None` if that is too much.
    fn cost(&self, node: usize) -> Option<(usize, usize)> {
        let ins: Vec<_> =
            self.before(node).iter().map(|from| measure(&self.successors[from][&node])).collect();
        let (own, outs): (Vec<_>, Vec<_>) = self.after(node).partition(|&(to, _)| to == node);
        let [own, outs] =
            [own, outs].map(|edges| edges.iter().map(|(_, effect)| measure(effect)).collect::<Vec<_>>());
        let copies = |edges: &[(usize, usize)], times: usize| {
            edges.iter().map(|edge| edge.0).sum::<usize>() * times.saturating_sub(1)
        };
        let lines =
            copies(&ins, outs.len()) + copies(&outs, ins.len()) + copies(&own, ins.len() * outs.len());
        let edges = (ins.len() * outs.len() + 1).saturating_sub(ins.len() + outs.len());
        let is_shallow = ins.iter().chain(&outs).chain(&own).all(|edge| edge.1 < DEEPEST);
        (lines <= MAX_COPIED && edges <= MAX_NEW_EDGES && is_shallow).then_some((lines, edges))
    }

    /// Returns the neighbours.
    fn eliminate(&mut self, node: usize) -> Vec<usize> {
        let again = self
            .after(node)
            .find(|&(to, _)| to == node)
            .map_or(Effect::empty(), |(_, effect)| repeat(effect));
        let outs: Vec<_> =
            self.after(node).filter(|&(to, _)| to != node).map(|(to, effect)| (to, effect.clone())).collect();
        let ins: Vec<_> =
            self.before(node).into_iter().map(|from| (from, self.successors[&from][&node].clone())).collect();
        self.remove(node);
        for (from, first) in &ins {
            outs.iter().for_each(|(to, last)| {
                self.connect(*from, *to, sequence(&[first.clone(), again.clone(), last.clone()]))
            });
        }
        ins.iter().chain(&outs).map(|edge| edge.0).collect()
    }

    pub fn into_effect(mut self) -> Effect {
        self.close_dead_ends();
        let mut changed: Vec<_> = self.successors.keys().copied().collect();
        let mut queue = BinaryHeap::new();
        loop {
            let inner = changed.drain(..).filter(|&node| node > END);
            queue.extend(inner.filter_map(|node| Some((Reverse(self.cost(node)?), node))));
            let Some((Reverse(cost), node)) = queue.pop() else { break };
            if self.successors.contains_key(&node) && self.cost(node) == Some(cost) {
                changed = self.eliminate(node);
            }
        }
        if self.successors.len() <= 1 {
            return self.after(START).next().map_or(line("stop"), |(_, effect)| effect.clone());
        }
        let jump = |(to, effect): (usize, &Effect)| {
            sequence(&[effect.clone(), line(if to == END { "return".into() } else { format!("goto {to}") })])
        };
        let section = |&node: &usize| {
            let label = if node == START { Effect::empty() } else { line(format!("label {node}")) };
            [label, choice(&self.after(node).map(jump).collect::<Vec<_>>())]
        };
        sequence(&self.successors.keys().flat_map(section).collect::<Vec<_>>())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::effects::{Action, Base, ENTRY, EXIT, Effects, writer};
    use proptest::prelude::*;

    #[test]
    fn compacts_as_the_paper_does() {
        let [a, b, c, d] = ["a", "b", "c", "d"].map(line);
        let both = choice(&[
            sequence(&[a.clone(), b.clone(), d.clone()]),
            sequence(&[a.clone(), c.clone(), d.clone()]),
        ]);
        assert_eq!(both, sequence(&[a.clone(), Effect::Choice([b.clone(), c].into()), d]));
        let nested = choice(&[choice(&[a.clone(), Effect::empty()]), choice(&[Effect::empty(), b.clone()])]);
        assert_eq!(nested, Effect::Choice([a, Effect::empty(), b].into()));
    }

    /// The runs of at most four locks through a graph, with whether they reach `end`.
    fn traces(
        edges: &[(usize, usize, Option<String>)],
        start: usize,
        end: usize,
    ) -> BTreeSet<(Vec<String>, bool)> {
        let (mut seen, mut work) = (BTreeSet::new(), vec![(start, Vec::new())]);
        while let Some((node, trace)) = work.pop() {
            if trace.len() <= 4 && seen.insert((node, trace.clone())) {
                let out = edges.iter().filter(|edge| edge.0 == node);
                work.extend(out.map(|(_, to, lock)| (*to, trace.iter().chain(lock).cloned().collect())));
            }
        }
        seen.into_iter().flat_map(|(node, trace)| [(trace.clone(), false), (trace, node == end)]).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(400))]
        #[test]
        fn the_effect_has_the_paths_of_the_graph(edges in prop::collection::vec((2..9usize, 1..9usize, prop::option::of("[a-d]")), 1..22)) {
            let edges = [vec![(START, 2, None)], edges].concat();
            let mut graph = FlowGraph::default();
            for (from, to, lock) in &edges {
                graph.connect(*from, *to, lock.as_ref().map_or(Effect::empty(), |lock| line(format!("lock {lock}"))));
            }
            let effects = Effects::parse(&(writer::header() + &writer::block("function f", "", &graph.into_effect()))).unwrap();
            let nodes = &effects.functions[0].nodes;
            let lock = |node: usize| match nodes[node].action {
                Action::Lock { lock, .. } if let Base::Global(symbol) = lock.base => Some(effects.symbols[symbol].name.clone()),
                _ => None,
            };
            let written: Vec<_> = (0..nodes.len()).flat_map(|from| nodes[from].next.iter().map(move |&to| (from, to, lock(to)))).collect();
            prop_assert_eq!(traces(&written, ENTRY, EXIT), traces(&edges, START, END));
        }
    }
}
