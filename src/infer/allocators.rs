//! Finds the functions that return new memory, and keep no pointer to it. Each call of one is its own allocation.

use super::ir::{Exit, Function, GlobalId, Operation, Program, Selection, Value};
use super::primitives;
use std::collections::HashSet;

/// How many wrappers may lie around libc's allocator.
const MAX_DEPTH: usize = 3;

fn is_allocator(program: &Program, function: &Function, allocators: &HashSet<GlobalId>) -> bool {
    let (mut fresh, mut escapes) = (HashSet::new(), false);
    let is_fresh =
        |fresh: &HashSet<_>, value: &Value| matches!(value, Value::Local(local) if fresh.contains(local));
    for instruction in function.instructions.iter().chain(&function.instructions) {
        let is_fresh = |value: &Value| is_fresh(&fresh, value);
        let is_made = match &instruction.operation {
            Operation::Call(call) if matches!(call.callee, Value::Global(id, _) if allocators.contains(&id)) => {
                true
            }
            Operation::Call(call) => {
                let is_harmless =
                    |name: &str| name.ends_with("_init") || name.contains("memset") || name == "free";
                let is_harmless =
                    matches!(call.callee, Value::Global(id, _) if is_harmless(&program.globals[id].name));
                escapes |= !is_harmless && call.arguments.iter().any(is_fresh);
                false
            }
            Operation::Store { value, to, .. } => {
                escapes |= is_fresh(value) || is_fresh(to);
                false
            }
            Operation::Copy(value) | Operation::Offset { base: value, selection: Selection::Element, .. } => {
                is_fresh(value)
            }
            _ => false,
        };
        fresh.extend(instruction.result.filter(|_| is_made));
    }
    // What it returns must come from nowhere else.
    let is_other = |value: &Value| !matches!(value, Value::Number(_)) && !is_fresh(&fresh, value);
    let is_mixed = function.instructions.iter().any(|it| {
        matches!(&it.operation, Operation::Copy(value) if it.result.is_some_and(|it| fresh.contains(&it)) && is_other(value))
    });
    !escapes
        && !is_mixed
        && function
            .blocks
            .iter()
            .any(|block| matches!(&block.exit, Exit::Return(value) if is_fresh(&fresh, value)))
}

pub fn find(program: &Program) -> HashSet<GlobalId> {
    let mut allocators: HashSet<_> = (0..program.globals.len())
        .filter(|&id| primitives::is_allocator(&program.globals[id].name))
        .collect();
    for _ in 0..MAX_DEPTH {
        let calls_one = |function: &Function| {
            function
                .calls()
                .any(|(_, call)| matches!(call.callee, Value::Global(id, _) if allocators.contains(&id)))
        };
        let found =
            program.functions().filter(|(_, it)| calls_one(it) && is_allocator(program, it, &allocators));
        allocators.extend(found.map(|(id, _)| id).collect::<Vec<_>>());
    }
    allocators
}
