//! The library's allocator. A hook cannot call the program's malloc, which may be taking the very lock that
//! the hook is handling.
//!
//! It takes no lock and makes no system call but to map memory. So a signal handler can re-enter it, a fork
//! cannot leave it half updated, and no thread waits in it for another. Small blocks come in powers of two,
//! and are reused but never unmapped. Large ones are mappings of their own.

use super::flags::Flag;
use super::{fault, os};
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
const RESERVE: usize = 64 << 10;
/// The part of the reserve that only the out-of-memory warning may use.
const WARNING_RESERVE: usize = 16 << 10;
/// How much address space must remain for the program after a [`with_rollback`] that has mapped anything.
const LEAST_HEADROOM: usize = 1 << 20;

/// A block's address and a tag, in a word that one instruction can change.
///
/// | Bits | Meaning |
/// |---|---|
/// | 0 to 43 | the address divided by 16, or 0 for none |
/// | 44 to 63 | the tag, which wraps around |
struct TaggedAddress(AtomicU64);

impl TaggedAddress {
    const TAG_SHIFT: u32 = 44;

    fn pack((address, tag): (usize, usize)) -> u64 {
        (address / SMALLEST) as u64 | (tag as u64) << Self::TAG_SHIFT
    }

    fn unpack(word: u64) -> (usize, usize) {
        ((word & ((1 << Self::TAG_SHIFT) - 1)) as usize * SMALLEST, (word >> Self::TAG_SHIFT) as usize)
    }

    /// Applies `change` to the address and the tag atomically. Returns the old address, or `None` if `change`
    /// does.
    fn update(&self, change: impl Fn(usize, usize) -> Option<(usize, usize)>) -> Option<usize> {
        let next = |word| {
            let (address, tag) = Self::unpack(word);
            change(address, tag).map(Self::pack)
        };
        self.0.fetch_update(AcqRel, Acquire, next).ok().map(|word| Self::unpack(word).0)
    }
}

/// A stack of free blocks for each power of two. The tag counts changes. A thread that was interrupted
/// after it read the top block's link therefore fails its exchange, even if the same block is on top again.
static FREE: [TaggedAddress; LARGEST_SMALL.ilog2() as usize + 1] =
    [const { TaggedAddress(AtomicU64::new(0)) }; _];
/// The unused end of the newest chunk. The tag is its size divided by 16.
static UNUSED: TaggedAddress = TaggedAddress(AtomicU64::new(0));

/// Rust aborts when an allocation fails. So when the system refuses memory, the work in progress finishes from
/// this reserve or is abandoned, and the runtime then switches itself off.
#[repr(align(64))]
struct Reserve(UnsafeCell<[u8; RESERVE]>);
// SAFETY: `RESERVE_USED` hands out each byte once.
unsafe impl Sync for Reserve {}
static RESERVED: Reserve = Reserve(UnsafeCell::new([0; RESERVE]));
static RESERVE_USED: AtomicUsize = AtomicUsize::new(0);
static EXHAUSTED: AtomicBool = AtomicBool::new(false);

/// Whether the system has ever refused memory. It never becomes false again.
pub fn is_exhausted() -> bool {
    EXHAUSTED.load(Relaxed)
}

/// Abandons the work in progress for lack of memory.
pub fn give_up() -> ! {
    EXHAUSTED.store(true, Relaxed);
    fault::raise()
}

#[cold]
fn from_reserve(size: usize) -> usize {
    EXHAUSTED.store(true, Relaxed);
    let size = size.next_multiple_of(MAX_ALIGN);
    let limit = if Flag::ReportingFault.is_set() { RESERVE } else { RESERVE - WARNING_RESERVE };
    let taken =
        RESERVE_USED.fetch_update(Relaxed, Relaxed, |used| used.checked_add(size).filter(|&n| n <= limit));
    taken.map_or_else(|_| give_up(), |offset| RESERVED.0.get() as usize + offset)
}

/// The address and length of each mapping that a [`with_rollback`] has made and still has.
static TRIAL_MAPPINGS: [[AtomicUsize; 2]; 256] = [const { [const { AtomicUsize::new(0) }; 2] }; _];
static IS_TRIAL: AtomicBool = AtomicBool::new(false);
/// How many entries have ever been used. Reading the others would cost page faults.
static TRIAL_ENTRIES: AtomicUsize = AtomicUsize::new(0);

fn trial_entries() -> impl Iterator<Item = &'static [AtomicUsize; 2]> {
    TRIAL_MAPPINGS.iter().take(TRIAL_ENTRIES.load(Relaxed))
}

fn trial_mapping(address: usize) -> Option<&'static [AtomicUsize; 2]> {
    IS_TRIAL.load(Relaxed).then(|| trial_entries().find(|[start, _]| start.load(Relaxed) == address))?
}

fn map(length: usize) -> Option<usize> {
    os::map_memory(length).inspect(|&address| note_mapping(address, length))
}

fn note_mapping(address: usize, length: usize) {
    let new_entry =
        || IS_TRIAL.load(Relaxed).then(|| TRIAL_MAPPINGS.get(TRIAL_ENTRIES.fetch_add(1, Relaxed)))?;
    if let Some([start, size]) = trial_mapping(0).or_else(new_entry) {
        start.store(address, Relaxed);
        size.store(length, Relaxed);
    }
}

/// Runs `body`, which may need much memory. If it runs out, or leaves the program less than it took, all that it
/// has mapped is given back, and the allocator counts as exhausted.
///
/// # Safety
/// No other thread allocates meanwhile. If the allocator is exhausted afterwards, nothing that `body` has
/// allocated is used again.
pub unsafe fn with_rollback(body: impl FnOnce()) {
    IS_TRIAL.store(true, Relaxed);
    let is_complete = fault::catch(body).is_some();
    IS_TRIAL.store(false, Relaxed);
    let mappings = || {
        trial_entries()
            .map(|[start, length]| (start.load(Relaxed), length.load(Relaxed)))
            .filter(|&(start, _)| start != 0)
    };
    let taken: usize = mappings().map(|(_, length)| length).sum();
    if taken != 0 && !os::could_map(taken.max(LEAST_HEADROOM)) {
        EXHAUSTED.store(true, Relaxed);
    }
    if is_exhausted() {
        FREE.iter().chain([&UNUSED]).for_each(|head| head.0.store(0, Relaxed));
        // SAFETY: the caller's promise.
        mappings().for_each(|(start, length)| unsafe { os::unmap(start, length) });
    }
    if is_exhausted() || !is_complete {
        fault::raise();
    }
}

fn block_size(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(SMALLEST).next_power_of_two()
}

/// The first word of a free block, which holds the address of the next.
///
/// # Safety
/// `block` is or was a small block.
unsafe fn next_free(block: usize) -> &'static AtomicUsize {
    // SAFETY: small blocks are aligned, and stay mapped.
    unsafe { AtomicUsize::from_ptr(block as *mut usize) }
}

fn pop_free_block(size: usize) -> Option<usize> {
    // SAFETY: the stack holds only small blocks.
    let pop =
        |top, changes: usize| (top != 0).then(|| (unsafe { next_free(top) }.load(Relaxed), changes + 1));
    FREE[size.ilog2() as usize].update(pop)
}

fn cut_from_chunk(size: usize) -> Option<usize> {
    let aligned = |start: usize| start.next_multiple_of(size.min(MAX_ALIGN));
    let cut = |start, units: usize| {
        let end = aligned(start) + size;
        Some((end, units.checked_sub((end - start) / SMALLEST)?))
    };
    UNUSED.update(cut).map(aligned).or_else(|| {
        let length = if UNUSED.0.load(Relaxed) == 0 { FIRST_CHUNK } else { CHUNK };
        let chunk = map(length)?;
        // Of two threads that map a chunk at once, one wastes the rest of its own.
        UNUSED.update(|_, _| Some((chunk + size, (length - size) / SMALLEST)));
        Some(chunk)
    })
}

/// Memory that is never freed, so that its size need not be a power of two.
pub fn allocate_permanent(layout: Layout) -> *mut u8 {
    assert!(layout.align() <= MAX_ALIGN);
    let size = layout.size().next_multiple_of(MAX_ALIGN);
    let block = if size > LARGEST_SMALL { map(size) } else { cut_from_chunk(size) };
    block.unwrap_or_else(|| from_reserve(size)) as *mut u8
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
        let block = if is_large { map(size) } else { pop_free_block(size).or_else(|| cut_from_chunk(size)) };
        block.unwrap_or_else(|| from_reserve(size)) as *mut u8
    }

    /// A large block is resident at once, as it would be after filling it.
    #[inline(never)]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let size = layout.size();
        if size > LARGEST_SMALL && layout.align() <= MAX_ALIGN {
            // The reserve is zeroed too, since none of it is handed out twice.
            let block = os::map_resident_memory(size).inspect(|&address| note_mapping(address, size));
            return block.unwrap_or_else(|| from_reserve(size)) as *mut u8;
        }
        // SAFETY: the caller's promise for the layout. A block has at least its size.
        unsafe {
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, size);
            }
            block
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let block = block as usize;
        if layout.size() <= LARGEST_SMALL {
            FREE[block_size(layout).ilog2() as usize].update(|top, changes| {
                // SAFETY: the block is ours again.
                unsafe { next_free(block) }.store(top, Relaxed);
                Some((block, changes + 1))
            });
        } else if block.wrapping_sub(RESERVED.0.get() as usize) >= RESERVE {
            trial_mapping(block).inspect(|[start, _]| start.store(0, Relaxed));
            // SAFETY: a large block outside the reserve is a mapping of its own.
            unsafe { os::unmap(block, layout.size()) };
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

    #[test]
    fn a_zeroed_block_is_zeroed_after_any_earlier_use() {
        for size in [1, 100, LARGEST_SMALL, LARGEST_SMALL + 1].repeat(2) {
            let layout = Layout::array::<u8>(size).unwrap();
            // SAFETY: only the block is used, and it is freed once.
            unsafe {
                let block = Arena.alloc_zeroed(layout);
                assert!(std::slice::from_raw_parts(block, size).iter().all(|&byte| byte == 0));
                block.write_bytes(0xff, size);
                Arena.dealloc(block, layout);
            }
        }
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
