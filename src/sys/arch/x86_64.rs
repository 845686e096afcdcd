//! x86-64.
//!
//! build.rs marks the glibc build as fit for shadow stacks. So every call here returns to where it came from,
//! except that [`escape`] takes the returns that it skips off the shadow stack.

use super::types::{EscapePoint, Registers};
use std::arch::{asm, naked_asm};
use std::ffi::c_void;

pub const DWARF_VENDOR: gimli::Vendor = gimli::Vendor::Default;
pub const DWARF_SP: gimli::Register = gimli::X86_64::RSP;
pub const DWARF_FP: gimli::Register = gimli::X86_64::RBP;
pub const DWARF_RA: gimli::Register = gimli::X86_64::RA;
/// The DWARF numbers of the frame pointer, and of the other registers that calls preserve.
pub const FRAME_POINTER: u8 = 6;
pub const PRESERVED: [u8; 5] = [3, 12, 13, 14, 15];
/// The distance from the stack pointer to the frame's base at a function's first instruction.
pub const ENTRY_FRAME_SIZE: i64 = 8;

/// Exports `$name`, which jumps to `$body` with the caller's return address as one more argument.
/// The number is how many arguments the caller passes.
#[cfg(dimmunix_preload)]
macro_rules! export_with_site {
    ($name:ident, $count:tt, $body:path) => {
        with_site!(
            #[unsafe(no_mangle)]
            $name,
            $count,
            $body
        );
    };
}

/// The same without the export.
#[cfg(dimmunix_preload)]
macro_rules! with_site {
    ($(#[$more:meta])* $name:ident, 1, $body:path) => { with_site!(@ $(#[$more])* $name, "rsi", $body); };
    ($(#[$more:meta])* $name:ident, 2, $body:path) => { with_site!(@ $(#[$more])* $name, "rdx", $body); };
    ($(#[$more:meta])* $name:ident, 3, $body:path) => { with_site!(@ $(#[$more])* $name, "rcx", $body); };
    ($(#[$more:meta])* $name:ident, 4, $body:path) => { with_site!(@ $(#[$more])* $name, "r8", $body); };
    (@ $(#[$more:meta])* $name:ident, $register:literal, $body:path) => {
        #[unsafe(naked)]
        $(#[$more])*
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".p2align 6",
                ".cfi_startproc",
                concat!("mov ", $register, ", [rsp]"),
                "jmp {body}",
                ".cfi_endproc",
                body = sym $body,
            )
        }
    };
}

/// Exports `$name`, which jumps to `$ours` if the byte `$is_ours` is set. Otherwise it jumps to the address that
/// `$choose()` returns. Either gets the call as it was made, whatever its arguments and its result are.
/// The user imports [`jump_to_chosen`].
#[cfg(all(dimmunix_preload, target_env = "musl"))]
macro_rules! export_switch {
    ($name:ident, $is_ours:path, $ours:path, $choose:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "cmp byte ptr [rip + {is_ours}], 0",
                "jne {ours}",
                "lea r11, [rip + {choose}]",
                "jmp {jump}",
                ".cfi_endproc",
                is_ours = sym $is_ours,
                ours = sym $ours,
                choose = sym $choose,
                jump = sym jump_to_chosen,
            )
        }
    };
}

/// Calls the function in r11, and jumps to the address that it returns, with every argument register restored.
///
/// # Safety
/// Only for `export_switch`.
#[cfg(all(dimmunix_preload, target_env = "musl"))]
#[unsafe(naked)]
pub unsafe extern "C" fn jump_to_chosen() {
    naked_asm!(
        ".cfi_startproc",
        // A variadic call has the number of its vector arguments in rax.
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "sub rsp, 128",
        ".cfi_adjust_cfa_offset 128",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups [rsp + 16 * \\index], xmm\\index",
        ".endr",
        "call r11",
        "mov r11, rax",
        ".irp index, 0, 1, 2, 3, 4, 5, 6, 7",
        "movups xmm\\index, [rsp + 16 * \\index]",
        ".endr",
        "add rsp, 128",
        ".cfi_adjust_cfa_offset -128",
        ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "jmp r11",
        ".cfi_endproc",
    )
}

#[cfg(not(target_os = "android"))]
#[inline(always)]
pub fn tls_get<const WORD: usize>() -> usize {
    let value;
    // SAFETY: reads the thread-local block of `sys::tls`.
    unsafe {
        asm!(
            "mov {0}, [rip + dimmunix_tls@GOTTPOFF]",
            "mov {0}, fs:[{0} + {offset}]",
            out(reg) value,
            offset = const WORD * 8,
            options(nostack, preserves_flags, readonly, pure),
        );
    }
    value
}

#[cfg(not(target_os = "android"))]
#[inline(always)]
pub fn tls_set<const WORD: usize>(value: usize) {
    // SAFETY: writes the thread-local block of `sys::tls`.
    unsafe {
        asm!(
            "mov {0}, [rip + dimmunix_tls@GOTTPOFF]",
            "mov fs:[{0} + {offset}], {1}",
            out(reg) _,
            in(reg) value,
            offset = const WORD * 8,
            options(nostack, preserves_flags),
        );
    }
}

// Rust's standard library counts panics in a thread-local, which it reaches through `__tls_get_addr`. glibc has
// that function in its loader, so importing it would add a dependency on ld-linux-x86-64.so.2, which musl cannot
// satisfy. This private definition serves the library's own thread-locals. They all lie in one block with
// `dimmunix_tls`, at a fixed distance from the thread pointer. The argument points to a module id and an offset.
#[cfg(all(dimmunix_preload, target_env = "gnu"))]
std::arch::global_asm!(
    ".pushsection .text.__tls_get_addr,\"ax\",@progbits",
    ".globl __tls_get_addr",
    ".hidden __tls_get_addr",
    ".type __tls_get_addr,@function",
    "__tls_get_addr:",
    ".cfi_startproc",
    "mov rax, fs:[0]",
    "add rax, [rip + dimmunix_tls@GOTTPOFF]",
    "sub rax, offset dimmunix_tls@DTPOFF",
    "add rax, [rdi + 8]",
    "ret",
    ".cfi_endproc",
    ".size __tls_get_addr, . - __tls_get_addr",
    ".popsection",
);

/// A return address as it is on the stack, without what the processor adds to it.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    saved
}

/// Calls `body(argument)`, which may return early through [`escape`].
///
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
            "lea rax, [rip + 2f]",
            "mov [rdx], rax",
            "mov [rdx + 8], rsp",
            "mov [rdx + 16], rbx",
            "mov [rdx + 24], rbp",
            // Without a shadow stack this does nothing, and 0 is saved.
            "xor eax, eax",
            "rdsspq rax",
            "mov [rdx + 32], rax",
            "call rsi",
            "2:",
            in("rdi") argument, in("rsi") body, in("rdx") point,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("C"),
        );
    }
}

/// # Safety
/// The call that filled `point` has not returned.
pub unsafe fn escape(point: *const EscapePoint) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        asm!(
            "mov ecx, 1",
            "2: xor eax, eax",
            "rdsspq rax",
            "cmp rax, [rdx + 32]",
            "jae 3f",
            "incsspq rcx",
            "jmp 2b",
            "3: mov rsp, [rdx + 8]",
            "mov rbx, [rdx + 16]",
            "mov rbp, [rdx + 24]",
            "jmp [rdx]",
            in("rdx") point,
            options(noreturn),
        )
    }
}

#[cfg(target_env = "gnu")]
pub fn has_quick_compare_and_swap() -> bool {
    true
}

/// Stores `new` if the word is `old`, in one instruction and without a call. It either acquires or releases.
///
/// # Safety
/// The processor [`has_quick_compare_and_swap`].
#[cfg(target_env = "gnu")]
#[inline(always)]
pub unsafe fn quick_compare_and_swap<const ACQUIRES: bool>(
    word: &std::sync::atomic::AtomicI32,
    old: i32,
    new: i32,
) -> bool {
    use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
    word.compare_exchange(old, new, if ACQUIRES { Acquire } else { Release }, Relaxed).is_ok()
}

/// Asks for a cache line that is about to be written.
#[inline(always)]
pub fn prefetch(target: usize) {
    // SAFETY: only a hint.
    unsafe { asm!("prefetchw [{0}]", in(reg) target, options(nostack, preserves_flags, readonly)) };
}

/// The calling function's stack pointer. Unlike [`registers`], it needs no frame.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let sp;
    // SAFETY: only copies a register.
    unsafe { asm!("mov {}, rsp", out(reg) sp, options(nomem, nostack, preserves_flags)) };
    sp
}

/// The registers of the calling function. They describe its stack for as long as it runs.
#[inline(always)]
pub fn registers() -> Registers {
    let (ip, sp, fp);
    // SAFETY: only copies registers. Naming the outputs keeps them from being rbp itself.
    unsafe {
        asm!(
            "lea rax, [rip]",
            "mov rcx, rsp",
            "mov rdx, rbp",
            out("rax") ip,
            out("rcx") sp,
            out("rdx") fp,
            options(nomem, preserves_flags),
        );
    }
    Registers { ip, sp, fp }
}

/// The same, with the values of [`PRESERVED`] at that instruction.
#[inline(always)]
pub fn registers_and_preserved() -> (Registers, [usize; PRESERVED.len()]) {
    let (ip, sp, fp);
    let mut preserved = [0; PRESERVED.len()];
    // SAFETY: only copies registers, into an array that has room for them.
    unsafe {
        asm!(
            "mov [rdi], rbx",
            "mov [rdi + 8], r12",
            "mov [rdi + 16], r13",
            "mov [rdi + 24], r14",
            "mov [rdi + 32], r15",
            "lea rax, [rip]",
            "mov rcx, rsp",
            "mov rdx, rbp",
            in("rdi") preserved.as_mut_ptr(),
            out("rax") ip,
            out("rcx") sp,
            out("rdx") fp,
            options(preserves_flags),
        );
    }
    (Registers { ip, sp, fp }, preserved)
}

/// Calls `body(argument)` on the stack that ends at `top`. Unwinders can follow back across it.
///
/// # Safety
/// `top` is the 16-byte aligned end of an unused stack that is large enough for `body`.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(argument: *mut c_void, body: extern "C" fn(*mut c_void), top: usize) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Defines `$name`, a thread start routine. It calls `$prepare(argument)`, which returns the real
/// routine and its argument, and jumps there. No frame of ours stays on the thread's stack.
#[cfg(any(dimmunix_preload, test))]
#[cfg_attr(test, allow(unused_macros))]
macro_rules! thread_trampoline {
    ($name:ident, $prepare:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "push rax",
                ".cfi_def_cfa_offset 16",
                "call {prepare}",
                "pop rcx",
                ".cfi_def_cfa_offset 8",
                "mov rdi, rdx",
                "jmp rax",
                ".cfi_endproc",
                prepare = sym $prepare,
            )
        }
    };
}

/// Defines `$name`, a table of `$count` functions that lie 16 bytes apart. Each jumps to `$body` with its four
/// arguments, its caller's return address and its index.
#[cfg(dimmunix_preload)]
macro_rules! indexed_stubs {
    ($name:ident, $count:expr, $body:path) => {
        indexed_stubs!(@ $name, $count, $body, "mov r8, [rsp]\n jmp {body}", "");
    };
    (@ $name:ident, $count:expr, $body:path, $each:literal, $shared:literal) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                ".set .Lindex, 0",
                ".rept {count}",
                "3: mov r9d, offset .Lindex",
                $each,
                ".org 3b + 16, 0xcc",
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

/// The same, but each function calls `$before(index)`, and then jumps to the function that this returns. That gets
/// the first three arguments, and sees its caller's own return address.
#[cfg(dimmunix_preload)]
macro_rules! transparent_stubs {
    ($name:ident, $count:expr, $before:path) => {
        indexed_stubs!(@ $name, $count, $before, "jmp 2f",
            "2: push rdi\n .cfi_def_cfa_offset 16\n push rsi\n .cfi_def_cfa_offset 24\n push rdx\n .cfi_def_cfa_offset 32
            mov edi, r9d\n call {body}
            pop rdx\n .cfi_def_cfa_offset 24\n pop rsi\n .cfi_def_cfa_offset 16\n pop rdi\n .cfi_def_cfa_offset 8
            jmp rax");
    };
}
