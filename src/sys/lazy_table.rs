//! A large table that is mapped at its first use.
//!
//! As a static, it would cost a process that locks its memory even where the mode that needs it is off.

use super::atomic_ref::AtomicRef;

pub struct LazyTable<T>(AtomicRef<T>);

impl<T: Sync + 'static> LazyTable<T> {
    /// # Safety
    /// Zeros are a valid `T`.
    pub const unsafe fn zeroed() -> Self {
        Self(AtomicRef::none())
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
