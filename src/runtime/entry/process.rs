//! Changes to the process as a whole: a module is closed, the user changes, or the companion library arrives.

use super::{redirect, registration};
use crate::runtime::base::features::{self, Feature};
use crate::runtime::base::filter;
use crate::runtime::ops::{loader, observer};
use crate::runtime::stacks::modules;
use crate::runtime::threads::guard::guard;
use std::ffi::c_int;

/// `close` calls libc's `dlclose`. Other code may then be loaded where a site was, so every site is looked at again.
pub fn close_module(close: impl FnOnce() -> c_int) -> c_int {
    let me = registration::me();
    let claiming = registration::tracked().filter(|_| features::any([Feature::Dlopen]));
    claiming.inspect(|me| loader::before_call(me));
    let status = close();
    claiming.inspect(|me| loader::after_call(me));
    redirect::on_module_closed();
    #[cfg(target_env = "gnu")]
    super::statics::on_module_closed();
    me.and_then(|me| {
        guard(me, |_| {
            modules::forget_unloadable();
            observer::notify(|mode| mode.on_module_closed());
            if filter::watches_anything() || observer::current().is_some() {
                filter::invalidate();
            }
        })
    });
    status
}

/// `user` is what the program has passed as its new effective user.
#[cfg(not(target_os = "android"))]
pub fn after_user_change(user: u32) {
    use crate::runtime::history::reload;
    registration::me().and_then(|me| guard(me, |guarded| reload::after_user_change(guarded, user)));
}

/// What the companion library logs memory accesses with, if this process is being recorded.
#[cfg(target_env = "gnu")]
pub fn recorder() -> Option<&'static crate::format::trace::note::Recorder> {
    super::start::me().and_then(|_| crate::runtime::modes::trace::companion::recorder())
}
