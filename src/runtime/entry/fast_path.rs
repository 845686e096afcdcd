//! The fast path: a free lock is taken at a cleared site, or one of the last two locks is released.
//!
//! It makes no call, no allocation and no shared write but to the lock. It is inlined into each hook, and every way
//! out of it is a jump, so a hook needs no stack frame. What it costs is mostly the fetching of its instructions. So
//! it runs straight through, and the less usual kinds of mutex have a copy of their own.

use crate::runtime::base::filter;
pub use crate::runtime::threads::held_list::InlinePosition;
use crate::runtime::threads::held_list::Origin;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::Lock;
use std::ffi::c_int;

/// The calling thread, which a hook only passes on.
#[repr(transparent)]
pub struct Caller(&'static Thread);

/// `unusual` must do what [`acquire_unusual`] does, and `rest` what `lock::acquire_rest` does.
#[inline(always)]
pub fn acquire(
    lock: Lock,
    site: usize,
    unusual: impl FnOnce(Caller, InlinePosition) -> c_int,
    rest: impl FnOnce() -> c_int,
) -> c_int {
    if let Some(me) = Thread::current()
        && filter::is_clear(site)
        && !lock.is_null()
        && let Some(position) = me.held.next_inline_position()
    {
        if !me.is_usual(lock) {
            std::hint::cold_path();
            return unusual(Caller(me), position);
        }
        if me.acquire_usual(lock) {
            me.held.push_at(position, lock, Origin::Site(site));
            return 0;
        }
    }
    leave(rest)
}

/// `unusual` must do what [`release_unusual`] does, and `rest` what `lock::release_rest` does.
#[inline(always)]
pub fn release(lock: Lock, unusual: impl FnOnce(Caller) -> c_int, rest: impl FnOnce() -> c_int) -> c_int {
    match Thread::current() {
        _ if lock.is_null() => libc::EINVAL,
        Some(me) if me.held.pop(lock.address()) || me.held.pop_second(lock.address()) => {
            match me.is_usual(lock) {
                true if me.release_usual(lock) => 0,
                true => leave(|| lock.release()),
                false => {
                    std::hint::cold_path();
                    unusual(Caller(me))
                }
            }
        }
        _ => leave(rest),
    }
}

#[inline(always)]
pub fn acquire_unusual(
    Caller(me): Caller,
    lock: Lock,
    site: usize,
    position: InlinePosition,
    is_try: bool,
    rest: impl FnOnce() -> c_int,
) -> c_int {
    if !me.acquire_unusual(lock, is_try) {
        return rest();
    }
    me.held.push_at(position, lock, Origin::Site(site));
    0
}

#[inline(always)]
pub fn release_unusual(Caller(me): Caller, lock: Lock) -> c_int {
    me.release_unusual(lock)
}

/// Gives the jump a block of its own at the function's end, which each test then reaches with a short branch.
#[inline(always)]
fn leave(jump: impl FnOnce() -> c_int) -> c_int {
    std::hint::cold_path();
    // SAFETY: it has no instruction.
    unsafe { std::arch::asm!("", options(nomem, nostack, preserves_flags)) };
    jump()
}
