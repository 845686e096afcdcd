//! Stack unwinding from the tables that stripped code and code without frame pointers still have.
//!
//! Working out a return address's rule is slow. Applying it takes a few instructions, so the runtime
//! caches rules. A ready-made unwinder would not give the function's start, and would need a cache per thread.

#[cfg_attr(not(target_arch = "arm"), path = "dwarf.rs")]
#[cfg_attr(target_arch = "arm", path = "exidx.rs")]
mod tables;

use super::futex;
use super::module::Loaded;
use std::cell::Cell;
use tables::{Rule, decode};

/// What the unwind tables say about one return address.
#[derive(Clone, Copy, Debug, Default)]
pub struct Code {
    /// `None` ends the stack.
    pub rule: Option<Rule>,
    /// The start of the function. `None` also for a part that the compiler moved out of its function.
    pub function: Option<usize>,
    /// A signal handler returns here.
    pub is_signal_return: bool,
}

pub fn describe(module: &Loaded, return_address: usize) -> Code {
    decode(module, return_address as u64 - 1).unwrap_or_default()
}

/// Reads a stack that is standing still. Wrong unwind tables can point anywhere, so each page is
/// checked with the kernel before it is first read.
#[derive(Default)]
pub struct StackReader {
    checked: Cell<(usize, usize)>,
}

impl StackReader {
    pub fn forget(&self) {
        self.checked.take();
    }

    #[inline(always)]
    pub fn read(&self, address: usize) -> Option<usize> {
        let (start, length) = self.checked.get();
        let known = address.wrapping_sub(start) < length;
        // SAFETY: the aligned word lies in a page that was found readable.
        (address.is_multiple_of(size_of::<usize>()) && (known || self.check(address)))
            .then(|| unsafe { (address as *const usize).read_volatile() })
    }

    #[cold]
    fn check(&self, address: usize) -> bool {
        const PAGE: usize = 4096;
        const MOST_AT_ONCE: usize = 64 * PAGE;
        let page = address & !(PAGE - 1);
        if !futex::is_readable(page) {
            return false;
        }
        // Large frames skip pages. Checking those too keeps one range for the whole stack.
        let (start, length) = self.checked.get();
        let gap = if page < start { page + PAGE..start } else { start + length..page };
        let joined = length != 0 && gap.len() <= MOST_AT_ONCE && gap.step_by(PAGE).all(futex::is_readable);
        let (low, high) =
            if joined { (start.min(page), (start + length).max(page + PAGE)) } else { (page, page + PAGE) };
        self.checked.set((low, high - low));
        true
    }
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
            describe(&Loaded::containing(at.ip)?, at.ip).rule?.step(at, |address| reader.read(address))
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
