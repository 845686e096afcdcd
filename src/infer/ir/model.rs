//! The globals, functions and instructions of a program.

use super::layout::{Field, Layout};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

pub type GlobalId = usize;
pub type FieldId = usize;
/// A class with virtual functions.
pub type TypeId = usize;
/// A parameter, an instruction's result, or a variable whose address is never used. The parameters come first.
pub type Local = usize;
/// A function, and the index of a call among its instructions.
pub type CallSite = (GlobalId, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    Other,
    Number(i64),
    Local(Local),
    /// An address in a variable, or that of a function.
    Global(GlobalId, i64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub line: u32,
    pub column: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub size: i64,
    pub may_be_pointer: bool,
    /// A structure is moved as a whole.
    pub is_aggregate: bool,
    /// Or atomic.
    pub is_volatile: bool,
}

/// What pointer arithmetic selects.
#[derive(Clone, Copy, Debug)]
pub enum Selection {
    /// A member of one of the program's own types.
    Field(FieldId),
    /// A base class, or a member of a closure or of a type of the C++ library.
    Part,
    Element,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Operator {
    Equal,
    Less,
    Below,
    Add,
    Subtract,
    Multiply,
    /// Signed or not, so it is known only for numbers that are not negative.
    Remainder,
    And,
    Or,
    ShiftRight,
    /// A cast that may change the number. The second operand is the width of the result.
    Convert,
}

/// Where an exception of a call goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unwind {
    Never,
    ToCaller,
    To(usize),
}

/// A virtual call.
#[derive(Clone, Copy, Debug)]
pub struct Dispatch {
    /// The index of `this` among the arguments.
    pub receiver: usize,
    pub class: TypeId,
    /// In bytes from where the object points into its table.
    pub slot: i64,
}

#[derive(Debug)]
pub struct Call {
    pub callee: Value,
    pub arguments: Vec<Value>,
    pub location: Location,
    pub unwind: Unwind,
    pub dispatch: Option<Dispatch>,
}

#[derive(Debug)]
pub enum Operation {
    /// Makes an object on the stack. A guard is one of the C++ library's, such as `std::unique_lock`.
    Allocate {
        is_guard: bool,
    },
    Load {
        from: Value,
        access: Access,
    },
    Store {
        value: Value,
        to: Value,
        access: Access,
    },
    /// An assignment, or a cast that keeps the number.
    Copy(Value),
    /// Adds `distance`, and an index times its scale.
    Offset {
        base: Value,
        distance: i64,
        index: Option<(Value, i64)>,
        selection: Selection,
    },
    /// Gives one of the values, or a structure that is made of them, or a part of one.
    OneOf(Vec<Value>),
    Compute(Operator, Value, Value),
    /// Anything else, with its operands.
    Unknown(Vec<Value>),
    /// Says that a table of virtual functions is one of that class. Only the reader sees it.
    TypeTest(Value, TypeId),
    Call(Box<Call>),
}

#[derive(Debug)]
pub struct Instruction {
    pub result: Option<Local>,
    pub operation: Operation,
}

#[derive(Debug, Default)]
pub enum Exit {
    #[default]
    Unreachable,
    /// Goes to the block of the case that has the value, or else to one of the others.
    Branch {
        value: Value,
        cases: Vec<(i64, usize)>,
        others: Vec<usize>,
    },
    Return(Value),
    /// An exception goes on to the caller.
    Resume,
}

#[derive(Debug, Default)]
pub struct Block {
    pub instructions: std::ops::Range<usize>,
    pub exit: Exit,
}

/// A variable of the source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Variable {
    pub name: Rc<str>,
    pub line: u32,
    /// Its local has its address, and not its value.
    pub is_in_memory: bool,
}

/// Block 0 is the entry.
#[derive(Debug, Default)]
pub struct Function {
    /// The name in the source, without its scope.
    pub name: String,
    /// The source file's name, without its directory.
    pub file: String,
    pub line: u32,
    pub is_cpp: bool,
    /// It comes from a header of the C++ library or of the system.
    pub is_library: bool,
    pub parameters: usize,
    pub has_result: bool,
    pub locals: usize,
    pub variables: BTreeMap<Local, Variable>,
    pub instructions: Vec<Instruction>,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Default)]
pub struct Global {
    pub name: String,
    /// Its other symbols, as a constructor has them.
    pub aliases: Vec<String>,
    /// For a static one, the name of the file that was compiled.
    pub unit: Option<String>,
    pub is_function: bool,
    pub function: Option<Function>,
    pub layout: Option<Rc<Layout>>,
    /// The pointers in its initializer, by offset.
    pub initial: Vec<(i64, Value)>,
    /// For a table of virtual functions, the offsets to which the objects of each class point.
    pub classes: Vec<(i64, TypeId)>,
}

#[derive(Default)]
pub struct Program {
    pub globals: Vec<Global>,
    pub fields: Vec<Field>,
    pub field_ids: HashMap<Field, FieldId>,
    pub field_names: HashMap<Field, String>,
    /// The structures that are members of others.
    pub embedded: HashSet<Rc<str>>,
    pub(super) external: HashMap<String, GlobalId>,
    pub(super) classes: HashMap<String, TypeId>,
    pub(super) units: usize,
}

impl Program {
    pub fn functions(&self) -> impl Iterator<Item = (GlobalId, &Function)> {
        self.globals.iter().enumerate().filter_map(|(id, global)| Some((id, global.function.as_ref()?)))
    }

    /// The global must have a body.
    pub fn function(&self, id: GlobalId) -> &Function {
        self.globals[id].function.as_ref().expect("only functions with source are analyzed")
    }

    pub(super) fn field(&mut self, field: Field) -> FieldId {
        *self.field_ids.entry(field).or_insert_with_key(|field| {
            self.fields.push(field.clone());
            self.fields.len() - 1
        })
    }
}

impl Operation {
    pub fn operands(&self) -> Vec<Value> {
        match self {
            Self::Allocate { .. } => Vec::new(),
            Self::Load { from: value, .. } | Self::Copy(value) | Self::TypeTest(value, _) => vec![*value],
            Self::Store { value: a, to: b, .. } | Self::Compute(_, a, b) => vec![*a, *b],
            Self::Offset { base, index, .. } => [*base].into_iter().chain(index.map(|it| it.0)).collect(),
            Self::OneOf(values) | Self::Unknown(values) => values.clone(),
            Self::Call(call) => [&call.arguments[..], &[call.callee]].concat(),
        }
    }

    fn replace(&mut self, replace: &mut dyn FnMut(&mut Value)) {
        match self {
            Self::Allocate { .. } => {}
            Self::Load { from: value, .. } | Self::Copy(value) | Self::TypeTest(value, _) => replace(value),
            Self::Store { value: a, to: b, .. } | Self::Compute(_, a, b) => {
                [a, b].into_iter().for_each(replace)
            }
            Self::Offset { base, index, .. } => {
                [base].into_iter().chain(index.as_mut().map(|it| &mut it.0)).for_each(replace)
            }
            Self::OneOf(values) | Self::Unknown(values) => values.iter_mut().for_each(replace),
            Self::Call(call) => call.arguments.iter_mut().chain([&mut call.callee]).for_each(replace),
        }
    }
}

impl Exit {
    pub fn value(&self) -> Value {
        if let Self::Branch { value, .. } | Self::Return(value) = *self { value } else { Value::Other }
    }
}

impl Function {
    pub fn name_of(&self, local: Local) -> &str {
        self.variables.get(&local).map_or("p", |variable| &variable.name)
    }

    pub fn calls(&self) -> impl Iterator<Item = (usize, &Call)> {
        (0..self.instructions.len()).filter_map(|index| Some((index, self.call(index)?)))
    }

    pub fn call(&self, index: usize) -> Option<&Call> {
        if let Operation::Call(call) = &self.instructions[index].operation { Some(call) } else { None }
    }

    /// A landing pad is among them.
    pub fn successors(&self, block: usize) -> Vec<usize> {
        let block = &self.blocks[block];
        let mut found = match &block.exit {
            Exit::Branch { cases, others, .. } => {
                cases.iter().map(|case| &case.1).chain(others).copied().collect()
            }
            _ => Vec::new(),
        };
        if let Some(Call { unwind: Unwind::To(pad), .. }) =
            block.instructions.clone().last().and_then(|last| self.call(last))
        {
            found.push(*pad);
        }
        found
    }

    pub(super) fn replace_values(&mut self, replace: &mut dyn FnMut(&mut Value)) {
        self.instructions.iter_mut().for_each(|instruction| instruction.operation.replace(replace));
        for block in &mut self.blocks {
            if let Exit::Branch { value, .. } | Exit::Return(value) = &mut block.exit {
                replace(value);
            }
        }
    }
}
