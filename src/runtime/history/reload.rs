//! When a process reads its history: at start-up, and again when it may have changed.
//!
//! Asking the kernel whether the file or the user has changed would be a system call that a seccomp filter may
//! punish. So the process has to be told: by a relative that has saved something, or by its own call to `setuid`.

use super::file::{self, Content};
use super::table::with_table;
use super::{carry, dormant};
use crate::format::store::Stamp;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{filter, settings};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::sys::alt_stack;
use crate::sys::hash::mix;
use crate::sys::internal_mutex::InternalMutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// Whether the history existed when it was last looked for.
static HAS_HISTORY: AtomicBool = AtomicBool::new(false);

/// `None` until the history has been read, and then the state that its file had.
static READ_AT: InternalMutex<Option<Option<Stamp>>> = InternalMutex::new(None);
const TIMEOUT: Duration = Duration::from_secs(5);

/// Reads the history into the table, if it has changed since the last time. True if it had. The caller has signals
/// blocked.
pub fn read(guarded: &Guarded) -> bool {
    let stamp = file::stamp();
    HAS_HISTORY.store(stamp.is_some(), Relaxed);
    let before = READ_AT.lock(TIMEOUT).map(|mut read_at| read_at.replace(stamp));
    let Some(before) = before.filter(|&before| before != Some(stamp)) else { return false };
    let files = file::read_all(before.is_none(), stamp.is_some());
    files.is_empty() || alt_stack::run(|| put_in_force(guarded, files, before.is_none()))
}

#[inline(never)]
fn put_in_force(guarded: &Guarded, files: Vec<Content>, is_first: bool) -> bool {
    if !is_first {
        // They must not be put in force after newer copies of them.
        dormant::want_all();
    }
    let signatures = carry::load(files, is_first);
    with_table(guarded, |table| signatures.into_iter().for_each(|signature| table.put(signature))).is_some()
}

fn read_and_apply(guarded: &Guarded) {
    if alt_stack::run(|| read(guarded)) {
        filter::invalidate();
    }
}

/// A server's next worker must know what the last one died of.
pub fn before_fork(guarded: &Guarded) {
    static WRITES_READ: AtomicU64 = AtomicU64::new(0);
    let writes = file::writes_by_relatives();
    if WRITES_READ.swap(writes, Relaxed) != writes {
        read_and_apply(guarded);
    }
}

/// A daemon has dropped its privileges, and the new user has other histories than the old one. Each user's are
/// read once, since some servers change the user for every request.
pub fn after_user_change(guarded: &Guarded, user: u32) {
    static SEEN: LossySet<64> = LossySet::new();
    const UNCHANGED: u32 = u32::MAX;
    // A history that was named has been read, unless the new user owns it.
    let may_differ =
        settings::get().is_some_and(|settings| settings.history.is_none()) || HAS_HISTORY.load(Relaxed);
    if user != UNCHANGED && may_differ && SEEN.insert(mix(1, user.into())) && !registry::is_fork_unnoticed() {
        read_and_apply(guarded);
    }
}
