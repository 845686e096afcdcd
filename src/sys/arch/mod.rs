//! Processor differences. Every processor's file offers the same items.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "arm", path = "arm.rs")]
#[macro_use]
mod processor;
pub use processor::*;

#[cfg(not(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    all(target_arch = "arm", target_os = "android")
)))]
compile_error!("dimmunix does not support this processor");

/// The registers that unwinding needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    pub ip: usize,
    pub sp: usize,
    pub fp: usize,
    /// Thumb code has r7 as its frame pointer, and ARM code r11.
    #[cfg(target_arch = "arm")]
    pub r11: usize,
}

impl Registers {
    pub fn without_frame(ip: usize, sp: usize) -> Self {
        Self { ip, sp, ..Self::default() }
    }
}

/// Room for the registers that `escape` restores.
pub type EscapePoint = [usize; 10];

/// A data address without the tag that AArch64 allows in its top byte.
pub fn untagged(address: usize) -> usize {
    if cfg!(target_arch = "aarch64") { address << 8 >> 8 } else { address }
}
