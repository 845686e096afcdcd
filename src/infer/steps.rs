//! The call graph, and in each function the calls that lock, unlock or lead to either.

use super::cloning::direct_callee;
use super::ir::{Call, Function, GlobalId, Location, Program, Value};
use super::points_to::{InstanceCall, PointsTo};
use super::primitives::{self, Primitive};
use super::targets::UNKNOWN;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Callee {
    Primitive(Primitive),
    Function(GlobalId),
}

/// What one call can call.
#[derive(Default)]
pub struct Callees {
    /// The primitives, and the functions that have source or an annotation.
    pub known: Vec<Callee>,
    /// It can also call something else.
    pub is_open: bool,
    /// A library calls these back, any number of times.
    pub repeats: bool,
}

/// A call that has an effect, in some clone of its function at least.
pub struct Step {
    pub location: Location,
    pub callees: BTreeSet<Callee>,
    /// It names its one callee.
    pub is_direct: bool,
}

pub struct Steps<'a> {
    pub program: &'a Program,
    pub pointers: &'a PointsTo<'a>,
    /// The functions that have a hand-written effect, each with whether it uses each parameter.
    pub annotated: &'a BTreeMap<GlobalId, Vec<bool>>,
    /// The functions with source that have an effect, and their steps by the index of the call.
    pub bodies: BTreeMap<GlobalId, BTreeMap<usize, Step>>,
    /// By global, what it and the clones in it call.
    pub calls: Vec<BTreeSet<Callee>>,
    /// By instance.
    has_effect: Vec<bool>,
}

impl<'a> Steps<'a> {
    pub fn find(pointers: &'a PointsTo<'a>, annotated: &'a BTreeMap<GlobalId, Vec<bool>>) -> Self {
        let (program, count) = (pointers.program, pointers.instances.len());
        let calls = vec![BTreeSet::new(); program.globals.len()];
        let mut all = Self {
            program,
            pointers,
            annotated,
            bodies: BTreeMap::new(),
            calls,
            has_effect: vec![false; count],
        };
        let (mut callers, mut work) = (vec![Vec::new(); count], Vec::new());
        for (id, instance) in
            pointers.instances.iter().enumerate().filter(|(_, it)| !annotated.contains_key(&it.function))
        {
            for (index, call) in program.function(instance.function).calls() {
                if let Some(&clone) = pointers.clones.get(&(id, index)) {
                    callers[clone].push((id, index, Callee::Function(pointers.instances[clone].function)));
                    continue;
                }
                for callee in all.callees((id, index), call).known {
                    all.calls[instance.owner].insert(callee);
                    match callee {
                        Callee::Function(function) if !annotated.contains_key(&function) => {
                            callers[pointers.shared[&function]].push((id, index, callee))
                        }
                        _ => work.push((id, index, callee)),
                    }
                }
            }
        }
        while let Some((instance, index, callee)) = work.pop() {
            all.has_effect[instance] = true;
            work.append(&mut callers[instance]);
            let function = pointers.instances[instance].function;
            let Some(call) = program.function(function).call(index) else { continue };
            let is_direct = direct_callee(call)
                .is_some_and(|id| matches!(callee, Callee::Primitive(_)) || callee == Callee::Function(id));
            let step = Step { location: call.location, callees: BTreeSet::new(), is_direct };
            all.bodies.entry(function).or_default().entry(index).or_insert(step).callees.insert(callee);
        }
        all
    }

    /// Whether a call of the function that has no clone can lock or unlock.
    pub fn has_effect(&self, id: GlobalId) -> bool {
        self.annotated.contains_key(&id)
            || self.pointers.shared.get(&id).is_some_and(|&it| self.has_effect[it])
    }

    fn functions(&self, (instance, _): InstanceCall, pointer: Value) -> (Vec<GlobalId>, bool) {
        let targets = self.pointers.targets(instance, pointer);
        let functions: Vec<_> = targets.iter().filter_map(|target| target.function(self.program)).collect();
        let is_all = functions.len() == targets.len();
        (functions, is_all)
    }

    fn is_known(&self, id: GlobalId) -> bool {
        self.pointers.shared.contains_key(&id) || self.annotated.contains_key(&id)
    }

    /// The call must have no clone.
    pub fn callees(&self, at: InstanceCall, call: &Call) -> Callees {
        let (globals, pointers, mut found) = (&self.program.globals, self.pointers, Callees::default());
        let (mut targets, _) = self.functions(at, call.callee);
        if call.dispatch.is_some() {
            targets.extend(pointers.overriders.get(&at).into_iter().flatten());
        } else if direct_callee(call).is_none() {
            let caller = self.program.function(pointers.instances[at.0].function);
            // The library tests its own pointers, as that of an empty `std::function`.
            let is_lost = targets.is_empty() && !caller.is_library;
            targets.retain(|&id| pointers.fits(id, call));
            if is_lost || pointers.targets(at.0, call.callee).contains(&UNKNOWN) {
                let has_result = caller.instructions[at.1].result.is_some();
                let has_type =
                    |it: &Function| it.parameters == call.arguments.len() && it.has_result == has_result;
                let fits = |id: &GlobalId| globals[*id].function.as_ref().is_none_or(has_type);
                // The address of a thread's function is taken to start it.
                let is_callable =
                    |id: &GlobalId| !pointers.threads.contains(id) || pointers.called.contains(id);
                targets.extend(pointers.escaped.iter().copied().filter(fits).filter(is_callable));
                found.is_open = true;
            }
        }
        for target in targets {
            let name = globals[target].name.as_str();
            match Primitive::named(name) {
                Some(primitive) if primitive.argument() < call.arguments.len() => {
                    found.known.push(Callee::Primitive(primitive))
                }
                None if self.is_known(target) => found.known.push(Callee::Function(target)),
                None if direct_callee(call).is_some() && primitives::calls_its_arguments(name) => {
                    let given =
                        call.arguments.iter().map(|&it| self.functions(at, it)).filter(|(_, is_all)| *is_all);
                    found.known.extend(
                        given.flat_map(|it| it.0).filter(|&id| self.is_known(id)).map(Callee::Function),
                    );
                    (found.repeats, found.is_open) = (true, true);
                }
                _ => found.is_open = true,
            }
        }
        found.known.sort_unstable();
        found.known.dedup();
        found.is_open |= found.known.is_empty();
        found
    }
}
