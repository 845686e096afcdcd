//! The way to libdimmunix.so, which also gives the agent its memory and takes its panics.

use crate::interface::Library;
use crate::once::Once;
use core::alloc::{GlobalAlloc, Layout};

static LIBRARY: Once<&'static dyn Library> = Once::new();

/// It comes before all else.
pub fn set(library: &'static &'static dyn Library) {
    LIBRARY.set_static(library);
}

#[inline(always)]
pub fn library() -> &'static dyn Library {
    // SAFETY: no code of the agent runs before `set`.
    unsafe { *LIBRARY.get().unwrap_unchecked() }
}

/// `None` if `body` has panicked, which turns the library off.
pub fn contained<T>(body: impl FnOnce() -> T) -> Option<T> {
    let (mut body, mut result) = (Some(body), None);
    library().contained(&mut || result = body.take().map(|body| body()));
    result
}

struct Shared;

// SAFETY: it only forwards.
unsafe impl GlobalAlloc for Shared {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { library().allocator().alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { library().allocator().dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Shared = Shared;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    library().fault()
}

// Compiled code calls `memcpy` and its kin.
#[link(name = "c")]
unsafe extern "C" {}

// A prebuilt `alloc` names these two, although nothing here unwinds. They stay private to this module.
core::arch::global_asm!(
    ".globl rust_eh_personality, _Unwind_Resume",
    ".hidden rust_eh_personality, _Unwind_Resume",
    "rust_eh_personality:",
    "_Unwind_Resume:",
    ".long 0",
);
