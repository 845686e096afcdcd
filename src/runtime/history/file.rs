//! The process's history file. Callers are on the alternate stack, except where a function enters one.

use super::{paths, reload, table};
use crate::format::history::History;
use crate::format::signature::{Id, Signature};
use crate::format::store::counts::{Count, Counts};
use crate::format::store::{Error, Stamp, Store};
use crate::format::text::printable_path;
use crate::runtime::base::log;
use crate::runtime::entry::fork;
use crate::runtime::threads::guard::Guarded;
use crate::sys::{alt_stack, os, time, trust};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

/// How long to wait for other writers when the loss would only be learned again.
const BRIEFLY: Duration = Duration::from_secs(1);

/// `None` also for /dev/null, which asks for no history.
pub fn path() -> Option<&'static Path> {
    paths::get()?.history.as_deref()
}

fn store(patience: Duration) -> Option<Store<'static>> {
    Some(Store { path: path()?, unattended: true, patience })
}

pub fn stamp() -> Option<Stamp> {
    store(Duration::ZERO)?.stamp()
}

/// The process's own history comes last, so that it can disable a vendor's signature.
pub fn load(with_warnings: bool) -> impl Iterator<Item = Box<Signature>> {
    let read_only = paths::get().into_iter().flat_map(|found| &found.read_only);
    // The user of a setgid program is its caller.
    let is_safe = |path: &&PathBuf| !os::is_secure_execution() || trust::is_roots(path);
    let stores =
        read_only.filter(is_safe).map(|path| Store { path, unattended: true, patience: Duration::ZERO });
    let histories = stores.chain(store(Duration::ZERO)).filter_map(|store| {
        let loaded = store.load();
        match &loaded {
            _ if !with_warnings => {}
            Ok(history) => history.warnings(store.path).for_each(|warning| log::warn(&warning)),
            Err(error) if error.is_missing() => {}
            Err(error) => {
                log::warn(&format!("the history {} cannot be used: {error}", printable_path(store.path)))
            }
        }
        loaded.ok()
    });
    histories.collect::<Vec<_>>().into_iter().flat_map(History::into_signatures)
}

/// `None` if there is no history.
pub fn update<T>(patience: Duration, change: impl FnOnce(&mut History) -> T) -> Option<Result<T, Error>> {
    Some(store(patience)?.update(change).inspect(|_| reload::announce_write()))
}

pub fn warn_not_saved(error: &Error) {
    log::warn(&format!(
        "cannot save to the history {}: {error}",
        printable_path(path().unwrap_or(Path::new("")))
    ));
}

/// For what the library learns between hangs. Failures get one warning in all.
pub fn update_quietly(change: impl FnOnce(&mut History)) {
    static WARNED: AtomicBool = AtomicBool::new(false);
    if let Some(Err(error)) = update(BRIEFLY, change)
        && !WARNED.swap(true, Relaxed)
    {
        warn_not_saved(&error);
    }
}

static FLUSHES: AtomicU32 = AtomicU32::new(0);

/// Counts a hang that taught the history nothing.
pub fn count_hang(id: Id) {
    // Unlike a count of yields, this one gets no second try.
    let counts = Counts(vec![(id, Count { hangs: 1, yields: 0 })]);
    store(5 * BRIEFLY).inspect(|store| _ = store.add_counts(&counts));
}

/// Without a history there is nothing that the counts could belong to.
fn flush_yields(patience: Duration) {
    let Some(store) = store(patience).filter(|store| store.stamp().is_some()) else { return };
    let taken: Vec<_> = table::active()
        .map(|known| (known, known.yields.swap(0, Relaxed)))
        .filter(|(_, n)| *n != 0)
        .collect();
    let counts =
        Counts(taken.iter().map(|&(known, yields)| (known.id, Count { hangs: 0, yields })).collect());
    if !taken.is_empty() && store.add_counts(&counts).is_err() {
        taken.iter().for_each(|(known, count)| _ = known.yields.fetch_add(*count, Relaxed));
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
    if FLUSHES.load(Relaxed) != 0 && !fork::is_unnoticed() {
        alt_stack::run(|| flush_yields(BRIEFLY));
    }
}

/// The parent writes its own counts.
pub fn after_fork() {
    FLUSHES.store(0, Relaxed);
    table::active()
        .filter(|known| known.yields.load(Relaxed) != 0)
        .for_each(|known| known.yields.store(0, Relaxed));
}
