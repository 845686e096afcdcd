//! A list that only grows, so that it can be read and extended without a lock.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Link<T> {
    value: T,
    next: *mut Link<T>,
}

pub struct Chain<T>(AtomicPtr<Link<T>>);

impl<T: Sync + 'static> Chain<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    pub fn push(&self, value: T) -> &'static T {
        let link = Box::into_raw(Box::new(Link { value, next: null_mut() }));
        let _ = self.0.fetch_update(Release, Relaxed, |head| {
            // SAFETY: no other thread sees the link yet.
            unsafe { (*link).next = head };
            Some(link)
        });
        // SAFETY: links are never freed.
        unsafe { &(*link).value }
    }

    /// Newest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        let mut next = self.0.load(Acquire);
        std::iter::from_fn(move || {
            // SAFETY: links are never freed, nor changed once published.
            let link = unsafe { next.as_ref() }?;
            next = link.next;
            Some(&link.value)
        })
    }
}

/// A reference that threads replace and read without a lock.
pub struct Shared<T>(AtomicPtr<T>);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }
}

impl<T: Sync + 'static> Shared<T> {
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

/// A large table that is mapped at its first use. A process that locks its memory would otherwise pay for the
/// tables of modes that are off.
pub struct LazyTable<T>(Shared<T>);

impl<T: Sync + 'static> LazyTable<T> {
    /// # Safety
    /// Zeros are a valid `T`.
    pub const unsafe fn zeroed() -> Self {
        Self(Shared::none())
    }

    /// `None` if there is no memory for it.
    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        self.0.get().or_else(|| {
            let address = super::os::map_memory(size_of::<T>())?;
            // SAFETY: the memory is new, zeroed and never unmapped.
            Some(self.0.get_or_set(unsafe { &*(address as *const T) }))
        })
    }
}
