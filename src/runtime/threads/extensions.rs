//! State that a higher layer keeps for each thread, in a type that this layer does not know.
//!
//! A value is made when it is first needed, so a thread that never needs it pays one word. It then stays with the
//! record, and passes to the record's next thread. As with the record's own fields, other threads may use only
//! its atomic parts.

use crate::runtime::base::shutoff;
use crate::sys::append_list::AppendList;
use std::any::TypeId;

pub trait Extension: 'static {
    /// The record is being freed, perhaps by another thread. Its own thread no longer uses it.
    fn reset(&self) {}
}

struct Entry {
    type_id: TypeId,
    value: &'static dyn Extension,
}

// SAFETY: see the module.
unsafe impl Sync for Entry {}

/// At most one value of each type.
pub struct Extensions(AppendList<Entry>);

impl Default for Extensions {
    fn default() -> Self {
        Self(AppendList::new())
    }
}

impl Extensions {
    #[inline(always)]
    pub fn get<T: Extension>(&self) -> Option<&'static T> {
        let mut entries = self.0.iter();
        let mut entry = entries.next()?;
        while entry.type_id != TypeId::of::<T>() {
            std::hint::cold_path();
            entry = entries.next()?;
        }
        // SAFETY: the id says that the value has this type.
        Some(unsafe { &*std::ptr::from_ref(entry.value).cast::<T>() })
    }

    /// For the record's own thread, or for its creator before it starts. `None` if there is no memory.
    #[inline(always)]
    pub fn get_or_create<T: Extension + Default>(&self) -> Option<&'static T> {
        self.get().or_else(|| self.create())
    }

    #[cold]
    fn create<T: Extension + Default>(&self) -> Option<&'static T> {
        shutoff::contained(|| {
            let value: &'static T = Box::leak(Box::default());
            self.0.push(Entry { type_id: TypeId::of::<T>(), value });
            value
        })
    }

    pub fn reset(&self) {
        self.0.iter().for_each(|entry| entry.value.reset());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    #[derive(Default)]
    struct Kept(Cell<u8>);
    #[derive(Default)]
    struct Dropped(Cell<u64>);

    impl Extension for Kept {}
    impl Extension for Dropped {
        fn reset(&self) {
            self.0.set(0);
        }
    }

    #[test]
    fn each_type_has_its_own_value() {
        let extensions = Extensions::default();
        extensions.get_or_create::<Kept>().unwrap().0.set(1);
        assert!(extensions.get::<Dropped>().is_none());
        extensions.get_or_create::<Dropped>().unwrap().0.set(2);
        let values =
            || (extensions.get::<Kept>().unwrap().0.get(), extensions.get::<Dropped>().unwrap().0.get());
        assert_eq!(values(), (1, 2));
        extensions.reset();
        assert_eq!(values(), (1, 0));
    }
}
