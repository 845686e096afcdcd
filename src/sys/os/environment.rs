//! Changes to the process's environment variables. They are made in place, because `setenv` calls malloc.

use std::ffi::CStr;

/// Removes this library from `LD_PRELOAD`.
pub fn stop_preloading() {
    // SAFETY: the value is a terminated, writable string, and the new one is no longer.
    unsafe {
        let Some(value) = Some(libc::getenv(c"LD_PRELOAD".as_ptr())).filter(|value| !value.is_null()) else {
            return;
        };
        let paths = CStr::from_ptr(value).to_bytes().split(|byte| b" :".contains(byte));
        let others: Vec<_> =
            paths.filter(|path| !path.is_empty() && !path.ends_with(b"libdimmunix.so")).collect();
        let rest = [others.join(&b':'), vec![0]].concat();
        value.cast::<u8>().copy_from(rest.as_ptr(), rest.len());
    }
}

/// Replaces the variable `name` with `entry`, which has the form `NAME=VALUE`. It does nothing if the
/// variable is not set.
pub fn replace_variable(name: &str, entry: &[u8]) {
    unsafe extern "C" {
        static environ: *mut *const libc::c_char;
    }
    let is_it = |old: &[u8]| old.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"="));
    // SAFETY: the array is writable and ends with a null, and the new string stays.
    unsafe {
        let slots = (0..).map(|index| environ.add(index)).take_while(|slot| !slot.read().is_null());
        for slot in slots.filter(|slot| is_it(CStr::from_ptr(slot.read()).to_bytes())) {
            slot.write([entry, b"\0"].concat().leak().as_ptr().cast());
        }
    }
}
