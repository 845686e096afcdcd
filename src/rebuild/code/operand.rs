//! What a decoder reports about a function, in terms that are the same for every processor.

/// An operand whose value can change although the function's source does not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operand {
    /// A call, which returns to `end`. Its target is a function, or a slot with a function's address.
    Call { end: u32, target: Option<u64> },
    /// The address of something outside the function. `position` tells it from the function's other operands.
    Address { position: u32, target: u64 },
    /// A constant that is loaded into a register. It may be a line number, as `assert` and logging macros pass it.
    Constant(u32),
}

/// Receives a function's code, in order.
pub trait Visitor {
    /// Bytes that stay the same when the function moves.
    fn fixed(&mut self, bytes: &[u8]);
    fn operand(&mut self, operand: Operand);
}
