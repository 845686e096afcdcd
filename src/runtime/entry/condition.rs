//! Condition waits.

use super::start;
use crate::runtime::ops::condition;
use crate::runtime::ops::observer;
pub use crate::runtime::ops::observer::ConditionCall;
use std::ffi::c_int;

/// `wait` makes libc's call.
#[inline(always)]
pub fn wait(call: ConditionCall, wait: impl Fn() -> c_int + Copy) -> c_int {
    let Some(me) = start::me() else { return wait() };
    let with_immunity: &mut dyn FnMut() -> c_int = &mut || condition::wait(me, call, wait);
    match observer::current() {
        Some(mode) => mode.condition_wait(me, call, with_immunity),
        None => with_immunity(),
    }
}
