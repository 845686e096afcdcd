//! A value that is set once, and then read without a lock.

use alloc::boxed::Box;
use core::marker::PhantomData;
use core::ptr::null_mut;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

pub struct Once<T: 'static>(AtomicPtr<T>, PhantomData<&'static T>);

impl<T> Once<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(null_mut()), PhantomData)
    }

    #[inline(always)]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: it is null, or a value that is never freed or changed.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// False if it had a value already, which it keeps.
    pub fn set(&self, value: T) -> bool {
        self.set_static(Box::leak(Box::new(value)))
    }

    pub fn set_static(&self, value: &'static T) -> bool {
        self.0.compare_exchange(null_mut(), core::ptr::from_ref(value).cast_mut(), AcqRel, Acquire).is_ok()
    }
}
