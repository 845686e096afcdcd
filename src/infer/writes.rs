//! Which functions may store to which memory, themselves or through their calls.

use super::cloning::direct_callee;
use super::ir::{GlobalId, Operation};
use super::primitives::{self, Primitive};
use super::steps::{Callee, Steps};
use super::targets::{SetId, Target, TargetSets};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Something that may change memory.
#[derive(Clone)]
pub enum Writer {
    Store(SetId),
    Call(Rc<[GlobalId]>),
}

/// A set of memory is one of cells, as [`Target::cell`] names them.
pub struct Writes {
    storers: FxHashMap<Target, Vec<GlobalId>>,
    callers: Vec<Vec<GlobalId>>,
    /// For each set that has been asked about, a bit for each global.
    known: FxHashMap<SetId, Vec<u64>>,
}

impl Writes {
    pub fn find(steps: &Steps) -> Self {
        let (program, pointers) = (steps.program, steps.pointers);
        let (mut storers, mut cells) = (FxHashMap::<_, Vec<_>>::default(), FxHashMap::default());
        for (id, instance) in pointers.instances.iter().enumerate() {
            for instruction in &program.function(instance.function).instructions {
                let written = match &instruction.operation {
                    Operation::Store { to, .. } => std::slice::from_ref(to),
                    Operation::Call(call) if let Some(callee) = direct_callee(call) => match &program.globals
                        [callee]
                    {
                        global if global.function.is_some() || Primitive::named(&global.name).is_some() => {
                            continue;
                        }
                        global if primitives::copies_memory(&global.name) => {
                            call.arguments.get(..1).unwrap_or_default()
                        }
                        _ => &call.arguments,
                    },
                    _ => continue,
                };
                for target in written.iter().flat_map(|&pointer| pointers.targets(id, pointer)) {
                    let cell = *cells.entry(target).or_insert_with(|| target.cell(program, pointers.cloning));
                    let functions = storers.entry(cell).or_default();
                    functions.extend(Some(instance.owner).filter(|owner| functions.last() != Some(owner)));
                }
            }
        }
        let mut callers = vec![Vec::new(); program.globals.len()];
        for (caller, callees) in steps.calls.iter().enumerate() {
            for callee in callees {
                if let Callee::Function(callee) = *callee {
                    callers[callee].push(caller);
                }
            }
        }
        Self { storers, callers, known: FxHashMap::default() }
    }

    pub fn may_change(&mut self, writer: &Writer, cells: SetId, sets: &TargetSets) -> bool {
        let functions = match writer {
            Writer::Store(stored) => return sets.overlap(cells, *stored),
            Writer::Call(functions) => functions,
        };
        let has = |bits: &[u64], id: GlobalId| bits[id / 64] >> (id % 64) & 1 == 1;
        let bits = self.known.entry(cells).or_insert_with(|| {
            let mut bits = vec![0; self.callers.len().div_ceil(64)];
            let mut work: Vec<_> =
                sets[cells].iter().filter_map(|cell| self.storers.get(cell)).flatten().copied().collect();
            while let Some(id) = work.pop() {
                if !has(&bits, id) {
                    bits[id / 64] |= 1 << (id % 64);
                    work.extend(&self.callers[id]);
                }
            }
            bits
        });
        functions.iter().any(|&id| has(bits, id))
    }
}
