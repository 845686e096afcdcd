//! Recognizes the timed waits that stand for untimed ones: a wait for Python's global interpreter lock, and a wait
//! that the library makes in slices. Their threads wake up now and then, which is no progress.

use super::call::{Blocked, Call, Futex};
use super::process::{Process, Progress, Thread};
use crate::immunity::gil::Gil;
use crate::immunity::wait_graph::ThreadState;
use crate::inspect::memory::Memory;

/// The futex words of glibc's condition variable are a pair at the first of these offsets, and from glibc 2.41 on at
/// the second.
const SIGNALS_OFFSETS: [usize; 2] = [40, 32];

/// The start of the condition variable on which a thread waits. Only the older layout counts each word's waiters.
pub fn condition_of(memory: &Memory, futex: Futex) -> usize {
    let pair = futex.address & !7;
    let waiters =
        |distance, shift: u32| memory.int(futex.address.wrapping_sub(distance)).unwrap_or(0) >> shift;
    let is_older = (1..=waiters(futex.address - pair + 4, 3)).contains(&waiters(24, 1));
    pair.wrapping_sub(SIGNALS_OFFSETS[usize::from(!is_older)])
}

/// `None` unless `call` is part of such a wait.
pub fn progress(process: &Process, thread: &Thread, call: &Call) -> Option<Progress> {
    // In any other call, a signal handler has interrupted the wait.
    let (Blocked::Futex(futex), true) = (call.blocked, call.is_timed) else { return None };
    let gil = |offset| gil_progress(process, (futex.address & !7).wrapping_sub(offset), thread.tid);
    SIGNALS_OFFSETS.into_iter().find_map(gil).or_else(|| {
        let record = process.record(thread)?;
        record.wait.filter(|_| record.is_polled).map(|wait| Progress::Polled(wait.serial))
    })
}

/// `None` unless that condition variable belongs to the lock, and a thread other than `waiter` holds it.
fn gil_progress(process: &Process, condition: usize, waiter: i32) -> Option<Progress> {
    let mut read = |address| process.memory.word(address);
    let gil = Gil::held(condition, &mut read)?;
    process.modules().containing(condition).filter(|module| module.is_python())?;
    let recorded = |handle: usize| {
        let mut records = process.records()?.all.iter();
        process.thread_known_as(
            records.find(|record| (record.handle, record.state) == (handle, ThreadState::Live))?.tid,
        )
    };
    let words = gil.holder_words(&mut read);
    let holder = words.iter().find_map(|&word| recorded(word));
    // Other pointers can lead to a number that looks like an id, so all that do must agree.
    let holder = holder.map(|thread| thread.tid).or_else(|| {
        let mut named =
            words.iter().filter_map(|&word| process.thread_with_handle(word)).map(|thread| thread.tid);
        named.next().filter(|&first| named.all(|other| other == first))
    })?;
    (holder != waiter).then_some(Progress::Gil { condition, holder, switches: gil.switches })
}
