//! Runs slow work, such as writing a report, on an alternate stack with signals and cancellation masked.
//!
//! The program's thread may have only a few kilobytes of stack left, and its signal handlers may take locks.
//! Calls can be nested: only the outermost one switches stacks and changes the mask. Both are restored even
//! if the work faults.

use super::flags::Flag;
use super::{arch, arena, clib, fault, os};
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

const SIZE: usize = 256 << 10;
const GUARD: usize = 64 << 10;

/// Unused stacks, kept because mapping one stalls every other thread that maps memory or takes a page fault.
///
/// Each entry is a stack's base address, or 0. A thread takes a stack by swapping in 0, so no two threads get
/// the same one.
static SPARE: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; 4];

fn acquire_stack() -> Option<usize> {
    if let Some(spare) = SPARE.iter().map(|slot| slot.swap(0, AcqRel)).find(|&spare| spare != 0) {
        return Some(spare);
    }
    let base = os::map_memory(GUARD + SIZE)?;
    // SAFETY: the range is the start of the new mapping.
    unsafe { libc::mprotect(base as *mut c_void, GUARD, libc::PROT_NONE) };
    Some(base)
}

fn release_stack(base: usize) {
    if !SPARE.iter().any(|slot| slot.compare_exchange(0, base, AcqRel, Relaxed).is_ok()) {
        // SAFETY: the stack is unused.
        unsafe { os::unmap(base, GUARD + SIZE) };
    }
}

/// Unmaps the unused stacks. Most processes need none after start-up, and some have little address space.
pub fn free_spare_stacks() {
    for base in SPARE.iter().map(|slot| slot.swap(0, AcqRel)).filter(|&base| base != 0) {
        // SAFETY: the stack is unused.
        unsafe { os::unmap(base, GUARD + SIZE) };
    }
}

/// Runs `body` on the alternate stack, with signals and cancellation masked.
pub fn run<T>(body: impl FnOnce() -> T) -> T {
    with_signals_blocked(|| on_large_stack(body))
}

/// Like [`run`], but first calls `prepare` on the caller's own stack, with the mask already in force. If that
/// returns `None`, no stack is needed and `body` does not run.
pub fn run_after<P, T>(prepare: impl FnOnce() -> Option<P>, body: impl FnOnce(P) -> T) -> Option<T> {
    with_signals_blocked(|| prepare().map(|prepared| on_large_stack(|| body(prepared))))
}

fn on_large_stack<T>(body: impl FnOnce() -> T) -> T {
    extern "C" fn enter(work: *mut c_void) {
        // SAFETY: this is the reference passed below.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() }
    }
    let (mut body, mut result) = (Some(body), None);
    let mut work: &mut dyn FnMut() = &mut || result = body.take().and_then(fault::catch);
    if Flag::OnAltStack.is_set() {
        work();
    } else {
        let base = acquire_stack().unwrap_or_else(|| arena::give_up());
        Flag::OnAltStack.set(true);
        // SAFETY: the stack is ours alone, and `work` does not unwind.
        unsafe { arch::call_on_stack((&raw mut work).cast(), enter, base + GUARD + SIZE) };
        Flag::OnAltStack.set(false);
        release_stack(base);
    }
    result.unwrap_or_else(|| fault::raise())
}

/// Runs `body` where neither a signal handler nor cancellation can interrupt it.
pub fn with_signals_blocked<T>(body: impl FnOnce() -> T) -> T {
    if Flag::SignalsBlocked.is_set() { body() } else { block_signals_around(body) }
}

/// It is apart, so that its set is not on the program's stack while the work runs.
#[inline(never)]
fn block_signals(old: &mut MaybeUninit<libc::sigset_t>) {
    let mut blocked = MaybeUninit::uninit();
    // SAFETY: the set is initialized before it is read.
    unsafe {
        libc::sigfillset(blocked.as_mut_ptr());
        // The kernel kills a thread that causes one of these while it is blocked.
        for synchronous in [libc::SIGSEGV, libc::SIGBUS, libc::SIGSYS, libc::SIGTRAP] {
            libc::sigdelset(blocked.as_mut_ptr(), synchronous);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, blocked.as_ptr(), old.as_mut_ptr());
    }
}

#[inline(never)]
fn block_signals_around<T>(body: impl FnOnce() -> T) -> T {
    let mut old = MaybeUninit::uninit();
    block_signals(&mut old);
    let result = clib::without_cancellation(|| {
        Flag::SignalsBlocked.set(true);
        let result = fault::catch(body);
        Flag::SignalsBlocked.set(false);
        result
    });
    // SAFETY: `old` was filled above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, old.as_ptr(), std::ptr::null_mut()) };
    result.unwrap_or_else(|| fault::raise())
}
