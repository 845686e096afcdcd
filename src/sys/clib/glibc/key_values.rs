//! The calling thread's values for pthread keys, read from libc's record of the thread.
//!
//! The record points to 32 blocks of 32 values. Only the first block exists until the thread sets a later key.

use crate::sys::{os, real};

const BLOCKS: usize = 32;
const KEYS_PER_BLOCK: usize = 32;
const FIELD_BITS: u32 = BLOCKS as u32 * usize::BITS;

/// A key's sequence number, and its value.
type Block = [[usize; 2]; KEYS_PER_BLOCK];

/// All of the thread's values combined by bitwise or, so 0 if it has none. `None` if that is not known.
pub fn union_of_key_values() -> Option<usize> {
    // SAFETY: the symbol describes a field as bits, count and offset.
    let field = unsafe { (real::KEY_VALUES_FIELD.address() as *const [u32; 3]).as_ref() };
    let &[FIELD_BITS, 1, offset] = field? else { return None };
    // SAFETY: the field lies in the thread's own record, which no other thread changes.
    let [first, later @ ..] =
        unsafe { &*((os::thread_handle() + offset as usize) as *const [usize; BLOCKS]) };
    // SAFETY: so does the first block.
    let values = unsafe { (*first as *const Block).as_ref() }?;
    later.iter().all(|&block| block == 0).then(|| values.iter().fold(0, |all, [_, value]| all | value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_key_is_noticed() {
        const VALUE: usize = 1 << 62;
        real::resolve();
        let has_value = || union_of_key_values().map(|all| all & VALUE != 0);
        let is_known = crate::sys::libc_identity::minor_version() >= 34;
        assert_eq!(has_value(), is_known.then_some(false));
        for _ in 0..2 * KEYS_PER_BLOCK {
            let mut key = 0;
            // SAFETY: the key is new, and has no destructor.
            unsafe {
                assert_eq!(libc::pthread_key_create(&mut key, None), 0);
                libc::pthread_setspecific(key, VALUE as *const _);
                assert_eq!(has_value(), (is_known && (key as usize) < KEYS_PER_BLOCK).then_some(true));
                libc::pthread_setspecific(key, std::ptr::null());
            }
        }
    }
}
