//! Shortens an unoptimized function: variables leave memory, copies go, and virtual calls are recognized.

use super::model::{Dispatch, Function, Operation, Value};
use std::collections::HashMap;

/// Turns each stack variable that is only loaded and stored, always as a whole, into a local.
fn promote_variables(function: &mut Function) {
    let (mut is_plain, mut sizes) = (vec![false; function.locals], vec![None; function.locals]);
    for instruction in &function.instructions {
        if let (Some(local), Operation::Allocate { .. }) = (instruction.result, &instruction.operation) {
            is_plain[local] = true;
        }
    }
    for instruction in &function.instructions {
        let (accessed, others) = match instruction.operation {
            Operation::Load { from, access } => (Some((from, access)), Vec::new()),
            Operation::Store { value, to, access } => (Some((to, access)), vec![value]),
            ref other => (None, other.operands()),
        };
        if let Some((Value::Local(local), access)) = accessed {
            is_plain[local] &= !access.is_volatile && *sizes[local].get_or_insert(access.size) == access.size;
        }
        for value in others {
            if let Value::Local(local) = value {
                is_plain[local] = false;
            }
        }
    }
    for instruction in &mut function.instructions {
        match instruction.operation {
            Operation::Load { from: from @ Value::Local(local), .. } if is_plain[local] => {
                instruction.operation = Operation::Copy(from)
            }
            Operation::Store { value, to: Value::Local(local), .. } if is_plain[local] => {
                (instruction.result, instruction.operation) = (Some(local), Operation::Copy(value))
            }
            Operation::Allocate { .. } if instruction.result.is_some_and(|local| is_plain[local]) => {
                instruction.result = None
            }
            _ => {}
        }
    }
    function.variables.iter_mut().for_each(|(&local, variable)| variable.is_in_memory = !is_plain[local]);
}

/// Replaces a local that only ever is a copy of something that has one assignment. A variable of the source stays,
/// unless it is a parameter's.
fn remove_copies(function: &mut Function) {
    let mut assignments = vec![0; function.locals];
    function.instructions.iter().filter_map(|it| it.result).for_each(|local| assignments[local] += 1);
    let (mut originals, mut is_copy) = (vec![None; function.locals], vec![false; function.locals]);
    for instruction in &mut function.instructions {
        let (Some(local), &Operation::Copy(from)) = (instruction.result, &instruction.operation) else {
            continue;
        };
        let from = if let Value::Local(from) = from
            && let Some(first) = originals[from]
        {
            first
        } else {
            from
        };
        is_copy[local] = true;
        let (is_fixed, is_named) = (assignments[local] == 1, function.variables.contains_key(&local));
        match from {
            Value::Local(parameter) if is_fixed && parameter < function.parameters => {
                if is_named && let Some(variable) = function.variables.remove(&local) {
                    function.variables.entry(parameter).or_insert(variable);
                }
            }
            Value::Local(from) if is_fixed && !is_named && assignments[from] == 1 && !is_copy[from] => {}
            Value::Global(..) | Value::Number(_) if is_fixed => {}
            _ => continue,
        }
        (originals[local], instruction.result) = (Some(from), None);
    }
    function.replace_values(&mut |value| {
        if let Value::Local(local) = *value {
            *value = originals[local].unwrap_or(*value);
        }
    });
}

/// clang loads the table from the object, names its class, selects a slot, and calls what is there.
fn find_virtual_calls(function: &mut Function) {
    let (mut loads, mut classes, mut slots, mut copies) =
        (HashMap::new(), HashMap::new(), HashMap::new(), HashMap::new());
    for instruction in &mut function.instructions {
        let original = |local| copies.get(&local).copied().unwrap_or(local);
        match (instruction.result, &mut instruction.operation) {
            (Some(local), &mut Operation::Copy(Value::Local(from))) => {
                _ = copies.insert(local, original(from))
            }
            (Some(local), &mut Operation::Load { from: Value::Local(from), .. }) => {
                _ = loads.insert(local, from)
            }
            (
                Some(local),
                &mut Operation::Offset { base: Value::Local(table), distance, index: None, .. },
            ) => {
                slots.insert(local, (table, distance));
            }
            (_, &mut Operation::TypeTest(Value::Local(table), class)) => _ = classes.insert(table, class),
            (_, Operation::Call(call)) if let Value::Local(callee) = call.callee => {
                call.dispatch = loads.get(&callee).and_then(|slot| slots.get(slot)).and_then(|&(table, slot)| {
                    let object = loads.get(&table).map(|&object| original(object));
                    let is_object = |value: &Value| matches!(*value, Value::Local(it) if Some(original(it)) == object);
                    let receiver = call.arguments.iter().position(is_object).unwrap_or(0);
                    Some(Dispatch { receiver, class: *classes.get(&table)?, slot })
                });
                if call.dispatch.is_some() {
                    call.callee = Value::Other;
                }
            }
            _ => {}
        }
    }
}

/// Drops the instructions that do nothing now, and numbers the remaining locals without gaps.
fn compact(function: &mut Function) {
    let mut all = std::mem::take(&mut function.instructions).into_iter();
    for block in &mut function.blocks {
        let start = function.instructions.len();
        function.instructions.extend(all.by_ref().take(block.instructions.len()).filter(|it| {
            match it.operation {
                Operation::Allocate { .. } | Operation::Copy(_) => it.result.is_some(),
                Operation::TypeTest(..) => false,
                _ => true,
            }
        }));
        block.instructions = start..function.instructions.len();
    }
    function.instructions.shrink_to_fit();
    let (mut numbers, mut count) = (vec![None; function.locals], 0);
    let mut renumber = |local: &mut usize| {
        *local = *numbers[*local].get_or_insert_with(|| {
            count += 1;
            count - 1
        })
    };
    (0..function.parameters).for_each(|mut parameter| renumber(&mut parameter));
    function.instructions.iter_mut().filter_map(|it| it.result.as_mut()).for_each(&mut renumber);
    function.replace_values(&mut |value| {
        if let Value::Local(local) = value {
            renumber(local);
        }
    });
    let variables = std::mem::take(&mut function.variables).into_iter();
    function.variables =
        variables.filter_map(|(local, variable)| Some((numbers[local]?, variable))).collect();
    function.locals = count;
}

pub fn simplify(function: &mut Function) {
    promote_variables(function);
    remove_copies(function);
    if function.is_cpp {
        find_virtual_calls(function);
    }
    compact(function);
}
