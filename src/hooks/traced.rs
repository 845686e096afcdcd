//! The calls that matter only to recording and replay. Otherwise each is one test and a jump.

use crate::format::trace::{Class, Op};
use crate::runtime::modes::trace::calls::{self, Routine, traced};
use crate::sys::lock::Deadline;
use crate::sys::real::{self, Plain, Symbol};
use libc::{c_int, timespec};

#[inline(always)]
fn notify(symbol: &Symbol<Plain>, class: Class, op: Op, address: usize) -> c_int {
    if let Some(me) = traced() {
        calls::notify(me, class, op, address);
    }
    // SAFETY: the program's own argument.
    symbol.resolved().map_or(0, |real| unsafe { real(address) })
}

pub extern "C-unwind" fn signal(condition: usize) -> c_int {
    notify(&real::COND_SIGNAL, Class::Condition, Op::Release, condition)
}

pub extern "C-unwind" fn broadcast(condition: usize) -> c_int {
    notify(&real::COND_BROADCAST, Class::Condition, Op::End, condition)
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
        notify(&real::OLD_COND_SIGNAL, Class::Condition, Op::Release, condition)
    }

    extern "C-unwind" fn old_broadcast(condition: usize) -> c_int {
        notify(&real::OLD_COND_BROADCAST, Class::Condition, Op::End, condition)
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
    notify(&real::SEM_POST, Class::Semaphore, Op::Release, semaphore)
}

#[inline(always)]
fn take(
    op: Op,
    semaphore: usize,
    deadline: Option<Deadline>,
    real: impl Fn() -> Option<c_int> + Copy,
) -> c_int {
    let Some(me) = traced() else { return real().unwrap_or(0) };
    let mut value = 0;
    // SAFETY: the program passes a semaphore, and `value` is writable.
    unsafe { libc::sem_getvalue(semaphore as *mut _, &mut value) };
    // SAFETY: as above.
    let attempt = || real::SEM_TRYWAIT.resolved().map_or(0, |real| unsafe { real(semaphore) });
    calls::semaphore_wait(me, op, semaphore, value <= 0, deadline, &move || real().unwrap_or(0), &attempt)
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_wait(semaphore: usize) -> c_int {
    take(Op::Acquire, semaphore, None, move || {
        // SAFETY: the program's own argument.
        real::SEM_WAIT.resolved().map(|real| unsafe { real(semaphore) })
    })
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_trywait(semaphore: usize) -> c_int {
    take(Op::Try, semaphore, None, move || {
        // SAFETY: the program's own argument.
        real::SEM_TRYWAIT.resolved().map(|real| unsafe { real(semaphore) })
    })
}

#[unsafe(no_mangle)]
extern "C-unwind" fn sem_timedwait(semaphore: usize, time: *const timespec) -> c_int {
    // SAFETY: the program's own arguments.
    take(Op::Timed, semaphore, Some(unsafe { Deadline::new(None, time) }), move || {
        // SAFETY: as above.
        real::SEM_TIMEDWAIT.resolved().map(|real| unsafe { real(semaphore, time) })
    })
}

#[cfg(target_env = "gnu")]
extern "C-unwind" fn clock_wait(semaphore: usize, clock: c_int, time: *const timespec) -> c_int {
    // SAFETY: the program's own arguments.
    take(Op::Timed, semaphore, Some(unsafe { Deadline::new(Some(clock), time) }), move || {
        // SAFETY: as above.
        real::SEM_CLOCKWAIT.resolved().map(|real| unsafe { real(semaphore, clock, time) })
    })
}

#[cfg(target_env = "gnu")]
export_recent!(sem_clockwait, dimmunix_sem_clockwait, 3, clock_wait, "2.30");

#[unsafe(no_mangle)]
extern "C-unwind" fn pthread_barrier_wait(barrier: usize) -> c_int {
    // SAFETY: the program's own argument.
    let real = move || real::BARRIER_WAIT.resolved().map_or(0, |real| unsafe { real(barrier) });
    match traced() {
        Some(me) => calls::barrier_wait(me, barrier, &real),
        None => real(),
    }
}

#[unsafe(no_mangle)]
pub extern "C-unwind" fn pthread_once(control: *mut c_int, routine: Routine) -> c_int {
    /// In every supported libc.
    const DONE: c_int = 2;
    // SAFETY: the program's own arguments, or a routine that goes on to the program's.
    unsafe {
        match (real::ONCE.resolved(), traced()) {
            (Some(real), None) => real(control, routine as usize),
            (Some(real), Some(me)) => {
                calls::once(me, control as usize, routine, &|routine| real(control, routine as usize))
            }
            // The look-up itself has led here, through the program's allocator. There is one thread.
            (None, _) => {
                if control.replace(DONE) != DONE {
                    routine();
                }
                0
            }
        }
    }
}

/// For the companion library.
#[cfg(target_env = "gnu")]
#[unsafe(no_mangle)]
extern "C" fn dimmunix_recorder_1() -> Option<&'static crate::format::trace::note::Recorder> {
    crate::runtime::modes::trace::companion::recorder()
}
