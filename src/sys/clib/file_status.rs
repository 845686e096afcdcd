//! Private definitions of `stat`, `lstat` and `fstat` for the x86-64 musl build.
//!
//! glibc exports these only from 2.33 on. Importing them would stop a child that uses an earlier glibc from
//! starting. On x86-64 the kernel's structure is the same as libc's.

use std::ffi::{c_char, c_int, c_long};

macro_rules! private_system_calls {
    ($($name:ident($file:ty) = $number:ident;)*) => {$(
        std::arch::global_asm!(concat!(".hidden ", stringify!($name)));

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(file: $file, status: *mut libc::stat) -> c_int {
            // SAFETY: the caller's own arguments.
            unsafe { libc::syscall(libc::$number, file as c_long, status) as c_int }
        }
    )*};
}

private_system_calls! {
    stat(*const c_char) = SYS_stat;
    lstat(*const c_char) = SYS_lstat;
    fstat(c_int) = SYS_fstat;
}
