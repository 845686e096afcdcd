//! Signals, broadcasts, semaphores, barriers and once. These hooks do not start the library, so each may find its
//! libc function not looked up yet.

use crate::runtime::entry::other_calls::{self as entry, Notification, Routine};
use crate::sys::lock::{Call, Deadline};
use crate::sys::real::{self, Plain, Symbol};
use libc::{c_int, timespec};

/// libc's call, for a function whose only argument is the object.
#[inline(always)]
fn forward(symbol: &'static Symbol<Plain>, object: usize) -> c_int {
    // SAFETY: the program's own argument.
    symbol.resolved().map_or(0, |real| unsafe { real(object) })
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

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_wait(semaphore: usize) -> c_int {
    entry::semaphore_wait(semaphore, Call::Blocking, move || forward(&real::SEM_WAIT, semaphore))
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_trywait(semaphore: usize) -> c_int {
    entry::semaphore_wait(semaphore, Call::Try, move || forward(&real::SEM_TRYWAIT, semaphore))
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_timedwait(semaphore: usize, time: *const timespec) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        entry::semaphore_wait(semaphore, Call::Timed(&Deadline::new(None, time)), move || {
            real::SEM_TIMEDWAIT.resolved().map_or(0, |real| real(semaphore, time))
        })
    }
}

#[cfg(target_env = "gnu")]
extern "C-unwind" fn clock_wait(semaphore: usize, clock: c_int, time: *const timespec) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        entry::semaphore_wait(semaphore, Call::Timed(&Deadline::new(Some(clock), time)), move || {
            real::SEM_CLOCKWAIT.resolved().map_or(0, |real| real(semaphore, clock, time))
        })
    }
}

#[cfg(target_env = "gnu")]
export_recent!(sem_clockwait, dimmunix_sem_clockwait, 3, clock_wait, "2.30");

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_barrier_wait(barrier: usize) -> c_int {
    entry::barrier_wait(barrier, move || forward(&real::BARRIER_WAIT, barrier))
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn pthread_once(control: *mut c_int, routine: Routine) -> c_int {
    /// In every supported libc.
    const DONE: c_int = 2;
    // SAFETY: the program's own arguments, or a routine that goes on to the program's.
    unsafe {
        if real::ONCE.resolved().is_some() {
            return entry::once(control as usize, routine, move |routine| {
                real::ONCE.get()(control, routine as usize)
            });
        }
        // The look-up itself has led here, through the program's allocator. There is one thread.
        if control.replace(DONE) != DONE {
            routine();
        }
        0
    }
}

/// For the companion library.
#[cfg(target_env = "gnu")]
#[unsafe(no_mangle)]
extern "C" fn dimmunix_recorder_1() -> Option<&'static crate::format::trace::note::Recorder> {
    crate::runtime::entry::process::recorder()
}
