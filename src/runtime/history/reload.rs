//! When a running process reads its history again.
//!
//! Asking the kernel whether the file or the user has changed would be a system call that a seccomp filter may
//! punish. So the process has to be told: by a relative that has saved something, or by its own call to `setuid`.

use super::table;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{filter, settings};
use crate::runtime::entry::fork;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::registry;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use crate::sys::os;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// How often the history was written by the processes that descend from the first one that forked. They share it.
static WRITES: AtomicRef<AtomicU64> = AtomicRef::none();
static WRITES_READ: AtomicU64 = AtomicU64::new(0);

pub fn announce_write() {
    WRITES.get().inspect(|writes| _ = writes.fetch_add(1, Relaxed));
}

fn reload(guarded: &Guarded) {
    if table::refresh(guarded) {
        filter::invalidate();
    }
}

/// A server's next worker must know what the last one died of.
pub fn before_fork(guarded: &Guarded) {
    let shared = || {
        let address = os::map_shared_memory(size_of::<AtomicU64>())?;
        // SAFETY: the memory is new, zeroed and never unmapped.
        Some(WRITES.get_or_set(unsafe { &*(address as *const AtomicU64) }))
    };
    let writes = WRITES.get().or_else(shared).map_or(0, |writes| writes.load(Relaxed));
    if WRITES_READ.swap(writes, Relaxed) != writes {
        reload(guarded);
    }
}

/// A daemon has dropped its privileges, and the new user has other histories than the old one. Each user's are
/// read once, since some servers change the user for every request.
pub fn after_user_change(user: u32) {
    static SEEN: LossySet<64> = LossySet::new();
    const UNCHANGED: u32 = u32::MAX;
    let Some(me) = registry::me() else { return };
    guard(me, |guarded| {
        // A history that was named has been read, unless the new user owns it.
        let may_differ =
            settings::get().is_some_and(|settings| settings.history.is_none()) || table::has_history();
        if user != UNCHANGED && may_differ && SEEN.insert(mix(1, user.into())) && !fork::is_unnoticed() {
            reload(guarded);
        }
    });
}
