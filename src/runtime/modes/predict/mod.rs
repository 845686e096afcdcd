//! Prediction: builds the lock-order graph as the program runs, and reports its cycles. Immunity runs beneath it.

mod finding;
mod identity;
mod predictor;
mod seen;
mod stacks;
mod threads;
mod tracked;

use crate::runtime::base::settings::Settings;
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::{ConditionCall, JoinCall, Observer};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::held_list::{InlinePosition, Origin};
use crate::runtime::threads::thread::Thread;
use crate::sys::arch;
use crate::sys::lock::{Call, Lock, MutexLock};
use std::ffi::c_int;
use std::hint::cold_path;

struct Prediction;

pub fn start(_: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    settings.predict.then(threads::start).map(|()| &Prediction as _)
}

/// `sp` is the stack pointer by which the thread's stacks are cached.
#[inline(always)]
fn acquire(me: &'static Thread, lock: Lock, site: usize, sp: usize, call: Call) -> c_int {
    let is_tracked = predictor::track_repeated(me, lock, site, sp, call);
    if is_tracked && acquire::fast_for_mode(me, lock, site, call, false) {
        return 0;
    }
    cold_path();
    if !is_tracked {
        track(me, lock, site, call.is_blocking(), sp);
    }
    acquire_slow(me, lock, site, call)
}

#[inline(never)]
fn lock_any_mutex(me: &'static Thread, mutex: MutexLock, site: usize, sp: usize) -> c_int {
    acquire(me, mutex.lock(), site, sp, Call::Blocking)
}

/// It is a function of its own because it needs more registers than the first lock does.
#[inline(never)]
fn lock_nested_mutex(me: &'static Thread, mutex: MutexLock, site: usize, sp: usize) -> c_int {
    match me.held.next_inline_position() {
        Some(position) if position.index() == 1 => lock_usual_mutex::<1>(me, mutex, site, sp, position),
        _ => lock_any_mutex(me, mutex, site, sp),
    }
}

/// The common case, in a straight line. `position` is the next in the thread's list, which has `COUNT` locks.
#[inline(always)]
fn lock_usual_mutex<const COUNT: usize>(
    me: &'static Thread,
    mutex: MutexLock,
    site: usize,
    sp: usize,
    position: InlinePosition,
) -> c_int {
    let lock = mutex.lock();
    if !me.is_usual(lock) || !predictor::track_usual::<COUNT>(me, mutex, site, sp) {
        cold_path();
        return lock_any_mutex(me, mutex, site, sp);
    }
    if !me.acquire_usual(lock) {
        cold_path();
        return acquire_slow(me, lock, site, Call::Blocking);
    }
    me.held.push_at(position, lock, Origin::Site(site));
    0
}

#[inline(never)]
fn track(me: &'static Thread, lock: Lock, site: usize, is_blocking: bool, sp: usize) {
    if threads::is_multithreaded() {
        predictor::with(me, |guarded, predictor| predictor.track(guarded, lock, site, is_blocking, sp));
    }
}

#[inline(never)]
fn acquire_slow(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    acquire::with_immunity(me, lock, site, call)
}

impl Observer for Prediction {
    fn wants_site(&self, _: usize) -> bool {
        threads::is_multithreaded()
    }

    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        acquire(me, lock, site, arch::stack_pointer(), call)
    }

    fn lock_mutex(&self, me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
        let sp = arch::stack_pointer();
        match me.held.next_inline_position() {
            Some(position) if position.index() == 0 => lock_usual_mutex::<0>(me, mutex, site, sp, position),
            _ => lock_nested_mutex(me, mutex, site, sp),
        }
    }

    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        if me.held.count() >= 2 && threads::is_multithreaded() {
            predictor::with(me, |guarded, predictor| {
                predictor.track_condition_wait(guarded, call.mutex, call.site)
            });
        }
        wait()
    }

    fn join(&self, me: &'static Thread, call: JoinCall, join: &mut dyn FnMut() -> c_int) -> c_int {
        let status = join();
        if status == 0 {
            threads::on_joined(me, call.handle());
        }
        status
    }

    fn before_create(&self, me: &'static Thread, child: &Thread) {
        threads::on_create(me, child);
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        threads::on_exit(me);
    }

    fn after_fork_in_child(&self, me: Option<&'static Thread>) {
        me.inspect(|me| threads::after_fork(me));
    }
}
