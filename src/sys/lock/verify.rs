//! The start-up check that inline locking writes exactly what the running libc would write.
//!
//! Inline locking relies on details of libc that no interface promises. A kind of lock that fails the check is
//! left to libc, so an unknown version of libc costs speed and nothing else.

use super::handle::Lock;
use crate::sys::clib::{InlineLocks, Probe};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// Inline locking for the kinds of lock that pass the check. `tid` is the caller's kernel id.
pub fn verified_inline_locks(tid: i32) -> InlineLocks {
    InlineLocks::widest_passing(|inline_locks, probe| agrees_with_libc(inline_locks, tid, probe))
}

/// Runs the probe on two new locks, one inline and one through libc, and compares their bytes after each step.
fn agrees_with_libc(inline_locks: &InlineLocks, tid: i32, Probe { mode, words, times }: Probe) -> bool {
    #[repr(align(8))]
    struct LockBytes([AtomicI32; 16]);
    let memory =
        [(); 2].map(|()| LockBytes(std::array::from_fn(|at| words.get(at).copied().unwrap_or(0).into())));
    // SAFETY: that is how a static initializer leaves a lock, and no other thread sees these.
    let [ours, theirs] =
        memory.each_ref().map(|memory| unsafe { Lock::new(memory.0.as_ptr() as usize, mode) });
    let same = || memory[0].0.iter().zip(&memory[1].0).all(|(a, b)| a.load(Relaxed) == b.load(Relaxed));
    (0..times).all(|_| ours.acquire_inline(inline_locks, tid, false) && theirs.acquire() == 0 && same())
        && (0..times).all(|_| ours.release_inline(inline_locks) && theirs.release() == 0 && same())
}
