//! An optional static reference that threads replace and read without a lock.
//!
//! A reader that gets the reference also sees all that was written before it was stored.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

pub struct AtomicRef<T>(AtomicPtr<T>);

impl<T> Default for AtomicRef<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }
}

impl<T: Sync + 'static> AtomicRef<T> {
    pub const fn none() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: `set` stores only static references.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn get_or_set(&self, value: &'static T) -> &'static T {
        let _ = self.0.compare_exchange(null_mut(), std::ptr::from_ref(value).cast_mut(), Release, Relaxed);
        self.get().unwrap_or(value)
    }

    pub fn set(&self, value: Option<&'static T>) {
        self.0.store(value.map_or(null_mut(), |value| std::ptr::from_ref(value).cast_mut()), Release);
    }
}
