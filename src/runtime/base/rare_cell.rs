//! A field of a thread's record that few threads ever use, and that takes one word until then.

use crate::runtime::threads::guard::contained;
use std::cell::Cell;

/// For the record's own thread. Its memory stays with the record.
pub struct RareCell<T: 'static>(Cell<Option<&'static Cell<Option<T>>>>);

impl<T> Default for RareCell<T> {
    fn default() -> Self {
        Self(Cell::new(None))
    }
}

impl<T: Copy> RareCell<T> {
    #[inline(always)]
    pub fn get(&self) -> Option<T> {
        self.0.get()?.get()
    }

    /// It stays empty if there is no memory.
    pub fn set(&self, value: Option<T>) {
        match self.0.get() {
            Some(cell) => cell.set(value),
            None if value.is_some() => self.0.set(contained(|| &*Box::leak(Box::new(Cell::new(value))))),
            None => {}
        }
    }
}
