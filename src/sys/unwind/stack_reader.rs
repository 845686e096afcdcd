//! Reads words of a stack without the risk of a segmentation fault.

use crate::sys::futex;
use std::cell::Cell;

/// Reads a stack that is not changing. Wrong unwind tables can point anywhere, so the kernel is asked whether
/// a page is readable before its first read.
#[derive(Default)]
pub struct StackReader {
    /// The start and length of the range that is known to be readable.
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
        const MAX_AT_ONCE: usize = 64 * PAGE;
        let page = address & !(PAGE - 1);
        if !futex::is_readable(page) {
            return false;
        }
        // Large frames skip pages. Checking those too keeps one range for the whole stack.
        let (start, length) = self.checked.get();
        let gap = if page < start { page + PAGE..start } else { start + length..page };
        let joined = length != 0 && gap.len() <= MAX_AT_ONCE && gap.step_by(PAGE).all(futex::is_readable);
        let (low, high) =
            if joined { (start.min(page), (start + length).max(page + PAGE)) } else { (page, page + PAGE) };
        self.checked.set((low, high - low));
        true
    }
}
