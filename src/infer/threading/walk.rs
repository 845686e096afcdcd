//! What the walk through one function works with: its frames, its nodes, and the paths that it is following.

use super::graph::{Edge, Event};
use super::held::Held;
use super::liveness::ControlFlow;
use super::state::State;
pub use super::state::{Point, Way};
use super::terms::{FrameId, Place, TermId, Terms};
use crate::infer::ir::{Function, GlobalId, Local};
use crate::infer::points_to::InstanceCall;
use crate::infer::primitives;
use crate::infer::steps::{Callees, Steps};
use crate::infer::targets::{InstanceId, SetId, TargetSets};
use crate::infer::writes::Writes;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Whether a function is worth entering.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Size {
    /// Even when the walks have used up their budget.
    Tiny,
    Small,
    /// Only with a constant among its arguments, which may decide what it does.
    Medium,
    #[default]
    Large,
}

/// What callers need to know of a function.
#[derive(Default)]
pub struct Summary {
    /// How its returning paths differ from its start.
    pub outcomes: Vec<Held>,
    /// It does nothing if this parameter is null, and its effect is that for any other value.
    pub optional: Option<Local>,
    /// The locks that some path releases without having taken them.
    pub released: BTreeSet<SetId>,
    pub size: Size,
    /// It returns the failure of a lock call.
    pub passes_failure: bool,
}

impl Summary {
    pub fn varies(&self) -> bool {
        self.outcomes.len() > 1 || self.passes_failure
    }

    pub fn is_balanced(&self) -> bool {
        self.outcomes.iter().all(Held::is_empty)
    }

    /// What a call is counted as. If some path changes nothing, counting another would only unsettle the callers too.
    pub fn change(&self) -> Held {
        self.outcomes
            .iter()
            .min_by_key(|held| held.counts.len())
            .filter(|held| !held.is_lost)
            .cloned()
            .unwrap_or_default()
    }
}

/// What all walks share.
pub struct Context<'a> {
    pub steps: &'a Steps<'a>,
    pub sets: TargetSets,
    pub writes: Writes,
    pub summaries: FxHashMap<GlobalId, Summary>,
    /// How many nodes the finished walks have followed in entered functions of the program's own.
    pub spent: usize,
    flows: FxHashMap<GlobalId, Rc<ControlFlow>>,
    cells: FxHashMap<SetId, SetId>,
}

impl<'a> Context<'a> {
    pub fn new(steps: &'a Steps<'a>) -> Self {
        let (sets, summaries, flows, cells) = Default::default();
        Self { steps, sets, writes: Writes::find(steps), summaries, spent: 0, flows, cells }
    }

    /// The memory that these targets are.
    pub fn cells(&mut self, targets: SetId) -> SetId {
        let (program, cloning) = (self.steps.program, self.steps.pointers.cloning);
        *self
            .cells
            .entry(targets)
            .or_insert_with(|| self.sets.map(targets, |target| target.cell(program, cloning)))
    }
}

pub struct Frame<'a> {
    pub id: GlobalId,
    pub instance: InstanceId,
    pub function: &'a Function,
    pub flow: Rc<ControlFlow>,
    pub call: Option<Point>,
    /// It is part of `std::lock`, which keeps its locks in an array. Paths with different numbers stay apart here.
    pub is_exact: bool,
}

/// What keeps apart the paths at one point: their locks, an ignored failure, and in an exact frame their constants.
pub type Key = (Point, Held, bool, Vec<(Place, TermId)>);

#[derive(Default)]
pub struct Node {
    pub point: Option<Point>,
    /// Its place in the order of the work.
    pub rank: Rc<[usize]>,
    /// The places whose values differ between its paths, and those that some path has no value for.
    pub merged: BTreeSet<Place>,
    pub dropped: BTreeSet<Place>,
    pub state: Option<State>,
    pub is_followed: bool,
    /// The edges from it to the next nodes, as it was last followed.
    pub edges: Vec<Edge>,
    /// Its paths that return, each with its last vertex.
    pub outcomes: Vec<(usize, Held)>,
    pub released: BTreeSet<SetId>,
    pub passes_failure: bool,
}

/// One path between two nodes.
#[derive(Clone)]
pub struct Path {
    pub at: Point,
    pub state: State,
    /// Its events since this vertex of the graph.
    pub from: usize,
    pub events: Vec<Event>,
}

/// How a test of memory relates to the locks.
#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    /// It decides whether a lock is taken or released.
    Pairing,
    /// Its branches lock and unlock or wait, so it may be there to see another thread's store.
    Waiting,
    /// It was one of those, but no path would have taken one of its ways.
    Open,
    Unrelated,
}

/// What one pass has found out for the next.
#[derive(Default)]
pub struct Lessons {
    /// The stack objects that other code can reach, and those whose members a path has relied on.
    pub escaped: FxHashSet<(FrameId, Local)>,
    pub read: FxHashSet<(FrameId, Local)>,
    /// For a pointer that is given to a wrapper which allows null, those calls.
    pub optional_calls: FxHashMap<TermId, BTreeSet<Point>>,
    /// The calls among them whose pointer the function tests as well.
    pub forked: BTreeSet<Point>,
    /// For each object from `calloc`, the members that paths read.
    pub zeroed: FxHashMap<(FrameId, Local), BTreeSet<Place>>,
    pub has_new_members: bool,
    /// A lock that a condition has chosen stays one pointer.
    pub splits_nothing: bool,
    pub needs_restart: bool,
}

pub struct Walk<'w, 'a> {
    pub context: &'w mut Context<'a>,
    pub terms: Terms,
    pub frames: Vec<Frame<'a>>,
    pub frame_ids: FxHashMap<(Point, GlobalId), FrameId>,
    /// A node's index is its vertex in the graph. Some only are vertices.
    pub nodes: Vec<Node>,
    pub node_ids: FxHashMap<Key, usize>,
    pub counts: FxHashMap<Point, usize>,
    pub work: BTreeSet<(Rc<[usize]>, usize)>,
    /// The node that is being followed, the terms that its state speaks of, and its paths that wait their turn.
    pub current: usize,
    pub inherited: FxHashSet<TermId>,
    pub paths: Vec<Path>,
    pub lessons: Lessons,
    /// A node that has been followed takes new symbols at once, and not in another pass.
    pub is_last_pass: bool,
    /// The function has paths with different locks, so tests of memory are worth remembering.
    pub tracks_memory: bool,
    /// It calls a function that may leave a lock held which is not counted.
    pub has_uncounted: bool,
    /// How many nodes it has followed in entered functions, and in all but the library's.
    pub spent: usize,
    pub followed: usize,
    pub tests: FxHashMap<Point, Test>,
    /// The ways out of those tests on which a lock is taken.
    pub acquiring: FxHashSet<Way>,
    pub taken: FxHashSet<Way>,
    /// The ways that nodes have left out because of an earlier test of memory.
    pub skipped: BTreeSet<(Way, usize)>,
    pub names: BTreeMap<TermId, Rc<str>>,
    pub live: FxHashMap<Point, Rc<BTreeSet<Local>>>,
    pub callees: FxHashMap<InstanceCall, Rc<Callees>>,
    pub targets: FxHashMap<(InstanceId, Local), SetId>,
}

impl<'w, 'a> Walk<'w, 'a> {
    pub fn new(context: &'w mut Context<'a>, id: GlobalId) -> Self {
        let (terms, frames, frame_ids, nodes, node_ids, counts, work, current, inherited) =
            Default::default();
        let (paths, lessons, is_last_pass, tracks_memory, tests, taken, skipped) = Default::default();
        let (names, live, callees, targets, has_uncounted, spent, followed) = Default::default();
        let mut walk = Self {
            context,
            terms,
            frames,
            frame_ids,
            nodes,
            node_ids,
            counts,
            work,
            current,
            inherited,
            paths,
            lessons,
            is_last_pass,
            tracks_memory,
            has_uncounted,
            spent,
            followed,
            tests,
            acquiring: FxHashSet::default(),
            taken,
            skipped,
            names,
            live,
            callees,
            targets,
        };
        walk.add_frame(id, walk.context.steps.pointers.shared[&id], None);
        walk
    }

    pub fn add_frame(&mut self, id: GlobalId, instance: InstanceId, call: Option<Point>) -> FrameId {
        let program = self.context.steps.program;
        let function = program.function(id);
        let flow =
            self.context.flows.entry(id).or_insert_with(|| Rc::new(ControlFlow::new(function))).clone();
        let is_exact = primitives::locks_several(&program.globals[id].name)
            || call.is_some_and(|call| self.frames[call.frame].is_exact);
        self.frames.push(Frame { id, instance, function, flow, call, is_exact });
        self.frames.len() - 1
    }

    pub fn start_of(&self, frame: FrameId, block: usize) -> Point {
        Point { frame, block, index: self.frames[frame].function.blocks[block].instructions.start }
    }

    /// The point, and the calls that lead to it from the inside out.
    pub fn chain(&self, point: Point) -> Vec<Point> {
        std::iter::successors(Some(point), |point| self.frames[point.frame].call).collect()
    }

    /// A chain's place in the order of the work.
    pub fn rank(&self, chain: &[Point]) -> Rc<[usize]> {
        chain
            .iter()
            .rev()
            .flat_map(|point| [self.frames[point.frame].flow.ranks[point.block], point.index])
            .collect()
    }

    pub fn live_at(&mut self, point: Point) -> Rc<BTreeSet<Local>> {
        let frame = &self.frames[point.frame];
        self.live
            .entry(point)
            .or_insert_with(|| frame.flow.live(frame.function, point.block, point.index).into())
            .clone()
    }

    /// Ends the path's edge at a vertex.
    pub fn connect(&mut self, path: &mut Path, to: usize) {
        let edge = Edge {
            from: std::mem::replace(&mut path.from, to),
            to,
            events: std::mem::take(&mut path.events),
        };
        self.nodes[self.current].edges.push(edge);
    }

    /// Keeps the path's events so far in the graph, wherever it goes from here.
    pub fn flush(&mut self, path: &mut Path) {
        if !path.events.is_empty() {
            self.add_vertex(path);
        }
    }

    pub fn add_vertex(&mut self, path: &mut Path) -> usize {
        self.nodes.push(Node::default());
        self.connect(path, self.nodes.len() - 1);
        path.from
    }

    pub fn fork(&mut self, path: &mut Path) -> Path {
        self.flush(path);
        path.clone()
    }
}
