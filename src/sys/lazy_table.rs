//! A large table that is mapped at its first use.
//!
//! As a static, it would use memory in a process that calls `mlockall`, even when the mode that needs it is
//! off. If two threads map it at once, both use the mapping that is published first, and the other stays
//! unused.

use super::atomic_ref::AtomicRef;

pub struct LazyTable<T>(AtomicRef<T>);

impl<T: Sync + 'static> LazyTable<T> {
    /// # Safety
    /// Zeros are a valid `T`.
    pub const unsafe fn zeroed() -> Self {
        Self(AtomicRef::none())
    }

    #[inline]
    pub fn if_mapped(&self) -> Option<&'static T> {
        self.0.get()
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
