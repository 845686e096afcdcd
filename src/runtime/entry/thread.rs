//! Creating, naming and joining threads.

use super::{redirect, registration, start};
pub use crate::runtime::ops::lifecycle::Start;
pub use crate::runtime::ops::observer::JoinCall;
use crate::runtime::ops::{block, lifecycle, observer};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use std::ffi::c_int;

/// `create` makes libc's call with the routine and argument that it is given.
#[inline]
pub fn create(start: Start, create: impl FnOnce(Start) -> c_int) -> c_int {
    match start::me() {
        Some(me) => {
            redirect::update(me);
            lifecycle::create(me, start, create)
        }
        None => create(start),
    }
}

#[cfg(not(target_os = "android"))]
pub fn cancel(handle: usize) -> c_int {
    lifecycle::cancel(handle)
}

/// The program has given a thread a name.
pub fn after_naming(handle: usize, name: &[u8]) {
    let Some(me) = registration::me() else { return };
    let named = Some(me).filter(|me| me.handle() == handle).or_else(|| registry::with_handle(handle));
    named.inspect(|thread| thread.set_last_name(name));
}

/// For a join without a time limit.
pub fn join(call: JoinCall, site: usize) -> c_int {
    let Some(me) = start::me() else { return call.without_limit() };
    through_mode(me, call, &mut || lifecycle::join(me, call, site))
}

/// For a join that can give up. `join` makes libc's call.
#[cfg(not(target_os = "android"))]
pub fn join_briefly(call: JoinCall, join: &dyn Fn() -> c_int) -> c_int {
    let Some(me) = registration::me() else { return join() };
    through_mode(me, call, &mut || block::join_briefly(me, call.handle(), join))
}

fn through_mode(me: &'static Thread, call: JoinCall, join: &mut dyn FnMut() -> c_int) -> c_int {
    match observer::current() {
        Some(mode) => mode.join(me, call, join),
        None => join(),
    }
}
