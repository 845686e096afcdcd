//! Signals, broadcasts, semaphores, barriers and once. These hooks do not start the library, so each may find its
//! libc function not looked up yet.

use crate::runtime::entry::other_calls::{self as entry, Notification, Routine};
use crate::sys::lock::{Call, Deadline};
use crate::sys::real::{self, Plain, Symbol};
use libc::{c_int, timespec};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// libc's call, for a function whose only argument is the object.
#[inline(always)]
fn forward(symbol: &'static Symbol<Plain>, object: usize) -> c_int {
    /// It is apart, so that the hook needs no stack frame.
    #[cold]
    #[inline(never)]
    extern "C-unwind" fn first_call(object: usize, symbol: &'static Symbol<Plain>) -> c_int {
        // SAFETY: the program's own argument.
        symbol.resolved().map_or(0, |real| unsafe { real(object) })
    }
    match symbol.optional() {
        // SAFETY: as above.
        Some(real) => unsafe { real(object) },
        None => first_call(object, symbol),
    }
}

pub extern "C-unwind" fn signal(condition: usize) -> c_int {
    entry::notify(Notification::Signal, condition, move || forward(&real::COND_SIGNAL, condition))
}

pub extern "C-unwind" fn broadcast(condition: usize) -> c_int {
    entry::notify(Notification::Broadcast, condition, move || forward(&real::COND_BROADCAST, condition))
}

#[cfg(not(all(target_env = "gnu", target_arch = "x86_64")))]
mod one_generation {
    export_with_site!(pthread_cond_signal, 1, super::signal);
    export_with_site!(pthread_cond_broadcast, 1, super::broadcast);
}

#[cfg(all(target_env = "gnu", target_arch = "x86_64"))]
mod two_generations {
    use super::*;

    extern "C-unwind" fn old_signal(condition: usize) -> c_int {
        entry::notify(Notification::Signal, condition, move || forward(&real::OLD_COND_SIGNAL, condition))
    }

    extern "C-unwind" fn old_broadcast(condition: usize) -> c_int {
        entry::notify(Notification::Broadcast, condition, move || {
            forward(&real::OLD_COND_BROADCAST, condition)
        })
    }

    export_with_site!(dimmunix_cond_signal, 1, signal);
    export_with_site!(dimmunix_cond_broadcast, 1, broadcast);
    export_with_site!(dimmunix_old_cond_signal, 1, old_signal);
    export_with_site!(dimmunix_old_cond_broadcast, 1, old_broadcast);
    symbol_version!(dimmunix_cond_signal, "pthread_cond_signal@@GLIBC_2.3.2");
    symbol_version!(dimmunix_cond_broadcast, "pthread_cond_broadcast@@GLIBC_2.3.2");
    symbol_version!(dimmunix_old_cond_signal, "pthread_cond_signal@GLIBC_2.2.5");
    symbol_version!(dimmunix_old_cond_broadcast, "pthread_cond_broadcast@GLIBC_2.2.5");
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_post(semaphore: usize) -> c_int {
    entry::notify(Notification::SemaphorePost, semaphore, move || forward(&real::SEM_POST, semaphore))
}

/// Exports a semaphore's blocking or try call.
macro_rules! semaphore_hook {
    ($name:ident, $real:ident, $call:expr) => {
        const _: () = {
            #[inline(never)]
            extern "C-unwind" fn rest(semaphore: usize, site: usize) -> c_int {
                // SAFETY: the program passes a semaphore.
                unsafe { entry::semaphore_wait(semaphore, site, $call, &|| forward(&real::$real, semaphore)) }
            }

            extern "C-unwind" fn body(semaphore: usize, site: usize) -> c_int {
                if entry::wants_semaphore_waits() {
                    rest(semaphore, site)
                } else {
                    forward(&real::$real, semaphore)
                }
            }

            export_with_site!($name, 1, body);
        };
    };
}

semaphore_hook!(sem_wait, SEM_WAIT, Call::Blocking);
semaphore_hook!(sem_trywait, SEM_TRYWAIT, Call::Try);

#[inline(always)]
fn wait_until(
    semaphore: usize,
    clock: Option<c_int>,
    time: *const timespec,
    site: usize,
    wait: impl Fn() -> c_int,
) -> c_int {
    if !entry::wants_semaphore_waits() {
        return wait();
    }
    // SAFETY: the program's own arguments.
    unsafe { entry::semaphore_wait(semaphore, site, Call::Timed(&Deadline::new(clock, time)), &wait) }
}

extern "C-unwind" fn timed_wait(semaphore: usize, time: *const timespec, site: usize) -> c_int {
    wait_until(semaphore, None, time, site, move || {
        // SAFETY: the program's own arguments.
        real::SEM_TIMEDWAIT.resolved().map_or(0, |real| unsafe { real(semaphore, time) })
    })
}

export_with_site!(sem_timedwait, 2, timed_wait);

#[cfg(target_env = "gnu")]
extern "C-unwind" fn clock_wait(semaphore: usize, clock: c_int, time: *const timespec, site: usize) -> c_int {
    wait_until(semaphore, Some(clock), time, site, move || {
        // SAFETY: the program's own arguments.
        real::SEM_CLOCKWAIT.resolved().map_or(0, |real| unsafe { real(semaphore, clock, time) })
    })
}

#[cfg(target_env = "gnu")]
export_recent!(sem_clockwait, dimmunix_sem_clockwait, 3, clock_wait, "2.30");

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_barrier_wait(barrier: usize) -> c_int {
    entry::barrier_wait(barrier, move || forward(&real::BARRIER_WAIT, barrier))
}

pub extern "C-unwind" fn once(control: &AtomicI32, routine: Routine, site: usize) -> c_int {
    #[inline(never)]
    extern "C-unwind" fn rest(control: &AtomicI32, routine: Routine, site: usize) -> c_int {
        // SAFETY: the program's own arguments, or a routine that goes on to the program's.
        unsafe {
            if let Some(real) = real::ONCE.resolved() {
                return entry::once(control, routine, site, &|routine| {
                    real(control.as_ptr(), routine as usize)
                });
            }
            // The look-up itself has led here, through the program's allocator. There is one thread.
            if control.swap(entry::ONCE_DONE, Relaxed) != entry::ONCE_DONE {
                routine();
            }
            0
        }
    }
    match real::ONCE.optional() {
        // SAFETY: the program's own arguments.
        Some(real) if !entry::wants_once(control) => unsafe { real(control.as_ptr(), routine as usize) },
        _ => rest(control, routine, site),
    }
}

export_with_site!(pthread_once, 2, once);

/// For the companion library.
#[cfg(target_env = "gnu")]
#[unsafe(no_mangle)]
extern "C" fn dimmunix_recorder_1() -> Option<&'static crate::format::trace::note::Recorder> {
    crate::runtime::entry::process::recorder()
}
