//! The optional modes. While one is on, the sites that it wants are never cleared for the fast path, so
//! that path has no test of its own for them.

use crate::runtime::base::settings::Settings;
use crate::runtime::modes::{confirm, effects, observe, predict, trace};
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::ops::release;
use crate::runtime::threads::guard::{Guarded, is_off};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Deadline, Lock, Mode as LockMode};
use std::ffi::c_int;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
enum Mode {
    None,
    Effects,
    Observe,
    Predict,
    Confirm,
    Record,
    Replay,
}

static MODE: AtomicU8 = AtomicU8::new(0);

#[inline]
fn mode() -> Mode {
    match MODE.load(Acquire) {
        1 => Mode::Effects,
        2 => Mode::Observe,
        3 => Mode::Predict,
        4 => Mode::Confirm,
        5 => Mode::Record,
        6 => Mode::Replay,
        _ => Mode::None,
    }
}

#[inline]
pub fn is_any_on() -> bool {
    mode() != Mode::None
}

#[inline(always)]
pub fn is_tracing() -> bool {
    MODE.load(Acquire) >= Mode::Record as u8
}

#[inline(always)]
pub fn is_replaying() -> bool {
    MODE.load(Acquire) == Mode::Replay as u8
}

/// The caller is on the alternate stack.
pub fn start(guarded: &Guarded, settings: &'static Settings) {
    let mode = match (&settings.observations, &settings.effects) {
        _ if settings.replay.as_ref().is_some_and(|wish| trace::start_replay(guarded.me, settings, wish)) => {
            Mode::Replay
        }
        _ if settings
            .record
            .as_ref()
            .is_some_and(|wish| trace::start_recording(guarded.me, settings, wish)) =>
        {
            Mode::Record
        }
        (Some(_), _) => Mode::Observe,
        _ if let Some((budget, id)) = &settings.confirm => {
            confirm::start(guarded, id, *budget);
            Mode::Confirm
        }
        _ if settings.predict => {
            predict::threads::start();
            Mode::Predict
        }
        (_, Some(path)) if effects::start(guarded, path) => Mode::Effects,
        _ => Mode::None,
    };
    MODE.store(mode as u8, Release);
}

#[inline]
pub fn needs_site(site: usize) -> bool {
    match mode() {
        Mode::None => false,
        Mode::Effects => effects::needs_site(site),
        Mode::Observe | Mode::Confirm | Mode::Record | Mode::Replay => true,
        Mode::Predict => predict::threads::are_several(),
    }
}

#[inline(always)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    match mode() {
        Mode::None => acquire::immune(me, lock, site, call),
        Mode::Effects => effects::acquire(me, lock, site, call),
        Mode::Observe => observe::acquire(me, lock, site, call),
        Mode::Predict => predict::acquire(me, lock, site, call),
        Mode::Confirm => confirm::acquire(me, lock, site, call),
        Mode::Record => trace::calls::record_acquire(me, lock, site, call),
        Mode::Replay => trace::calls::replay_acquire(me, lock, site, call),
    }
}

/// What is left of `pthread_mutex_lock` at a site that is not cleared. The modes that see every call have a
/// function for just this, which is reached by a jump.
#[inline(always)]
pub fn lock_mutex(me: &'static Thread, mutex: Lock, site: usize) -> c_int {
    #[inline(never)]
    unsafe fn predicting(me: &'static Thread, address: usize, site: usize) -> c_int {
        // SAFETY: the caller's promise.
        predict::acquire(me, unsafe { Lock::new(address, LockMode::Mutex) }, site, Call::Blocking)
    }
    // SAFETY: it is a mutex.
    unsafe {
        match MODE.load(Acquire) {
            _ if is_off() => acquire::acquire_slow(mutex, site, Call::Blocking),
            mode if mode == Mode::Record as u8 => trace::mutex_calls::record_lock(me, mutex.address(), site),
            mode if mode == Mode::Predict as u8 => predicting(me, mutex.address(), site),
            mode if mode == Mode::Replay as u8 => trace::mutex_calls::replay_lock(me, mutex.address(), site),
            _ => acquire::acquire_slow(mutex, site, Call::Blocking),
        }
    }
}

/// The same for `pthread_mutex_unlock`, where the mutex is not on top of the list without a mark.
#[inline(always)]
pub fn unlock_mutex(me: &'static Thread, mutex: Lock) -> c_int {
    // SAFETY: it is a mutex.
    unsafe {
        match MODE.load(Acquire) {
            mode if mode == Mode::Record as u8 => trace::mutex_calls::record_unlock(me, mutex.address()),
            mode if mode == Mode::Replay as u8 => trace::mutex_calls::replay_unlock(me, mutex.address()),
            _ => release::release_slow(mutex),
        }
    }
}

/// `holder` no longer lists a lock, which is about to be released. This and [`released`] are sure to be called
/// only for a marked entry.
#[inline]
pub fn releasing(holder: &Thread, lock: usize) {
    if mode() == Mode::Effects {
        effects::releasing(holder, lock);
    }
}

/// `me` has released a lock that `holder` had taken.
#[inline]
pub fn released(me: &'static Thread, holder: &Thread, lock: usize) {
    match mode() {
        Mode::None | Mode::Predict | Mode::Record | Mode::Replay => {}
        Mode::Confirm => confirm::released(holder, lock),
        Mode::Effects => effects::released(lock),
        Mode::Observe => observe::released(me, lock),
    }
}

/// `wait` is the whole condition wait, with immunity.
#[inline(always)]
pub fn condition_wait(
    me: &'static Thread,
    condition: usize,
    mutex: Lock,
    site: usize,
    deadline: Option<Deadline>,
    wait: &mut dyn FnMut() -> c_int,
) -> c_int {
    match mode() {
        Mode::None => wait(),
        Mode::Effects => effects::condition_wait(me, mutex, site, wait),
        Mode::Observe => observe::condition_wait(me, mutex, site, wait),
        Mode::Predict => {
            predict::before_condition_wait(me, mutex, site);
            wait()
        }
        Mode::Confirm => confirm::condition_wait(me, site, wait),
        Mode::Record | Mode::Replay => {
            trace::calls::condition_wait(me, condition, mutex, site, deadline, wait)
        }
    }
}

/// The calling thread is about to give its record up.
pub fn forget(me: &'static Thread) {
    match mode() {
        Mode::None => {}
        Mode::Effects => effects::forget(me),
        Mode::Observe => observe::forget(me),
        Mode::Predict => predict::threads::on_exit(me),
        Mode::Confirm => confirm::forget(me),
        Mode::Record | Mode::Replay => trace::on_thread_end(me),
    }
}

/// `child` is the record of a thread that is about to be created.
pub fn creating(me: &'static Thread, child: &Thread) {
    match mode() {
        Mode::Predict => predict::threads::on_create(me, child),
        Mode::Record | Mode::Replay => trace::on_create(me, child),
        _ => {}
    }
}

pub fn joined(me: &'static Thread, handle: usize) {
    if mode() == Mode::Predict {
        predict::threads::on_joined(me, handle);
    }
}

pub fn forking(me: &Thread, is_forking: bool) {
    if is_tracing() {
        trace::set_forking(me, is_forking);
    }
}

/// A trace is of one process. This is a forked child.
pub fn stop_tracing() {
    if is_tracing() {
        MODE.store(Mode::None as u8, Release);
        trace::after_fork(Thread::current());
    }
}

pub fn after_fork(me: &'static Thread) {
    if mode() == Mode::Predict {
        predict::threads::after_fork(me);
    }
}

/// The caller is under `guard`.
pub fn module_closed() {
    if mode() == Mode::Effects {
        effects::module_closed();
    }
}
