//! Evaluates the instructions that move and compute values.
//!
//! The walk follows the members of a stack object exactly until other code can reach the object. Of all other memory it
//! only knows where a symbol came from, and what the last test found there.

use super::bits;
use super::graph::{Address, Anchor, Event, Operand};
use super::state::{Known, MAX_LOAD_DEPTH, State};
use super::terms::{FrameId, Place, Range, Term, TermId, Terms, fold};
use super::walk::{Path, Walk};
use crate::infer::ir::{Access, Instruction, Local, Operation, Operator, Selection, Value};
use crate::infer::targets::{Object, SetId, Target};
use crate::infer::writes::Writer;

/// A larger term is replaced by a symbol.
const MAX_TERM_SIZE: usize = 12;
/// An effects file allows no larger offsets.
const MAX_OFFSET: u64 = 1 << 30;

type StackObject = (FrameId, Local);

fn members(state: &State, (frame, local): StackObject) -> Vec<(i64, i64, Known)> {
    let all = state
        .values
        .range(Place::Member(frame, local, i64::MIN, 0)..=Place::Member(frame, local, i64::MAX, 0));
    all.filter_map(
        |(place, known)| {
            if let Place::Member(.., at, size) = *place { Some((at, size, *known)) } else { None }
        },
    )
    .collect()
}

impl Walk<'_, '_> {
    pub fn plain(&mut self, term: Term) -> Known {
        Known { term: self.terms.add(term), targets: SetId::default(), has_field: false }
    }

    /// What the analysis of the whole program says of a local.
    pub fn targets_of(&mut self, frame: FrameId, local: Local) -> SetId {
        let (instance, context) = (self.frames[frame].instance, &mut *self.context);
        *self.targets.entry((instance, local)).or_insert_with(|| {
            context.sets.add(context.steps.pointers.targets(instance, Value::Local(local)))
        })
    }

    /// Gives a local a value of which nothing is known.
    pub fn define(&mut self, path: &mut Path, frame: FrameId, local: Local) -> Known {
        let known =
            Known { targets: self.targets_of(frame, local), ..self.plain(Term::Result(frame, local)) };
        if !self.inherited.insert(known.term) {
            path.state.forget(&self.terms, &[known.term]);
        }
        path.events.push(Event::Define(Anchor::Variable(known.term)));
        self.assign(path, frame, local, known);
        known
    }

    pub fn assign(&mut self, path: &mut Path, frame: FrameId, local: Local, known: Known) {
        let function = self.frames[frame].function;
        if let Some(variable) = function.variables.get(&local).filter(|_| !function.is_library) {
            self.names.entry(known.term).or_insert_with(|| variable.name.clone());
        }
        path.state.values.insert(Place::Local(frame, local), known);
    }

    /// `None` for a constant that is not a number or an address.
    pub fn value(&mut self, path: &mut Path, value: Value) -> Option<Known> {
        let frame = path.at.frame;
        Some(match value {
            Value::Other => return None,
            Value::Number(number) => self.plain(Term::Number(number)),
            Value::Global(id, offset) => {
                let base = self.terms.add(Term::Global(id));
                Known {
                    term: self.terms.plus(base, offset),
                    targets: self.context.sets.add([Target::global(id, offset)]),
                    has_field: false,
                }
            }
            Value::Local(local) if self.frames[frame].flow.objects[local].is_some() => {
                Known { targets: self.targets_of(frame, local), ..self.plain(Term::Object(frame, local)) }
            }
            Value::Local(local) => match path.state.values.get(&Place::Local(frame, local)) {
                Some(&known) => known,
                None => self.define(path, frame, local),
            },
        })
    }

    pub fn is_guard(&self, (frame, local): StackObject) -> bool {
        self.frames[frame].flow.objects[local] == Some(true)
    }

    /// The object that a pointer points into, if its members are followed. Threads never share a guard, so those of a
    /// guard always are.
    pub fn private(&self, pointer: Option<Known>) -> Option<(StackObject, i64)> {
        self.terms
            .object(pointer?.term)
            .filter(|&(object, _)| self.is_guard(object) || !self.lessons.escaped.contains(&object))
    }

    /// The value goes where the walk cannot follow it.
    pub fn escape(&mut self, state: &State, known: Option<Known>) {
        let mut work = Vec::from_iter(known);
        let mut seen = Vec::new();
        while let Some(known) = work.pop() {
            let Some((object, _)) = self.terms.object(known.term).filter(|it| !seen.contains(&it.0)) else {
                continue;
            };
            seen.push(object);
            self.lessons.needs_restart |=
                self.lessons.escaped.insert(object) && self.lessons.read.contains(&object);
            work.extend(members(state, object).into_iter().map(|member| member.2));
        }
    }

    /// Forgets what was known of the memory that `writer` may change.
    pub fn write(&mut self, path: &mut Path, writer: Writer) {
        let (context, terms, state) = (&mut *self.context, &self.terms, &mut path.state);
        let mut is_kept = |cells| !context.writes.may_change(&writer, cells, &context.sets);
        state.sources.retain(|_, &mut (_, cells)| is_kept(cells));
        state.facts.retain(|&id, _| {
            terms
                .parts(id)
                .iter()
                .all(|&part| !matches!(terms[part], Term::Content(_, cells) if !is_kept(cells)))
        });
        state.values.retain(|&place, _| match place {
            Place::Member(frame, local, offset, _) if self.lessons.escaped.contains(&(frame, local)) => {
                let cell = context
                    .sets
                    .add([Target { object: Object::Stack(self.frames[frame].instance, local), offset }]);
                !context.writes.may_change(&writer, cell, &context.sets)
            }
            _ => true,
        });
        if state.held.has_any() || self.has_uncounted {
            path.events.push(Event::Write(writer));
        }
    }

    /// Forgets what lay in `size` bytes at a pointer. Returns their place if that is in a private object.
    pub fn overwrite(&mut self, path: &mut Path, to: Option<Known>, size: i64) -> Option<(StackObject, i64)> {
        let private = self.private(to);
        if let Some((object, start)) = private {
            for (at, own, _) in members(&path.state, object)
                .into_iter()
                .filter(|it| it.0 < start.saturating_add(size) && start < it.0 + it.1)
            {
                path.state.values.remove(&Place::Member(object.0, object.1, at, own));
            }
        } else if let Some(to) = to {
            // A write to a whole structure has none of the cells of its fields.
            let address = path.state.in_memory(&mut self.terms, to.term, 0);
            let is_hit = |terms: &Terms, start: TermId, other: TermId| {
                let [(base, start), (other, at)] = [start, other].map(|it| terms.split(it));
                base == other && (start..start.saturating_add(size)).contains(&at)
            };
            let terms = &self.terms;
            path.state.sources.retain(|_, &mut (from, _)| !is_hit(terms, to.term, from));
            path.state.facts.retain(|&id, _| {
                !terms
                    .parts(id)
                    .iter()
                    .any(|&it| matches!(terms[it], Term::Content(at, _) if is_hit(terms, address, at)))
            });
            let cells = self.context.cells(to.targets);
            self.write(path, Writer::Store(cells));
        }
        private
    }

    pub fn copy_memory(&mut self, path: &mut Path, to: Option<Known>, from: Option<Known>, size: i64) {
        let (source, mut moved) = (self.private(from), Vec::new());
        if let Some((object, start)) = source {
            self.lessons.read.insert(object);
            moved.extend(
                members(&path.state, object).into_iter().map(|(at, own, known)| (at - start, own, known)),
            );
            moved.retain(|&(at, own, _)| at >= 0 && at + own <= size);
        }
        let destination = self.overwrite(path, to, size);
        for (at, own, known) in moved {
            match destination.filter(|_| size < i64::MAX) {
                Some(((frame, local), start)) => {
                    _ = path.state.values.insert(Place::Member(frame, local, start + at, own), known)
                }
                None => self.escape(&path.state, Some(known)),
            }
        }
    }

    fn load(&mut self, path: &mut Path, result: Local, from: Option<Known>, access: Access) {
        let frame = path.at.frame;
        if let Some((object, offset)) = self.private(from) {
            let place = Place::Member(object.0, object.1, offset, access.size);
            self.lessons.read.insert(object);
            self.note_member(object, place);
            if let Some(&known) = path.state.values.get(&place).filter(|_| !access.is_volatile) {
                return self.assign(path, frame, result, known);
            }
            for (.., known) in members(&path.state, object)
                .into_iter()
                .filter(|it| it.0 < offset + access.size && offset < it.0 + it.1)
            {
                self.escape(&path.state, Some(known));
            }
            let known = self.define(path, frame, result);
            self.overwrite(path, from, access.size);
            path.state.values.insert(place, known);
            return;
        }
        let known = self.define(path, frame, result);
        let is_useful = !access.is_volatile
            && !access.is_aggregate
            && (self.tracks_memory || known.targets != SetId::default());
        if let Some(from) =
            from.filter(|from| is_useful && !self.terms.parts(from.term).contains(&known.term))
        {
            path.state.sources.insert(known.term, (from.term, self.context.cells(from.targets)));
        }
    }

    /// What is known of the bits that a store leaves as they are.
    fn spared_facts(
        &mut self,
        state: &State,
        value: Known,
        to: Known,
        access: Access,
    ) -> Vec<(TermId, Range)> {
        if !self.tracks_memory || access.is_volatile || !matches!(self.terms[value.term], Term::Compute(..)) {
            return Vec::new();
        }
        let word =
            Term::Content(state.in_memory(&mut self.terms, to.term, 1), self.context.cells(to.targets));
        let (word, value) = (self.terms.add(word), state.in_memory(&mut self.terms, value.term, 0));
        let changed = bits::changed(&self.terms, value, word, 8 * access.size);
        let spared = state.facts.iter().filter(|(id, _)| bits::is_spared(&self.terms, **id, word, changed));
        spared.map(|(&id, range)| (id, range.clone())).collect()
    }

    fn store(&mut self, path: &mut Path, value: Option<Known>, to: Option<Known>, access: Access) {
        let spared = value.zip(to).map(|(value, to)| self.spared_facts(&path.state, value, to, access));
        let private = self.overwrite(path, to, access.size);
        path.state.facts.extend(spared.into_iter().flatten());
        let (Some(value), Some(to)) = (value, to) else { return self.escape(&path.state, value) };
        if let Some(((frame, local), offset)) = private {
            path.state.values.insert(Place::Member(frame, local, offset, access.size), value);
            return;
        }
        self.escape(&path.state, Some(value));
        path.state.failure.take_if(|failure| *failure == value.term);
        let range = path.state.range(&self.terms, value.term);
        if self.tracks_memory && !access.is_volatile && range != Range::ANY {
            let content = Term::Content(
                path.state.in_memory(&mut self.terms, to.term, 1),
                self.context.cells(to.targets),
            );
            path.state.facts.insert(self.terms.add(content), range);
        }
    }

    fn compute(&self, state: &State, operator: Operator, a: TermId, b: TermId) -> Option<Term> {
        let (terms, [(base, left), (other, right)]) = (&self.terms, [a, b].map(|it| self.terms.split(it)));
        let result = match (terms[a], terms[b]) {
            (Term::Number(a), Term::Number(b)) => fold(operator, a, b),
            _ if operator == Operator::Equal && base == other => Some((left == right).into()),
            _ => Range::compute(operator, &state.range(terms, a), &state.range(terms, b)).number(),
        };
        if let Some(result) = result {
            return Some(Term::Number(result));
        } else if operator == Operator::Remainder {
            return None;
        }
        let (a, b) =
            if operator == Operator::Equal && matches!(terms[a], Term::Number(_)) { (b, a) } else { (a, b) };
        (terms.parts(a).len() + terms.parts(b).len() < MAX_TERM_SIZE).then_some(Term::Compute(operator, a, b))
    }

    /// What a term would be if the failed lock call had succeeded.
    pub fn on_success(&self, state: &State, term: TermId) -> Range {
        let facts = state.failure.map(|failure| (failure, Range::only([0]))).into_iter().collect();
        State { facts, ..State::default() }.range(&self.terms, term)
    }

    fn offset(
        &mut self,
        path: &mut Path,
        result: Local,
        base: Option<Known>,
        distance: Option<i64>,
        selection: Selection,
    ) {
        let (frame, steps) = (path.at.frame, self.context.steps);
        let is_field = matches!(selection, Selection::Field(field) if !steps.pointers.cloning.transparent.contains(&field));
        let is_near = |&(base, distance): &(Known, i64)| {
            self.terms.split(base.term).1.saturating_add(distance).unsigned_abs() < MAX_OFFSET
        };
        let Some((base, distance)) = base.zip(distance).filter(is_near) else {
            self.escape(&path.state, base);
            self.define(path, frame, result);
            return;
        };
        let targets = match selection {
            _ if is_field => self.targets_of(frame, result),
            _ if distance == 0 => base.targets,
            Selection::Element => self.context.sets.map(base.targets, Target::element),
            _ => self.context.sets.map(base.targets, |target| target.part(distance, steps.program)),
        };
        let known = Known {
            term: self.terms.plus(base.term, distance),
            targets,
            has_field: base.has_field || is_field,
        };
        self.assign(path, frame, result, known);
    }

    /// The address at a distance from an element, if the array lies in a global.
    fn element(
        &mut self,
        base: Option<Known>,
        (index, scale): (Option<TermId>, i64),
        distance: i64,
    ) -> Option<TermId> {
        let (array, index, stride) = (base?.term, index?, u32::try_from(scale).ok()?);
        let is_global = matches!(self.terms[self.terms.split(array).0], Term::Global(_));
        (is_global && distance.unsigned_abs() < MAX_OFFSET && self.terms.parts(index).len() < MAX_TERM_SIZE)
            .then(|| {
                let element = self.terms.add(Term::Element(array, index, stride));
                self.terms.plus(element, distance)
            })
    }

    /// Any instruction but a call.
    pub fn evaluate(&mut self, path: &mut Path, instruction: &Instruction) {
        let frame = path.at.frame;
        match (instruction.result, &instruction.operation) {
            (Some(local), Operation::Allocate { .. }) => {
                let object =
                    self.value(path, Value::Local(local)).filter(|&it| self.private(Some(it)).is_some());
                self.overwrite(path, object, i64::MAX);
                let name =
                    self.frames[frame].function.variables.get(&local).map(|variable| variable.name.clone());
                self.names.extend(object.map(|it| it.term).zip(name));
            }
            (Some(result), &Operation::Load { from, access }) => {
                let from = self.value(path, from);
                self.load(path, result, from, access);
            }
            (_, &Operation::Store { value, to, access }) => {
                let (value, to) = (self.value(path, value), self.value(path, to));
                self.store(path, value, to, access);
            }
            (Some(result), &Operation::Copy(from)) if let Some(known) = self.value(path, from) => {
                self.assign(path, frame, result, known)
            }
            (Some(result), &Operation::Offset { base, distance, index, selection }) => {
                let index = index.map(|(index, scale)| (self.value(path, index).map(|it| it.term), scale));
                let scaled = match index.map(|(index, scale)| (index.map(|it| self.terms[it]), scale)) {
                    Some((Some(Term::Number(index)), scale)) => index.checked_mul(scale),
                    other => other.is_none().then_some(0),
                };
                let base = self.value(path, base);
                match index.filter(|_| scaled.is_none()).and_then(|index| self.element(base, index, distance))
                {
                    Some(term) => {
                        let targets = self.targets_of(frame, result);
                        self.assign(path, frame, result, Known { term, targets, has_field: false });
                    }
                    None => self.offset(
                        path,
                        result,
                        base,
                        scaled.map(|it| it.saturating_add(distance)),
                        selection,
                    ),
                }
            }
            (Some(result), &Operation::Compute(operator, a, b))
                if let (Some(a), Some(b)) = (self.value(path, a), self.value(path, b))
                    && let Some(term) = self.compute(&path.state, operator, a.term, b.term) =>
            {
                if let (Term::Number(number), Some(_)) = (term, path.state.failure) {
                    let unfolded = self.terms.add(Term::Compute(operator, a.term, b.term));
                    let success = self.on_success(&path.state, unfolded);
                    path.state.failure.take_if(|_| !success.has(number));
                }
                if !matches!(operator, Operator::Equal | Operator::Less | Operator::Below) {
                    [a, b].into_iter().for_each(|known| self.escape(&path.state, Some(known)));
                }
                let known = self.plain(term);
                self.assign(path, frame, result, known);
            }
            (result, operation) => {
                for value in operation.operands() {
                    let known = self.value(path, value);
                    self.escape(&path.state, known);
                }
                result.inspect(|&result| _ = self.define(path, frame, result));
            }
        }
    }

    pub fn address(&self, term: TermId) -> Address {
        let (base, offset) = self.terms.split(term);
        let anchor = match self.terms[base] {
            Term::Global(id) => Anchor::Global(id),
            Term::Parameter(index) => Anchor::Parameter(index),
            Term::Object(..) | Term::Result(..) | Term::Merged(..) | Term::Element(..) => {
                Anchor::Variable(base)
            }
            _ => Anchor::None,
        };
        Address { anchor, offset }
    }

    pub fn operand(&self, state: &State, known: Option<Known>) -> Operand {
        let Some(Known { term, targets, has_field }) = known else { return Operand::default() };
        let source = |term: TermId| state.sources.get(&self.terms.split(term).0).copied();
        let loads = std::iter::successors(source(term), |&(address, _)| source(address)).take(MAX_LOAD_DEPTH);
        Operand {
            address: self.address(term),
            targets,
            has_field,
            loads: loads.map(|(from, cells)| (self.address(from), cells)).collect(),
        }
    }
}
