//! 32-bit ARM, for Android. x86_64.rs describes the items.

use super::types::{EscapePoint, Registers};
use std::arch::{asm, naked_asm};
use std::ffi::c_void;

#[cfg(dimmunix_preload)]
macro_rules! export_with_site {
    // A fifth argument goes on the stack.
    ($name:ident, 4, $body:path) => {
        export_with_site!(@ $name, $body, ".save {{r12, lr}}\n bic r12, lr, #1\n push {{r12, lr}}\n bl {body}\n pop {{r12, pc}}");
    };
    ($name:ident, $count:literal, $body:path) => {
        export_with_site!(@ $name, $body, concat!("bic r", $count, ", lr, #1\n b {body}"));
    };
    (@ $name:ident, $body:path, $code:expr) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(".fnstart", $code, ".fnend", body = sym $body)
        }
    };
}

/// Removes the bit that marks Thumb code.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    saved & !1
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
            // The call leaves the address to come back to in lr, with its Thumb bit.
            "bl 3f",
            "b 2f",
            "3: mov r12, sp",
            "stm r2, {{r4-r12, lr}}",
            "blx r1",
            "2:",
            in("r0") argument, in("r1") body, in("r2") point,
            out("d8") _, out("d9") _, out("d10") _, out("d11") _, out("d12") _, out("d13") _, out("d14") _, out("d15") _,
            clobber_abi("C"),
        );
    }
}

/// # Safety
/// The call that filled `point` has not returned.
pub unsafe fn escape(point: *const EscapePoint) -> ! {
    // SAFETY: the caller's promise.
    unsafe { asm!("ldm r2, {{r4-r12, lr}}", "mov sp, r12", "bx lr", in("r2") point, options(noreturn)) }
}

#[inline(always)]
pub fn prefetch(target: usize) {
    // SAFETY: only a hint.
    unsafe { asm!("pld [{0}]", in(reg) target, options(nostack, preserves_flags, readonly)) };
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
    let (ip, sp, fp, r11);
    // SAFETY: only copies registers. Claiming lr puts this after the prologue, where the tables hold.
    unsafe {
        asm!(
            "mov r0, pc",
            "mov r1, sp",
            "mov r2, r7",
            "mov r3, r11",
            out("r0") ip, out("r1") sp, out("r2") fp, out("r3") r11, out("lr") _,
            options(nomem, preserves_flags),
        );
    }
    Registers { ip, sp, fp, r11 }
}

pub const FRAME_POINTER: u8 = 7;
/// The other registers are not followed through frames here.
pub const PRESERVED: [u8; 0] = [];

#[inline(always)]
pub fn registers_and_preserved() -> (Registers, [usize; 0]) {
    (registers(), [])
}

/// # Safety
/// `top` is the 16-byte aligned end of an unused stack that is large enough for `body`.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(argument: *mut c_void, body: extern "C" fn(*mut c_void), top: usize) {
    naked_asm!("push {{r4, lr}}", "mov r4, sp", "mov sp, r2", "blx r1", "mov sp, r4", "pop {{r4, pc}}")
}

/// Here a pair of words is returned through a pointer.
#[cfg(any(dimmunix_preload, test))]
#[cfg_attr(test, allow(unused_macros))]
macro_rules! thread_trampoline {
    ($name:ident, $prepare:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                "push {{r0, r1, r2, lr}}",
                "mov r1, r0",
                "mov r0, sp",
                "bl {prepare}",
                "pop {{r1, r2, r3, lr}}",
                "mov r0, r2",
                "bx r1",
                prepare = sym $prepare,
            )
        }
    };
}
