//! What each pointer can point to, in the whole program.
//!
//! This is inclusion-based, and field-based: all objects of one of the program's types share each field. That keeps it
//! fast on programs whose memory comes from one allocator. `threading` adds the sensitivity to flow and object.

use super::cloning::{Cloning, direct_callee};
use super::ir::{Call, Dispatch, Exit, GlobalId, Local, Operation, Program, Selection, Value};
use super::targets::{InstanceId, Object, Target, UNKNOWN};
use super::{allocators, primitives};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeSet, HashSet, VecDeque};

/// A pointer with more targets has an unknown one instead.
const MAX_TARGETS: usize = 200;
/// How much of a block of memory is followed word by word when it is copied.
const MAX_COPIED: i64 = 64;
const WORD: usize = 8;

type NodeId = usize;
/// An instance, and the index of a call in it.
pub type InstanceCall = (InstanceId, usize);

#[derive(Clone, Copy)]
enum Constraint {
    /// Each has a distance from the pointer.
    LoadInto(NodeId, i64),
    StoreOf(NodeId, i64),
    PartInto(NodeId, i64),
    IndexInto(NodeId),
    Call(InstanceCall),
    /// It has the index of the argument.
    Thread(InstanceCall, usize),
    /// On the object of a virtual call.
    Receiver(InstanceCall),
    /// On the pointer to that object's table.
    Table(InstanceCall, Target),
}

#[derive(Default)]
struct ConstraintNode {
    /// In order.
    targets: Vec<Target>,
    /// Those that have not been passed on yet.
    fresh: Vec<Target>,
    flows_to: Vec<NodeId>,
    uses: Vec<Constraint>,
}

pub struct Instance {
    pub function: GlobalId,
    /// The function that it is a part of, if it is a clone. Otherwise its own.
    pub owner: GlobalId,
    /// The node of its result. Those of its locals follow.
    first_node: NodeId,
}

pub struct PointsTo<'a> {
    pub program: &'a Program,
    pub cloning: &'a Cloning,
    pub instances: Vec<Instance>,
    /// The instance that stands for all the calls of a function that have no clone.
    pub shared: FxHashMap<GlobalId, InstanceId>,
    pub clones: FxHashMap<InstanceCall, InstanceId>,
    /// What each virtual call can call.
    pub overriders: FxHashMap<InstanceCall, BTreeSet<GlobalId>>,
    pub called: HashSet<GlobalId>,
    pub threads: HashSet<GlobalId>,
    /// The functions whose address is used, apart from tables of virtual functions.
    pub escaped: BTreeSet<GlobalId>,
    pub allocators: HashSet<GlobalId>,
    nodes: Vec<ConstraintNode>,
    constants: FxHashMap<Target, NodeId>,
    contents: FxHashMap<Target, NodeId>,
    edges: FxHashSet<(NodeId, NodeId)>,
    work: VecDeque<NodeId>,
    /// How many instances have their constraints.
    constrained: usize,
    tables: Vec<GlobalId>,
}

impl<'a> PointsTo<'a> {
    pub fn solve(program: &'a Program, cloning: &'a Cloning) -> Self {
        let (instances, shared, clones, overriders, called, threads, escaped) = Default::default();
        let (nodes, constants, contents, edges, work, constrained) = Default::default();
        let allocators = allocators::find(program);
        let tables =
            (0..program.globals.len()).filter(|&id| !program.globals[id].classes.is_empty()).collect();
        let mut solver = Self {
            program,
            cloning,
            instances,
            shared,
            clones,
            overriders,
            called,
            threads,
            escaped,
            nodes,
            constants,
            contents,
            edges,
            work,
            constrained,
            allocators,
            tables,
        };
        let mut virtuals = Vec::new();
        for (id, global) in program.globals.iter().enumerate() {
            for &(offset, value) in &global.initial {
                let Value::Global(target, distance) = value else { continue };
                let nodes = (
                    solver.constant(Target::global(target, distance)),
                    solver.content(Target::global(id, offset)),
                );
                solver.flow(Some(nodes.0), Some(nodes.1));
                match program.globals[target].is_function {
                    true if global.classes.is_empty() => _ = solver.escaped.insert(target),
                    true => virtuals.push(target),
                    false => {}
                }
            }
        }
        let unknown = solver.content(UNKNOWN);
        solver.add(unknown, UNKNOWN);
        let named: HashSet<_> =
            program.functions().flat_map(|it| it.1.calls()).filter_map(|it| direct_callee(it.1)).collect();
        for (id, _) in program
            .functions()
            .filter(|(id, it)| !(it.is_library || cloning.is_cloned[*id] && named.contains(id)))
        {
            solver.instantiate(id);
        }
        let mut finished = 0;
        while finished < solver.instances.len() {
            solver.propagate();
            virtuals.drain(..).chain(solver.escaped.clone()).for_each(|id| _ = solver.instantiate(id));
            solver.propagate();
            let count = solver.instances.len();
            (finished..count).for_each(|instance| solver.assume_unknown_objects(instance));
            solver.propagate();
            (finished..count).for_each(|instance| solver.assume_unknown_callers(instance));
            solver.propagate();
            finished = count;
        }
        solver
    }

    /// A virtual call that no object reaches gets its objects from somewhere else.
    fn assume_unknown_objects(&mut self, instance: InstanceId) {
        let function = self.program.function(self.instances[instance].function);
        for (index, call) in function.calls().filter(|_| !function.is_library) {
            if call.dispatch.is_some() && !self.overriders.contains_key(&(instance, index)) {
                self.apply(Constraint::Table((instance, index), UNKNOWN), UNKNOWN);
            }
        }
    }

    fn assume_unknown_callers(&mut self, instance: InstanceId) {
        let id = self.instances[instance].function;
        let function = self.program.function(id);
        let is_unused = function.is_library && !self.escaped.contains(&id);
        if self.shared.get(&id) == Some(&instance)
            && !(is_unused || self.called.contains(&id) || self.threads.contains(&id))
        {
            (0..function.parameters).for_each(|parameter| self.add(self.local(instance, parameter), UNKNOWN));
        }
    }

    pub fn targets(&self, instance: InstanceId, value: Value) -> Vec<Target> {
        match value {
            Value::Global(id, offset) => vec![Target::global(id, offset)],
            Value::Local(local) => self.nodes[self.local(instance, local)].targets.clone(),
            _ => Vec::new(),
        }
    }

    /// A function that starts a stack has nobody to give it arguments.
    pub fn is_root(&self, id: GlobalId) -> bool {
        self.threads.contains(&id) || !self.called.contains(&id)
    }

    fn new_nodes(&mut self, count: usize) -> NodeId {
        self.nodes.resize_with(self.nodes.len() + count, ConstraintNode::default);
        self.nodes.len() - count
    }

    fn new_instance(&mut self, function: GlobalId, owner: GlobalId) -> InstanceId {
        let first_node = self.new_nodes(self.program.function(function).locals + 1);
        self.instances.push(Instance { function, owner, first_node });
        self.instances.len() - 1
    }

    /// `None` if the function has no source.
    fn instantiate(&mut self, id: GlobalId) -> Option<InstanceId> {
        self.program.globals[id].function.as_ref()?;
        let instance = self.shared.get(&id).copied().unwrap_or_else(|| self.new_instance(id, id));
        Some(*self.shared.entry(id).or_insert(instance))
    }

    fn local(&self, instance: InstanceId, local: Local) -> NodeId {
        self.instances[instance].first_node + 1 + local
    }

    fn constant(&mut self, target: Target) -> NodeId {
        let node = self.constants.get(&target).copied().unwrap_or_else(|| self.new_nodes(1));
        self.add(node, target);
        *self.constants.entry(target).or_insert(node)
    }

    fn value(&mut self, instance: InstanceId, value: Value) -> Option<NodeId> {
        match value {
            Value::Local(local) => Some(self.local(instance, local)),
            Value::Global(id, offset) => {
                self.escaped.extend(Some(id).filter(|&id| self.program.globals[id].is_function));
                Some(self.constant(Target::global(id, offset)))
            }
            _ => None,
        }
    }

    fn content(&mut self, target: Target) -> NodeId {
        if let Some(&node) = self.contents.get(&target) {
            return node;
        }
        let cell = target.cell(self.program, self.cloning);
        let node = self.contents.get(&cell).copied().unwrap_or_else(|| self.new_nodes(1));
        self.contents.extend([(cell, node), (target, node)]);
        node
    }

    fn add(&mut self, id: NodeId, target: Target) {
        let node = &mut self.nodes[id];
        let is_full = node.targets.len() >= MAX_TARGETS && node.targets.binary_search(&target).is_err();
        let target = if is_full { UNKNOWN } else { target };
        if let Err(position) = node.targets.binary_search(&target) {
            node.targets.insert(position, target);
            self.work.extend(Some(id).filter(|_| node.fresh.is_empty()));
            node.fresh.push(target);
        }
    }

    fn flow(&mut self, from: Option<NodeId>, to: Option<NodeId>) {
        if let Some((from, to)) = from.zip(to).filter(|&edge| self.edges.insert(edge)) {
            self.nodes[from].flows_to.push(to);
            self.nodes[from].targets.clone().into_iter().for_each(|target| self.add(to, target));
        }
    }

    fn note_use(&mut self, pointer: Option<NodeId>, usage: Option<Constraint>) {
        let Some((pointer, usage)) = pointer.zip(usage) else { return };
        let node = &mut self.nodes[pointer];
        node.uses.push(usage);
        if node.fresh.len() < node.targets.len() {
            node.targets.clone().into_iter().for_each(|target| self.apply(usage, target));
        }
    }

    fn constrain(&mut self, instance: InstanceId) {
        let function = self.program.function(self.instances[instance].function);
        let words =
            |size: i64| (0..if function.is_cpp { size.clamp(1, MAX_COPIED) } else { 1 }).step_by(WORD);
        for (index, instruction) in function.instructions.iter().enumerate() {
            let result = instruction.result.map(|local| self.local(instance, local));
            match instruction.operation {
                Operation::Allocate { .. } if let Some(local) = instruction.result => {
                    self.add(self.local(instance, local), Target::at(Object::Stack(instance, local)))
                }
                Operation::Offset { selection: Selection::Field(field), .. }
                    if !self.cloning.transparent.contains(&field) =>
                {
                    result.into_iter().for_each(|node| self.add(node, Target::at(Object::Field(field))))
                }
                Operation::Copy(from) | Operation::Offset { base: from, distance: 0, index: None, .. } => {
                    let from = self.value(instance, from);
                    self.flow(from, result);
                }
                Operation::OneOf(ref values) => values.iter().for_each(|&from| {
                    let from = self.value(instance, from);
                    self.flow(from, result);
                }),
                Operation::Offset { base, distance, index, selection } => {
                    let (base, is_element) = (
                        self.value(instance, base),
                        index.is_some() || matches!(selection, Selection::Element),
                    );
                    self.note_use(
                        base,
                        result.map(|to| {
                            if is_element {
                                Constraint::IndexInto(to)
                            } else {
                                Constraint::PartInto(to, distance)
                            }
                        }),
                    );
                }
                Operation::Load { from, access } if access.may_be_pointer => {
                    let from = self.value(instance, from);
                    words(access.size)
                        .for_each(|at| self.note_use(from, result.map(|to| Constraint::LoadInto(to, at))));
                }
                Operation::Store { value, to, access } if access.may_be_pointer => {
                    let (value, to) = (self.value(instance, value), self.value(instance, to));
                    words(access.size)
                        .for_each(|at| self.note_use(to, value.map(|from| Constraint::StoreOf(from, at))));
                }
                Operation::Call(ref call) => {
                    let arguments: Vec<_> =
                        call.arguments.iter().map(|&it| self.value(instance, it)).collect();
                    let (argument, at) =
                        (|index: usize| arguments.get(index).copied().flatten(), (instance, index));
                    match (direct_callee(call), call.dispatch) {
                        (Some(callee), _)
                            if primitives::copies_memory(&self.program.globals[callee].name) =>
                        {
                            let size = if let Some(&Value::Number(size)) = call.arguments.get(2) {
                                size
                            } else {
                                16
                            };
                            for distance in words(size) {
                                let moved = self.new_nodes(1);
                                self.note_use(argument(1), Some(Constraint::LoadInto(moved, distance)));
                                self.note_use(argument(0), Some(Constraint::StoreOf(moved, distance)));
                            }
                            self.connect(at, callee, None);
                        }
                        (Some(callee), _) => self.direct_call(at, callee, &argument),
                        (_, Some(dispatch)) => {
                            self.note_use(argument(dispatch.receiver), Some(Constraint::Receiver(at)))
                        }
                        _ => {
                            let callee = self.value(instance, call.callee);
                            self.note_use(callee, Some(Constraint::Call(at)));
                        }
                    }
                }
                _ => {}
            }
        }
        for block in &function.blocks {
            if let Exit::Return(value) = block.exit {
                let from = self.value(instance, value);
                self.flow(from, Some(self.instances[instance].first_node));
            }
        }
    }

    /// The call, and the local of its result.
    fn call_at(&self, (instance, index): InstanceCall) -> (&'a Call, Option<Local>) {
        let function = self.program.function(self.instances[instance].function);
        (
            function.call(index).expect("constraints are made only for calls"),
            function.instructions[index].result,
        )
    }

    fn direct_call(
        &mut self,
        at: InstanceCall,
        callee: GlobalId,
        argument: &dyn Fn(usize) -> Option<NodeId>,
    ) {
        let (name, local) = (self.program.globals[callee].name.as_str(), self.call_at(at).1);
        let (result, fresh) =
            (local.map(|it| self.local(at.0, it)), local.map(|it| Target::at(Object::Heap(at.0, it))));
        if let Some((routine, given)) = primitives::thread_start(name) {
            return self.note_use(argument(routine), Some(Constraint::Thread(at, given)));
        } else if name == "posix_memalign" {
            let fresh = fresh.map(|fresh| Constraint::StoreOf(self.constant(fresh), 0));
            return self.note_use(argument(0), fresh);
        } else if name == "__dynamic_cast" {
            return self.flow(argument(0), result);
        } else if let Some((node, fresh)) = result.zip(fresh).filter(|_| self.allocators.contains(&callee)) {
            self.add(node, fresh);
            self.flow(argument(0).filter(|_| name.contains("realloc")), result);
        }
        if self.cloning.is_cloned[callee] {
            let clone = self.new_instance(callee, self.instances[at.0].owner);
            self.clones.insert(at, clone);
        }
        self.connect(at, callee, None);
    }

    /// `receiver` is the one object for which a virtual call gets there.
    fn connect(&mut self, at: InstanceCall, callee: GlobalId, receiver: Option<Target>) {
        let (call, result) = self.call_at(at);
        let is_allocation = direct_callee(call).is_some() && self.allocators.contains(&callee);
        let result = result.filter(|_| !is_allocation).map(|local| self.local(at.0, local));
        let clone = self.clones.get(&at).copied();
        let Some(instance) = clone.or_else(|| self.instantiate(callee)) else {
            return result.into_iter().for_each(|node| self.add(node, UNKNOWN));
        };
        self.called.extend(clone.is_none().then_some(callee));
        for (index, &argument) in
            call.arguments.iter().enumerate().take(self.program.function(callee).parameters)
        {
            let parameter = self.local(instance, index);
            match receiver.filter(|_| call.dispatch.is_some_and(|it| it.receiver == index)) {
                Some(receiver) => self.add(parameter, receiver),
                None => {
                    let argument = self.value(at.0, argument);
                    self.flow(argument, Some(parameter));
                }
            }
        }
        self.flow(Some(self.instances[instance].first_node), result);
    }

    /// C calls a function through a pointer of any type, but C++ does not.
    pub fn fits(&self, callee: GlobalId, call: &Call) -> bool {
        self.program.globals[callee]
            .function
            .as_ref()
            .is_none_or(|it| !it.is_cpp || it.parameters == call.arguments.len())
    }

    fn propagate(&mut self) {
        loop {
            while self.constrained < self.instances.len() {
                self.constrained += 1;
                self.constrain(self.constrained - 1);
            }
            let Some(id) = self.work.pop_front() else { return };
            let fresh = std::mem::take(&mut self.nodes[id].fresh);
            for to in self.nodes[id].flows_to.clone() {
                fresh.iter().for_each(|&target| self.add(to, target));
            }
            for usage in self.nodes[id].uses.clone() {
                fresh.iter().for_each(|&target| self.apply(usage, target));
            }
        }
    }

    /// The functions that a virtual call finds in a table, or in any table of its class if that is unknown.
    fn look_up(&self, table: Target, Dispatch { class, slot, .. }: Dispatch) -> Vec<GlobalId> {
        let tables = match &table.object {
            Object::Global(id) => std::slice::from_ref(id),
            Object::Unknown => &self.tables,
            _ => &[],
        };
        let mut found = Vec::new();
        for global in tables.iter().map(|&id| &self.program.globals[id]) {
            for &(offset, _) in
                global.classes.iter().filter(|it| it.1 == class && (table == UNKNOWN || it.0 == table.offset))
            {
                let entry = global.initial.iter().find(|it| it.0 == offset + slot);
                found.extend(if let Some(&(_, Value::Global(id, _))) = entry { Some(id) } else { None });
            }
        }
        found
    }

    fn apply(&mut self, usage: Constraint, target: Target) {
        match (usage, target.function(self.program)) {
            (Constraint::Call(at), Some(callee)) if self.fits(callee, self.call_at(at).0) => {
                self.connect(at, callee, None)
            }
            (Constraint::Thread(at, given), Some(routine))
                if let Some(instance) = self.instantiate(routine) =>
            {
                self.threads.insert(routine);
                let given = self.call_at(at).0.arguments.get(given).and_then(|&it| self.value(at.0, it));
                self.flow(
                    given,
                    (self.program.function(routine).parameters > 0).then(|| self.local(instance, 0)),
                );
            }
            (Constraint::Call(at), _)
                if target == UNKNOWN
                    && let Some(result) = self.call_at(at).1 =>
            {
                self.add(self.local(at.0, result), UNKNOWN)
            }
            (Constraint::Call(_) | Constraint::Thread(..), _) | (_, Some(_)) => {}
            (Constraint::StoreOf(..), _) if target == UNKNOWN => {}
            (Constraint::Receiver(at), _) => {
                let table = self.content(target);
                self.note_use(Some(table), Some(Constraint::Table(at, target)));
            }
            (Constraint::Table(at, receiver), _) => {
                for callee in
                    self.call_at(at).0.dispatch.map(|it| self.look_up(target, it)).unwrap_or_default()
                {
                    self.overriders.entry(at).or_default().insert(callee);
                    self.connect(at, callee, Some(receiver));
                }
            }
            (Constraint::IndexInto(to), _) => self.add(to, target.element()),
            (Constraint::PartInto(to, distance), _) => self.add(to, target.part(distance, self.program)),
            (Constraint::LoadInto(to, distance), _) => {
                let content = self.content(target.part(distance, self.program));
                self.flow(Some(content), Some(to));
            }
            (Constraint::StoreOf(from, distance), _) => {
                let content = self.content(target.part(distance, self.program));
                self.flow(Some(from), Some(content));
            }
        }
    }
}
