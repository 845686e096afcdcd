//! AArch64. x86_64.rs describes the items.
//!
//! The compiler adds no landing pad to a naked function, so each one starts with `bti c`, which lets it be called
//! through a pointer in a library that is marked for BTI. Processors without BTI ignore the instruction.

use super::types::{EscapePoint, Registers};
use std::arch::{asm, naked_asm};
use std::ffi::c_void;

pub const DWARF_VENDOR: gimli::Vendor = gimli::Vendor::AArch64;
pub const DWARF_SP: gimli::Register = gimli::AArch64::SP;
pub const DWARF_FP: gimli::Register = gimli::AArch64::X29;
pub const DWARF_RA: gimli::Register = gimli::AArch64::X30;
pub const FRAME_POINTER: u8 = 29;
pub const PRESERVED: [u8; 10] = [19, 20, 21, 22, 23, 24, 25, 26, 27, 28];
pub const ENTRY_FRAME_SIZE: i64 = 0;

#[cfg(dimmunix_preload)]
macro_rules! export_with_site {
    ($name:ident, $count:literal, $body:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "bti c",
                concat!("mov x", $count, ", x30"),
                "b {body}",
                ".cfi_endproc",
                body = sym $body,
            )
        }
    };
}

#[cfg(not(target_os = "android"))]
#[inline(always)]
fn tls_block() -> *mut usize {
    let block;
    // SAFETY: only computes the address of the thread-local block of `sys::tls`.
    unsafe {
        asm!(
            "adrp {0}, :gottprel:dimmunix_tls",
            "ldr {0}, [{0}, :gottprel_lo12:dimmunix_tls]",
            "mrs {1}, tpidr_el0",
            "add {0}, {0}, {1}",
            out(reg) block,
            out(reg) _,
            options(nostack, preserves_flags, nomem, pure),
        );
    }
    block
}

#[cfg(not(target_os = "android"))]
#[inline(always)]
pub fn tls_get<const WORD: usize>() -> usize {
    // SAFETY: the word lies in this thread's block.
    unsafe { tls_block().add(WORD).read_volatile() }
}

#[cfg(not(target_os = "android"))]
#[inline(always)]
pub fn tls_set<const WORD: usize>(value: usize) {
    // SAFETY: as above.
    unsafe { tls_block().add(WORD).write_volatile(value) }
}

// libgcc asks for the processor's features through `__getauxval`, which musl does not export. This private
// definition keeps that import out of the library.
#[cfg(all(dimmunix_preload, target_env = "gnu"))]
std::arch::global_asm!(
    ".pushsection .text.__getauxval,\"ax\",@progbits",
    ".balign 4",
    ".globl __getauxval",
    ".hidden __getauxval",
    ".type __getauxval,@function",
    "__getauxval:",
    "bti c",
    "b getauxval",
    ".size __getauxval, . - __getauxval",
    ".popsection",
);

/// Removes a pointer authentication code. Processors without those ignore the instruction.
#[inline(always)]
pub fn code_address(mut saved: usize) -> usize {
    // SAFETY: this is `xpaclri`, which changes only x30.
    unsafe { asm!("hint #7", inout("x30") saved, options(nostack, preserves_flags, nomem, pure)) };
    saved
}

/// # Safety
/// `point` is writable.
#[inline(always)]
pub unsafe fn call_with_escape(
    argument: *mut c_void,
    body: extern "C" fn(*mut c_void),
    point: *mut EscapePoint,
) {
    // SAFETY: every register is either saved in `point` or declared as changed.
    unsafe {
        asm!(
            "adr x3, 2f",
            "mov x4, sp",
            "stp x3, x4, [x2]",
            "stp x19, x29, [x2, #16]",
            "blr x1",
            "2:",
            in("x0") argument, in("x1") body, in("x2") point,
            out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _,
            out("x25") _, out("x26") _, out("x27") _, out("x28") _,
            clobber_abi("C"),
        );
    }
}

/// # Safety
/// The call that filled `point` has not returned.
pub unsafe fn escape(point: *const EscapePoint) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        asm!("ldp x30, x4, [x2]", "ldp x19, x29, [x2, #16]", "mov sp, x4", "ret", in("x2") point, options(noreturn))
    }
}

/// The compiler would call a function that asks this each time, and the fast path would then need a stack frame.
#[cfg(target_env = "gnu")]
pub fn has_quick_compare_and_swap() -> bool {
    // SAFETY: only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_HWCAP) & libc::HWCAP_ATOMICS != 0 }
}

/// # Safety
/// The processor has the atomic instructions of ARMv8.1.
#[cfg(target_env = "gnu")]
#[inline(always)]
pub unsafe fn quick_compare_and_swap<const ACQUIRES: bool>(
    word: &std::sync::atomic::AtomicI32,
    old: i32,
    new: i32,
) -> bool {
    let mut found = old;
    macro_rules! compare_and_swap {
        ($instruction:literal) => {
            asm!(
                ".arch_extension lse",
                concat!($instruction, " {0:w}, {1:w}, [{2}]"),
                inout(reg) found, in(reg) new, in(reg) word.as_ptr(),
                options(nostack, preserves_flags),
            )
        };
    }
    // SAFETY: the caller's promise, and the access is atomic.
    unsafe { if ACQUIRES { compare_and_swap!("casa") } else { compare_and_swap!("casl") } };
    found == old
}

#[inline(always)]
pub fn prefetch(target: usize) {
    // SAFETY: only a hint.
    unsafe { asm!("prfm pstl1keep, [{0}]", in(reg) target, options(nostack, preserves_flags, readonly)) };
}

#[inline(always)]
pub fn stack_pointer() -> usize {
    let sp;
    // SAFETY: only copies a register.
    unsafe { asm!("mov {}, sp", out(reg) sp, options(nomem, nostack, preserves_flags)) };
    sp
}

#[inline(always)]
pub fn registers() -> Registers {
    let (ip, sp, fp);
    // SAFETY: only copies registers. Claiming x30 makes the function save its return address first.
    unsafe {
        asm!(
            "adr {0}, 2f",
            "2: mov {1}, sp",
            "mov {2}, x29",
            out(reg) ip, out(reg) sp, out(reg) fp, out("x30") _,
            options(nomem, preserves_flags),
        );
    }
    Registers { ip, sp, fp }
}

#[inline(always)]
pub fn registers_and_preserved() -> (Registers, [usize; PRESERVED.len()]) {
    let (ip, sp, fp);
    let mut preserved = [0; PRESERVED.len()];
    // SAFETY: as above, and the array has room for them.
    unsafe {
        asm!(
            "stp x19, x20, [x0]",
            "stp x21, x22, [x0, #16]",
            "stp x23, x24, [x0, #32]",
            "stp x25, x26, [x0, #48]",
            "stp x27, x28, [x0, #64]",
            "adr x1, 2f",
            "2: mov x2, sp",
            "mov x3, x29",
            in("x0") preserved.as_mut_ptr(), out("x1") ip, out("x2") sp, out("x3") fp, out("x30") _,
            options(preserves_flags),
        );
    }
    (Registers { ip, sp, fp }, preserved)
}

/// # Safety
/// `top` is the 16-byte aligned end of an unused stack that is large enough for `body`.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(argument: *mut c_void, body: extern "C" fn(*mut c_void), top: usize) {
    naked_asm!(
        ".cfi_startproc",
        "bti c",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, sp",
        ".cfi_def_cfa x29, 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}

#[cfg(any(dimmunix_preload, test))]
#[cfg_attr(test, allow(unused_macros))]
macro_rules! thread_trampoline {
    ($name:ident, $prepare:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "bti c",
                "stp x29, x30, [sp, #-16]!",
                ".cfi_def_cfa_offset 16",
                ".cfi_offset x30, -8",
                "bl {prepare}",
                "ldp x29, x30, [sp], #16",
                ".cfi_def_cfa_offset 0",
                ".cfi_restore x30",
                // Code with branch protection may be jumped to only through x16 or x17.
                "mov x16, x0",
                "mov x0, x1",
                "br x16",
                ".cfi_endproc",
                prepare = sym $prepare,
            )
        }
    };
}

#[cfg(dimmunix_preload)]
macro_rules! indexed_stubs {
    ($name:ident, $count:expr, $body:path) => {
        indexed_stubs!(@ $name, $count, $body, "mov x4, x30\n b {body}", "");
    };
    (@ $name:ident, $count:expr, $body:path, $each:literal, $shared:literal) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                ".set .Lindex, 0",
                ".rept {count}",
                "bti c",
                "mov w5, #.Lindex",
                $each,
                ".set .Lindex, .Lindex + 1",
                ".endr",
                $shared,
                ".cfi_endproc",
                count = const $count,
                body = sym $body,
            )
        }
    };
}

#[cfg(dimmunix_preload)]
macro_rules! transparent_stubs {
    ($name:ident, $count:expr, $before:path) => {
        indexed_stubs!(@ $name, $count, $before, "b 2f\n nop",
            "2: stp x0, x1, [sp, #-32]!\n .cfi_def_cfa_offset 32\n stp x2, x30, [sp, #16]\n .cfi_offset x30, -8
            mov w0, w5\n bl {body}\n mov x16, x0
            ldp x2, x30, [sp, #16]\n ldp x0, x1, [sp], #32\n .cfi_def_cfa_offset 0\n .cfi_restore x30
            br x16");
    };
}
