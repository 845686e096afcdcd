//! Hooks for GLib's allocators, so that a report names the program's call and reused memory counts as new.

use crate::heap;

macro_rules! allocators {
    ($($name:ident($($argument:ident),*) $count:literal;)*) => {$(
        const _: () = {
            extern "C" fn body($($argument: usize,)* pc: usize) -> usize {
                heap::on_behalf_of(pc, || next!($name($($argument),*)))
            }
            export! { $name, $count, body; }
        };
    )*};
}

allocators!(g_malloc(size) 1; g_malloc0(size) 1; g_malloc_n(count, size) 2; g_malloc0_n(count, size) 2;);

/// Before GLib 2.76, slices are used again without going through malloc.
extern "C" fn slice(size: usize, pc: usize) -> usize {
    heap::allocated(next!(g_slice_alloc(size)), size, pc)
}

extern "C" fn zeroed_slice(size: usize, pc: usize) -> usize {
    heap::allocated(next!(g_slice_alloc0(size)), size, pc)
}

extern "C" fn free_slice(size: usize, address: usize, pc: usize) {
    heap::freeing(address, pc);
    next!(g_slice_free1(size, address));
}

export! {
    g_slice_alloc, 1, slice;
    g_slice_alloc0, 1, zeroed_slice;
    g_slice_free1, 2, free_slice;
}

/// Copies a callback and its data to GLib's heap, and returns the address.
pub fn boxed(pair: [usize; 2]) -> usize {
    let address = next!(g_malloc(size_of_val(&pair)));
    // SAFETY: g_malloc does not fail.
    unsafe { (address as *mut [usize; 2]).write(pair) };
    address
}
