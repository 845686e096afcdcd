//! The call graph, and in each function the calls that lock, unlock or lead to either.

use super::ir::{GlobalId, Location, Operation, Program, Value};
use super::paths::{Anchor, Paths};
use super::points_to::{PointsTo, Target, thread_start};
use crate::format::effects::Effects;
use crate::sys::lock::Mode;
use std::collections::{BTreeMap, BTreeSet};

/// These keep a function for later. Any other library function is taken to call the ones it is given.
const CALLBACK_REGISTRARS: [&str; 11] = [
    "signal",
    "__sysv_signal",
    "sigset",
    "atexit",
    "at_quick_exit",
    "on_exit",
    "pthread_key_create",
    "tss_create",
    "pthread_atfork",
    "makecontext",
    "clone",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Primitive {
    Lock { mode: Mode, can_block: bool },
    Unlock,
    Wait,
}

impl Primitive {
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim_start_matches("__").trim_end_matches("64").trim_end_matches("_monotonic_np");
        let (family, verb) = name.rsplit_once('_')?;
        let mode = match family {
            "pthread_cond" | "cnd" => return verb.ends_with("wait").then_some(Self::Wait),
            "pthread_mutex" | "mtx" => Mode::Mutex,
            "pthread_spin" => Mode::Spin,
            "pthread_rwlock" if verb.ends_with("rdlock") => Mode::Read,
            "pthread_rwlock" => Mode::Write,
            _ => return None,
        };
        let lock = Self::Lock { mode, can_block: !verb.starts_with("try") };
        verb.ends_with("lock").then_some(if verb == "unlock" { Self::Unlock } else { lock })
    }
}

#[derive(Clone, Debug)]
pub enum Callee {
    Primitive(Primitive, Value),
    Function(GlobalId, Vec<Value>),
}

pub struct Step {
    pub location: Location,
    /// What it can call.
    pub callees: Vec<Callee>,
    /// It can also call something that has no effect.
    pub may_do_nothing: bool,
    /// A library calls back, any number of times.
    pub repeats: bool,
    pub is_indirect: bool,
}

/// What a function needs to know of an argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Nothing,
    /// Which object it is, if the caller knows.
    Object,
    /// That, or at least its class.
    Lock,
}

pub struct Body<'a> {
    pub paths: Paths<'a>,
    /// By the index of the call.
    pub steps: BTreeMap<usize, Step>,
}

pub struct Steps<'a> {
    pub program: &'a Program,
    pub pointers: &'a PointsTo<'a>,
    /// The functions with source that have an effect.
    pub bodies: BTreeMap<GlobalId, Body<'a>>,
    /// For those and for the annotated ones, by parameter.
    pub needs: BTreeMap<GlobalId, Vec<Need>>,
}

impl<'a> Steps<'a> {
    pub fn find(program: &'a Program, pointers: &'a PointsTo<'a>, annotations: &Effects) -> Self {
        let mut all = Self { program, pointers, bodies: BTreeMap::new(), needs: BTreeMap::new() };
        for function in annotations.functions.iter().filter(|function| function.path.is_empty()) {
            let named = (0..program.globals.len())
                .filter(|&id| program.globals[id].name == annotations.symbols[function.symbol].name);
            let need = |variable: usize| {
                if annotations.variables[variable] == "_" { Need::Nothing } else { Need::Lock }
            };
            all.needs.extend(named.map(|id| (id, function.parameters.clone().map(need).collect())));
        }
        let (mut callers, mut work) =
            (BTreeMap::<_, Vec<_>>::new(), Vec::from_iter(all.needs.keys().copied()));
        let mut candidates = BTreeMap::new();
        for (id, function) in program.functions().filter(|(id, _)| !all.needs.contains_key(id)) {
            let calls = function.instructions.iter().enumerate();
            let steps: BTreeMap<_, _> =
                calls.filter_map(|(index, call)| Some((index, all.step(id, &call.operation)?))).collect();
            for callee in steps.values().flat_map(|step| &step.callees) {
                match callee {
                    Callee::Primitive(..) => work.push(id),
                    Callee::Function(callee, _) => callers.entry(*callee).or_default().push(id),
                }
            }
            candidates.insert(id, (function, steps));
        }
        let mut effective = BTreeSet::new();
        while let Some(id) = work.pop() {
            effective.insert(id);
            work.extend(callers.remove(&id).unwrap_or_default());
        }
        for (id, (function, mut steps)) in candidates.into_iter().filter(|(id, _)| effective.contains(id)) {
            steps.retain(|_, step| {
                let count = step.callees.len();
                step.callees
                    .retain(|callee| !matches!(callee, Callee::Function(id, _) if !effective.contains(id)));
                step.may_do_nothing |= step.callees.len() < count;
                !step.callees.is_empty()
            });
            all.needs.insert(id, vec![Need::Nothing; function.parameters]);
            all.bodies.insert(id, Body { paths: Paths::new(id, function, pointers), steps });
        }
        while all.spread_needs() {}
        all
    }

    /// A function that starts a stack has nobody to give it arguments.
    pub fn is_root(&self, id: GlobalId) -> bool {
        self.pointers.threads.contains(&id) || !self.pointers.called.contains(&id)
    }

    fn functions(&self, id: GlobalId, pointer: Value) -> (Vec<GlobalId>, bool) {
        let targets = self.pointers.targets(id, pointer);
        let function = |target: &Target| match *target {
            Target::Global(id, _) if self.program.globals[id].is_function => Some(id),
            _ => None,
        };
        let functions: Vec<_> = targets.iter().filter_map(function).collect();
        let is_all = functions.len() == targets.len();
        (functions, is_all)
    }

    fn step(&self, id: GlobalId, operation: &Operation) -> Option<Step> {
        let Operation::Call { callee, arguments, location } = operation else { return None };
        let (globals, is_indirect) = (&self.program.globals, !matches!(callee, Value::Global(..)));
        let mut step = Step {
            location: *location,
            callees: Vec::new(),
            may_do_nothing: false,
            repeats: false,
            is_indirect,
        };
        let (mut targets, _) = self.functions(id, *callee);
        if targets.is_empty() || self.pointers.targets(id, *callee).contains(&Target::Unknown) {
            let fits = |id: &&GlobalId| {
                globals[**id].function.as_ref().is_none_or(|function| function.parameters == arguments.len())
            };
            targets = self.pointers.escaped.iter().filter(fits).copied().collect();
            step.may_do_nothing = true;
        }
        for target in targets {
            let (name, is_known) = (
                globals[target].name.as_str(),
                globals[target].function.is_some() || self.needs.contains_key(&target),
            );
            match Primitive::named(name) {
                Some(primitive) => {
                    let lock = arguments.get(usize::from(primitive == Primitive::Wait));
                    step.callees.extend(lock.map(|&lock| Callee::Primitive(primitive, lock)));
                }
                None if is_known => step.callees.push(Callee::Function(target, arguments.clone())),
                None if is_indirect
                    || thread_start(name).is_some()
                    || CALLBACK_REGISTRARS.contains(&name) =>
                {
                    step.may_do_nothing = true
                }
                None => {
                    let given = arguments
                        .iter()
                        .map(|&argument| self.functions(id, argument))
                        .filter(|(_, is_all)| *is_all);
                    step.callees.extend(
                        given.flat_map(|(functions, _)| functions).map(|id| Callee::Function(id, Vec::new())),
                    );
                    step.repeats = true;
                }
            }
        }
        Some(step).filter(|step| !step.callees.is_empty())
    }

    /// The pointers that a call has to name.
    pub fn operands(&self, callee: &Callee) -> Vec<(Value, Need)> {
        match callee {
            Callee::Primitive(_, lock) => vec![(*lock, Need::Lock)],
            Callee::Function(id, arguments) => self.needs[id]
                .iter()
                .enumerate()
                .map(|(index, &need)| (arguments.get(index).copied().unwrap_or(Value::Other), need))
                .collect(),
        }
    }

    /// Passes what callees need to know of their arguments on to the callers' parameters. Returns whether any
    /// need grew.
    fn spread_needs(&mut self) -> bool {
        let mut changed = false;
        for (id, body) in &self.bodies {
            let callees = body.steps.values().flat_map(|step| &step.callees).filter(|_| !self.is_root(*id));
            let operands: Vec<_> = callees
                .flat_map(|callee| self.operands(callee))
                .filter(|(_, need)| *need != Need::Nothing)
                .collect();
            for (value, need) in operands {
                let path = body.paths.of(value);
                if let (Anchor::Parameter(index), Some(needs)) = (path.anchor, self.needs.get_mut(id)) {
                    let need = if path.has_field { Need::Object } else { need };
                    changed |= need > needs[index];
                    needs[index] = needs[index].max(need);
                }
            }
        }
        changed
    }
}
