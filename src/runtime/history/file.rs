//! Reading and changing the process's history file. Callers are on the alternate stack.
//!
//! Every change is made under the file's lock and to its latest content, so processes can share one history.

use super::{builds, paths};
use crate::format::history::History;
use crate::format::store::{Error, Stamp, Store};
use crate::format::text::printable_path;
use crate::runtime::base::log;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::{os, time, trust};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// How long to wait for other writers when the loss would only be learned again.
pub const SHORT_TIMEOUT: Duration = Duration::from_secs(1);

/// How often the history was written by the processes that descend from the first one that forked. They share it.
static WRITES: AtomicRef<AtomicU64> = AtomicRef::none();

static SAVING_UNTIL_MS: AtomicU64 = AtomicU64::new(0);

/// That count. The first call starts it, and must come before a fork. It needs no alternate stack.
pub fn writes_by_relatives() -> u64 {
    let shared = || {
        let address = os::map_shared_memory(size_of::<AtomicU64>())?;
        // SAFETY: the memory is new, zeroed and never unmapped.
        Some(WRITES.get_or_set(unsafe { &*(address as *const AtomicU64) }))
    };
    WRITES.get().or_else(shared).map_or(0, |writes| writes.load(Relaxed))
}

/// `None` also for /dev/null, which asks for no history.
pub fn path() -> Option<&'static Path> {
    paths::get()?.history.as_deref()
}

/// `timeout` is how long it waits for other writers.
pub fn store(timeout: Duration) -> Option<Store<'static>> {
    Some(Store { path: path()?, unattended: true, lock_timeout: timeout })
}

/// `None` if the file does not exist.
pub fn stamp() -> Option<Stamp> {
    store(Duration::ZERO)?.stamp()
}

/// Returns the read-only histories, and the process's own.
pub fn load(with_warnings: bool) -> (Vec<History>, Option<History>) {
    let read_only = paths::get().into_iter().flat_map(|found| &found.read_only);
    // The user of a setgid program is its caller.
    let is_safe = |path: &&PathBuf| !os::is_secure_execution() || trust::is_roots(path);
    let stores =
        read_only.filter(is_safe).map(|path| Store { path, unattended: true, lock_timeout: Duration::ZERO });
    let load = |store: Store| {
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
    };
    (stores.filter_map(load).collect(), store(Duration::ZERO).and_then(load))
}

/// `change` sees the signatures as they lie in this process. `None` if there is no history.
pub fn update<T>(timeout: Duration, change: impl FnOnce(&mut History) -> T) -> Option<Result<T, Error>> {
    Some(
        store(timeout)?
            .update(|history| builds::change_in_this_build(history, change))
            .inspect(|_| _ = WRITES.get().map(|writes| writes.fetch_add(1, Relaxed))),
    )
}

pub fn warn_not_saved(error: &Error) {
    log::warn(&format!(
        "cannot save to the history {}: {error}",
        printable_path(path().unwrap_or(Path::new("")))
    ));
}

/// When [`update_quietly`] last ended. While it runs, that lies in the future.
pub fn saving_until() -> Duration {
    Duration::from_millis(SAVING_UNTIL_MS.load(Relaxed))
}

/// For what the library learns between hangs. Failures get one warning in all.
pub fn update_quietly(change: impl FnOnce(&mut History)) {
    static WARNED: AtomicBool = AtomicBool::new(false);
    /// It is a time and not a flag, so that it also ends in a child that is forked meanwhile.
    const LONGEST_SAVE: Duration = Duration::from_secs(60);
    let saving_until = |end: Duration| SAVING_UNTIL_MS.store(end.as_millis() as u64, Relaxed);
    saving_until(time::now() + LONGEST_SAVE);
    let result = update(SHORT_TIMEOUT, change);
    saving_until(time::now());
    if let Some(Err(error)) = result
        && !WARNED.swap(true, Relaxed)
    {
        warn_not_saved(&error);
    }
}
