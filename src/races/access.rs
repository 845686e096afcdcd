//! A memory access by the program, as a report of a race needs it.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AccessKind {
    Read,
    Write,
    Free,
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// A place in the code with its calling context.
    pub site: u32,
    pub thread: u32,
    pub event: Option<u32>,
    pub how: AccessKind,
    pub holds_lock: bool,
}
