//! What differs by processor for a reader of another process: registers, system calls and a few instructions.
//!
//! Every processor's file is compiled and tested everywhere, since none of it runs that processor's code.

mod aarch64;
mod interface;
mod x86_64;

pub use interface::{CallTarget, Processor, Registers, SystemCall};

pub const NATIVE: &dyn Processor =
    if cfg!(target_arch = "aarch64") { &aarch64::AArch64 } else { &x86_64::X86_64 };

/// The processor of a 64-bit little-endian ELF file that starts with `header`.
pub fn of_elf(header: &[u8]) -> Option<&'static dyn Processor> {
    let machine = header.get(18..20).filter(|_| header.starts_with(b"\x7fELF\x02\x01"))?;
    let all: [&dyn Processor; 2] = [&x86_64::X86_64, &aarch64::AArch64];
    all.into_iter().find(|processor| processor.facts().elf_machine.to_le_bytes() == machine)
}
