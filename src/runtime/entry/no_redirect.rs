//! On 32-bit processors no import is redirected, since the arguments of other libraries' functions may not fit registers.

use crate::runtime::threads::thread::Thread;

pub fn update(_: &'static Thread) {}

pub fn on_module_closed() {}
