//! What differs by processor: entry stubs, thread-local words, stack switching and registers.
//!
//! Every processor's file offers the same items, and x86_64.rs documents them.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "arm", path = "arm.rs")]
#[macro_use]
mod processor;
mod types;

pub use processor::*;
pub use types::{EscapePoint, Registers};

#[cfg(not(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    all(target_arch = "arm", target_os = "android")
)))]
compile_error!("dimmunix does not support this processor");

/// The values of the registers in [`PRESERVED`].
pub type Preserved = [usize; PRESERVED.len()];

/// A data address without the tag that AArch64 allows in its top byte.
pub fn untagged(address: usize) -> usize {
    if cfg!(target_arch = "aarch64") { address << 8 >> 8 } else { address }
}
