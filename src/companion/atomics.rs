//! The compilers' callbacks for atomics, which have to do the operation too.
//!
//! An operation and its note happen under one of many spin locks, so the trace shows which store a load saw.

use crate::note::{ACQUIRES, LOADS, Note, RELEASES, STORES, Tag};
use crate::state;
use crate::system::sched_yield;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, fence};

/// A spin lock with a version, shared by the atomics whose addresses hash to it.
///
/// | Bits | Meaning |
/// |---|---|
/// | 0 | it is held |
/// | 1 to 63 | how many stores were made under it |
#[repr(align(64))]
struct Stripe(AtomicU64);

static STRIPES: [Stripe; 257] = [const { Stripe(AtomicU64::new(0)) }; 257];
/// The stripe for 16-byte atomics. Not every processor has those, so they are done under this lock.
const WIDE: usize = 256;

fn lock(stripe: &Stripe) -> u64 {
    loop {
        for _ in 0..100 {
            let version = stripe.0.load(Relaxed);
            if version.is_multiple_of(2)
                && stripe.0.compare_exchange_weak(version, version + 1, Acquire, Relaxed).is_ok()
            {
                return version;
            }
            core::hint::spin_loop();
        }
        sched_yield();
    }
}

fn flags(order: i32) -> u64 {
    [0, ACQUIRES, ACQUIRES, RELEASES, ACQUIRES | RELEASES, ACQUIRES | RELEASES][(order as usize & 7).min(5)]
}

/// Runs and logs an atomic operation. `body` does it, and returns its result and its flags.
#[inline(always)]
fn observed<T>(address: usize, expected: u64, body: impl FnOnce() -> (T, u64)) -> T {
    // A relaxed update only carries on what others released, unless a fence says more.
    let Some(state) = state::current()
        .filter(|state| !state.is_busy.get() && (expected != LOADS | STORES || state.has_fenced.get()))
    else {
        return body().0;
    };
    let stripe = &STRIPES[((address / 8) ^ (address >> 11)) % WIDE];
    state.is_busy.set(true);
    let version = lock(stripe);
    let (result, effect) = body();
    // A repeated load of an unchanged atomic adds no order, so a spinning thread logs only the first.
    let load = (address ^ (effect as usize) << 56, version ^ state.epoch.get() << 48);
    if effect & STORES != 0 || state.last_load.get() != load || state.has_synchronized() {
        state.log_while_busy(&Note::new(Tag::Atomic, 0, address, effect));
        state.forget_accesses();
        state.last_load.set((load.0, version ^ state.epoch.get() << 48));
    }
    stripe.0.store(if effect & STORES != 0 { version + 2 } else { version }, Release);
    state.is_busy.set(false);
    result
}

trait Word: Copy + PartialEq {
    /// Returns the old value.
    fn update(address: usize, change: impl Fn(Self) -> Option<Self>) -> Self;
}

macro_rules! words {
    ($($type:ty, $atomic:ty;)*) => {$(
        impl Word for $type {
            #[inline(always)]
            fn update(address: usize, change: impl Fn(Self) -> Option<Self>) -> Self {
                // SAFETY: the program passes an atomic of this size.
                let (Ok(old) | Err(old)) = unsafe { <$atomic>::from_ptr(address as *mut Self) }.fetch_update(SeqCst, SeqCst, change);
                old
            }
        }
    )*};
}

words!(u8, AtomicU8; u16, AtomicU16; u32, AtomicU32; u64, AtomicU64;);

impl Word for u128 {
    fn update(address: usize, change: impl Fn(Self) -> Option<Self>) -> Self {
        let version = lock(&STRIPES[WIDE]);
        // SAFETY: the program passes an atomic of this size.
        let old = unsafe { (address as *const Self).read_volatile() };
        // SAFETY: as above.
        change(old).inspect(|&new| unsafe { (address as *mut Self).write_volatile(new) });
        STRIPES[WIDE].0.store(version, Release);
        old
    }
}

#[inline(always)]
fn simple<T: Word>(address: usize, effect: u64, change: impl Fn(T) -> Option<T>) -> T {
    observed(address, effect, || (T::update(address, change), effect))
}

#[inline(always)]
fn exchange<T: Word>(address: usize, expected: T, new: T, order: i32, failure: i32) -> T {
    observed(address, LOADS | STORES | flags(order) | flags(failure), || {
        let old = T::update(address, |old| (old == expected).then_some(new));
        (old, if old == expected { LOADS | STORES | flags(order) } else { LOADS | flags(failure) & ACQUIRES })
    })
}

macro_rules! function {
    ($bits:literal $name:literal ($($argument:ident: $type:ty),*) -> $result:ty $body:block) => {
        const _: () = {
            #[unsafe(export_name = concat!("__tsan_atomic", $bits, "_", $name))]
            extern "C" fn function($($argument: $type),*) -> $result $body
        };
    };
}

macro_rules! updates {
    ($bits:literal $type:ty: $($name:literal $change:expr;)*) => {$(
        function!($bits $name (address: usize, value: $type, order: i32) -> $type {
            let change: fn($type, $type) -> $type = $change;
            simple(address, LOADS | STORES | flags(order), |old| Some(change(old, value)))
        });
    )*};
}

macro_rules! comparisons {
    ($bits:literal $type:ty: $($name:literal)*) => {$(
        function!($bits $name (address: usize, expected: &mut $type, new: $type, order: i32, failure: i32) -> i32 {
            let old = exchange(address, *expected, new, order, failure);
            let is_done = old == *expected;
            if !is_done {
                *expected = old;
            }
            is_done.into()
        });
    )*};
}

macro_rules! sizes {
    ($($bits:literal $type:ty;)*) => {$(
        function!($bits "load" (address: usize, order: i32) -> $type { simple(address, LOADS | flags(order) & ACQUIRES, |_| None) });
        function!($bits "store" (address: usize, value: $type, order: i32) -> () {
            simple(address, STORES | flags(order) & RELEASES, |_| Some(value));
        });
        function!($bits "compare_exchange_val" (address: usize, expected: $type, new: $type, order: i32, failure: i32) -> $type {
            exchange(address, expected, new, order, failure)
        });
        comparisons!($bits $type: "compare_exchange_strong" "compare_exchange_weak");
        updates!($bits $type:
            "exchange" |_, new| new;
            "fetch_add" <$type>::wrapping_add;
            "fetch_sub" <$type>::wrapping_sub;
            "fetch_and" |a, b| a & b;
            "fetch_or" |a, b| a | b;
            "fetch_xor" |a, b| a ^ b;
            "fetch_nand" |a, b| !(a & b);
        );
    )*};
}

sizes!(8 u8; 16 u16; 32 u32; 64 u64; 128 u128;);

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(order: i32) {
    fence(SeqCst);
    state::current().inspect(|state| state.has_fenced.set(true));
    state::log_synchronization(Note::new(Tag::Fence, 0, 0, flags(order)));
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_signal_fence() {}

/// Logs a hand-off that uninstrumented code makes. The sender calls this before it, and the receiver calls
/// `acquire` after it.
pub fn release(address: usize) {
    state::log_synchronization(Note::new(Tag::Atomic, 0, address, LOADS | STORES | RELEASES));
}

pub fn acquire(address: usize) {
    state::log_synchronization(Note::new(Tag::Atomic, 0, address, LOADS | ACQUIRES));
}
