//! A function's control flow with its conditions threaded through it. Only what matters to locks is left, on the edges.

use crate::infer::ir::{CallSite, GlobalId, Local, Variable};
use crate::infer::steps::Callee;
use crate::infer::targets::SetId;
use crate::infer::writes::Writer;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub const START: usize = 0;
pub const END: usize = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    #[default]
    None,
    Global(GlobalId),
    Parameter(Local),
    /// A pointer that the function comes by. It stays the same until its next [`Event::Define`].
    Variable(usize),
}

/// A pointer as an offset from an anchor. This lets an effect say that two locks lie in one object.
#[derive(Clone, Copy, Debug, Default)]
pub struct Address {
    pub anchor: Anchor,
    pub offset: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Operand {
    pub address: Address,
    pub targets: SetId,
    /// It goes through a field, which gives it a class wherever the anchor came from.
    pub has_field: bool,
    /// Where the anchor was loaded from, where that one's anchor was, and so on, each with the cells that it may be.
    /// The function has not stored to any of them since.
    pub loads: Vec<(Address, SetId)>,
}

/// An anchor that is an element of a global array.
#[derive(Clone, Copy)]
pub struct Element {
    /// As a [`Holder`] has it.
    pub index: Anchor,
    pub stride: u32,
}

/// A variable of the source that has a pointer or a number during a statement.
pub struct Holder {
    pub is_number: bool,
    /// A number is an anchor of its own, which stands for its low 32 bits.
    pub address: Address,
    /// The index in the statement's chain of the function that has the variable.
    pub level: usize,
    pub variable: Variable,
    /// The pointer lies at this offset in the variable. With `None` it is the variable's address.
    pub member: Option<i64>,
}

pub struct Statement {
    /// The calls that the walk has entered on the way here, and then this call.
    pub chain: Vec<CallSite>,
    /// One of them is called.
    pub callees: Vec<Callee>,
    pub may_do_nothing: bool,
    pub repeats: bool,
    pub arguments: Vec<Operand>,
    pub holders: Vec<Holder>,
    /// It can leave a lock held.
    pub acquires: bool,
}

#[derive(Clone)]
pub enum Event {
    Statement(Rc<Statement>),
    Define(Anchor),
    /// Only while a lock is held.
    Write(Writer),
    /// The function holds no lock any more.
    Released,
}

pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub events: Vec<Event>,
}

/// An edge, and the index of an event on it.
pub type Position = (usize, usize);

#[derive(Default)]
pub struct Graph {
    pub edges: Vec<Edge>,
    /// The names in the source of some anchors.
    pub names: BTreeMap<Anchor, Rc<str>>,
    pub elements: BTreeMap<Anchor, Element>,
    /// The vertices from which it returns with locks that it has taken, each with those.
    pub kept: Vec<(usize, Vec<SetId>)>,
    /// The functions that the walk has entered in place of calling them.
    pub entered: BTreeSet<GlobalId>,
}

impl Graph {
    pub fn events(&self) -> impl Iterator<Item = (Position, &Event)> {
        let edges = self.edges.iter().enumerate();
        edges.flat_map(|(number, edge)| {
            edge.events.iter().enumerate().map(move |(index, event)| ((number, index), event))
        })
    }

    pub fn statements(&self) -> impl Iterator<Item = (Position, &Statement)> {
        self.events()
            .filter_map(|(at, event)| if let Event::Statement(it) = event { Some((at, &**it)) } else { None })
    }

    pub fn used_anchors(&self) -> BTreeSet<Anchor> {
        let operands = self.statements().flat_map(|(_, statement)| &statement.arguments);
        operands
            .flat_map(|it| it.loads.iter().map(|load| load.0).chain([it.address]))
            .map(|it| it.anchor)
            .collect()
    }

    pub fn drop_unused_definitions(&mut self) {
        let used = self.used_anchors();
        for edge in &mut self.edges {
            edge.events.retain(|event| !matches!(event, Event::Define(anchor) if !used.contains(anchor)));
            edge.events.shrink_to_fit();
        }
    }

    /// Visits the events that can follow those at `starts`. A path ends where `visit` returns false.
    pub fn follow(
        &self,
        starts: impl IntoIterator<Item = Position>,
        visit: &mut dyn FnMut(Position, &Event) -> bool,
    ) {
        let mut work: Vec<_> = starts.into_iter().map(|(edge, index)| (edge, index + 1)).collect();
        let mut seen = BTreeSet::new();
        while let Some((number, first)) = work.pop() {
            let edge = &self.edges[number];
            if (first..edge.events.len()).all(|index| visit((number, index), &edge.events[index]))
                && seen.insert(edge.to)
            {
                let start_of = |from| self.edges.partition_point(|edge| edge.from < from);
                work.extend((start_of(edge.to)..start_of(edge.to + 1)).map(|next| (next, 0)));
            }
        }
    }
}
