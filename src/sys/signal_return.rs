//! The code to which a signal handler returns: the `rt_sigreturn` system call, and nothing before it.
//!
//! Only glibc for x86-64 marks that code in its unwind tables, so it is known by its bytes.

pub const X86_64: &[u8] = b"\x48\xc7\xc0\x0f\0\0\0\x0f\x05";
pub const AARCH64: &[u8] = b"\x68\x11\x80\xd2\x01\0\0\xd4";
/// 32-bit ARM also has an older call, for handlers that take no `siginfo_t`.
const ARM: [&[u8]; 2] = [b"\xad\x70\xa0\xe3\0\0\0\xef", b"\x77\x70\xa0\xe3\0\0\0\xef"];

/// Whether `code`, which is for this processor, starts with it.
pub fn starts(code: &[u8]) -> bool {
    let patterns: &[&[u8]] = match () {
        _ if cfg!(target_arch = "x86_64") => &[X86_64],
        _ if cfg!(target_arch = "aarch64") => &[AARCH64],
        _ => &ARM,
    };
    patterns.iter().any(|pattern| code.starts_with(pattern))
}
