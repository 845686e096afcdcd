//! Saves how often each signature has hung and made threads yield. The counts are kept beside the history, so that
//! its file changes only when something is learned.

use super::active::{self, ActiveSignature};
use super::builds;
use super::file::{self, SHORT_TIMEOUT};
use crate::format::signature::Id;
use crate::format::store::counts::{Count, Counts};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::sys::{alt_stack, time};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// How often this process has saved its yields. While that is 0 it has not yielded.
static FLUSHES: AtomicU32 = AtomicU32::new(0);

fn counted_now() -> Count {
    Count { latest: time::since_epoch().as_secs(), ..Count::default() }
}

/// Counts a hang that taught the history nothing. The caller is on the alternate stack.
pub fn add_hang(id: Id) {
    // Unlike a count of yields, this one gets no second try.
    let counts = Counts(vec![(id, Count { hangs: 1, ..counted_now() })]);
    file::store(5 * SHORT_TIMEOUT).inspect(|store| _ = store.add_counts(&counts));
}

fn flush_yields(timeout: Duration) {
    // Without a history there is nothing that the counts could belong to.
    let Some(store) = file::store(timeout).filter(|store| store.stamp().is_some()) else { return };
    let take = |signature: &ActiveSignature| {
        let whole_ms = signature.unsaved_yield_us.load(Relaxed) / 1000;
        let taken =
            signature.unsaved_yield_us.fetch_update(Relaxed, Relaxed, |us| us.checked_sub(whole_ms * 1000));
        let yields = signature.unsaved_yields.swap(0, Relaxed);
        Count { yields, yield_ms: taken.map_or(0, |_| whole_ms), ..counted_now() }
    };
    let taken = active::all().map(|signature| (signature, take(signature)));
    let taken: Vec<_> = taken.filter(|(_, count)| count.yields + count.yield_ms != 0).collect();
    let counts =
        Counts(taken.iter().map(|&(signature, count)| (builds::stored_id(signature.id), count)).collect());
    if !taken.is_empty() && store.add_counts(&counts).is_err() {
        for (signature, count) in taken {
            signature.unsaved_yields.fetch_add(count.yields, Relaxed);
            signature.unsaved_yield_us.fetch_add(count.yield_ms * 1000, Relaxed);
        }
    }
}

/// Servers get killed, so counts are also written along the way: by a thread that is about to yield
/// anyway, and at intervals that grow to a minute.
pub fn flush_yields_if_due(_: &Guarded) {
    static DUE: AtomicU64 = AtomicU64::new(0);
    let (now, due) = (time::now().as_millis() as u64, DUE.load(Relaxed));
    let interval = 250 << FLUSHES.load(Relaxed).min(8);
    if now >= due && DUE.compare_exchange(due, now + interval, Relaxed, Relaxed).is_ok() {
        FLUSHES.fetch_add(1, Relaxed);
        alt_stack::run(|| flush_yields(Duration::ZERO));
    }
}

pub fn flush_yields_at_exit(_: &Guarded) {
    if FLUSHES.load(Relaxed) != 0 && !registry::is_fork_unnoticed() {
        alt_stack::run(|| flush_yields(SHORT_TIMEOUT));
    }
}

/// For a forked child. The parent saves its own counts.
pub fn after_fork() {
    FLUSHES.store(0, Relaxed);
    // Reading first keeps the child from copying pages.
    let counts = active::all().flat_map(|signature| [&signature.unsaved_yields, &signature.unsaved_yield_us]);
    counts.filter(|yields| yields.load(Relaxed) != 0).for_each(|yields| yields.store(0, Relaxed));
}
