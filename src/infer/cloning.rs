//! Chooses the C++ functions that are analyzed anew for each call.
//!
//! C++ moves every pointer through small functions: accessors, smart pointers and guards. With one result for all their
//! callers, every mutex of a program would seem to be every other.

use super::ir::{Call, FieldId, Function, GlobalId, Operation, Program, Selection, Value};
use super::primitives::Primitive;
use crate::lockset::depth_first::post_order;
use std::collections::HashSet;

/// The limits on a function's instructions, together with those of the clones that it calls.
const MAX_LIBRARY_SIZE: usize = 400;
const MAX_WRAPPER_SIZE: usize = 250;
const MAX_ACCESSOR_SIZE: usize = 30;

/// What a function can reach by direct calls.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    pub locks: bool,
    pub unlocks: bool,
    pub waits: bool,
}

pub struct Cloning {
    /// By global.
    pub is_cloned: Vec<bool>,
    pub reach: Vec<Reach>,
    /// The fields of the program's own guards and mutex types. They count as parts of whatever contains their object.
    pub transparent: HashSet<FieldId>,
}

pub fn direct_callee(call: &Call) -> Option<GlobalId> {
    if let Value::Global(id, _) = call.callee { Some(id) } else { None }
}

/// The members of `this` that a wrapper uses: pointers, and locks if its objects are members themselves.
fn wrapped_fields(program: &Program, function: &Function) -> Vec<FieldId> {
    let is_loaded = |local| {
        function.instructions.iter().any(|it| {
            matches!(it.operation, Operation::Load { from: Value::Local(from), access } if Some(from) == local && access.may_be_pointer)
        })
    };
    let fields = function.instructions.iter().filter_map(|it| match it.operation {
        Operation::Offset { base: Value::Local(0), selection: Selection::Field(field), .. } => {
            (is_loaded(it.result) || program.embedded.contains(&program.fields[field].structure))
                .then_some(field)
        }
        _ => None,
    });
    fields.filter(|_| function.name_of(0) == "this").collect()
}

impl Cloning {
    pub fn choose(program: &Program) -> Self {
        let count = program.globals.len();
        let callees = |id: GlobalId| {
            let calls = program.globals[id].function.iter().flat_map(Function::calls);
            calls.filter_map(|(_, call)| direct_callee(call)).collect::<Vec<_>>()
        };
        let mut all = Self {
            is_cloned: vec![false; count],
            reach: vec![Reach::default(); count],
            transparent: HashSet::new(),
        };
        let (mut sizes, mut is_recursive) = (vec![None; count], vec![false; count]);
        for id in post_order(count, program.functions().filter(|it| it.1.is_cpp).map(|it| it.0), &callees) {
            let (global, mut size) = (&program.globals[id], 0);
            let primitive = Primitive::named(&global.name);
            let mut reach = Reach {
                locks: matches!(primitive, Some(Primitive::Lock { .. })),
                unlocks: primitive == Some(Primitive::Unlock),
                waits: primitive == Some(Primitive::Wait),
            };
            for callee in callees(id) {
                let Reach { locks, unlocks, waits } = all.reach[callee];
                reach = Reach {
                    locks: reach.locks | locks,
                    unlocks: reach.unlocks | unlocks,
                    waits: reach.waits | waits,
                };
                is_recursive[callee] |= sizes[callee].is_none();
                size += sizes[callee].filter(|_| all.is_cloned[callee]).unwrap_or(0);
            }
            size += global.function.as_ref().map_or(0, |function| function.instructions.len());
            (all.reach[id], sizes[id]) = (reach, Some(size));
            let Some(function) =
                global.function.as_ref().filter(|it| it.is_cpp && !is_recursive[id] && primitive.is_none())
            else {
                continue;
            };
            let is_direct = function.calls().all(|(_, call)| direct_callee(call).is_some());
            let is_wrapper = reach.locks || reach.unlocks || reach.waits;
            all.is_cloned[id] = match function.is_library {
                true => size <= MAX_LIBRARY_SIZE,
                false if reach.locks && reach.unlocks || !is_direct => false,
                false => size <= if is_wrapper { MAX_WRAPPER_SIZE } else { MAX_ACCESSOR_SIZE },
            };
            if all.is_cloned[id] && is_wrapper && !function.is_library {
                all.transparent.extend(wrapped_fields(program, function));
            }
        }
        all
    }

    /// A function that has a hand-written effect must stay a call.
    pub fn without(mut self, annotated: impl Iterator<Item = GlobalId>) -> Self {
        annotated.for_each(|id| self.is_cloned[id] = false);
        self
    }
}
