//! The lock-order graph, and which of its edges lie on a cycle.
//!
//! An edge leads from a lock to each lock in its future lockset. A try is in no future lockset, so it makes no edge.
//! Every wait that future locksets cause or prevent runs along an edge, and a deadlock is a cycle of such waits. So an
//! edge that is on no cycle can be left out, with the same guarantee.
//!
//! One lock can have several names. So each name has two nodes, as held and as wanted, and a wanted name leads to every
//! held one that can be the same lock.

use super::aliases::{Aliases, Membership, Name};
use super::depth_first::{post_order, visit};
use super::future::FutureLockset;
use super::program::{Detail, EffectsAnalysis, Place};
use crate::format::effects::link::Layout;
use crate::format::effects::{Base, Effects};
use crate::sys::sort::SortRarely;
use std::collections::VecDeque;

/// How many steps all future locksets of a file may take to find: for a command, and inside a program, which has to
/// wait for that. A million take about a third of a second.
#[cfg(feature = "cli")]
pub const STEPS_IN_COMMAND: usize = 50_000_000;
pub const STEPS_IN_PROGRAM: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub held: Name,
    pub wanted: Name,
    /// The statement that takes the held lock.
    pub origin: Place,
    /// Any lock of the wanted name will do, and not just one that the library can find.
    pub is_whole: bool,
}

impl FutureLockset {
    /// One for each lock in the set, in the same order.
    pub fn edges(&self, effects: &Effects, membership: Membership) -> Vec<Edge> {
        let (held, origin) = (membership.name(effects, self.taken), self.origin);
        let edge = |lock| Edge {
            held,
            wanted: membership.name(effects, lock),
            origin,
            is_whole: lock.base == Base::Unknown,
        };
        self.wants.iter().map(|&(lock, _)| edge(lock)).collect()
    }
}

impl EffectsAnalysis {
    /// Every edge of the graph, in order. `None` if they take too long to find.
    pub fn edges(&self, membership: Membership, max_steps: usize) -> Option<Vec<Edge>> {
        let (mut edges, mut steps) = (Vec::new(), 0);
        for place in self.acquisitions() {
            let futures = self.futures_within(place, Detail::NAMES, max_steps - steps);
            steps += futures.steps;
            for future in (steps < max_steps).then_some(&futures.all)? {
                let own = future.edges(&self.effects, membership);
                // An unlock by class may release this global, and leave a later lock of that class held in its place.
                let is_mistakable = future.depends_on_older && matches!(future.taken.base, Base::Global(_));
                let classes = (0..self.effects.classes.len()).take_while(|_| is_mistakable);
                for class in classes.filter(|&class| self.effects.is_member(future.taken, class)) {
                    edges.extend(own.iter().map(|&edge| Edge { held: Name::Class(class), ..edge }));
                }
                edges.extend(own);
            }
        }
        edges.sort_rarely(|&edge| edge);
        edges.dedup();
        Some(edges)
    }
}

pub struct LockOrder<'a> {
    aliases: Aliases<'a>,
    /// By node. The name with the index `n` is held in node `2n`, and wanted in the next.
    successors: Vec<Vec<usize>>,
    predecessors: Vec<Vec<usize>>,
    /// Each node's strongly connected component.
    components: Vec<usize>,
    has_cycle: bool,
}

fn held(name: usize) -> usize {
    2 * name
}

fn wanted(name: usize) -> usize {
    2 * name + 1
}

/// Kosaraju's algorithm.
fn components(successors: &[Vec<usize>], predecessors: &[Vec<usize>]) -> Vec<usize> {
    let count = successors.len();
    let (mut components, mut seen, mut members) = (vec![0; count], vec![false; count], Vec::new());
    for root in post_order(count, 0..count, &|node| successors[node].clone()).into_iter().rev() {
        visit(root, &|node| predecessors[node].clone(), &mut seen, &mut members);
        members.drain(..).for_each(|node| components[node] = root);
    }
    components
}

impl<'a> LockOrder<'a> {
    /// `edges` are in order, and were found with the same `membership`. `layout` gives the symbols' addresses, if they are loaded.
    pub fn new(
        effects: &'a Effects,
        layout: Option<&Layout>,
        edges: &[Edge],
        membership: Membership,
    ) -> Self {
        let pairs = || edges.chunk_by(|a, b| (a.held, a.wanted) == (b.held, b.wanted)).map(|same| same[0]);
        let aliases =
            Aliases::new(effects, layout, pairs().flat_map(|edge| [edge.held, edge.wanted]).collect());
        let (names, index) = (&aliases.names, |name| aliases.index(name).unwrap_or_default());
        let mut successors = vec![Vec::new(); 2 * names.len()];
        pairs().for_each(|edge| successors[held(index(edge.held))].push(wanted(index(edge.wanted))));
        let is_open = |&name: &usize| matches!(names[name], Name::Class(class) if !membership.is_sure_of(effects, class));
        let open = Vec::from_iter((0..names.len()).filter(is_open));
        for (number, &name) in names.iter().enumerate() {
            let undeclared = open.iter().copied().filter(|_| matches!(name, Name::Global(..)));
            successors[wanted(number)] = aliases.of(name).into_iter().chain(undeclared).map(held).collect();
        }
        let mut predecessors = vec![Vec::new(); successors.len()];
        for (node, next) in successors.iter().enumerate() {
            next.iter().for_each(|&next| predecessors[next].push(node));
        }
        let components = components(&successors, &predecessors);
        let has_cycle = (0..successors.len())
            .any(|node| successors[node].iter().any(|&next| components[next] == components[node]));
        Self { aliases, successors, predecessors, components, has_cycle }
    }

    /// Its two nodes, if the graph has this edge.
    fn nodes(&self, edge: &Edge) -> Option<(usize, usize)> {
        let (from, to) = (held(self.aliases.index(edge.held)?), wanted(self.aliases.index(edge.wanted)?));
        self.successors[from].binary_search(&to).ok().map(|_| (from, to))
    }

    /// Whether the graph leads back from the edge's wanted lock to its held one. The graph need not have the edge
    /// itself: a call stack can name locks more or less exactly than the search through all callers does.
    pub fn is_on_cycle(&self, edge: &Edge) -> bool {
        if let Some((from, to)) = self.nodes(edge) {
            return self.components[from] == self.components[to];
        }
        let is_cyclic = |&from: &usize| {
            let targets =
                self.successors[from].iter().filter(|&&to| self.components[to] == self.components[from]);
            targets.map(|&to| self.aliases.names[to / 2]).any(|name| self.may_be_same(edge.wanted, name))
        };
        self.has_cycle && self.aliases.of(edge.held).into_iter().map(held).any(|from| is_cyclic(&from))
    }

    /// `known` is a name in the graph.
    pub fn may_be_same(&self, name: Name, known: Name) -> bool {
        name == known
            || [name, known].contains(&Name::Any)
            || self.aliases.index(known).is_some_and(|known| self.aliases.of(name).contains(&known))
    }

    /// A shortest cycle through an edge of the graph, as the held and the wanted name of each step.
    pub fn cycle_through(&self, edge: &Edge) -> Option<Vec<(Name, Name)>> {
        let (from, to) = self.nodes(edge)?;
        let (mut next, mut work) = (vec![None; self.successors.len()], VecDeque::from([from]));
        while next[to].is_none() {
            let node = work.pop_front()?;
            for &earlier in &self.predecessors[node] {
                if next[earlier].is_none() {
                    next[earlier] = Some(node);
                    work.push_back(earlier);
                }
            }
        }
        let rest = std::iter::successors(Some(to), |&node| next[node].filter(|&node| node != from));
        let names = Vec::from_iter([from].into_iter().chain(rest).map(|node| self.aliases.names[node / 2]));
        Some(names.as_chunks().0.iter().map(|&[held, wanted]| (held, wanted)).collect())
    }
}
