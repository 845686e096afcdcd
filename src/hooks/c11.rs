//! C11 threads. They are pthread objects underneath, but libc does not call the pthread symbols.
//!
//! So each hook does what libc's function does, with the hooked pthread call. That is right only if the program
//! would have reached libc with no library in between. Otherwise the call goes to the next definition, unseen.

use super::export::acquire_timed;
use super::{condition, other_calls};
use crate::runtime::entry;
use crate::runtime::entry::fast_path;
use crate::runtime::entry::lock::{acquire_rest, release_rest};
use crate::runtime::entry::other_calls::Routine;
use crate::runtime::entry::thread::{JoinCall, Start};
use crate::sys::clib::c11_status;
use crate::sys::lock::{Call, Lock, Mode};
use crate::sys::real;
use libc::{c_int, pthread_t};

/// Exports `$name`. `$body` has the arguments, and the caller's return address in `$site`.
macro_rules! c11_hook {
    ($name:ident, $ours:ident, $real:ident, $count:tt, |$($argument:ident),+; $site:pat_param| $body:expr) => {
        mod $name {
            use super::*;

            extern "C-unwind" fn body($($argument: usize,)+ $site: usize) -> c_int {
                if entry::follows_c11() {
                    return $body;
                }
                let mut arguments = [$($argument),+].into_iter();
                let [first, second, third] = [(); 3].map(|()| arguments.next().unwrap_or(0));
                // SAFETY: the program's own arguments. A C function ignores further ones.
                real::$real.resolved().map_or(0, |real| unsafe { real(first, second, third) })
            }

            #[cfg(not(all(target_env = "musl", target_arch = "x86_64")))]
            export_recent!($name, $ours, $count, body, "2.28");

            /// musl has no symbol versions, so the calls of another library's function of this name come here too.
            /// They can have any signature.
            #[cfg(all(target_env = "musl", target_arch = "x86_64"))]
            mod unversioned {
                use super::*;
                use crate::sys::arch::jump_to_chosen;
                use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

                static IS_FOLLOWED: AtomicBool = AtomicBool::new(false);

                extern "C" fn choose() -> usize {
                    let is_followed = entry::follows_c11();
                    if is_followed {
                        IS_FOLLOWED.store(true, Relaxed);
                    }
                    let next = real::$real.resolved().filter(|_| !is_followed);
                    next.map_or(ours as *const () as usize, |next| next as usize)
                }

                with_site!(ours, $count, body);
                export_switch!($name, IS_FOLLOWED, ours, choose);
            }
        }
    };
}

#[inline(always)]
fn lock(mutex: usize, site: usize, call: Call) -> c_int {
    // SAFETY: the program passes a mutex.
    let mutex = unsafe { Lock::new(mutex, Mode::Mutex) };
    let rest = || c11_status(acquire_rest(mutex, site, call));
    let unusual =
        |me, position| fast_path::acquire_unusual(me, mutex, site, position, !call.is_blocking(), rest);
    fast_path::acquire(mutex, site, unusual, rest)
}

#[inline(always)]
fn unlock(mutex: usize) -> c_int {
    // SAFETY: the program passes a mutex.
    let mutex = unsafe { Lock::new(mutex, Mode::Mutex) };
    c11_status(fast_path::release(mutex, |me| fast_path::release_unusual(me, mutex), || release_rest(mutex)))
}

fn create(thread: usize, routine: usize, argument: usize) -> c_int {
    // SAFETY: the program's own arguments, or a routine that goes on to the program's.
    entry::thread::create(Start { routine, argument }, |start| unsafe {
        real::C11_CREATE.get()(thread, start.routine, start.argument)
    })
}

fn join(thread: pthread_t, result: *mut c_int, site: usize) -> c_int {
    let mut value = 0;
    // SAFETY: the program's own arguments, and `value` is writable.
    unsafe {
        let status = entry::thread::join(JoinCall::new(thread, &mut value, Call::Blocking), site);
        if status == 0 && !result.is_null() {
            *result = value as c_int;
        }
        c11_status(status)
    }
}

fn once(control: usize, routine: usize, site: usize) -> c_int {
    // SAFETY: the program passes a flag and a function.
    unsafe {
        other_calls::once(&*(control as *const _), std::mem::transmute::<usize, Routine>(routine), site)
    }
}

c11_hook!(mtx_lock, dimmunix_mtx_lock, C11_LOCK, 1, |mutex; site| lock(mutex, site, Call::Blocking));
c11_hook!(mtx_trylock, dimmunix_mtx_trylock, C11_TRYLOCK, 1, |mutex; site| lock(mutex, site, Call::Try));
c11_hook!(mtx_timedlock, dimmunix_mtx_timedlock, C11_TIMEDLOCK, 2, |mutex, time; site| {
    c11_status(acquire_timed(mutex, Mode::Mutex, None, time as _, site))
});
c11_hook!(mtx_unlock, dimmunix_mtx_unlock, C11_UNLOCK, 1, |mutex; _| unlock(mutex));
c11_hook!(cnd_wait, dimmunix_cnd_wait, C11_WAIT, 2, |object, mutex; site| {
    c11_status(condition::wait(object, mutex, site))
});
c11_hook!(cnd_timedwait, dimmunix_cnd_timedwait, C11_TIMEDWAIT, 3, |object, mutex, time; site| {
    c11_status(condition::timed_wait(object, mutex, time as _, site))
});
c11_hook!(cnd_signal, dimmunix_cnd_signal, C11_SIGNAL, 1, |object; _| c11_status(other_calls::signal(object)));
c11_hook!(cnd_broadcast, dimmunix_cnd_broadcast, C11_BROADCAST, 1, |object; _| c11_status(other_calls::broadcast(object)));
c11_hook!(call_once, dimmunix_call_once, C11_ONCE, 2, |control, routine; site| once(control, routine, site));
c11_hook!(thrd_create, dimmunix_thrd_create, C11_CREATE, 3, |thread, routine, argument; _| {
    create(thread, routine, argument)
});
c11_hook!(thrd_join, dimmunix_thrd_join, C11_JOIN, 2, |thread, result; site| join(thread as _, result as _, site));
