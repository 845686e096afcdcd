//! What each pointer can point to, in the whole program.
//!
//! This is inclusion-based, and field-based: all objects of a type share each field. That keeps it fast on
//! programs whose memory comes from one allocator. `paths` adds the sensitivity to context and object.

use super::ir::{FieldId, Function, GlobalId, Local, Operation, Program, Value};
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

/// A pointer with more targets has an unknown one instead.
const MAX_TARGETS: usize = 200;
const ALLOCATORS: [&str; 9] =
    ["malloc", "calloc", "realloc", "reallocarray", "aligned_alloc", "memalign", "valloc", "mmap", "mmap64"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    Field(FieldId),
    /// Without an offset, anywhere in it.
    Global(GlobalId, Option<i64>),
    /// By the function and the result of the call that allocates it.
    Heap(GlobalId, Local),
    Stack(GlobalId, Local),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum PointerSlot {
    Local(GlobalId, Local),
    Result(GlobalId),
    Constant(Target),
    Content(Target),
    Temporary(usize),
}

#[derive(Clone)]
enum Constraint {
    LoadInto(usize),
    StoreOf(usize),
    IndexInto(usize),
    Call { arguments: Vec<Option<usize>>, result: Option<usize>, is_thread: bool },
}

#[derive(Default)]
struct ConstraintNode {
    targets: BTreeSet<Target>,
    /// Those that have not been passed on yet.
    fresh: Vec<Target>,
    is_full: bool,
    flows_to: Vec<usize>,
    uses: Vec<Constraint>,
}

pub struct PointsTo<'a> {
    program: &'a Program,
    ids: HashMap<PointerSlot, usize>,
    nodes: Vec<ConstraintNode>,
    edges: HashSet<(usize, usize)>,
    work: VecDeque<usize>,
    allocators: HashSet<GlobalId>,
    pub called: HashSet<GlobalId>,
    pub threads: HashSet<GlobalId>,
    /// The functions whose address is used.
    pub escaped: BTreeSet<GlobalId>,
}

/// The indices of the routine and of its argument.
pub fn thread_start(name: &str) -> Option<(usize, usize)> {
    [("pthread_create", (2, 3)), ("thrd_create", (1, 2))]
        .into_iter()
        .find(|known| known.0 == name)
        .map(|known| known.1)
}

/// Whether a function returns new memory, and keeps no pointer to it. Each call is then its own allocation.
fn is_allocator(program: &Program, function: &Function, allocators: &HashSet<GlobalId>) -> bool {
    let (mut fresh, mut variables) = (HashSet::new(), HashSet::new());
    let (mut returns, mut escapes) = (false, false);
    for instruction in function.instructions.iter().chain(&function.instructions) {
        let is_fresh = |value: &Value| matches!(value, Value::Local(local) if fresh.contains(local));
        let made = match &instruction.operation {
            Operation::Allocate => {
                variables.extend(instruction.result);
                None
            }
            Operation::Call { callee: Value::Global(id, _), .. } if allocators.contains(id) => {
                instruction.result
            }
            Operation::Call { callee, arguments, .. } => {
                let is_harmless =
                    |name: &str| name.ends_with("_init") || name.contains("memset") || name == "free";
                let is_harmless =
                    matches!(*callee, Value::Global(id, _) if is_harmless(&program.globals[id].name));
                escapes |= !is_harmless && arguments.iter().any(is_fresh);
                None
            }
            Operation::Store { value, to: Value::Local(to), .. } if variables.contains(to) => {
                Some(*to).filter(|_| is_fresh(value))
            }
            Operation::Store { value, to, .. } => {
                escapes |= is_fresh(value) || is_fresh(to);
                None
            }
            Operation::Copy(value)
            | Operation::Load { from: value, .. }
            | Operation::Offset { base: value, field: None, .. } => {
                instruction.result.filter(|_| is_fresh(value))
            }
            Operation::Return(value) => {
                returns |= is_fresh(value);
                None
            }
            _ => None,
        };
        fresh.extend(made);
    }
    // What it returns must come from nowhere else.
    let is_other = |value: &Value| {
        !matches!(value, Value::Number(_)) && !matches!(value, Value::Local(local) if fresh.contains(local))
    };
    let is_mixed = |operation: &Operation| matches!(operation, Operation::Store { value, to: Value::Local(to), .. } if fresh.contains(to) && is_other(value));
    returns && !escapes && !function.instructions.iter().any(|instruction| is_mixed(&instruction.operation))
}

impl<'a> PointsTo<'a> {
    pub fn solve(program: &'a Program) -> Self {
        let is_libcs = |&id: &GlobalId| ALLOCATORS.contains(&program.globals[id].name.as_str());
        let mut allocators: HashSet<_> = (0..program.globals.len()).filter(is_libcs).collect();
        for _ in 0..3 {
            let found: Vec<_> = program
                .functions()
                .filter(|(_, function)| is_allocator(program, function, &allocators))
                .collect();
            allocators.extend(found.iter().map(|(id, _)| id));
        }
        let (ids, nodes, edges, work, called, threads, escaped) = Default::default();
        let mut solver = Self { program, ids, nodes, edges, work, allocators, called, threads, escaped };
        for (id, global) in program.globals.iter().enumerate() {
            for &(offset, value) in &global.initial {
                let nodes = (solver.value(id, value), solver.content(Target::Global(id, Some(offset))));
                solver.flow(nodes.0, Some(nodes.1));
            }
        }
        program.functions().for_each(|(id, function)| solver.constrain(id, function));
        let unknown = solver.content(Target::Unknown);
        solver.add(unknown, Target::Unknown);
        solver.propagate();
        for (id, function) in program.functions() {
            for parameter in (0..function.parameters)
                .filter(|_| !solver.called.contains(&id) && !solver.threads.contains(&id))
                .collect::<Vec<_>>()
            {
                let node = solver.node(PointerSlot::Local(id, parameter));
                solver.add(node, Target::Unknown);
            }
        }
        solver.propagate();
        solver
    }

    pub fn targets(&self, function: GlobalId, value: Value) -> Vec<Target> {
        match value {
            Value::Global(id, offset) => vec![Target::Global(id, Some(offset))],
            Value::Local(local) if let Some(&node) = self.ids.get(&PointerSlot::Local(function, local)) => {
                self.nodes[node].targets.iter().copied().collect()
            }
            _ => Vec::new(),
        }
    }

    fn node(&mut self, slot: PointerSlot) -> usize {
        *self.ids.entry(slot).or_insert_with(|| {
            self.nodes.push(ConstraintNode::default());
            self.nodes.len() - 1
        })
    }

    fn value(&mut self, function: GlobalId, value: Value) -> Option<usize> {
        match value {
            Value::Local(local) => Some(self.node(PointerSlot::Local(function, local))),
            Value::Global(id, offset) => {
                self.escaped.extend(Some(id).filter(|&id| self.program.globals[id].is_function));
                let target = Target::Global(id, Some(offset));
                Some(self.node(PointerSlot::Constant(target))).inspect(|&node| self.add(node, target))
            }
            _ => None,
        }
    }

    fn content(&mut self, target: Target) -> usize {
        let Target::Global(id, offset) = target else { return self.node(PointerSlot::Content(target)) };
        let field = self.program.globals[id]
            .layout
            .as_ref()
            .and_then(|layout| layout.field_at(offset.unwrap_or(0)).0);
        // A field that no instruction selects is reached only through constants.
        let cell = match field.map(|field| (self.program.field_ids.get(&field), field.offset)) {
            Some((Some(&field), _)) => Target::Field(field),
            other => Target::Global(id, other.map(|(_, offset)| offset)),
        };
        self.node(PointerSlot::Content(cell))
    }

    fn add(&mut self, id: usize, target: Target) {
        let node = &mut self.nodes[id];
        node.is_full |= node.targets.len() >= MAX_TARGETS;
        let target = if node.is_full { Target::Unknown } else { target };
        if node.targets.insert(target) {
            self.work.extend(Some(id).filter(|_| node.fresh.is_empty()));
            node.fresh.push(target);
        }
    }

    fn flow(&mut self, from: Option<usize>, to: Option<usize>) {
        if let Some((from, to)) = from.zip(to).filter(|&edge| self.edges.insert(edge)) {
            self.nodes[from].flows_to.push(to);
            self.nodes[from].targets.clone().into_iter().for_each(|target| self.add(to, target));
        }
    }

    /// Only before propagation, when every target is still fresh.
    fn note_use(&mut self, pointer: Option<usize>, usage: Option<Constraint>) {
        pointer.inspect(|&pointer| self.nodes[pointer].uses.extend(usage));
    }

    fn constrain(&mut self, id: GlobalId, function: &Function) {
        for instruction in &function.instructions {
            let result = instruction.result.map(|local| self.node(PointerSlot::Local(id, local)));
            let mut value = |value: &Value| self.value(id, *value);
            match &instruction.operation {
                Operation::Allocate => result
                    .zip(instruction.result)
                    .into_iter()
                    .for_each(|(node, local)| self.add(node, Target::Stack(id, local))),
                Operation::Offset { field: Some(field), .. } => {
                    result.into_iter().for_each(|node| self.add(node, Target::Field(*field)))
                }
                Operation::Copy(from) | Operation::Offset { base: from, distance: Some(0), .. } => {
                    let from = value(from);
                    self.flow(from, result);
                }
                Operation::OneOf(values) => values
                    .iter()
                    .map(value)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|from| self.flow(from, result)),
                Operation::Return(from) => {
                    let nodes = (value(from), self.node(PointerSlot::Result(id)));
                    self.flow(nodes.0, Some(nodes.1));
                }
                Operation::Offset { base: pointer, .. }
                | Operation::Load { from: pointer, may_be_pointer: true } => {
                    let is_load = matches!(instruction.operation, Operation::Load { .. });
                    let pointer = value(pointer);
                    self.note_use(
                        pointer,
                        result.map(if is_load { Constraint::LoadInto } else { Constraint::IndexInto }),
                    );
                }
                Operation::Store { value: stored, to, may_be_pointer: true } => {
                    let (stored, to) = (value(stored), value(to));
                    self.note_use(to, stored.map(Constraint::StoreOf));
                }
                Operation::Call { callee, arguments, .. } => {
                    let arguments: Vec<_> = arguments.iter().map(value).collect();
                    match *callee {
                        Value::Global(callee, _) => {
                            self.direct_call(callee, &arguments, instruction.result.map(|local| (id, local)))
                        }
                        _ => {
                            let callee = self.value(id, *callee);
                            self.note_use(
                                callee,
                                Some(Constraint::Call { arguments, result, is_thread: false }),
                            );
                        }
                    }
                }
                _ => {}
            }
        }
    }

    fn direct_call(
        &mut self,
        callee: GlobalId,
        arguments: &[Option<usize>],
        place: Option<(GlobalId, Local)>,
    ) {
        let (name, argument) =
            (self.program.globals[callee].name.as_str(), |index| arguments.get(index).copied().flatten());
        let mut result = place.map(|(id, local)| self.node(PointerSlot::Local(id, local)));
        let fresh = place.map(|(id, local)| Target::Heap(id, local));
        if let Some((routine, given)) = thread_start(name) {
            self.note_use(
                argument(routine),
                Some(Constraint::Call { arguments: vec![argument(given)], result: None, is_thread: true }),
            );
        } else if name.contains("memcpy") || name.contains("memmove") || name == "posix_memalign" {
            let moved = self.node(PointerSlot::Temporary(self.nodes.len()));
            match fresh.filter(|_| name == "posix_memalign") {
                Some(fresh) => self.add(moved, fresh),
                None => self.note_use(argument(1), Some(Constraint::LoadInto(moved))),
            }
            self.note_use(argument(0), Some(Constraint::StoreOf(moved)));
        } else if let Some((node, fresh)) = result.zip(fresh).filter(|_| self.allocators.contains(&callee)) {
            self.add(node, fresh);
            self.flow(argument(0).filter(|_| name.contains("realloc")), result.take());
        }
        self.connect(callee, arguments, result, false);
    }

    fn connect(
        &mut self,
        callee: GlobalId,
        arguments: &[Option<usize>],
        result: Option<usize>,
        is_thread: bool,
    ) {
        let Some(function) = &self.program.globals[callee].function else {
            return result.into_iter().for_each(|node| self.add(node, Target::Unknown));
        };
        if is_thread { &mut self.threads } else { &mut self.called }.insert(callee);
        for (parameter, &argument) in arguments.iter().enumerate().take(function.parameters) {
            let parameter = self.node(PointerSlot::Local(callee, parameter));
            self.flow(argument, Some(parameter));
        }
        let returned = self.node(PointerSlot::Result(callee));
        self.flow(Some(returned), result);
    }

    fn propagate(&mut self) {
        while let Some(id) = self.work.pop_front() {
            let fresh = std::mem::take(&mut self.nodes[id].fresh);
            for to in self.nodes[id].flows_to.clone() {
                fresh.iter().for_each(|&target| self.add(to, target));
            }
            for usage in self.nodes[id].uses.clone() {
                fresh.iter().for_each(|&target| self.apply(&usage, target));
            }
        }
    }

    fn apply(&mut self, usage: &Constraint, target: Target) {
        let is_function = matches!(target, Target::Global(id, _) if self.program.globals[id].is_function);
        match (usage, target) {
            (Constraint::Call { arguments, result, is_thread }, Target::Global(callee, _)) if is_function => {
                self.connect(callee, arguments, *result, *is_thread)
            }
            (Constraint::Call { result: Some(result), .. }, Target::Unknown) => self.add(*result, target),
            (Constraint::Call { .. }, _) | (Constraint::StoreOf(_), Target::Unknown) => {}
            _ if is_function => {}
            (Constraint::IndexInto(to), Target::Global(id, _)) => self.add(*to, Target::Global(id, None)),
            (Constraint::IndexInto(to), _) => self.add(*to, target),
            (Constraint::LoadInto(to), _) => {
                let content = self.content(target);
                self.flow(Some(content), Some(*to));
            }
            (Constraint::StoreOf(from), _) => {
                let content = self.content(target);
                self.flow(Some(*from), Some(content));
            }
        }
    }
}
