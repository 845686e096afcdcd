//! A shortcut for `dlsym(RTLD_NEXT, ...)`, which start-up would otherwise call some eighty times.
//!
//! The next definition of a name is libc's, unless a module between this library and libc has one. Where there are
//! few such modules, reading their tables takes a fraction of `dlsym`'s time. Every other case is left to `dlsym`.

use super::exports::Exports;
use super::libc_identity;
use std::ffi::{CStr, c_char, c_int};

const MAX_BETWEEN: usize = 4;

/// The public part of the loader's record of a module.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
    dynamic: usize,
    next: *const LinkMap,
    previous: *const LinkMap,
}

pub struct LibcExports {
    libc: Exports,
    between: [Option<Exports>; MAX_BETWEEN],
}

impl LibcExports {
    /// `None` before glibc 2.35, and unless this library comes shortly before libc in the loader's list.
    pub fn find() -> Option<Self> {
        let find_object = (libc_identity::minor_version() >= 35)
            .then(|| libc_identity::next_symbol(c"_dl_find_object", None))
            .filter(|address| !address.is_null())?;
        // SAFETY: this is the function's type, and `found` has room for its result, whose fourth word is the link map.
        // libc and the modules before it were loaded with the program, so their records stay as they are.
        unsafe {
            let find_object: unsafe extern "C" fn(usize, *mut usize) -> c_int =
                std::mem::transmute(find_object);
            let module_at = |address| {
                let mut found = [0; 16];
                (find_object(address, found.as_mut_ptr()) == 0)
                    .then(|| (found[3] as *const LinkMap).as_ref())?
            };
            let (ours, libc) =
                (module_at(Self::find as *const () as usize)?, module_at(libc_identity::in_glibc()?)?);
            let exports = |module: &LinkMap| Exports::new(module.bias, module.dynamic);
            let mut earlier = libc.previous.as_ref()?;
            let mut between = [None; MAX_BETWEEN];
            let mut slots = between.iter_mut();
            while !std::ptr::eq(earlier, ours) {
                *slots.next()? = Some(exports(earlier));
                earlier = earlier.previous.as_ref()?;
            }
            let is_libc = CStr::from_ptr(libc.name).to_bytes().ends_with(b"/libc.so.6");
            is_libc.then(|| Self { libc: exports(libc), between })
        }
    }

    /// The next definition of `name` after ours, if that is a plain function of libc's.
    pub fn next_function(&self, name: &CStr, version: Option<&CStr>) -> Option<usize> {
        let name = name.to_bytes();
        let is_interposed = self.between.iter().flatten().any(|module| module.may_define(name));
        (!is_interposed).then(|| self.libc.function(name, version.map(CStr::to_bytes)))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_the_loader_or_has_no_answer() {
        let Some(exports) = LibcExports::find() else { return assert!(libc_identity::minor_version() < 35) };
        for name in [c"pthread_mutex_lock", c"pthread_once", c"sem_post", c"dlopen", c"setuid", c"mtx_lock"] {
            let expected = libc_identity::next_symbol(name, None) as usize;
            assert_eq!(exports.next_function(name, None), Some(expected), "{name:?}");
        }
        if cfg!(target_arch = "x86_64") {
            for version in [c"GLIBC_2.2.5", c"GLIBC_2.3.2"].map(Some) {
                let expected = libc_identity::next_symbol(c"pthread_cond_wait", version) as usize;
                assert_eq!(exports.next_function(c"pthread_cond_wait", version), Some(expected));
            }
        }
        // A variable, a function that is chosen at run time, and one of a module in between.
        for name in [c"__libc_single_threaded", c"strlen", c"_Unwind_Resume"] {
            assert_eq!(exports.next_function(name, None), None, "{name:?}");
        }
    }
}
