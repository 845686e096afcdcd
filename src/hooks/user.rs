//! The calls that change the process's user, and with it the histories that are the process's own.

use crate::runtime::entry::process;
use crate::sys::real;
use libc::{c_int, uid_t};

/// `$effective` is the argument that becomes the effective user.
macro_rules! user_hook {
    ($name:ident($($argument:ident),+), $real:ident, $effective:ident) => {
        #[unsafe(no_mangle)]
        extern "C-unwind" fn $name($($argument: uid_t),+) -> c_int {
            // SAFETY: the program's own arguments.
            let status = real::$real.resolved().map_or(-1, |call| unsafe { call($($argument),+) });
            if status == 0 {
                process::after_user_change($effective);
            }
            status
        }
    };
}

user_hook!(setuid(user), SET_USER, user);
user_hook!(seteuid(user), SET_EFFECTIVE_USER, user);
user_hook!(setreuid(actual, effective), SET_TWO_USERS, effective);
user_hook!(setresuid(actual, effective, saved), SET_THREE_USERS, effective);
