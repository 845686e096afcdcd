//! The library's allocator. The program's malloc may be the very lock that a hook is handling.
//!
//! Small blocks come in powers of two and are reused but never unmapped. Large ones are mappings of
//! their own. Signals are held off while the pool is locked, so a handler neither re-enters it nor
//! stops its holder. That costs two system calls outside a shelter: hot paths must not allocate.

use super::futex::lock_briefly;
use super::os::map_memory;
use super::shelter::undisturbed;
use spin::mutex::SpinMutex;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

const LARGEST_SMALL: usize = 16 << 10;
const CHUNK: usize = 256 << 10;
const MAX_ALIGN: usize = 64;
const RESERVE: usize = 256 << 10;

struct Pool {
    /// The head of the free list for each power of two.
    free: [usize; LARGEST_SMALL.ilog2() as usize + 1],
    next: usize,
    end: usize,
}

const EMPTY: Pool = Pool { free: [0; _], next: 0, end: 0 };
static POOL: SpinMutex<Pool> = SpinMutex::new(EMPTY);

/// Rust aborts when an allocation fails. So when the system refuses memory, the work in progress
/// finishes from this reserve, and the runtime then switches itself off.
#[repr(align(64))]
struct Reserve(UnsafeCell<[u8; RESERVE]>);
// SAFETY: `RESERVE_USED` hands out each byte once.
unsafe impl Sync for Reserve {}
static RESERVED: Reserve = Reserve(UnsafeCell::new([0; RESERVE]));
static RESERVE_USED: AtomicUsize = AtomicUsize::new(0);
static EXHAUSTED: AtomicBool = AtomicBool::new(false);

pub fn is_exhausted() -> bool {
    EXHAUSTED.load(Relaxed)
}

fn from_reserve(size: usize) -> usize {
    EXHAUSTED.store(true, Relaxed);
    let size = size.next_multiple_of(MAX_ALIGN);
    let taken =
        RESERVE_USED.fetch_update(Relaxed, Relaxed, |used| used.checked_add(size).filter(|&n| n <= RESERVE));
    taken.map_or(0, |offset| RESERVED.0.get() as usize + offset)
}

/// # Safety
/// Only in a new child process, where the thread that held the pool's lock no longer exists.
pub unsafe fn after_fork() {
    if POOL.is_locked() {
        // SAFETY: the caller's promise. The pool may be half updated, so it starts afresh.
        unsafe { POOL.force_unlock() };
        *lock_briefly(&POOL) = EMPTY;
    }
}

fn block_size(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(16).next_power_of_two()
}

impl Pool {
    fn take(&mut self, size: usize) -> usize {
        let head = &mut self.free[size.ilog2() as usize];
        if *head != 0 {
            // SAFETY: a free block starts with the address of the next one.
            return std::mem::replace(head, unsafe { *(*head as *const usize) });
        }
        let mut block = self.next.next_multiple_of(size.min(MAX_ALIGN));
        if block + size > self.end {
            let Some(chunk) = map_memory(CHUNK) else { return from_reserve(size) };
            (block, self.end) = (chunk, chunk + CHUNK);
        }
        self.next = block + size;
        block
    }
}

pub struct Arena;

// SAFETY: a block is handed out once until it is freed, and is aligned to its size or to MAX_ALIGN.
unsafe impl GlobalAlloc for Arena {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > MAX_ALIGN {
            return std::ptr::null_mut();
        }
        if layout.size() > LARGEST_SMALL {
            return map_memory(layout.size()).unwrap_or_else(|| from_reserve(layout.size())) as *mut u8;
        }
        undisturbed(|| lock_briefly(&POOL).take(block_size(layout))) as *mut u8
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() <= LARGEST_SMALL {
            undisturbed(|| {
                let head = &mut lock_briefly(&POOL).free[block_size(layout).ilog2() as usize];
                // SAFETY: the block is ours again, and at least two words long.
                unsafe { *block.cast::<usize>() = std::mem::replace(head, block as usize) };
            });
        } else if (block as usize).wrapping_sub(RESERVED.0.get() as usize) >= RESERVE {
            // SAFETY: a large block outside the reserve is a mapping of its own.
            unsafe { libc::munmap(block.cast(), layout.size()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]
        #[test]
        fn blocks_are_aligned_and_never_overlap(requests in prop::collection::vec((1usize..40_000, 0u32..7), 1..60)) {
            let blocks: Vec<_> = requests.iter().enumerate().map(|(fill, &(size, align))| {
                let layout = Layout::from_size_align(size >> (fill % 8) | 1, 1 << align).unwrap();
                // SAFETY: the size is not zero, and only the block is written.
                unsafe {
                    let block = Arena.alloc(layout);
                    block.write_bytes(fill as u8, layout.size());
                    (block, layout)
                }
            }).collect();
            for (fill, (block, layout)) in blocks.into_iter().enumerate() {
                prop_assert_eq!(block as usize % layout.align(), 0);
                // SAFETY: the block was filled above and is freed once.
                unsafe {
                    prop_assert!(std::slice::from_raw_parts(block, layout.size()).iter().all(|&b| b == fill as u8));
                    Arena.dealloc(block, layout);
                }
            }
        }
    }
}
