//! Follows the paths of a function from node to node, until no node learns anything new.
//!
//! A place whose value differs between the paths into a node gets a symbol of that node. If that turns out only after
//! the node was followed, as at the head of a loop, the walk starts again. Going on would bring the old value and the
//! new one to each later node, and no pointer would keep its identity through a loop.

use super::graph::{Anchor, END, Edge, Element, Event, Graph, START};
use super::held::Held;
use super::state::{Known, State};
use super::terms::{Place, Range, Term};
use super::walk::{Context, Key, Node, Path, Point, Size, Summary, Walk};
use crate::infer::ir::{Exit, GlobalId, Local, Operation};
use crate::infer::primitives::Primitive;
use crate::infer::steps::Callee;
use crate::lockset::depth_first::post_order;
use rustc_hash::FxHashSet;
use std::collections::{BTreeMap, BTreeSet};

const MAX_PASSES: usize = 6;
/// How many nodes one point may have.
const MAX_NODES: usize = 24;
const MAX_EXACT_NODES: usize = 400;
/// A walk that has followed this many nodes keeps no more paths apart.
const MAX_FOLLOWED: usize = 15_000;
/// The limits on a function that its callers enter.
const MAX_ENTERED_NODES: usize = 400;
const MAX_TINY_NODES: usize = 20;
const MAX_SMALL_CALLS: usize = 16;
const MAX_MEDIUM_CALLS: usize = 64;

impl Walk<'_, '_> {
    /// Drops what nothing will read. Returns false for a path that has ignored a failure, since the path on which the
    /// lock call succeeded has all that it does.
    fn prune(&mut self, chain: &[Point], state: &mut State) -> bool {
        let live: Vec<_> = (chain.iter().enumerate())
            .map(|(depth, &point)| (point.frame, self.live_at(if depth == 0 { point } else { point.next() })))
            .collect();
        let is_live = |frame, local| live.iter().any(|it| it.0 == frame && it.1.contains(&local));
        let parameters = self.frames[0].function.parameters;
        state.values.retain(|&place, _| match place {
            Place::Local(frame, local) => frame == 0 && local < parameters || is_live(frame, local),
            Place::Member(frame, local, ..) => {
                live.iter().any(|it| it.0 == frame) || self.is_on_heap((frame, local))
            }
        });
        let terms = &self.terms;
        let pointed: Vec<_> =
            state.values.values().filter_map(|known| Some(terms.object(known.term)?.0)).collect();
        state.values.retain(|&place, _| !matches!(place, Place::Member(frame, local, ..) if !is_live(frame, local) && !pointed.contains(&(frame, local))));
        let (mut work, mut used): (Vec<_>, _) =
            (state.values.values().map(|known| known.term).collect(), FxHashSet::default());
        while let Some(term) = work.pop() {
            for &part in terms.parts(term).iter().filter(|&&part| terms.is_symbol(part) && used.insert(part))
            {
                work.extend(state.sources.get(&part).map(|source| source.0));
                work.extend(state.choices.get(&part).into_iter().flatten().map(|known| known.term));
            }
        }
        state.sources.retain(|symbol, _| used.contains(symbol));
        state.choices.retain(|symbol, _| used.contains(symbol));
        state.facts.retain(|&id, _| {
            terms.parts(id).iter().all(|part| !terms.is_symbol(*part) || used.contains(part))
        });
        state.origins.retain(|id, (_, range)| state.facts.get(id) == Some(range));
        state.failure.is_none_or(|failure| used.contains(&failure))
    }

    fn key(&self, at: Point, state: &State) -> Key {
        let is_constant = |(place, known): &(&Place, &Known)| {
            let (Place::Local(frame, _) | Place::Member(frame, ..)) = **place;
            self.frames[frame].is_exact
                && !self.terms.parts(known.term).iter().any(|&it| self.terms.is_symbol(it))
        };
        let constants =
            state.values.iter().take_while(|_| self.frames[at.frame].is_exact).filter(is_constant);
        (
            at,
            state.held.clone(),
            state.failure.is_some(),
            constants.map(|(place, known)| (*place, known.term)).collect(),
        )
    }

    fn node_for(&mut self, chain: &[Point], state: &mut State) -> usize {
        let (at, mut key) = (chain[0], self.key(chain[0], state));
        if self.node_ids.get(&key).is_none_or(|&id| self.nodes[id].state.is_none()) {
            let count = self.counts.entry(at).or_default();
            *count += 1;
            let limit = match self.frames[at.frame].is_exact {
                true => MAX_EXACT_NODES,
                false if self.followed > MAX_FOLLOWED => 1,
                false => MAX_NODES,
            };
            if *count > limit {
                (state.held, state.failure) = (Held { is_lost: true, ..Held::default() }, None);
                key = (at, state.held.clone(), false, Vec::new());
            }
        }
        if let Some(&id) = self.node_ids.get(&key) {
            return id;
        }
        self.node_ids.insert(key, self.nodes.len());
        self.nodes.push(Node { point: Some(at), rank: self.rank(chain), ..Node::default() });
        self.nodes.len() - 1
    }

    /// Ends a path at the node for its point and its locks.
    pub fn arrive(&mut self, mut path: Path) {
        let chain = self.chain(path.at);
        if !self.prune(&chain, &mut path.state) {
            return self.flush(&mut path);
        }
        let id = self.node_for(&chain, &mut path.state);
        self.connect(&mut path, id);
        let (mut state, mut stored, node) = (path.state, self.nodes[id].state.take(), &mut self.nodes[id]);
        let (mut fresh, mut is_dropped, mut lost) = (Vec::new(), false, Vec::new());
        for (place, known) in stored.iter().flat_map(|stored| &stored.values) {
            match state.values.get(place) {
                Some(other) if other.term == known.term || node.merged.contains(place) => continue,
                Some(_) => fresh.push(*place),
                None => is_dropped |= node.dropped.insert(*place),
            }
            lost.push(*known);
        }
        node.merged.extend(&fresh);
        let is_late = node.is_followed && (is_dropped || !fresh.is_empty()) && !self.is_last_pass;
        let is_lost = |place: &Place| {
            node.merged.contains(place)
                || node.dropped.contains(place)
                || stored.as_ref().is_some_and(|it| !it.values.contains_key(place))
        };
        lost.extend(state.values.iter().filter(|it| is_lost(it.0)).map(|it| *it.1));
        lost.into_iter().for_each(|known| self.escape(&state, Some(known)));
        let node = &mut self.nodes[id];
        if is_late {
            (node.state, self.lessons.needs_restart) = (stored, true);
            return;
        }
        state.values.retain(|place, _| !node.dropped.contains(place));
        state.merge(&mut self.terms, id, node.merged.iter().copied());
        let is_changed = stored.as_mut().is_none_or(|stored| {
            stored.merge(&mut self.terms, id, fresh.iter().copied());
            stored.join(&state, &self.terms, &mut self.context.sets) || !fresh.is_empty()
        });
        node.state = stored.or(Some(state));
        if is_changed {
            self.work.insert((node.rank.clone(), id));
        }
    }

    /// Follows a path to the end of its block, or to its next call.
    fn advance(&mut self, mut path: Path) {
        let (function, call) = (self.frames[path.at.frame].function, self.frames[path.at.frame].call);
        let block = &function.blocks[path.at.block];
        for instruction in &function.instructions[path.at.index..block.instructions.end] {
            if let Operation::Call(call) = &instruction.operation {
                return self.call(path, call);
            }
            self.evaluate(&mut path, instruction);
            path.at = path.at.next();
        }
        match (&block.exit, call) {
            (Exit::Branch { value, cases, others }, _) => self.branch(path, *value, cases, others),
            (&Exit::Return(value), Some(call)) => {
                let result = self.value(&mut path, value);
                self.leave(path, call, result);
            }
            (&Exit::Return(value), None) => {
                let result = self.value(&mut path, value).map(|known| known.term);
                match path.state.failure {
                    // Callers that look at the failure enter the function, and the others assume success.
                    Some(failure) => {
                        self.nodes[self.current].passes_failure |=
                            result.is_some_and(|it| self.terms.parts(it).contains(&failure));
                        self.flush(&mut path);
                    }
                    None => {
                        if !path.state.held.chosen.is_empty() {
                            self.stop_splitting();
                        }
                        let last = self.add_vertex(&mut path);
                        self.connect(&mut path, END);
                        self.nodes[self.current].outcomes.push((last, path.state.held));
                    }
                }
            }
            (Exit::Resume, _) => self.resume(path),
            (Exit::Unreachable, _) => self.flush(&mut path),
        }
    }

    fn follow(&mut self, id: usize) {
        let node = &mut self.nodes[id];
        let (Some(at), Some(state)) = (node.point, node.state.clone()) else { return };
        (node.is_followed, node.edges, node.outcomes, self.current) = (true, Vec::new(), Vec::new(), id);
        self.spent += usize::from(at.frame != 0 && !self.frames[at.frame].function.is_library);
        self.followed += usize::from(!self.frames[at.frame].function.is_library);
        let mut events = Vec::new();
        for &place in &node.merged {
            let symbol = self.terms.add(Term::Merged(id, place));
            events.push(Event::Define(Anchor::Variable(symbol)));
            if let Place::Local(frame, local) = place
                && let Some(variable) = self.frames[frame].function.variables.get(&local)
            {
                self.names.insert(symbol, variable.name.clone());
            }
        }
        let sources = state.sources.iter().flat_map(|(symbol, source)| [*symbol, source.0]);
        let terms = state
            .values
            .values()
            .chain(state.choices.values().flatten())
            .map(|known| known.term)
            .chain(state.choices.keys().copied())
            .chain(state.facts.keys().copied())
            .chain(sources);
        self.inherited = terms.flat_map(|term| self.terms.parts(term)).copied().collect();
        self.paths.push(Path { at, state, from: id, events });
        while let Some(path) = self.paths.pop() {
            self.advance(path);
        }
    }

    /// `present` is a parameter that is taken not to be null.
    fn run(&mut self, present: Option<Local>) {
        let mut first = State::default();
        for parameter in 0..self.frames[0].function.parameters {
            let known =
                Known { targets: self.targets_of(0, parameter), ..self.plain(Term::Parameter(parameter)) };
            first.values.insert(Place::Local(0, parameter), known);
            first.facts.extend((present == Some(parameter)).then_some((known.term, Range::nonzero())));
        }
        self.nodes.resize_with(END + 1, Node::default);
        self.nodes[START].point = Some(self.start_of(0, 0));
        for pass in 1.. {
            self.nodes.iter_mut().for_each(|node| (node.state, node.is_followed) = (None, false));
            if std::mem::take(&mut self.lessons.has_new_members) {
                self.nodes.iter_mut().for_each(|node| (node.merged, node.dropped) = Default::default());
            }
            (self.counts, self.taken, self.skipped, self.lessons.read) = Default::default();
            (self.is_last_pass, self.lessons.needs_restart) =
                (pass >= MAX_PASSES || self.followed > MAX_FOLLOWED, false);
            self.nodes[START].state = Some(first.clone());
            self.work.insert((Default::default(), START));
            while let Some((_, id)) = self.work.pop_first() {
                self.follow(id);
                if self.work.is_empty() {
                    self.reopen_lost_way();
                }
            }
            if !self.lessons.needs_restart {
                break;
            }
        }
    }

    /// An element stands for another object whenever its index may have changed.
    fn define_elements(&self, graph: &mut Graph) {
        let mut users = BTreeMap::<_, Vec<_>>::new();
        for anchor in graph.used_anchors() {
            if let Anchor::Variable(term) = anchor
                && let Term::Element(_, index, stride) = self.terms[term]
            {
                graph
                    .elements
                    .insert(anchor, Element { index: Anchor::Variable(self.terms.low_half(index)), stride });
                graph.names.entry(anchor).or_insert_with(|| "element".into());
                let parts = self.terms.parts(index).iter();
                parts.for_each(|&part| users.entry(Anchor::Variable(part)).or_default().push(anchor));
            }
        }
        for edge in graph.edges.iter_mut().filter(|_| !users.is_empty()) {
            for event in std::mem::take(&mut edge.events) {
                let elements = if let Event::Define(anchor) = &event { users.get(anchor) } else { None };
                edge.events.push(event);
                edge.events.extend(elements.into_iter().flatten().map(|&element| Event::Define(element)));
            }
        }
    }

    fn finish(mut self) -> (Graph, Summary) {
        self.context.spent += self.spent;
        let next = |id: usize| self.nodes[id].edges.iter().map(|edge| edge.to).collect();
        let (mut edges, mut kept, mut summary) = (Vec::new(), Vec::new(), Summary::default());
        let reached = post_order(self.nodes.len(), [START], &next);
        let size = reached
            .iter()
            .filter_map(|&id| self.nodes[id].point)
            .filter(|at| !self.frames[at.frame].function.is_library)
            .count();
        for id in reached {
            let node = &mut self.nodes[id];
            edges.append(&mut node.edges);
            summary.released.append(&mut node.released);
            for (last, held) in node.outcomes.drain(..) {
                let locks: Vec<_> = held.counts.iter().filter(|it| it.1 > 0).map(|it| it.0.targets).collect();
                kept.extend((!locks.is_empty()).then_some((last, locks)));
                summary.outcomes.push(held);
            }
            summary.passes_failure |= node.passes_failure;
        }
        summary.outcomes.sort_unstable();
        summary.outcomes.dedup();
        let names = self.names.iter().map(|(&term, name)| (self.address(term), name.clone()));
        let mut graph = Graph {
            edges: without_idle_ends(edges, self.nodes.len()),
            names: names
                .filter(|it| it.0.offset == 0)
                .map(|(address, name)| (address.anchor, name))
                .collect(),
            kept,
            elements: BTreeMap::new(),
            entered: self.frames[1..].iter().map(|frame| frame.id).collect(),
        };
        self.define_elements(&mut graph);
        graph.drop_unused_definitions();
        let calls: BTreeSet<_> = graph.statements().map(|(_, statement)| &statement.chain).collect();
        summary.size = match calls.len() {
            _ if size > MAX_ENTERED_NODES || summary.outcomes.iter().any(|held| held.is_lost) => Size::Large,
            ..=MAX_SMALL_CALLS if size <= MAX_TINY_NODES => Size::Tiny,
            ..=MAX_SMALL_CALLS => Size::Small,
            count if count <= MAX_MEDIUM_CALLS => Size::Medium,
            _ => Size::Large,
        };
        (graph, summary)
    }
}

/// Drops the paths that neither return nor lock nor call any more, as those of exceptions do. Sorts the edges.
fn without_idle_ends(mut edges: Vec<Edge>, vertices: usize) -> Vec<Edge> {
    let is_needed = |edge: &Edge| {
        edge.events.iter().any(|event| matches!(event, Event::Statement(it) if it.callees != [Callee::Primitive(Primitive::Unlock)]))
    };
    let (mut earlier, mut is_useful) = (vec![Vec::new(); vertices], vec![false; vertices]);
    edges.iter().for_each(|edge| earlier[edge.to].push(edge.from));
    let ends = edges.iter().filter(|edge| is_needed(edge)).map(|edge| edge.from).chain([END]);
    post_order(vertices, ends, &|vertex| earlier[vertex].clone())
        .into_iter()
        .for_each(|vertex| is_useful[vertex] = true);
    edges.retain(|edge| is_useful[edge.to] || is_needed(edge));
    edges.sort_by_key(|edge| edge.from);
    edges
}

pub fn walk_function(context: &mut Context, id: GlobalId) -> (Graph, Summary) {
    let is_unbalanced = |callee: &Callee| match callee {
        Callee::Primitive(_) => true,
        Callee::Function(id) => context.summaries.get(id).is_some_and(|summary| !summary.is_balanced()),
    };
    let tracks_memory = context.steps.calls[id].iter().any(is_unbalanced);
    // `std::lock` is entered with its helpers in any case, and they need not enter each other once more.
    let steps = context.steps;
    let is_pending = |callee: &Callee| matches!(*callee, Callee::Function(it) if steps.has_effect(it) && !context.summaries.contains_key(&it));
    let is_library_recursion =
        steps.program.function(id).is_library && steps.calls[id].iter().any(is_pending);
    let mut run = |present| {
        let mut walk = Walk { tracks_memory, ..Walk::new(context, id) };
        walk.run(present);
        walk.finish()
    };
    let (graph, mut summary) = run(None);
    if is_library_recursion {
        summary.size = Size::Large;
    }
    // A wrapper such as `if (p) lock(p)` needs no threading: to lock or unlock null is to do nothing.
    let anchors: BTreeSet<_> =
        graph.statements().map(|(_, it)| it.arguments.first().map(|it| it.address.anchor)).collect();
    if let (&[Some(Anchor::Parameter(parameter))], true) =
        (&Vec::from_iter(anchors)[..], summary.outcomes.len() > 1 && summary.size <= Size::Small)
        && let (graph, narrowed) = run(Some(parameter))
        && matches!(&narrowed.outcomes[..], [only] if !only.is_empty() && !narrowed.passes_failure)
    {
        return (graph, Summary { optional: Some(parameter), ..narrowed });
    }
    (graph, summary)
}
