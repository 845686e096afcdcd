//! A private `_dl_find_object` for the unwinder that is linked into the library.
//!
//! A libgcc that was built on glibc 2.35 or later imports that function, which musl and earlier glibcs lack.
//! The linker binds it to this definition instead, so the library loads on all of them.

use crate::sys::real;
use std::ffi::{c_int, c_void};

/// The start of `struct dl_find_object`, as x86-64 and AArch64 have it.
#[repr(C)]
struct DlFindObject {
    flags: u64,
    start: usize,
    end: usize,
    link_map: usize,
    eh_frame_header: usize,
}

struct ObjectQuery {
    address: usize,
    found: Option<DlFindObject>,
}

std::arch::global_asm!(".hidden _dl_find_object");

/// Describes the module that contains `address`, and returns 0, or returns -1 if there is none.
///
/// Without glibc's own function this takes the loader's lock, as the libgcc of such a system does. It then
/// gives only the bounds of the segment, and no link map. The unwinder uses neither.
#[unsafe(no_mangle)]
unsafe extern "C" fn _dl_find_object(address: usize, result: *mut DlFindObject) -> c_int {
    if let Some(find) = real::FIND_OBJECT.optional() {
        // SAFETY: the caller's own arguments.
        return unsafe { find(address, result.cast()) };
    }
    let mut search = ObjectQuery { address, found: None };
    // SAFETY: `search` outlives the call, and the caller passes a writable result.
    unsafe {
        libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast());
        search.found.map(|found| result.write(found)).map_or(-1, |()| 0)
    }
}

/// Returns 1, which ends the iteration, for the module that is searched for.
unsafe extern "C" fn visit(module: *mut libc::dl_phdr_info, _size: usize, search: *mut c_void) -> c_int {
    // SAFETY: these are the loader's description of a module, and the search that `_dl_find_object` passes.
    let (module, search) = unsafe { (&*module, &mut *search.cast::<ObjectQuery>()) };
    // SAFETY: the loader keeps that many program headers mapped.
    let segments = unsafe { std::slice::from_raw_parts(module.dlpi_phdr, module.dlpi_phnum.into()) };
    let spans = |kind| {
        segments.iter().filter(move |segment| segment.p_type == kind).map(|segment| {
            let start = module.dlpi_addr.wrapping_add(segment.p_vaddr) as usize;
            start..start.wrapping_add(segment.p_memsz as usize)
        })
    };
    search.found =
        spans(libc::PT_LOAD).find(|span| span.contains(&search.address)).map(|span| DlFindObject {
            flags: 0,
            start: span.start,
            end: span.end,
            link_map: 0,
            eh_frame_header: spans(libc::PT_GNU_EH_FRAME).next().map_or(0, |span| span.start),
        });
    search.found.is_some().into()
}
