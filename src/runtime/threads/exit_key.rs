//! The pthread key whose destructor tells the library that a thread ends. Its value is the id of the thread's record.

use crate::sys::clib;
use once_cell::race::OnceNonZeroUsize;
use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// | Value | Meaning |
/// |---|---|
/// | unset | [`create`] has not finished yet |
/// | `NO_KEY` | There is no key |
/// | any other | One more than the key |
static KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();
const NO_KEY: NonZeroUsize = NonZeroUsize::MAX;
/// `clib::union_of_key_values` has shown this key's value, so it reads the right memory.
static ARE_VALUES_VISIBLE: AtomicBool = AtomicBool::new(false);

/// Does nothing once a call has finished. Otherwise it runs `prepare`, and makes the key if that returns true.
pub fn create(prepare: impl FnOnce() -> bool, destructor: extern "C" fn(*mut c_void)) {
    KEY.get_or_init(|| {
        let mut key = 0;
        // SAFETY: `key` is writable, and the destructor stays loaded.
        let is_made = prepare() && unsafe { libc::pthread_key_create(&mut key, Some(destructor)) } == 0;
        if is_made { NonZeroUsize::MIN.saturating_add(key as usize) } else { NO_KEY }
    });
}

fn key() -> Option<libc::pthread_key_t> {
    KEY.get().filter(|&key| key != NO_KEY).map(|key| (key.get() - 1) as _)
}

/// Has the destructor called with `id` when the calling thread ends, or in the next round of destructors.
pub fn arm(id: usize) {
    // SAFETY: the key is ours.
    key().map(|key| unsafe { libc::pthread_setspecific(key, id as *const c_void) });
}

/// For the destructor: has it called once more, unless no other destructor can follow. That is so if the thread has
/// no value left. A needless round would cost more than all else that the library adds to a thread's life.
pub fn arm_if_others_follow(id: usize) -> bool {
    let others = clib::union_of_key_values();
    if others == Some(0) && ARE_VALUES_VISIBLE.load(Relaxed) {
        return false;
    }
    arm(id);
    if others == Some(0) && clib::union_of_key_values() == Some(id) {
        ARE_VALUES_VISIBLE.store(true, Relaxed);
    }
    true
}

/// Gives the key back to the program. No thread may be given a record afterwards.
pub fn delete() {
    // SAFETY: the key is ours.
    key().map(|key| unsafe { libc::pthread_key_delete(key) });
}
