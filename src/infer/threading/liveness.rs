//! What a walk needs to know of a function's control flow.

use crate::infer::ir::{Exit, Function, Instruction, Local, Operation, Value};
use crate::lockset::depth_first::post_order;
use std::collections::BTreeSet;

pub struct ControlFlow {
    /// By block, its position in reverse post-order.
    pub ranks: Vec<usize>,
    pub successors: Vec<Vec<usize>>,
    /// By block, whether paths are joined there.
    pub is_join: Vec<bool>,
    /// By block, the locals that are read later.
    live_out: Vec<BTreeSet<Local>>,
    /// By local, for a stack object, whether it is a guard.
    pub objects: Vec<Option<bool>>,
}

fn local(value: Value) -> Option<Local> {
    if let Value::Local(local) = value { Some(local) } else { None }
}

/// Whether all that a block does is to branch on a value which its predecessors have chosen.
fn ends_shortcut(function: &Function, block: usize) -> bool {
    let (all, exit) =
        (&function.instructions[function.blocks[block].instructions.clone()], &function.blocks[block].exit);
    let is_chosen = |first: &Instruction| matches!(first.operation, Operation::Copy(Value::Local(it)) if !function.variables.contains_key(&it));
    matches!(exit, Exit::Branch { cases, .. } if cases.len() == 1)
        && all.first().is_some_and(is_chosen)
        && all.iter().all(|it| matches!(it.operation, Operation::Copy(_) | Operation::Compute(..)))
}

impl ControlFlow {
    pub fn new(function: &Function) -> Self {
        let count = function.blocks.len();
        let successors: Vec<_> = (0..count).map(|block| function.successors(block)).collect();
        let (mut ranks, mut predecessors, mut objects) =
            (vec![0; count], vec![Vec::new(); count], vec![None; function.locals]);
        for (position, block) in
            post_order(count, [0], &|block| successors[block].clone()).into_iter().enumerate()
        {
            ranks[block] = count - position;
            successors[block].iter().for_each(|&next| predecessors[next].push(block));
        }
        for instruction in &function.instructions {
            if let (Some(local), &Operation::Allocate { is_guard }) =
                (instruction.result, &instruction.operation)
            {
                objects[local] = Some(is_guard);
            }
        }
        let mut is_join: Vec<_> = predecessors.iter().map(|all| all.len() > 1).collect();
        // The paths of `a && b` go on to the branch one by one, which keeps what each has tested.
        let is_shortcut = |&block: &usize| {
            let is_forward = predecessors[block].iter().all(|&earlier| ranks[earlier] < ranks[block]);
            predecessors[block].len() > 1 && is_forward && ends_shortcut(function, block)
        };
        let shortcuts: Vec<_> = (0..count).filter(is_shortcut).collect();
        shortcuts.iter().flat_map(|&block| &successors[block]).for_each(|&next| is_join[next] = true);
        shortcuts.iter().for_each(|&block| is_join[block] = false);
        let mut flow = Self { ranks, successors, is_join, live_out: vec![BTreeSet::new(); count], objects };
        let assigned: Vec<BTreeSet<_>> = (function.blocks.iter())
            .map(|block| {
                function.instructions[block.instructions.clone()].iter().filter_map(|it| it.result).collect()
            })
            .collect();
        let read = |block: usize| {
            flow.live(function, block, function.blocks[block].instructions.start)
                .into_iter()
                .map(move |local| (block, local))
        };
        let mut work: Vec<_> = (0..count).flat_map(read).collect();
        while let Some((block, local)) = work.pop() {
            for &earlier in &predecessors[block] {
                if flow.live_out[earlier].insert(local) && !assigned[earlier].contains(&local) {
                    work.push((earlier, local));
                }
            }
        }
        flow
    }

    /// The locals that are read from the instruction at `index` on.
    pub fn live(&self, function: &Function, block: usize, index: usize) -> BTreeSet<Local> {
        let mut live = self.live_out[block].clone();
        live.extend(local(function.blocks[block].exit.value()));
        for instruction in function.instructions[index..function.blocks[block].instructions.end].iter().rev()
        {
            instruction.result.inspect(|result| _ = live.remove(result));
            live.extend(instruction.operation.operands().into_iter().filter_map(local));
        }
        live
    }

    /// The blocks that only one way out of `block` leads to, before control is back there.
    pub fn controlled_by(&self, block: usize) -> Vec<Vec<usize>> {
        let next = |from: usize| if from == block { Vec::new() } else { self.successors[from].clone() };
        let mut regions: Vec<_> = self.successors[block]
            .iter()
            .map(|&start| post_order(self.ranks.len(), [start], &next))
            .collect();
        let mut counts = vec![0; self.ranks.len()];
        regions.iter().flatten().for_each(|&inner| counts[inner] += 1);
        regions.iter_mut().for_each(|region| region.retain(|&inner| counts[inner] == 1 && inner != block));
        regions
    }
}
