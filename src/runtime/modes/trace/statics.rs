//! C++'s function-local statics, whose initializers may lock or create threads.
//!
//! Only the thread that runs an initializer has an event. Whether another one calls the C++ library at all
//! depends on an inline test of the guard. In a replay such a thread waits until the recorded one has begun.

use super::calls;
use super::objects::Object;
use super::recorder::Order;
use super::tracer::{self, complete, log_other, turn, with_player};
use crate::format::trace::{Class, INITIALIZE};
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::Fnv;
use crate::sys::imports;
use crate::sys::module::LoadedModule;
use std::ffi::{CStr, c_int};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

const NAME: &CStr = c"__cxa_guard_acquire";
static REAL: AtomicUsize = AtomicUsize::new(0);

/// To be called before a thread is created. The first call covers the modules that are loaded by then.
/// An export would cost every program, and would have to stand in for a C++ library that is loaded later.
pub fn redirect_guards(me: &'static Thread) {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if IS_DONE.swap(true, Relaxed) {
        return;
    }
    guard_on_alt_stack(me, |_| {
        let found = Vec::from_iter(LoadedModule::all().iter().flat_map(|module| imports::find(module, NAME)));
        if !found.is_empty()
            && let real @ 1.. = imports::target(NAME)
        {
            REAL.store(real, Release);
            found.iter().for_each(|import| import.redirect(acquire as *const () as usize));
        }
    });
}

/// Names a guard in every run. The top bit keeps it apart from the outcomes of other events.
fn key_of(address: usize) -> Option<u32> {
    let module = LoadedModule::containing(address)?;
    let offset = address.wrapping_sub(module.bias) as u64;
    Some(Fnv::new().bytes(module.label().as_bytes()).bytes(&offset.to_le_bytes()).finish() as u32 | 1 << 31)
}

/// Returns 1 if the caller is to run the initializer.
unsafe extern "C-unwind" fn acquire(state: &AtomicU8) -> c_int {
    // SAFETY: `redirect_guards` has stored the C++ library's function.
    let real =
        unsafe { std::mem::transmute::<usize, extern "C-unwind" fn(&AtomicU8) -> c_int>(REAL.load(Acquire)) };
    let address = state.as_ptr() as usize;
    let keyed = |me| Some((me, tracer::number(me)?, guard_on_alt_stack(me, |_| key_of(address))??));
    let Some((me, own, key)) = Thread::current().and_then(keyed) else { return real(state) };
    let object = Object::new(Class::Once, address);

    let other = with_player(me, |player| (!player.initializes_next(key)).then(|| player.replay())).flatten();
    if let Some(replay) = other {
        calls::poll(me, &|| state.load(Acquire) & 1 != 0 || !replay.is_left_to_another(me, own, key));
        return real(state);
    }
    let event = turn(me, INITIALIZE, object);
    let status = real(state);
    if event.is_some() {
        complete(me);
    } else if status != 0 {
        log_other(me, INITIALIZE, object, key, Order::Shared);
    }
    status
}
