//! The questions that each processor's file answers, and the plain data of the answers.

use gimli::Register;

/// What is known of a thread's registers, by their DWARF numbers.
#[derive(Clone, Default)]
pub struct Registers {
    pub pc: usize,
    values: [Option<usize>; 32],
}

impl Registers {
    pub fn new(pc: usize, values: impl IntoIterator<Item = (Register, usize)>) -> Self {
        let mut registers = Self { pc, ..Self::default() };
        values.into_iter().for_each(|(register, value)| registers.set(register, Some(value)));
        registers
    }

    pub fn get(&self, register: Register) -> Option<usize> {
        *self.values.get(usize::from(register.0))?
    }

    pub fn set(&mut self, register: Register, value: Option<usize>) {
        self.values.get_mut(usize::from(register.0)).into_iter().for_each(|slot| *slot = value);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SystemCall {
    pub number: i64,
    pub arguments: [usize; 6],
}

/// Where a call or a jump goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallTarget {
    Direct(u64),
    /// To the address that is stored at this one.
    Slot(u64),
    Unknown,
}

pub struct Facts {
    pub elf_machine: u16,
    pub vendor: gimli::Vendor,
    pub stack_pointer: Register,
    pub frame_pointer: Register,
    pub return_address: Register,
    /// How many bytes a call pushes.
    pub call_size: usize,
    /// The bits of a saved return address that are no signature.
    pub code_mask: usize,
    /// The code to which a signal handler returns.
    pub signal_return: &'static [u8],
    /// How far above the stack pointer that code finds the interrupted registers.
    pub signal_context: usize,
    /// The offset of the kernel id in glibc's `struct pthread`, to which a `pthread_t` points.
    pub glibc_tid: usize,
    /// The calls in which threads usually sleep.
    pub system_calls: &'static [(i64, &'static str)],
}

/// Addresses of code are offsets in a module. A function that takes `code` and `start` gets the bytes at `start`.
pub trait Processor: Sync {
    fn facts(&self) -> &'static Facts;
    /// From the words of the kernel's `user_regs_struct`.
    fn registers(&self, words: &[usize]) -> Option<Registers>;
    /// The call that a thread with those words slept in. `code` is at its program counter, and may be empty.
    fn interrupted_call(&self, words: &[usize], code: &[u8]) -> Option<SystemCall>;
    /// From the words at [`Facts::signal_context`].
    fn interrupted_registers(&self, words: &[usize]) -> Option<Registers>;
    /// `None` unless the 8 bytes before `return_address` end in a call.
    fn call_before(&self, code: [u8; 8], return_address: u64) -> Option<CallTarget>;
    /// The slot through which `code` jumps, if it is an entry of the procedure linkage table.
    fn stub_slot(&self, code: &[u8], start: u64) -> Option<u64>;
    /// The targets of all that could be a jump in a function. Some may be parts of other instructions.
    fn jumps(&self, code: &[u8], start: u64) -> Vec<CallTarget>;
    /// How far above the stack pointer the usual prologue at `code` leaves the frame pointer.
    fn frame_size(&self, code: &[u8]) -> Option<usize>;
}
