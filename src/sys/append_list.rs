//! A list that only grows, so that it can be read and extended without a lock.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

struct Link<T> {
    value: T,
    next: *mut Link<T>,
}

pub struct AppendList<T>(AtomicPtr<Link<T>>);

impl<T: Sync + 'static> AppendList<T> {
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
