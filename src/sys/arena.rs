//! The library's allocator. The program's malloc may be the very lock that a hook is handling.
//!
//! It takes no lock and makes no system call but to map memory. So a signal handler can re-enter it, a fork
//! cannot leave it half updated, and no thread waits in it for another. Small blocks come in powers of two,
//! and are reused but never unmapped. Large ones are mappings of their own.

use super::os;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

const SMALLEST: usize = 16;
const LARGEST_SMALL: usize = 16 << 10;
/// Most processes need no second chunk.
const FIRST_CHUNK: usize = 64 << 10;
const CHUNK: usize = 256 << 10;
const MAX_ALIGN: usize = 64;
const RESERVE: usize = 128 << 10;

/// A block's address and a number, in a word that one instruction can change.
///
/// | Bits | Meaning |
/// |---|---|
/// | 0 to 43 | the address divided by 16, or 0 for none |
/// | 44 to 63 | the number, which wraps around |
struct Head(AtomicU64);

impl Head {
    const NUMBER_SHIFT: u32 = 44;

    fn pack((address, number): (usize, usize)) -> u64 {
        (address / SMALLEST) as u64 | (number as u64) << Self::NUMBER_SHIFT
    }

    fn unpack(word: u64) -> (usize, usize) {
        ((word & ((1 << Self::NUMBER_SHIFT) - 1)) as usize * SMALLEST, (word >> Self::NUMBER_SHIFT) as usize)
    }

    /// Returns the address that was replaced.
    fn update(&self, change: impl Fn(usize, usize) -> Option<(usize, usize)>) -> Option<usize> {
        let next = |word| {
            let (address, number) = Self::unpack(word);
            change(address, number).map(Self::pack)
        };
        self.0.fetch_update(AcqRel, Acquire, next).ok().map(|word| Self::unpack(word).0)
    }
}

/// A stack of free blocks for each power of two. The number counts changes. A thread that was interrupted
/// after it read the top block's link therefore fails its exchange, even if the same block is on top again.
static FREE: [Head; LARGEST_SMALL.ilog2() as usize + 1] = [const { Head(AtomicU64::new(0)) }; _];
/// The unused end of the newest chunk. The number is its size divided by 16.
static UNUSED: Head = Head(AtomicU64::new(0));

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

fn block_size(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(SMALLEST).next_power_of_two()
}

/// # Safety
/// `block` is or was a small block.
unsafe fn link(block: usize) -> &'static AtomicUsize {
    // SAFETY: small blocks are aligned, and stay mapped.
    unsafe { AtomicUsize::from_ptr(block as *mut usize) }
}

fn reuse(size: usize) -> Option<usize> {
    // SAFETY: the stack holds only small blocks.
    let pop = |top, changes: usize| (top != 0).then(|| (unsafe { link(top) }.load(Relaxed), changes + 1));
    FREE[size.ilog2() as usize].update(pop)
}

fn carve(size: usize) -> Option<usize> {
    let aligned = |start: usize| start.next_multiple_of(size.min(MAX_ALIGN));
    let cut = |start, units: usize| {
        let end = aligned(start) + size;
        Some((end, units.checked_sub((end - start) / SMALLEST)?))
    };
    UNUSED.update(cut).map(aligned).or_else(|| {
        let length = if UNUSED.0.load(Relaxed) == 0 { FIRST_CHUNK } else { CHUNK };
        let chunk = os::map_memory(length)?;
        // Of two threads that map a chunk at once, one wastes the rest of its own.
        UNUSED.update(|_, _| Some((chunk + size, (length - size) / SMALLEST)));
        Some(chunk)
    })
}

pub struct Arena;

// SAFETY: a block is handed out once until it is freed, and is aligned to its size or to MAX_ALIGN.
unsafe impl GlobalAlloc for Arena {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > MAX_ALIGN {
            return std::ptr::null_mut();
        }
        let is_large = layout.size() > LARGEST_SMALL;
        let size = if is_large { layout.size() } else { block_size(layout) };
        let block = if is_large { os::map_memory(size) } else { reuse(size).or_else(|| carve(size)) };
        block.unwrap_or_else(|| from_reserve(size)) as *mut u8
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let block = block as usize;
        if layout.size() <= LARGEST_SMALL {
            FREE[block_size(layout).ilog2() as usize].update(|top, changes| {
                // SAFETY: the block is ours again.
                unsafe { link(block) }.store(top, Relaxed);
                Some((block, changes + 1))
            });
        } else if block.wrapping_sub(RESERVED.0.get() as usize) >= RESERVE {
            // SAFETY: a large block outside the reserve is a mapping of its own.
            unsafe { libc::munmap(block as *mut _, layout.size()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn threads_never_get_the_same_block() {
        let layout = Layout::new::<[usize; 4]>();
        let churn = |mark: usize| {
            for _ in 0..20_000 {
                // SAFETY: each block is written, read and freed by one thread.
                unsafe {
                    let blocks = [(); 3].map(|()| Arena.alloc(layout).cast::<[usize; 4]>());
                    blocks.iter().for_each(|block| block.write_volatile([mark; 4]));
                    assert!(blocks.iter().all(|block| block.read_volatile() == [mark; 4]));
                    blocks.iter().for_each(|block| Arena.dealloc(block.cast(), layout));
                }
            }
        };
        std::thread::scope(|scope| (1..=4).for_each(|mark| _ = scope.spawn(move || churn(mark))));
    }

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
