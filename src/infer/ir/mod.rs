//! A C program as far as locks need it, read from clang's unoptimized LLVM text.
//!
//! Reading the text needs no LLVM library, and works for typed pointers (up to clang 14) and opaque ones.

mod function;
mod layout;
mod metadata;
mod tokens;
mod unit;

pub use layout::{Field, Layout};

use std::collections::HashMap;
use std::rc::Rc;

pub type GlobalId = usize;
pub type FieldId = usize;
/// A function's parameters are its first locals.
pub type Local = usize;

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

#[derive(Debug)]
pub enum Operation {
    /// Makes a stack variable.
    Allocate,
    Load {
        from: Value,
        may_be_pointer: bool,
    },
    Store {
        value: Value,
        to: Value,
        may_be_pointer: bool,
    },
    /// A cast, or something else that gives its operand.
    Copy(Value),
    /// Pointer arithmetic. `field` is the last structure member that it selects.
    Offset {
        base: Value,
        distance: Option<i64>,
        field: Option<FieldId>,
    },
    OneOf(Vec<Value>),
    /// Compares with a constant. The results are for less, equal and greater.
    Compare(Value, i64, [bool; 3]),
    Call {
        callee: Value,
        arguments: Vec<Value>,
        location: Location,
    },
    Return(Value),
}

#[derive(Debug)]
pub struct Instruction {
    pub result: Option<Local>,
    pub operation: Operation,
}

#[derive(Debug, Default)]
pub struct Block {
    pub instructions: std::ops::Range<usize>,
    pub successors: Vec<usize>,
    /// With this, the first successor is for true and the second for false.
    pub condition: Option<Value>,
    pub returns: bool,
}

/// Block 0 is the entry.
#[derive(Debug, Default)]
pub struct Function {
    /// The source file's name, without its directory.
    pub file: String,
    pub line: u32,
    pub parameters: usize,
    pub locals: Vec<String>,
    pub instructions: Vec<Instruction>,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Default)]
pub struct Global {
    pub name: String,
    /// For a static one, the name of the file that was compiled.
    pub unit: Option<String>,
    pub is_function: bool,
    pub function: Option<Function>,
    pub layout: Option<Rc<Layout>>,
    /// The pointers in its initializer, by offset.
    pub initial: Vec<(i64, Value)>,
}

#[derive(Default)]
pub struct Program {
    pub globals: Vec<Global>,
    pub fields: Vec<Field>,
    pub field_ids: HashMap<Field, FieldId>,
    pub field_names: HashMap<Field, String>,
    external: HashMap<String, GlobalId>,
}

impl Program {
    pub fn functions(&self) -> impl Iterator<Item = (GlobalId, &Function)> {
        self.globals.iter().enumerate().filter_map(|(id, global)| Some((id, global.function.as_ref()?)))
    }

    fn field(&mut self, field: Field) -> FieldId {
        *self.field_ids.entry(field).or_insert_with_key(|field| {
            self.fields.push(field.clone());
            self.fields.len() - 1
        })
    }
}

impl Function {
    /// The name that a local has in the source.
    pub fn name_of(&self, local: Local) -> &str {
        self.locals[local].trim_end_matches(".addr")
    }
}
