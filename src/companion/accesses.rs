//! The compilers' callbacks for plain memory accesses and calls.
//!
//! Only the first read and write of a location count until the thread next synchronizes or starts an event.
//! A lossy per-thread table filters out the rest.

use crate::note::{Note, Tag};
use crate::state::{self, FILTER_SLOTS, ThreadState};

/// The key of an access, and its slot in the filter.
///
/// | Bits of the key | Meaning |
/// |---|---|
/// | 0 to 2 | the base-2 logarithm of the size |
/// | 3 | it is a write |
/// | 4 to 15 | the thread's epoch |
/// | 16 to 63 | the address |
#[inline(always)]
fn key_and_slot(state: &ThreadState, address: usize, size: usize, is_write: bool) -> (u64, usize) {
    let log = size.trailing_zeros() % 8;
    let slot = ((address >> log ^ address >> 17) * 2 + usize::from(is_write)) % FILTER_SLOTS;
    ((address as u64) << 16 | state.epoch.get() | u64::from(is_write) << 3 | u64::from(log), slot)
}

#[inline(always)]
fn access(address: usize, size: usize, is_write: bool, pc: usize) {
    let Some(state) = state::current() else { return };
    let (key, slot) = key_and_slot(state, address, size, is_write);
    if state.access_filter[slot].get() != key || state.has_synchronized() {
        first_access(address, pc, size, is_write, state);
    }
}

#[inline(never)]
fn first_access(address: usize, pc: usize, size: usize, is_write: bool, state: &ThreadState) {
    if state.has_synchronized() {
        state.forget_accesses();
    }
    let (key, slot) = key_and_slot(state, address, size, is_write);
    state.access_filter[slot].set(key);
    if address == state.errno.get() {
        return;
    }
    state.log(&Note::new(if is_write { Tag::Write } else { Tag::Read }, pc, address, size as u64));
    if let Some(free) =
        state.writes.get(state.write_count.get()).filter(|_| is_write && size <= 8 && state.events.get() != 0)
    {
        free.set((address, size));
        state.write_count.set(state.write_count.get() + 1);
    }
}

pub fn range(address: usize, size: usize, is_write: bool, pc: usize) {
    if size.is_power_of_two() && size <= 128 {
        access(address, size, is_write, pc);
    } else if let Some(state) = state::current().filter(|_| size != 0) {
        state.log(&Note::new(if is_write { Tag::Write } else { Tag::Read }, pc, address, size as u64));
    }
}

extern "C" fn sized<const SIZE: usize, const IS_WRITE: bool>(address: usize, pc: usize) {
    access(address, SIZE, IS_WRITE, pc);
}

extern "C" fn ranged<const IS_WRITE: bool>(address: usize, size: usize, pc: usize) {
    range(address, size, IS_WRITE, pc);
}

/// A destructor stores its class's vtable pointer again. That counts as a write only if the value changes.
extern "C" fn vptr_update(address: *const usize, table: usize, pc: usize) {
    // SAFETY: the program is about to write there.
    if unsafe { address.read_unaligned() } != table {
        access(address as usize, 8, true, pc);
    }
}

macro_rules! sizes {
    ($is_write:literal: $($size:literal $($name:ident)*;)*) => {
        export! { $($($name, 1, sized::<$size, $is_write>;)*)* }
    };
}

sizes!(false:
    1 __tsan_read1 __tsan_volatile_read1;
    2 __tsan_read2 __tsan_unaligned_read2 __tsan_volatile_read2;
    4 __tsan_read4 __tsan_unaligned_read4 __tsan_volatile_read4;
    8 __tsan_read8 __tsan_unaligned_read8 __tsan_volatile_read8 __tsan_vptr_read;
    16 __tsan_read16 __tsan_unaligned_read16 __tsan_volatile_read16;
);
sizes!(true:
    1 __tsan_write1 __tsan_volatile_write1;
    2 __tsan_write2 __tsan_unaligned_write2 __tsan_volatile_write2;
    4 __tsan_write4 __tsan_unaligned_write4 __tsan_volatile_write4;
    8 __tsan_write8 __tsan_unaligned_write8 __tsan_volatile_write8;
    16 __tsan_write16 __tsan_unaligned_write16 __tsan_volatile_write16;
);
export! {
    __tsan_read_range, 2, ranged::<false>;
    __tsan_write_range, 2, ranged::<true>;
    __tsan_vptr_update, 2, vptr_update;
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_entry(caller: usize) {
    state::current().inspect(|state| state.enter(caller));
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_exit() {
    state::current().inspect(|state| state.leave());
}
