//! Describes a pointer as an offset from an anchor: a global, a parameter or a local variable.
//!
//! This lets an effect say that two locks lie in the same object, which points-to sets cannot.

use super::ir::{Block, Function, GlobalId, Local, Operation, Value};
use super::points_to::{PointsTo, Target};

const LONGEST: usize = 200;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    #[default]
    None,
    Global(GlobalId),
    Parameter(Local),
    /// A stack variable itself.
    Object(Local),
    /// What a stack variable points to now.
    Variable(Local),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    pub anchor: Anchor,
    pub offset: i64,
    /// It goes through a field, which gives it a class wherever the anchor came from.
    pub has_field: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stores {
    None,
    One(Value),
    Several,
    /// Its address is used, so it can change unseen.
    Unknown,
}

pub struct Paths<'a> {
    id: GlobalId,
    pub function: &'a Function,
    pointers: &'a PointsTo<'a>,
    definitions: Vec<Option<&'a Operation>>,
    stores: Vec<Stores>,
}

impl<'a> Paths<'a> {
    pub fn new(id: GlobalId, function: &'a Function, pointers: &'a PointsTo<'a>) -> Self {
        let (mut definitions, mut stores) =
            (vec![None; function.locals.len()], vec![Stores::None; function.locals.len()]);
        for instruction in &function.instructions {
            instruction.result.inspect(|&local| definitions[local] = Some(&instruction.operation));
            if let Operation::Store { value, to: Value::Local(to), .. } = instruction.operation {
                stores[to] = match stores[to] {
                    Stores::None => Stores::One(value),
                    Stores::Unknown => Stores::Unknown,
                    _ => Stores::Several,
                };
            }
            let used = match &instruction.operation {
                Operation::Store { value, .. }
                | Operation::Copy(value)
                | Operation::Offset { base: value, .. } => std::slice::from_ref(value),
                Operation::Call { arguments: values, .. } | Operation::OneOf(values) => values,
                _ => &[],
            };
            for value in used {
                if let Value::Local(local) = *value {
                    stores[local] = Stores::Unknown;
                }
            }
        }
        Self { id, function, pointers, definitions, stores }
    }

    pub fn of(&self, value: Value) -> Path {
        self.follow(value, 0)
    }

    fn follow(&self, value: Value, depth: usize) -> Path {
        let at = |anchor| Path { anchor, ..Path::default() };
        let local = match value {
            Value::Local(local) if depth < LONGEST => local,
            Value::Global(id, offset) => return Path { offset, ..at(Anchor::Global(id)) },
            _ => return Path::default(),
        };
        let path = match self.definitions[local] {
            None if local < self.function.parameters => at(Anchor::Parameter(local)),
            Some(Operation::Allocate) => at(Anchor::Object(local)),
            Some(&Operation::Copy(from)) => self.follow(from, depth + 1),
            Some(&Operation::Offset { base, distance, field }) => {
                let base = self.follow(base, depth + 1);
                let has_field = base.has_field || field.is_some();
                match distance
                    .and_then(|distance| distance.checked_add(base.offset))
                    .filter(|offset| offset.unsigned_abs() < 1 << 32)
                {
                    Some(offset) => Path { offset, has_field, ..base },
                    None => Path { has_field, ..Path::default() },
                }
            }
            Some(&Operation::Load { from: Value::Local(variable), .. })
                if matches!(self.definitions[variable], Some(Operation::Allocate)) =>
            {
                match self.stores[variable] {
                    Stores::One(value) => {
                        // A copy of another variable would not follow that one's changes.
                        let path = self.follow(value, depth + 1);
                        if matches!(path.anchor, Anchor::None | Anchor::Variable(_)) {
                            Path { has_field: path.has_field, ..at(Anchor::Variable(variable)) }
                        } else {
                            path
                        }
                    }
                    Stores::Several => at(Anchor::Variable(variable)),
                    Stores::None | Stores::Unknown => Path::default(),
                }
            }
            _ => Path::default(),
        };
        // A function without callers in the program has parameters of unknown value, so this is safe.
        match (path.anchor, &self.pointers.targets(self.id, value)[..]) {
            (Anchor::Global(_), _) => path,
            (Anchor::Parameter(_), _) if !self.pointers.threads.contains(&self.id) => path,
            (_, &[Target::Global(id, Some(offset))]) => Path { offset, ..at(Anchor::Global(id)) },
            _ => path,
        }
    }

    /// The successor that a block takes if its call at `index` returns 0, and if that decides it.
    pub fn successor_on_zero(&self, block: &Block, index: usize) -> Option<usize> {
        let instructions = &self.function.instructions;
        // A stack variable stands for its content.
        let mut known = vec![(instructions[index].result?, 0i64)];
        let get = |known: &[(Local, i64)], value: Value| {
            known.iter().find(|(local, _)| value == Value::Local(*local)).map(|pair| pair.1)
        };
        for instruction in &instructions[index + 1..block.instructions.end] {
            let (local, number) = match instruction.operation {
                Operation::Copy(from) | Operation::Load { from, .. } => {
                    (instruction.result, get(&known, from))
                }
                Operation::Store { value, to: Value::Local(to), .. } => (Some(to), get(&known, value)),
                Operation::Compare(value, constant, results) => (
                    instruction.result,
                    get(&known, value)
                        .map(|number| results[(number.cmp(&constant) as i8 + 1) as usize].into()),
                ),
                _ => continue,
            };
            known.retain(|pair| Some(pair.0) != local);
            known.extend(local.zip(number));
        }
        Some(usize::from(get(&known, block.condition?)? == 0))
    }
}
