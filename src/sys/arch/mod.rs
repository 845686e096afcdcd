//! Processor differences. Every processor's file offers the same items.

#[cfg(target_arch = "x86_64")]
#[macro_use]
mod x86_64;
#[cfg(target_arch = "x86_64")]
pub use x86_64::*;

#[cfg(not(target_arch = "x86_64"))]
compile_error!("dimmunix does not support this processor");

/// The registers that unwinding needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    pub ip: usize,
    pub sp: usize,
    pub fp: usize,
}
