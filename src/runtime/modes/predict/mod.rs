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
use crate::runtime::threads::thread::Thread;
use crate::sys::arch::{self, Registers};
use crate::sys::lock::{Call, Lock, MutexLock};
use std::ffi::c_int;

struct Prediction;

pub fn start(_: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    settings.predict.then(threads::start).map(|()| &Prediction as _)
}

#[inline(always)]
fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let registers = arch::registers();
    let is_tracked = predictor::track_repeated(me, lock, site, registers.sp, call);
    if is_tracked && acquire::fast_for_mode(me, lock, site, call, false) {
        return 0;
    }
    std::hint::cold_path();
    if !is_tracked {
        track(me, lock, site, call.is_blocking(), registers);
    }
    acquire_slow(me, lock, site, call)
}

#[inline(never)]
fn track(me: &'static Thread, lock: Lock, site: usize, is_blocking: bool, registers: Registers) {
    if threads::is_multithreaded() {
        predictor::with(me, |guarded, predictor| {
            predictor.track(guarded, lock, site, is_blocking, registers)
        });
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
        acquire(me, lock, site, call)
    }

    fn lock_mutex(&self, me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
        acquire(me, mutex.lock(), site, Call::Blocking)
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
