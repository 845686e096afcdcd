//! Which libc the process really runs on, and how to look up a function in it.
//!
//! Children inherit `LD_PRELOAD`, so the glibc build is also loaded into musl programs, and the musl build into
//! glibc programs. Either loader ends a program whose preloaded library has an import that it cannot find. So
//! the functions that only one of the two has are imported weakly, and are called only where they exist.
//! tests/suite/other_libcs.rs checks the list of imports.

use std::ffi::{CStr, c_char, c_void};

/// The oldest minor version of glibc 2.x whose locks the library knows.
const OLDEST_GLIBC: u32 = 28;
/// The two versions of the condition functions on x86-64.
const GENERATIONS: [&CStr; 2] = [c"GLIBC_2.2.5", c"GLIBC_2.3.2"];

/// Declares each function as a static that is `None` where libc lacks it. Stable Rust has no weak linkage.
#[cfg(not(target_os = "android"))]
macro_rules! weak_imports {
    ($($id:ident: $type:ty = $name:literal;)*) => {$(
        std::arch::global_asm!(
            concat!(".weak ", $name),
            concat!(".pushsection .data.rel.ro.dimmunix_weak_", $name, ",\"aw\""),
            ".balign 8",
            concat!(".globl dimmunix_weak_", $name),
            concat!(".hidden dimmunix_weak_", $name),
            concat!("dimmunix_weak_", $name, ": .quad ", $name),
            ".popsection",
        );
        unsafe extern "C" {
            #[link_name = concat!("dimmunix_weak_", $name)]
            safe static $id: Option<$type>;
        }
    )*};
}

/// An Android system has no other libc, so none of the functions is there.
#[cfg(target_os = "android")]
macro_rules! weak_imports {
    ($($id:ident: $type:ty = $name:literal;)*) => {$(const $id: Option<$type> = None;)*};
}

weak_imports! {
    GET_VERSION: extern "C" fn() -> *const c_char = "gnu_get_libc_version";
    DLVSYM: unsafe extern "C" fn(*mut c_void, *const c_char, *const c_char) -> *mut c_void = "dlvsym";
    THREAD_SANITIZER: extern "C" fn() = "__tsan_get_report_data";
}

// The library installs no fork handlers on a foreign libc, so it never calls these where they are missing.
#[cfg(all(dimmunix_preload, target_env = "gnu"))]
std::arch::global_asm!(".weak __register_atfork");
#[cfg(all(dimmunix_preload, target_env = "musl"))]
std::arch::global_asm!(".weak pthread_atfork");

/// Whether ThreadSanitizer's runtime is loaded. `__tsan_init` would not tell, since our companion library defines it.
#[cfg_attr(target_os = "android", allow(dead_code))]
pub fn has_thread_sanitizer() -> bool {
    THREAD_SANITIZER.is_some()
}

/// The minor version of glibc 2.x whose features the library may use. It is 0 in the builds for other libcs.
pub fn minor_version() -> u32 {
    if cfg!(target_env = "gnu") { glibc_minor_version() } else { 0 }
}

/// The minor version of the running glibc 2.x, or 0 on another libc.
fn glibc_minor_version() -> u32 {
    // SAFETY: the function returns a static string.
    let version = GET_VERSION.map(|get| unsafe { CStr::from_ptr(get()) });
    let digits = version.and_then(|version| version.to_bytes().strip_prefix(b"2.")).unwrap_or_default();
    let digits = digits.iter().take_while(|digit| digit.is_ascii_digit()).take(4);
    digits.fold(0, |minor, digit| minor * 10 + u32::from(digit - b'0'))
}

/// An address in glibc, unless some other module poses as it.
#[cfg(target_env = "gnu")]
pub fn in_glibc() -> Option<usize> {
    GET_VERSION.map(|get| get() as usize)
}

/// Testing the version rules out compatibility layers on musl that pose as an early glibc.
fn is_glibc() -> bool {
    glibc_minor_version() >= OLDEST_GLIBC
}

/// Whether the running libc is not the one that the library was built for. No lock's memory may be read then.
pub fn is_foreign() -> bool {
    is_glibc() != cfg!(target_env = "gnu")
}

/// The next definition of `name` after ours, or null. Only glibc has versions. This takes the loader's lock.
pub fn next_symbol(name: &CStr, version: Option<&CStr>) -> *mut c_void {
    if let Some(address) = next_versioned_symbol(name, version) {
        return address;
    }
    // SAFETY: the name is terminated.
    unsafe {
        let address = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        // Clears the error, which the program would otherwise get from its own next call of `dlerror`.
        if address.is_null() && (cfg!(not(target_env = "gnu")) || is_foreign()) {
            libc::dlerror();
        }
        address
    }
}

/// The next definition of `name` after ours that has `version`, or null. `None` tells the caller to look the
/// name up without a version, because it needs none or because this libc has none.
fn next_versioned_symbol(name: &CStr, version: Option<&CStr>) -> Option<*mut c_void> {
    // The musl build names no versions, but before glibc 2.36 `dlsym` gives the old condition variables.
    let has_two_generations = cfg!(all(target_env = "musl", target_arch = "x86_64"))
        && name.to_bytes().starts_with(b"pthread_cond_");
    let version = version.or(has_two_generations.then_some(c"GLIBC_2.3.2"))?;
    let dlvsym = DLVSYM.filter(|_| is_glibc())?;
    // SAFETY: the strings are terminated.
    let of = |version: &CStr| unsafe { dlvsym(libc::RTLD_NEXT, name.as_ptr(), version.as_ptr()) };
    // SAFETY: as above.
    let next = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
    // `dlvsym` passes over a definition without a version, such as a sanitizer's. The program's call would not.
    let is_unversioned = GENERATIONS.contains(&version) && !GENERATIONS.map(of).contains(&next);
    Some(if is_unversioned { next } else { of(version) })
}
