//! Anonymous memory mappings. Making one leaves `errno` as it was.

use crate::sys::errno;

/// The address of new zeroed memory.
pub fn map_memory(size: usize) -> Option<usize> {
    map_anonymous(size, libc::MAP_PRIVATE)
}

/// The same, with all its pages at once. That is faster than a fault for each.
pub fn map_resident_memory(size: usize) -> Option<usize> {
    map_anonymous(size, libc::MAP_PRIVATE | libc::MAP_POPULATE)
}

/// New zeroed memory that this process shares with all that it forks.
pub fn map_shared_memory(size: usize) -> Option<usize> {
    map_anonymous(size, libc::MAP_SHARED)
}

/// # Safety
/// Nothing uses the memory again.
pub unsafe fn unmap(address: usize, size: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::munmap(address as *mut _, size) };
}

pub fn could_map(size: usize) -> bool {
    // SAFETY: the memory is new.
    map_memory(size).map(|address| unsafe { unmap(address, size) }).is_some()
}

fn map_anonymous(size: usize, flags: i32) -> Option<usize> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, flags | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping at an address of the kernel's choice.
    let address = errno::preserve(|| unsafe { libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0) });
    (address != libc::MAP_FAILED).then_some(address as usize)
}
