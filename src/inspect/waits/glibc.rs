//! Recognizes glibc's objects from a futex wait and the memory around its word.
//!
//! Programs have these layouts compiled in, so they are the same in every 64-bit glibc. Other data can look alike, so
//! a caller also checks that glibc has made the call. Ids here are those of the process's own namespace.

use super::wait::WaitKind;
use crate::inspect::memory::Memory;
use crate::inspect::target::{Futex, Process, Thread, condition_of};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};

const OWNER_BITS: u32 = (1 << 30) - 1;
const HAS_WAITERS: u32 = 1 << 31;
/// Bits of a mutex's kind.
const NAMES_OWNER_IN_WORD: u32 = 16 | 32;
const HAS_CEILING: u32 = 64;
const KNOWN_BITS: u32 = 0x3f3;
const CEILING_BITS: u32 = !0 << 19;
/// Bits of a read-write lock's first word. The readers are counted above them.
const WRITERS_TURN: u32 = 1;
const WRITER_PRESENT: u32 = 2;
const READERS_WAIT: u32 = 4;

/// Whether the thread's call was made by libc for itself, and not through `syscall`. In a static program without
/// symbols that cannot be told, and the answer is true.
pub fn has_made_call(process: &Process, thread: &Thread) -> bool {
    let pc = thread.registers.as_ref().map_or(0, |registers| registers.pc.wrapping_sub(1));
    let Some(module) = process.modules().containing(pc) else { return false };
    let symbol = module.image().symbol_at(module.offset_of(pc)).map(|(name, _)| name);
    if module.image().is_system() {
        return symbol != Some("syscall");
    }
    process.is_static() && symbol.is_none_or(|name| name.starts_with("__") || name.starts_with("pthread_"))
}

fn mutex_state([word, _, owner, _, kind]: [u32; 5]) -> LockState {
    let owner = if kind & NAMES_OWNER_IN_WORD != 0 { word & OWNER_BITS } else { owner };
    match word & !(if kind & HAS_CEILING != 0 { CEILING_BITS } else { 0 }) {
        0 => LockState::Free,
        _ => LockState::Exclusive(Some(owner as i32).filter(|&owner| owner > 0)),
    }
}

fn rwlock_state(memory: &Memory, address: usize) -> Option<LockState> {
    const PREFERS_WRITERS: u32 = 2;
    let [state, _, _, _, _, _, writer, .., kind] = memory.ints::<13>(address)?;
    let (count, has_writer) = (state as usize >> 3, state & WRITER_PRESENT != 0);
    Some(match state & WRITERS_TURN != 0 {
        true if has_writer => LockState::Exclusive(Some(writer as i32).filter(|&writer| writer > 0)),
        false if count > 0 => LockState::Readers { count, closed: has_writer && kind == PREFERS_WRITERS },
        _ => LockState::Free,
    })
}

/// What the memory of a lock that a thread waits for says. `None` in a process with another libc.
pub fn lock_state(process: &Process, lock: LockInfo) -> Option<LockState> {
    process.modules().iter().find(|module| module.image().is_glibc_loader())?;
    match lock.mode {
        Mode::Mutex => process.memory.ints(lock.address).map(mutex_state),
        Mode::Read | Mode::Write => rwlock_state(&process.memory, lock.address),
        Mode::Spin => Some(LockState::Unnamed),
    }
}

/// The owner, if the futex is a mutex that names one.
pub fn mutex_owner(memory: &Memory, futex: Futex) -> Option<i32> {
    let is_contended = futex.value & !CEILING_BITS == 2 || futex.value & HAS_WAITERS != 0;
    if !futex.address.is_multiple_of(8) || !is_contended && !futex.inherits_priority {
        return None;
    }
    let words @ [.., users, kind] = memory.ints::<5>(futex.address)?;
    let is_mutex = kind & !KNOWN_BITS & !CEILING_BITS == 0 && (1..1 << 22).contains(&users);
    if let (true, LockState::Exclusive(owner)) = (is_mutex, mutex_state(words)) { owner } else { None }
}

/// The owner, if the futex is the lock of a `FILE`. That has a count, and then its owner's `pthread_t`.
pub fn stream_owner(process: &Process, futex: Futex) -> Option<&Thread> {
    if futex.value != 2 || futex.has_bitset || !futex.address.is_multiple_of(8) {
        return None;
    }
    process.memory.int(futex.address.wrapping_add(4)).filter(|&count| count < 1 << 16)?;
    process.thread_with_handle(process.memory.word(futex.address.checked_add(8)?)?)
}

/// The start of the read-write lock that the futex would be a part of.
pub fn rwlock_of(futex: Futex) -> usize {
    let offset = match futex.address % 8 {
        0 if futex.value & READERS_WAIT != 0 => 0,
        0 => 8,
        _ => 12,
    };
    futex.address.wrapping_sub(offset)
}

/// The writer, if the futex can be part of a read-write lock that one holds.
pub fn rwlock_writer(memory: &Memory, futex: Futex) -> Option<i32> {
    let state = (futex.has_bitset && futex.value == 3).then(|| rwlock_state(memory, rwlock_of(futex)))??;
    if let LockState::Exclusive(writer) = state { writer } else { None }
}

/// The thread for whose end this waits, if the futex can be the word that the kernel clears then.
pub fn joined(process: &Process, futex: Futex) -> Option<&Thread> {
    let thread = process.thread_known_as(futex.value as i32).filter(|_| !futex.is_private)?;
    let handle = futex.address.wrapping_sub(process.processor.facts().glibc_tid);
    (handle.is_multiple_of(16) && process.memory.int(futex.address) == Some(futex.value)).then_some(thread)
}

/// Whether it waits to read or to write, if the futex can be part of a read-write lock.
pub fn rwlock_side(memory: &Memory, futex: Futex) -> Option<WaitKind> {
    let start = rwlock_of(futex);
    let [state, _, turn, writers, 0, 0, _, 0 | 1] = memory.ints(start).filter(|_| futex.has_bitset)? else {
        return None;
    };
    let fits = state & WRITER_PRESENT != 0 && turn & !2 == state & WRITERS_TURN && writers & !2 == 1;
    let is_writer = futex.address.wrapping_sub(start) == 12 || futex.value == 2;
    fits.then_some(if is_writer { WaitKind::WriteLock } else { WaitKind::ReadLock })
}

/// What the futex seems to be a part of, where no symbol says. That can be wrong, so it only names a wait.
pub fn kind_by_layout(memory: &Memory, futex: Futex) -> Option<WaitKind> {
    let condition = || {
        let start = condition_of(memory, futex);
        let [begun, _, group_start] = memory.ints(start)?;
        // The first word counts the waits that have begun, in steps of 2. The flags come before the futex words.
        let waiters = memory.int((futex.address & !7).wrapping_sub(4))? >> 3;
        (futex.has_bitset && (1..=begun / 2).contains(&waiters) && group_start <= begun)
            .then_some(WaitKind::Condition)
    };
    let semaphore = || {
        let fits = futex.has_bitset
            && futex.value == 0
            && matches!(memory.ints(futex.address)?, [0, 1..0x40_0000, 0 | 128]);
        fits.then_some(WaitKind::Semaphore)
    };
    let barrier = || {
        let [arrived, round, count, 0 | 128] = memory.ints(futex.address.wrapping_sub(4))? else {
            return None;
        };
        let fits = round == futex.value
            && (1..count).contains(&arrived.wrapping_sub(round))
            && round.is_multiple_of(count);
        (fits && !futex.has_bitset).then_some(WaitKind::Barrier)
    };
    rwlock_side(memory, futex).or_else(condition).or_else(semaphore).or_else(barrier)
}
