//! Recording and replay. Immunity runs beneath a recording, and not beneath a replay.
//!
//! `calls` turns each call into events, the same for both. `tracer` passes an event to the thread's `recorder`,
//! which writes it to the `output`, or to its `player`, which waits until the `replay` has come that far.

mod calls;
#[cfg(target_env = "gnu")]
pub mod companion;
mod deadlines;
mod mutex_calls;
mod objects;
mod output;
mod player;
mod record_start;
mod recorder;
mod replay;
mod replay_start;
mod statics;
mod tracer;
mod watchdog;

use crate::format::trace::{Class, Op};
use crate::runtime::base::settings::Settings;
use crate::runtime::detect::report::Treatment;
use crate::runtime::ops::observer::{
    self, ConditionCall, JoinCall, Notification, Observer, Release, Routine,
};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, MutexLock};
use recorder::Order;
use std::ffi::c_int;
use tracer::{Role, announce_other};

/// Each variant has its own code, so that a lock call need not ask which one runs.
struct Tracing<const IS_REPLAY: bool, const HAS_DELAYS: bool = false>;

pub fn start_recording(guarded: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    record_start::start(guarded.me, settings, settings.record.as_ref()?).then_some(())?;
    Some(if recorder::has_delays() { &Tracing::<false, true> } else { &Tracing::<false> })
}

pub fn start_replay(guarded: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    replay_start::start(guarded.me, settings, settings.replay.as_ref()?).then_some(&Tracing::<true>)
}

impl<const IS_REPLAY: bool, const HAS_DELAYS: bool> Observer for Tracing<IS_REPLAY, HAS_DELAYS> {
    fn wants_other_calls(&self) -> bool {
        true
    }

    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        if IS_REPLAY {
            calls::replay_acquire(me, lock, site, call)
        } else {
            calls::record_acquire(me, lock, site, call)
        }
    }

    fn lock_mutex(&self, me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
        if IS_REPLAY {
            mutex_calls::replay_lock(me, mutex, site)
        } else if HAS_DELAYS {
            calls::record_acquire(me, mutex.lock(), site, Call::Blocking)
        } else {
            mutex_calls::record_lock(me, mutex, site)
        }
    }

    fn unlock_mutex(&self, me: &'static Thread, mutex: MutexLock, release: Release) -> c_int {
        match IS_REPLAY {
            true => mutex_calls::replay_unlock(me, mutex, release),
            false if HAS_DELAYS => release(me, mutex.lock()),
            false => mutex_calls::record_unlock(me, mutex, release),
        }
    }

    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        calls::condition_wait(me, call, wait)
    }

    fn join(&self, me: &'static Thread, call: JoinCall, join: &mut dyn FnMut() -> c_int) -> c_int {
        calls::join(me, call, join)
    }

    fn semaphore_wait(
        &self,
        me: &'static Thread,
        semaphore: usize,
        call: Call,
        wait: &dyn Fn() -> c_int,
    ) -> c_int {
        calls::semaphore_wait(me, semaphore, call, wait)
    }

    fn barrier_wait(&self, me: &'static Thread, barrier: usize, wait: &dyn Fn() -> c_int) -> c_int {
        calls::barrier_wait(me, barrier, wait)
    }

    fn once(
        &self,
        me: &'static Thread,
        control: usize,
        routine: Routine,
        once: &dyn Fn(Routine) -> c_int,
    ) -> c_int {
        calls::once(me, control, routine, once)
    }

    /// They are no events, or a trace would fit only one build of the library.
    fn own_calls(&self, me: &'static Thread, calls: fn()) {
        let before = tracer::of(me).map(|tracer| (tracer, tracer.is_busy.replace(true)));
        calls();
        before.inspect(|(tracer, was_busy)| tracer.is_busy.set(*was_busy));
    }

    fn before_blocking(&self, me: &'static Thread, lock: Lock) {
        if lock.looks_unavailable() {
            calls::blocking(me, lock);
        }
    }

    fn before_unlock(&self, me: &'static Thread, lock: Lock) {
        calls::release(me, lock, me.held.find_recent(lock.address()).map(|entry| entry.mode));
    }

    fn before_notifying(&self, me: &'static Thread, notification: Notification, object: usize) {
        let (class, op) = match notification {
            Notification::Signal => (Class::Condition, Op::Release),
            Notification::Broadcast => (Class::Condition, Op::End),
            Notification::SemaphorePost => (Class::Semaphore, Op::Release),
        };
        announce_other(me, class, op, object, Order::Shared);
    }

    fn on_deadlock(&self, threads: &[&'static Thread]) -> Treatment {
        output::on_deadlock(&Vec::from_iter(threads.iter().filter_map(|thread| tracer::number(thread))));
        if IS_REPLAY {
            Treatment::Ignore("this is a replay, so nothing is avoided or saved")
        } else {
            Treatment::Learn
        }
    }

    fn before_create(&self, me: &'static Thread, child: &Thread) {
        statics::redirect_guards(me);
        tracer::on_create(me, child);
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        announce_other(me, Class::Thread, Op::Release, me.handle(), Order::Shared);
        tracer::assign(me, Role::None, 0);
    }

    fn before_fork(&self, me: &'static Thread) {
        tracer::of(me).inspect(|tracer| tracer.forking_in.set(std::process::id()));
    }

    fn after_fork_in_parent(&self, me: &'static Thread) {
        tracer::of(me).inspect(|tracer| tracer.forking_in.set(0));
    }

    /// A trace is of one process.
    fn after_fork_in_child(&self, me: Option<&'static Thread>) {
        observer::stop();
        me.inspect(|me| tracer::assign(me, Role::None, 0));
        output::after_fork();
    }

    fn on_process_exit(&self, me: Option<&'static Thread>) {
        if let Some(me) = me {
            announce_other(me, Class::Thread, Op::End, 0, Order::Unordered);
            tracer::with_player(me, |player| player.exit(me));
        }
        output::on_exit();
    }
}
