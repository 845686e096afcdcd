//! The cure for a lost wake-up: a condition wait at the signature's site ends if it has missed a signal.
//!
//! POSIX lets any wait end without a signal. But a program that does not check its state again would then go on too
//! early, so a wait ends at once only if the signal was surely meant for it:
//!
//! | The signal was sent | The wait ends |
//! |---|---|
//! | While the thread held the mutex, on its way to this wait | At once |
//! | During the wait, and has woken nobody | Within one slice |
//! | Earlier, and has woken nobody | When no other thread can go on, or at the limit for yields |
//! | During the wait, and has woken another thread | The same |
//!
//! A wait that has missed nothing never ends by itself.

use crate::runtime::detect::standstill::{self, Others};
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::history::{counts, yield_limit};
use crate::runtime::threads::guard::{guard, guard_on_alt_stack};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;
use crate::sys::time;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

const SLICES: std::ops::Range<Duration> = Duration::from_millis(1)..Duration::from_millis(200);
/// How long a signal that may be stale is distrusted while some thread waits for input.
const INPUT_GRACE: Duration = Duration::from_millis(400);
/// How many signals of a condition variable whose mutex is not known cost a look at every thread.
const MAX_BLIND_LOOKS: u64 = 16;
const WAYS: usize = 4;

/// What is known about one condition variable.
struct Signals {
    /// Its address, or 0.
    condition: AtomicUsize,
    sent: AtomicU64,
    /// What `sent` was when a wait last ended.
    answered: AtomicU64,
    /// The mutex of the waits at a signature's site, or 0 before the first.
    mutex: AtomicUsize,
    /// A signal was sent while another thread held that mutex. That thread's entry for it has been marked.
    has_raced: AtomicBool,
}

// SAFETY: zeros are unused entries.
static TABLE: LazyTable<[[Signals; WAYS]; 4096]> = unsafe { LazyTable::zeroed() };

fn bucket(condition: usize) -> Option<&'static [Signals; WAYS]> {
    TABLE.get().map(|table| &table[mix(0, condition as u64) as usize % table.len()])
}

fn find(condition: usize) -> Option<&'static Signals> {
    bucket(condition)?.iter().find(|signals| signals.condition.load(SeqCst) == condition)
}

/// In a full bucket it takes the place of another, preferably one that no cured wait has used.
fn find_or_add(condition: usize) -> Option<&'static Signals> {
    find(condition).or_else(|| {
        let bucket = bucket(condition)?;
        let take = |signals: &&Signals| {
            signals
                .condition
                .compare_exchange(0, condition, SeqCst, SeqCst)
                .err()
                .is_none_or(|other| other == condition)
        };
        bucket.iter().find(take).or_else(|| {
            let evicted = bucket
                .iter()
                .min_by_key(|signals| (signals.mutex.load(Relaxed) != 0, signals.sent.load(Relaxed)))?;
            [&evicted.sent, &evicted.answered].iter().for_each(|count| count.store(0, SeqCst));
            evicted.mutex.store(0, Relaxed);
            evicted.condition.store(condition, SeqCst);
            Some(evicted)
        })
    })
}

/// The calling thread is about to signal or broadcast.
pub fn before_signal(me: Option<&Thread>, condition: usize) {
    let Some(signals) = find_or_add(condition) else { return };
    let (earlier, mutex) = (signals.sent.fetch_add(1, SeqCst), signals.mutex.load(Relaxed));
    let cannot_race = if mutex == 0 {
        earlier >= MAX_BLIND_LOOKS
    } else {
        me.is_some_and(|me| me.held.find_recent(mutex).is_some())
    };
    for thread in registry::live()
        .take_while(|_| !cannot_race)
        .filter(|&thread| Some(thread) != me && !thread.wait.is_waiting())
    {
        let held = thread.held.libc_entries().rev().take(4).filter(|entry| mutex == 0 || entry.lock == mutex);
        if held.filter(|entry| thread.held.mark(entry)).count() != 0 {
            signals.has_raced.store(true, SeqCst);
        }
    }
}

/// Any wait for this condition variable has been woken.
pub fn after_wake(condition: usize) {
    find(condition).inspect(|signals| signals.answered.store(signals.sent.load(SeqCst), SeqCst));
}

/// Whether no other thread could go on at some time after `since`. One thread at a time
/// asks the kernel, and rarely enough to take a twentieth of a processor at most.
fn has_stood_still(me: &'static Thread, since: Duration) -> bool {
    static NEXT_LOOK: AtomicU64 = AtomicU64::new(0);
    static SEEN_AT: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];
    let micros = |time: Duration| time.as_micros() as u64;
    let now = time::now();
    if NEXT_LOOK
        .fetch_update(Relaxed, Relaxed, |next| (micros(now) >= next).then(|| micros(now + SLICES.end)))
        .is_ok()
    {
        let used_before = time::used_by(me.tid());
        // A thread can be woken behind the first pass, by one that has gone to sleep when that gets there.
        let look = |_: &_| {
            standstill::of_all_others(me).filter(|&first| standstill::of_all_others(me) == Some(first))
        };
        guard_on_alt_stack(me, look)
            .flatten()
            .inspect(|&others| SEEN_AT[others as usize].store(micros(now), Relaxed));
        let cost = time::used_by(me.tid())
            .zip(used_before)
            .map_or(time::now() - now, |(after, before)| after - before);
        NEXT_LOOK.store(micros(now + cost * 20), Relaxed);
    }
    let has_seen = |others: Others, from: Duration| SEEN_AT[others as usize].load(Relaxed) >= micros(from);
    has_seen(Others::WaitForThreads, since) || has_seen(Others::WaitForInput, since + INPUT_GRACE)
}

/// Waits as `pthread_cond_wait` does, in slices that `wait_within` makes. The wait is published.
pub fn wait(
    me: &'static Thread,
    set: &MatchSet,
    condition: usize,
    mutex: usize,
    wait_within: &dyn Fn(Duration) -> c_int,
) -> c_int {
    let Some(signals) = find_or_add(condition) else {
        return wait_within(Duration::from_secs(u32::MAX.into()));
    };
    signals.mutex.store(mutex, Relaxed);
    let is_marked = me.held.find_recent(mutex).is_some_and(|entry| me.held.is_marked(&entry));
    let (at_start, mut slice) = (signals.sent.load(SeqCst), SLICES.start);
    let is_unanswered = || signals.answered.load(SeqCst) != signals.sent.load(SeqCst);
    let mut doubt_since = is_unanswered().then(time::now);
    let mut has_missed = signals.has_raced.swap(false, SeqCst) && is_marked && is_unanswered();
    me.begin_polling();
    while !has_missed {
        match wait_within(slice) {
            libc::ETIMEDOUT => slice = (slice * 2).min(SLICES.end),
            status => return status,
        }
        let is_new = signals.sent.load(SeqCst) != at_start || signals.condition.load(SeqCst) != condition;
        doubt_since = doubt_since.or(is_new.then(time::now));
        let is_overdue = |since| time::now() - since >= yield_limit::or_setting(yield_limit::DEFAULT_LIMIT);
        has_missed = is_new && is_unanswered()
            || doubt_since.is_some_and(|since| is_overdue(since) || has_stood_still(me, since));
    }
    set.matches.iter().for_each(|matched| _ = matched.signature.unsaved_yields.fetch_add(1, Relaxed));
    guard(me, counts::flush_yields_if_due);
    0
}
