//! The pthread key whose destructor tells the library that a thread ends. Its value is the id of the thread's record.

use once_cell::race::OnceNonZeroUsize;
use std::ffi::c_void;
use std::num::NonZeroUsize;

/// | Value | Meaning |
/// |---|---|
/// | unset | [`create`] has not finished yet |
/// | `NO_KEY` | There is no key |
/// | any other | One more than the key |
static KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();
const NO_KEY: NonZeroUsize = NonZeroUsize::MAX;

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

/// Gives the key back to the program. No thread may be given a record afterwards.
pub fn delete() {
    // SAFETY: the key is ours.
    key().map(|key| unsafe { libc::pthread_key_delete(key) });
}
