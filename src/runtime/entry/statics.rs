//! C++ local statics. A program calls the C++ library only until a static is initialized, so tracking that is free.
//!
//! That library may be loaded later, and where `dlsym` does not see it. So its functions are found by their tables.

use super::registration;
use crate::format::records::Primitive;
use crate::runtime::ops::other_locks;
use crate::runtime::threads::held_list::Listed;
use crate::sys::lock::Mode;
use crate::sys::{errno, exports};
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

const NAMES: [&[u8]; 3] = [b"__cxa_guard_acquire", b"__cxa_guard_release", b"__cxa_guard_abort"];

/// The next definitions, or 0.
static REAL: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; _];
/// They were there at start-up, so they cannot be unloaded.
static IS_PERMANENT: AtomicBool = AtomicBool::new(false);

#[cold]
fn resolve() -> Option<[usize; 3]> {
    let found = errno::preserve(|| exports::find_all(NAMES, true))?;
    REAL.iter().zip(found).for_each(|(real, address)| real.store(address, Release));
    Some(found)
}

/// For the constructor. A later search takes a lock, which a forked child could find held for good.
pub fn resolve_at_start() {
    IS_PERMANENT.store(REAL[0].load(Relaxed) != 0 || resolve().is_some(), Relaxed);
}

pub fn on_module_closed() {
    if !IS_PERMANENT.load(Relaxed) && REAL[0].load(Relaxed) != 0 {
        resolve().is_none().then(|| REAL.iter().for_each(|real| real.store(0, Relaxed)));
    }
}

fn call(index: usize, guard: usize) -> c_int {
    // A caller that names this version has been linked against a library that defines it, and has loaded that.
    let address =
        Some(REAL[index].load(Acquire)).filter(|&address| address != 0).or_else(|| Some(resolve()?[index]));
    // SAFETY: each takes the guard, and the program's own argument is passed.
    address.map_or_else(
        || std::process::abort(),
        |address| unsafe {
            std::mem::transmute::<usize, extern "C-unwind" fn(usize) -> c_int>(address)(guard)
        },
    )
}

/// Returns 1 if the caller is to run the initializer.
pub fn acquire(guard: usize, site: usize) -> c_int {
    let Some(me) = registration::tracked() else { return call(0, guard) };
    // SAFETY: a guard has at least four bytes. The first says that it is done, and the others that it has begun.
    let is_running = || matches!(unsafe { &*(guard as *const AtomicU32) }.load(Acquire).to_ne_bytes(), [0, begun @ ..] if begun != [0; 3]);
    let lock = Listed { address: guard, primitive: Primitive::Initialization, mode: Mode::Mutex };
    other_locks::acquire(me, lock, site, &is_running, &|| {
        let result = call(0, guard);
        (result, result != 0)
    })
}

/// `has_thrown` says that the initializer did not finish.
pub fn release(guard: usize, has_thrown: bool) {
    let release = || call(1 + usize::from(has_thrown), guard);
    match registration::tracked().filter(|me| me.held.find_recent(guard).is_some()) {
        Some(me) => _ = other_locks::release(me, guard, release),
        None => _ = release(),
    }
}
