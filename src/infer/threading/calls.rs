//! Evaluates calls: enters a function, returns or unwinds from it, or makes a statement of the call.

use super::graph::{Address, Anchor, Event, Holder, Statement};
use super::held::{Held, HeldLock};
use super::state::Known;
use super::terms::{Place, Range, Term};
use super::walk::{Path, Point, Size, Walk};
use crate::infer::cloning::direct_callee;
use crate::infer::ir::{Call, GlobalId, Unwind};
use crate::infer::primitives::{self, Primitive};
use crate::infer::steps::{Callee, Callees};
use crate::infer::targets::{InstanceId, SetId, Target};
use crate::infer::writes::Writer;
use std::rc::Rc;

/// With more frames than this, or this deep, a walk enters only clones.
const MAX_FRAMES: usize = 20_000;
const MAX_DEPTH: usize = 32;
/// In a large program a condition that cannot be followed has each caller entered in turn. After this many nodes in
/// entered functions, only the smallest are.
const BUDGET: usize = 40_000;
/// A call with more callees is one statement, whatever they do.
const MAX_CALLEES: usize = 16;
/// The size of a function without an effect that is entered because it gets a guard.
const MAX_INSTRUCTIONS: usize = 200;

type Arguments<'v> = &'v [Option<Known>];

impl<'a> Walk<'_, 'a> {
    fn call_at(&self, at: Point) -> &'a Call {
        self.frames[at.frame].function.call(at.index).expect("frames start only at calls")
    }

    fn set_result(&mut self, path: &mut Path, known: Option<Known>) -> Option<Known> {
        let Point { frame, index, .. } = path.at;
        path.at = path.at.next();
        let local = self.frames[frame].function.instructions[index].result?;
        known
            .inspect(|&known| self.assign(path, frame, local, known))
            .or_else(|| Some(self.define(path, frame, local)))
    }

    /// The landing pad for an exception of the call at `at`. Without one the exception leaves the function.
    fn landing_pad(&self, mut at: Point) -> Option<Point> {
        loop {
            match self.call_at(at).unwind {
                Unwind::Never => return None,
                Unwind::To(block) => return Some(self.start_of(at.frame, block)),
                Unwind::ToCaller => at = self.frames[at.frame].call?,
            }
        }
    }

    /// A function that throws has cleaned up after itself, so for locks that path skips the call.
    fn may_throw(&mut self, path: &mut Path) {
        if let Some(at) = self.landing_pad(path.at) {
            let thrown = self.fork(path);
            self.arrive(Path { at, ..thrown });
        }
    }

    pub fn resume(&mut self, mut path: Path) {
        match self.frames[path.at.frame].call.and_then(|call| self.landing_pad(call)) {
            Some(at) => self.arrive(Path { at, ..path }),
            None => self.flush(&mut path),
        }
    }

    pub fn leave(&mut self, mut path: Path, call: Point, result: Option<Known>) {
        let has_branches = self.frames[path.at.frame].function.blocks.len() > 1;
        let steps = self.context.steps;
        // An allocator's result is named by its call.
        let is_allocation = steps.pointers.allocators.contains(&self.frames[path.at.frame].id);
        path.at = call;
        let local =
            self.frames[call.frame].function.instructions[call.index].result.filter(|_| is_allocation);
        let named = result
            .zip(local)
            .map(|(known, local)| Known { targets: self.targets_of(call.frame, local), ..known });
        self.set_result(&mut path, named.or(result));
        if has_branches { self.arrive(path) } else { self.paths.push(path) }
    }

    fn enter(&mut self, mut path: Path, id: GlobalId, instance: InstanceId, arguments: Arguments) {
        let frame = self
            .frame_ids
            .get(&(path.at, id))
            .copied()
            .unwrap_or_else(|| self.add_frame(id, instance, Some(path.at)));
        self.frame_ids.insert((path.at, id), frame);
        for parameter in 0..self.frames[frame].function.parameters {
            match arguments.get(parameter) {
                Some(&Some(known)) => self.assign(&mut path, frame, parameter, known),
                _ => _ = self.define(&mut path, frame, parameter),
            }
        }
        path.at = self.start_of(frame, 0);
        self.paths.push(path);
    }

    /// Whether the locks of a function depend on more than a call statement can say.
    fn should_enter(&self, at: Point, id: GlobalId, arguments: Arguments) -> bool {
        let (steps, summary) = (self.context.steps, self.context.summaries.get(&id));
        let Some(function) =
            steps.program.globals[id].function.as_ref().filter(|_| !steps.annotated.contains_key(&id))
        else {
            return false;
        };
        let objects = || arguments.iter().filter_map(|&argument| self.private(argument));
        let has_guard = objects().any(|(object, _)| self.is_guard(object));
        let has_constant =
            arguments.iter().flatten().any(|it| matches!(self.terms[it.term], Term::Number(_)));
        let is_exact = self.frames[at.frame].is_exact && function.is_library
            || primitives::locks_several(&steps.program.globals[id].name);
        let largest = match self.context.spent > BUDGET && !has_guard {
            true => Size::Tiny,
            false if has_constant => Size::Medium,
            false => Size::Small,
        };
        let is_wanted = match summary {
            _ if is_exact => true,
            Some(summary) => {
                summary.size <= largest
                    && (summary.varies() || has_guard || !summary.is_balanced() && objects().next().is_some())
            }
            None => has_guard && !steps.has_effect(id) && function.instructions.len() <= MAX_INSTRUCTIONS,
        };
        let chain = if is_wanted { self.chain(at) } else { return false };
        let has_room = self.frames.len() < MAX_FRAMES || self.frame_ids.contains_key(&(at, id));
        has_room
            && chain.len() < MAX_DEPTH
            && (is_exact || chain.iter().all(|point| self.frames[point.frame].id != id))
    }

    fn may_keep_lock(&self, callee: &Callee) -> bool {
        matches!(callee, Callee::Function(id) if self.context.summaries.get(id).is_some_and(|it| it.outcomes.iter().any(Held::has_any)))
    }

    fn holders(&self, path: &Path, chain: &[Point]) -> Vec<Holder> {
        let holder = |(place, known): (&Place, &Known)| {
            let (Place::Local(frame, local) | Place::Member(frame, local, ..)) = *place;
            let function = self.frames[frame].function;
            let is_useful = !function.is_library && !matches!(self.terms[known.term], Term::Number(_));
            let variable = function.variables.get(&local).filter(|_| is_useful)?;
            if matches!(place, Place::Member(..)) && self.is_on_heap((frame, local)) {
                return None;
            }
            let member = if let Place::Member(.., offset, _) = *place {
                Some(offset)
            } else {
                (!variable.is_in_memory).then_some(0)
            };
            let level = chain.iter().position(|point| point.frame == frame)?;
            let is_number = known.targets == SetId::default();
            let address = match is_number {
                true => Address { anchor: Anchor::Variable(self.terms.low_half(known.term)), offset: 0 },
                false => self.address(known.term),
            };
            Some(Holder { is_number, address, level, variable: variable.clone(), member })
        };
        path.state.values.iter().filter_map(holder).collect()
    }

    /// `change` is what it does to the held locks, in terms of its arguments.
    fn statement(&mut self, path: &mut Path, callees: Callees, arguments: Arguments, change: &Held) {
        let chain: Vec<_> = self.chain(path.at).into_iter().rev().collect();
        let acquires = change.has_any()
            || callees.known.iter().any(|it| self.may_keep_lock(it))
            || callees.known == [Callee::Primitive(Primitive::Wait)];
        let has_pointers = arguments.iter().flatten().filter(|it| it.targets != SetId::default()).count() > 1;
        path.events.push(Event::Statement(Rc::new(Statement {
            holders: if acquires || has_pointers { self.holders(path, &chain) } else { Vec::new() },
            chain: chain.iter().map(|point| (self.frames[point.frame].id, point.index)).collect(),
            callees: callees.known,
            may_do_nothing: callees.is_open,
            repeats: callees.repeats,
            arguments: arguments.iter().map(|&known| self.operand(&path.state, known)).collect(),
            acquires,
        })));
        let had_any = path.state.held.has_any();
        for &(lock, count) in &change.counts {
            let lock = lock
                .parameter
                .and_then(|index| *arguments.get(index)?)
                .map_or(HeldLock { parameter: None, ..lock }, |it| self.held_lock(it));
            if count < 0 {
                self.check_release(&path.state.held, lock.targets);
            }
            (0..count.abs()).for_each(|_| path.state.held.add(lock, count.signum(), &self.context.sets));
        }
        self.nodes[self.current].released.extend(path.state.held.released());
        if had_any && !path.state.held.has_any() && !self.has_uncounted {
            path.events.push(Event::Released);
        }
    }

    fn held_lock(&mut self, known: Known) -> HeldLock {
        let (base, offset) = self.terms.split(known.term);
        let sets = &mut self.context.sets;
        match self.terms[base] {
            Term::Global(id) => {
                let own = sets.add([Target::global(id, offset)]);
                HeldLock {
                    targets: if known.has_field { sets.union(own, known.targets) } else { own },
                    parameter: None,
                }
            }
            Term::Parameter(index) if !known.has_field => {
                HeldLock { targets: known.targets, parameter: Some(index) }
            }
            _ => HeldLock { targets: known.targets, parameter: None },
        }
    }

    fn primitive(&mut self, mut path: Path, primitive: Primitive, arguments: Arguments) {
        let (at, lock) = (path.at, arguments[primitive.argument()]);
        let (mut result, mut count) = (None, -i8::from(primitive == Primitive::Unlock));
        if let Primitive::Lock { .. } = primitive {
            (result, count) = (Some(self.plain(Term::Number(0))), 1);
            if self.frames[at.frame].function.instructions[at.index]
                .result
                .is_some_and(|it| self.live_at(at.next()).contains(&it))
            {
                let mut failed = self.fork(&mut path);
                failed.state.failure = self.set_result(&mut failed, None).map(|known| known.term);
                failed.state.facts.extend(failed.state.failure.map(|failure| (failure, Range::nonzero())));
                self.arrive(failed);
            }
        }
        let counts = (count != 0).then_some((HeldLock { parameter: Some(0), ..HeldLock::default() }, count));
        let callees = Callees { known: vec![Callee::Primitive(primitive)], ..Callees::default() };
        self.statement(
            &mut path,
            callees,
            &[lock],
            &Held { counts: counts.into_iter().collect(), ..Held::default() },
        );
        // The C++ library tests a guard's mutex before it unlocks.
        if let Some(lock) = lock.filter(|_| count > 0) {
            path.state.assume(&self.terms, lock.term, &Range::nonzero());
        }
        self.may_throw(&mut path);
        self.set_result(&mut path, result);
        self.arrive(path);
    }

    /// Returns whether the path goes on to call a wrapper that does nothing with null.
    fn pass_optional(&mut self, path: &mut Path, pointer: Known, acquires: bool) -> bool {
        let memory = path.state.in_memory(&mut self.terms, pointer.term, 0);
        let (null, range) = (Range::only([0]), path.state.range(&self.terms, pointer.term));
        let is_forked = self.lessons.forked.contains(&path.at);
        let was_forked = || {
            self.lessons
                .optional_calls
                .get(&memory)
                .is_some_and(|calls| !calls.is_disjoint(&self.lessons.forked))
        };
        if range == null || !acquires && was_forked() && path.state.range(&self.terms, memory) == null {
            return false;
        } else if acquires && range.has(0) && is_forked {
            let mut skipping = self.fork(path);
            for term in [pointer.term, memory] {
                skipping.state.assume(&self.terms, term, &null);
                path.state.assume(&self.terms, term, &Range::nonzero());
            }
            self.set_result(&mut skipping, None);
            self.arrive(skipping);
        } else if acquires && range.has(0) {
            self.lessons.optional_calls.entry(memory).or_default().insert(path.at);
        }
        true
    }

    /// A call of one of some functions that the walk does not enter.
    fn call_functions(&mut self, path: &mut Path, mut callees: Callees, arguments: Arguments) {
        let steps = self.context.steps;
        let function = |callee: &Callee| if let Callee::Function(id) = *callee { Some(id) } else { None };
        let functions: Rc<[_]> = callees.known.iter().filter_map(function).collect();
        let summary = self
            .context
            .summaries
            .get(functions.first().unwrap_or(&usize::MAX))
            .filter(|_| functions.len() == 1 && !callees.repeats);
        let (change, optional) =
            summary.map(|summary| (summary.change(), summary.optional)).unwrap_or_default();
        if let Some(pointer) = optional.and_then(|index| *arguments.get(index)?)
            && !self.pass_optional(path, pointer, change.has_any())
        {
            self.set_result(path, None);
            return;
        }
        arguments.iter().for_each(|&known| self.escape(&path.state, known));
        if !change.has_any() && !self.has_uncounted && callees.known.iter().any(|it| self.may_keep_lock(it)) {
            (self.has_uncounted, self.lessons.needs_restart) = (true, true);
        }
        let (is_open, before) = (callees.is_open, path.state.sources.clone());
        if is_open {
            arguments
                .iter()
                .filter(|it| it.is_some_and(|it| it.targets != SetId::default()))
                .for_each(|&known| _ = self.overwrite(path, known, i64::MAX));
        }
        if !functions.is_empty() {
            self.write(path, Writer::Call(functions.clone()));
        }
        self.may_throw(path);
        let count = callees.known.len();
        callees.known.retain(|callee| function(callee).is_none_or(|id| steps.has_effect(id)));
        if !callees.known.is_empty() {
            callees.is_open |= callees.known.len() < count;
            // The arguments are named as they were before the call.
            let (after, was_holding) =
                (std::mem::replace(&mut path.state.sources, before), path.state.held.has_any());
            let arguments = if callees.repeats { &[] } else { arguments };
            self.statement(path, callees, arguments, &change);
            path.state.sources = after;
            if self.has_uncounted || !was_holding && path.state.held.has_any() {
                path.events.push(Event::Write(Writer::Call(functions)));
            }
        }
        self.set_result(path, None);
    }

    pub fn call(&mut self, mut path: Path, call: &Call) {
        let (steps, at) = (self.context.steps, (self.frames[path.at.frame].instance, path.at.index));
        let arguments: Vec<_> = call.arguments.iter().map(|&value| self.value(&mut path, value)).collect();
        if let Some(&clone) = steps.pointers.clones.get(&at) {
            return self.enter(path, steps.pointers.instances[clone].function, clone, &arguments);
        } else if let (Some(id), &[to, from, size, ..]) = (direct_callee(call), &arguments[..])
            && let name = &steps.program.globals[id].name
            && name.starts_with("llvm.mem")
        {
            let size =
                size.and_then(|it| path.state.range(&self.terms, it.term).number()).filter(|&it| it >= 0);
            self.copy_memory(
                &mut path,
                to,
                from.filter(|_| primitives::copies_memory(name)),
                size.unwrap_or(i64::MAX),
            );
            self.set_result(&mut path, None);
            return self.paths.push(path);
        }
        let library_function =
            direct_callee(call).map(|id| &steps.program.globals[id]).filter(|it| it.function.is_none());
        match library_function.map(|global| global.name.as_str()) {
            Some("calloc") => {
                let Some(rest) = self.allocate(path) else { return };
                path = rest;
            }
            Some("free") if arguments.first().is_some_and(|&it| self.private(it).is_some()) => {
                self.set_result(&mut path, None);
                return self.paths.push(path);
            }
            _ => {}
        }
        let callees = self.callees.entry(at).or_insert_with(|| Rc::new(steps.callees(at, call))).clone();
        let alternatives = self.alternatives(&mut path, &callees, &arguments);
        if alternatives.is_empty() {
            self.call_any(path, &callees, &arguments);
        }
        alternatives.into_iter().for_each(|(path, arguments)| self.call_any(path, &callees, &arguments));
    }

    /// Gives a path of its own to each callee that needs one.
    fn call_any(&mut self, mut path: Path, callees: &Callees, arguments: Arguments) {
        let steps = self.context.steps;
        let (mut apart, mut together) = (Vec::new(), Vec::new());
        for &callee in &callees.known {
            let is_apart = match callee {
                Callee::Primitive(_) => true,
                _ if callees.repeats || callees.known.len() > MAX_CALLEES => false,
                Callee::Function(id) => {
                    self.should_enter(path.at, id, arguments)
                        || self.context.summaries.get(&id).is_some_and(|it| !it.is_balanced())
                }
            };
            if is_apart { apart.push(callee) } else { together.push(callee) }
        }
        // A library that can do without locks has empty functions in their place, for locking and unlocking alike.
        let is_empty = |id: GlobalId| {
            steps.program.globals[id].function.as_ref().is_some_and(|it| it.instructions.is_empty())
        };
        together.retain(|callee| {
            apart.is_empty()
                || !matches!(*callee, Callee::Function(id) if is_empty(id) && !steps.has_effect(id))
        });
        let rest =
            (callees.is_open || !together.is_empty()).then_some(Callees { known: together, ..*callees });
        let count = apart.len() + usize::from(rest.is_some());
        if count > 1 {
            self.flush(&mut path);
        }
        let (mut rest, mut apart) = (rest, apart.into_iter());
        for mut path in std::iter::repeat_n(path, count) {
            let callees = match apart.next() {
                Some(Callee::Primitive(primitive)) => {
                    self.primitive(path, primitive, arguments);
                    continue;
                }
                Some(Callee::Function(id)) if self.should_enter(path.at, id, arguments) => {
                    self.enter(path, id, steps.pointers.shared[&id], arguments);
                    continue;
                }
                Some(callee) => Callees { known: vec![callee], ..Callees::default() },
                None => rest.take().unwrap_or_default(),
            };
            self.call_functions(&mut path, callees, arguments);
            if count > 1 { self.arrive(path) } else { self.paths.push(path) }
        }
    }
}
