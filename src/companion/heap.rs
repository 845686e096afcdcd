//! Hooks for the allocator. They log each allocation and free, so that memory that is used again counts as a
//! new location.

use crate::note::{Note, Tag};
use crate::state;
use crate::system::{self, NextSymbol};

pub fn allocated(address: usize, size: usize, pc: usize) -> usize {
    if let Some(state) = state::current().filter(|_| address != 0) {
        let pc = Some(state.allocator.take()).filter(|&caller| caller != 0).unwrap_or(pc);
        state::log_synchronization(Note::new(Tag::Allocate, pc, address, size as u64));
    }
    address
}

pub fn freeing(address: usize, pc: usize) {
    state::current()
        .filter(|_| address != 0)
        .inspect(|state| state.log(&Note::new(Tag::Free, pc, address, 0)));
}

/// For a function that calls malloc, so that a report can name its caller.
pub fn on_behalf_of(pc: usize, allocate: impl FnOnce() -> usize) -> usize {
    state::current().inspect(|state| state.allocator.set(pc));
    let address = allocate();
    state::current().inspect(|state| state.allocator.set(0));
    address
}

static FREE: NextSymbol = NextSymbol::new("free\0");

extern "C" fn malloc_hook(size: usize, pc: usize) -> usize {
    // Looking it up from inside `dlerror` would free that one's message twice.
    FREE.address();
    allocated(next!(malloc(size)), size, pc)
}

extern "C" fn calloc_hook(count: usize, size: usize, pc: usize) -> usize {
    allocated(next!(calloc(count, size)), count.wrapping_mul(size), pc)
}

extern "C" fn realloc_hook(old: usize, size: usize, pc: usize) -> usize {
    freeing(old, pc);
    allocated(next!(realloc(old, size)), size, pc)
}

extern "C" fn aligned_alloc_hook(alignment: usize, size: usize, pc: usize) -> usize {
    allocated(next!(aligned_alloc(alignment, size)), size, pc)
}

extern "C" fn memalign_hook(alignment: usize, size: usize, pc: usize) -> usize {
    allocated(next!(memalign(alignment, size)), size, pc)
}

extern "C" fn posix_memalign_hook(result: *const usize, alignment: usize, size: usize, pc: usize) -> i32 {
    let status = next!(posix_memalign(result as usize, alignment, size)) as i32;
    if status == 0 {
        // SAFETY: libc has just written it.
        allocated(unsafe { *result }, size, pc);
    }
    status
}

extern "C" fn free_hook(address: usize, pc: usize) {
    freeing(address, pc);
    system::call(FREE.address(), [address]);
}

/// A program with a static libstdc++ has no other `new` than this.
extern "C" fn operator_new_hook(size: usize, pc: usize) -> usize {
    static NEW: NextSymbol = NextSymbol::new("_Znwm\0");
    static IS_MISSING: core::sync::atomic::AtomicBool = core::sync::atomic::AtomicBool::new(false);
    use core::sync::atomic::Ordering::Relaxed;
    if !IS_MISSING.load(Relaxed) && NEW.address() != 0 {
        return on_behalf_of(pc, || system::call(NEW.address(), [size]));
    }
    IS_MISSING.store(true, Relaxed);
    Some(malloc_hook(size.max(1), pc)).filter(|&address| address != 0).unwrap_or_else(|| system::abort())
}

export! {
    malloc, 1, malloc_hook;
    calloc, 2, calloc_hook;
    realloc, 2, realloc_hook;
    aligned_alloc, 2, aligned_alloc_hook;
    memalign, 2, memalign_hook;
    posix_memalign, 3, posix_memalign_hook;
    free, 1, free_hook;
    _Znwm, 1, operator_new_hook;
}
