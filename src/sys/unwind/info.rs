//! The result of decoding unwind tables, in whichever format the processor has them.

/// What the unwind tables say about one return address. `R` is the format's rule for finding the caller.
#[derive(Clone, Copy, Debug)]
pub struct UnwindInfo<R> {
    /// `None` ends the stack.
    pub rule: Option<R>,
    /// The start of the function. `None` also for a part that the compiler moved out of its function.
    pub function: Option<usize>,
    /// A signal handler returns here.
    pub is_signal_return: bool,
}

impl<R> Default for UnwindInfo<R> {
    fn default() -> Self {
        Self { rule: None, function: None, is_signal_return: false }
    }
}
