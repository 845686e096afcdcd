//! Stack unwinding from the tables that stripped code and code without frame pointers still have.
//!
//! Working out a return address's rule is slow. Applying it takes a few instructions, so the runtime
//! caches rules. A ready-made unwinder would not give the function's start, and would need a cache per thread.

mod info;
mod stack_reader;
#[cfg_attr(not(target_arch = "arm"), path = "dwarf.rs")]
#[cfg_attr(target_arch = "arm", path = "exidx.rs")]
mod tables;

pub use stack_reader::StackReader;

use super::module::LoadedModule;
use super::signal_return;
use tables::{Rule, decode};

pub type UnwindInfo = info::UnwindInfo<Rule>;

pub fn describe(module: &LoadedModule, return_address: usize) -> UnwindInfo {
    if module.bytes_from(return_address).is_some_and(signal_return::starts) {
        return UnwindInfo { is_signal_return: true, ..UnwindInfo::default() };
    }
    decode(module, return_address as u64 - 1).unwrap_or_default()
}

/// The calling thread's return addresses according to libgcc, which also crosses signal frames.
/// It may take a lock inside libgcc, so it is a last resort.
#[cfg(target_env = "gnu")]
pub fn through_libgcc(limit: usize) -> Vec<usize> {
    let mut addresses = Vec::new();
    // SAFETY: libgcc's unwinder may run in several threads at once.
    unsafe {
        backtrace::trace_unsynchronized(|frame| {
            addresses.push(frame.ip() as usize);
            addresses.len() < limit
        });
    }
    addresses.retain(|&address| address != 0);
    addresses
}

/// The library has its own copy of libgcc's unwinder, while cancellation starts in libgcc_s. Our copy
/// aborts at a landing pad unless it has unwound something before, which sets up its register table.
pub fn prepare_landing_pads() {
    #[cfg(target_env = "gnu")]
    // SAFETY: as above.
    unsafe {
        backtrace::trace_unsynchronized(|_| false)
    };
}

/// No other libc is sure to have an unwinder.
#[cfg(not(target_env = "gnu"))]
pub fn through_libgcc(_limit: usize) -> Vec<usize> {
    Vec::new()
}

#[cfg(all(test, target_env = "gnu"))]
mod tests {
    use super::*;
    use crate::sys::arch;

    #[inline(never)]
    fn both_stacks(depth: u32) -> (Vec<usize>, Vec<usize>) {
        if depth > 0 {
            let large_frame = std::hint::black_box([0u8; 9000]);
            let stacks = both_stacks(depth - 1);
            std::hint::black_box(&large_frame);
            return stacks;
        }
        let reader = StackReader::default();
        let frames = std::iter::successors(Some(arch::registers()), |&at| {
            describe(&LoadedModule::containing(at.ip)?, at.ip).rule?.step(at, |address| reader.read(address))
        });
        (frames.skip(1).map(|at| at.ip).collect(), through_libgcc(500))
    }

    #[test]
    fn agrees_with_libgcc() {
        let (ours, theirs) = both_stacks(5);
        assert!(ours.len() > 6);
        assert!(theirs.ends_with(&ours), "{ours:x?} against {theirs:x?}");
    }

    #[test]
    fn unmapped_and_misaligned_addresses_are_not_read() {
        let word = 7usize;
        let reader = StackReader::default();
        assert_eq!(reader.read(&raw const word as usize), Some(7));
        assert_eq!(reader.read(&raw const word as usize + 1), None);
        assert_eq!(reader.read(4096), None);
    }
}
