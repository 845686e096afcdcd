//! glibc 2.28 and later, on 64-bit processors.

#[cfg(dimmunix_preload)]
mod find_object;
mod inline_locks;
mod key_values;
mod locks;

pub use inline_locks::InlineLocks;
pub use key_values::union_of_key_values;
pub use locks::{Mutex, RwLock, spin_lock_state};

use super::types::{Mapping, Traits};
use crate::sys::real;
use std::ffi::{CStr, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;

/// For each `Mode`, where its lock has four unused bytes.
pub const SPARE_WORDS: [Option<usize>; 4] = [Some(24), Some(40), Some(40), None];
/// Where a mutex that is not robust has eight more.
pub const SPARE_LONG_WORD: Option<usize> = Some(32);
pub const TRAITS: Traits = Traits { names_owners: true, locks_through_hooks: false, spin_locks_sleep: false };

/// Gives the exported function `$ours` the name and version `$versioned`.
#[cfg(all(dimmunix_preload, target_arch = "x86_64"))]
macro_rules! symbol_version {
    ($ours:ident, $versioned:literal) => {
        std::arch::global_asm!(concat!(".symver ", stringify!($ours), ", ", $versioned));
    };
}

/// Asks the loader for the module at `address`, without a lock. The outer `None` means that this
/// libc cannot say.
pub fn find_mapping(address: usize) -> Option<Option<Mapping>> {
    #[repr(C)]
    struct LinkMap {
        _bias: usize,
        name: *const c_char,
    }
    let find = real::FIND_OBJECT.optional()?;
    // `struct dl_find_object`: flags, start, end, link map, and room for more.
    let mut found = [0usize; 16];
    // SAFETY: the result buffer is large enough, and the link map lives as long as the module.
    Some(unsafe {
        (find(address, found.as_mut_ptr()) == 0).then(|| {
            let name = CStr::from_ptr((*(found[3] as *const LinkMap)).name);
            Mapping { start: found[1], path: OsStr::from_bytes(name.to_bytes()).into() }
        })
    })
}

/// Whether a file name is that of libc or the loader, whose frames start every thread.
pub fn is_system_library(file_name: &[u8]) -> bool {
    ["libc.so", "libc-2.", "libpthread", "ld-linux"].iter().any(|name| file_name.starts_with(name.as_bytes()))
}
