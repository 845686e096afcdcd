//! Reading and changing the process's history file. Callers are on the alternate stack.
//!
//! Every change is made under the file's lock and to its latest content, so processes can share one history.

use super::{builds, paths};
use crate::format::history::{History, NewerVersion};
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

/// A history that has been read, and is still to be parsed.
pub struct Content {
    path: &'static Path,
    /// It is the process's own, and not a read-only one.
    pub is_own: bool,
    pub bytes: Vec<u8>,
}

fn warn_unusable(path: &Path, error: &Error) {
    log::warn(&format!("the history {} cannot be used: {error}", printable_path(path)));
}

impl Content {
    pub fn warn_of_problems(&self, parsed: &Result<History, NewerVersion>) {
        match parsed {
            Ok(history) => history.warnings(self.path).for_each(|warning| log::warn(&warning)),
            Err(NewerVersion(version)) => {
                warn_unusable(self.path, &Error::Newer(NewerVersion(version.clone())))
            }
        }
    }
}

/// Reads the histories that are not empty, the process's own last. `has_stamp` says that [`stamp`] has found that one.
/// It needs no alternate stack.
pub fn read_all(with_warnings: bool, has_stamp: bool) -> Vec<Content> {
    let Some(paths) = paths::get() else { return Vec::new() };
    // The way to a default history has been checked already. That to a named one may deserve a warning.
    let own = paths.history.iter().filter(|_| has_stamp || !paths.is_default);
    // The user of a setgid program is its caller.
    let read_only = paths.read_only.iter().filter(|path| !os::is_secure_execution() || trust::is_roots(path));
    let read = |(path, is_own): (&'static PathBuf, bool)| {
        let content = Store { path, unattended: true, lock_timeout: Duration::ZERO }.content();
        if let Some(error) = content.as_ref().err().filter(|error| with_warnings && !error.is_missing()) {
            warn_unusable(path, error);
        }
        content.ok().filter(|bytes| !bytes.is_empty()).map(|bytes| Content { path, is_own, bytes })
    };
    read_only.map(|path| (path, false)).chain(own.map(|path| (path, true))).filter_map(read).collect()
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
