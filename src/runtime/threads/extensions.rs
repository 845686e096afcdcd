//! State that a higher layer keeps for each thread, in a type that this layer does not know.
//!
//! A value is made when it is first needed, so a thread that never needs it pays three words. It then stays with the
//! record, and passes to the record's next thread. As with the record's own fields, other threads may use only
//! its atomic parts.

use crate::runtime::base::shutoff;
use crate::sys::append_list::AppendList;
use std::any::TypeId;
use std::hash::{Hash, Hasher};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

pub trait Extension: 'static {
    /// The record is being freed, perhaps by another thread. Its own thread no longer uses it.
    fn reset(&self) {}
}

struct Entry {
    type_key: u64,
    value: &'static dyn Extension,
}

// SAFETY: see the module.
unsafe impl Sync for Entry {}

/// Stands for a type, and is never 0. It is a constant after inlining, and quicker to compare than a `TypeId`.
#[inline(always)]
fn type_key<T: 'static>() -> u64 {
    struct Bits(u64);
    impl Hasher for Bits {
        #[inline(always)]
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes.iter().fold(self.0, |bits, &byte| bits.rotate_left(8) ^ u64::from(byte));
        }

        #[inline(always)]
        fn write_u64(&mut self, word: u64) {
            self.0 ^= word;
        }

        #[inline(always)]
        fn finish(&self) -> u64 {
            self.0 | 1
        }
    }
    let mut bits = Bits(0);
    TypeId::of::<T>().hash(&mut bits);
    bits.finish()
}

/// At most one value of each type.
pub struct Extensions {
    all: AppendList<Entry>,
    /// The type and the address of the first value, which is usually the only one. Each is set once, the type last.
    first_type: AtomicU64,
    first: AtomicPtr<()>,
}

impl Default for Extensions {
    fn default() -> Self {
        Self { all: AppendList::new(), first_type: 0.into(), first: AtomicPtr::default() }
    }
}

impl Extensions {
    #[inline(always)]
    pub fn get<T: Extension>(&self) -> Option<&'static T> {
        self.first().or_else(
            #[inline(always)]
            || {
                std::hint::cold_path();
                let mut entries = self.all.iter();
                let mut entry = entries.next()?;
                while entry.type_key != type_key::<T>() {
                    entry = entries.next()?;
                }
                // SAFETY: the key says that the value has this type.
                Some(unsafe { &*std::ptr::from_ref(entry.value).cast::<T>() })
            },
        )
    }

    /// The same, but `None` unless the value was the first to be made.
    #[inline(always)]
    pub fn first<T: Extension>(&self) -> Option<&'static T> {
        // SAFETY: the key says that there is a value, and that it has this type.
        let value = || unsafe { self.first.load(Relaxed).cast::<T>().as_ref().unwrap_unchecked() };
        (self.first_type.load(Acquire) == type_key::<T>()).then(value)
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
            self.all.push(Entry { type_key: type_key::<T>(), value });
            let address = std::ptr::from_ref(value).cast_mut().cast();
            if self.first.compare_exchange(null_mut(), address, Relaxed, Relaxed).is_ok() {
                self.first_type.store(type_key::<T>(), Release);
            }
            value
        })
    }

    pub fn reset(&self) {
        self.all.iter().for_each(|entry| entry.value.reset());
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
