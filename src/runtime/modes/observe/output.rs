//! The file to which observations are added, and the memory of what is in it.

use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{log, settings};
use crate::sys::lazy_table::LazyTable;
use crate::sys::{alt_stack, arena};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

// SAFETY: zeros are an empty set.
static WRITTEN: LazyTable<LossySet<{ 1 << 18 }>> = unsafe { LazyTable::zeroed() };
static HAS_WARNED: AtomicBool = AtomicBool::new(false);

/// True if the fact with this hash has yet to be written, which the caller then does.
pub fn is_new(hash: u64) -> bool {
    WRITTEN.get().unwrap_or_else(|| arena::give_up()).insert(hash)
}

/// Does rare work on the alternate stack. Each use of the generic function would add a kilobyte to the library.
#[cold]
#[inline(never)]
pub fn rarely(work: &mut dyn FnMut()) {
    alt_stack::run(work);
}

/// The caller is on the alternate stack.
pub fn write(line: &str) {
    let file = settings::get().and_then(|settings| settings.observations.as_ref());
    if file.is_some_and(|file| log::to_file(file, line).is_err()) && !HAS_WARNED.swap(true, Relaxed) {
        log::warn("cannot write what is learned; the effects will be incomplete");
    }
}
