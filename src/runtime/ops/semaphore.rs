//! Semaphores, in a program whose history or settings say that one may be used as a lock.
//!
//! A thread that has decremented a semaphore counts as holding it until it posts it. Once another thread posts it in
//! the holder's place, it is known to be used for signalling, and is no longer tracked. Even before that, any thread
//! could post it, so a cycle through it is a deadlock only when every thread is blocked.

use super::block;
use super::other_locks::{self, Attempt};
use crate::format::records::Primitive;
use crate::immunity::wait_graph::kinds::listed_lock::ListedLockWait;
use crate::runtime::avoid::signal_mask;
use crate::runtime::base::lossy_set::LargeLossySet;
use crate::runtime::detect::retries;
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::held_list::Listed;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::{Call, Mode};
use crate::sys::{clib, errno, semaphore};
use std::ffi::c_int;

static FOR_SIGNALLING: LargeLossySet = LargeLossySet::new();

fn is_for_signalling(semaphore: usize) -> bool {
    FOR_SIGNALLING.contains(mix(0, semaphore as u64))
}

/// `wait` makes libc's call, and the result is as its own.
///
/// # Safety
/// `address` holds a semaphore.
pub unsafe fn wait(
    me: &'static Thread,
    address: usize,
    site: usize,
    call: Call,
    wait: &dyn Fn() -> c_int,
) -> c_int {
    signal_mask::settle(me);
    // SAFETY: the caller's promise.
    if unsafe { semaphore::is_shared(address) } {
        return wait();
    }
    let is_relock = me.held.find_recent(address).is_some();
    // Outside a handler, a thread that waits for its own semaphore expects another to post it.
    let is_in_handler = is_relock && guard(me, frames::is_in_signal_handler) == Some(true);
    if is_relock && !is_in_handler {
        other_locks::release(me, address, || ());
    }
    let lock = Listed { address, primitive: Primitive::Semaphore, mode: Mode::Mutex };
    let attempt =
        (!is_for_signalling(address) && (is_in_handler || !is_relock)).then(|| Attempt::new(me, lock, site));
    if let Some(failure @ 1..) = attempt.map(|attempt| attempt.claim(call)) {
        errno::set(if failure == libc::EBUSY { libc::EAGAIN } else { failure });
        return -1;
    }
    let finish = |is_acquired| errno::preserve(|| attempt.inspect(|attempt| attempt.finish(is_acquired)));
    let status = clib::with_cleanup(true, &|| _ = finish(false), || match call {
        Call::Blocking => {
            block::waiting(me, ListedLockWait::of(address, lock.primitive, lock.mode, is_in_handler), || {
                // SAFETY: the caller's promise.
                let within = |span| unsafe { semaphore::wait_within(address, span) };
                attempt.and_then(|_| block::watch(me, None, false, &within)).unwrap_or_else(wait)
            })
        }
        _ => wait(),
    });
    finish(status == 0);
    if status != 0 && attempt.is_some() && !call.is_blocking() {
        errno::preserve(|| retries::on_failure(me, lock));
    }
    status
}

/// `post` makes libc's call.
pub fn post(me: &'static Thread, address: usize, post: impl FnOnce() -> c_int) -> c_int {
    if is_for_signalling(address) && me.held.find_recent(address).is_none() {
        return post();
    }
    let (status, was_anothers) = other_locks::release(me, address, post);
    if was_anothers {
        FOR_SIGNALLING.insert(mix(0, address as u64));
    }
    status
}
