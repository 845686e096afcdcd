//! The events of each call, and how a replay gives the call its recorded result.

use super::objects::Object;
use super::recorder::{self, Order};
use super::tracer::{
    self, announce, announce_other, complete, log, log_other, turn, with_player, with_recorder,
};
use super::{deadlines, watchdog};
use crate::format::trace::{Class, Event, Kind, LATE, Op, SERIAL, SPURIOUS};
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::{ConditionCall, JoinCall, Routine};
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::{self, LockState};
use crate::sys::lock::Call;
use crate::sys::lock::{Deadline, Lock, Mode, is_acquired};
use crate::sys::{errno, futex, real};
use std::ffi::c_int;
use std::time::Duration;

const CANCELLED: u32 = libc::ECANCELED as u32;

#[inline(always)]
fn class_of(lock: Lock) -> Class {
    [Class::Mutex, Class::Read, Class::Write, Class::Spin][lock.mode as usize]
}

#[inline(always)]
fn order_of(lock: Lock, is_held: bool) -> Order {
    if is_held && lock.mode != Mode::Read { Order::Exclusive } else { Order::Shared }
}

#[inline(never)]
pub fn record_acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let (kind, object) = (kind_of(lock, call), Object::of_lock(class_of(lock), lock));
    if recorder::has_delays() {
        turn(me, kind, object);
    }
    if matches!(call, Call::Timed(_)) && lock.state() != LockState::Free {
        blocking(me, lock);
    }
    let status = acquire::with_immunity(me, lock, site, call);
    if is_acquired(status) {
        me.held.mark_own(lock.address());
        log(me, kind, object, status as u32, order_of(lock, true));
    } else {
        log_other(me, kind, object, status as u32, Order::Observed);
    }
    status
}

#[inline(always)]
fn op_of(call: Call) -> Op {
    match call {
        Call::Blocking => Op::Acquire,
        Call::Try => Op::Try,
        Call::Timed(_) => Op::Timed,
    }
}

#[inline(always)]
fn kind_of(lock: Lock, call: Call) -> Kind {
    Kind::new(class_of(lock), op_of(call))
}

/// No signature is avoided.
#[inline(never)]
pub fn replay_acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let event = turn(me, kind_of(lock, call), Object::of_lock(class_of(lock), lock));
    let status = match event {
        Some(event) if !event.succeeded() => event.outcome as c_int,
        Some(_) => acquire::tracked(me, lock, site, Call::Blocking),
        None => acquire::tracked(me, lock, site, call),
    };
    if is_acquired(status) {
        me.held.mark_own(lock.address());
    }
    if let Some(event) = event {
        if let Call::Timed(deadline) = call
            && !event.succeeded()
        {
            deadlines::wait_out(&event, deadline.expiry());
        }
        complete(me);
    }
    status
}

/// `held` is how the thread holds the lock, if it does.
#[inline(never)]
pub fn release(me: &'static Thread, lock: Lock, held: Option<Mode>) {
    let order = order_of(lock, held.is_some_and(|mode| mode != Mode::Read));
    announce(me, Kind::new(class_of(lock), Op::Release), Object::of_lock(class_of(lock), lock), order);
}

pub fn blocking(me: &'static Thread, lock: Lock) {
    log_other(
        me,
        Kind::new(class_of(lock), Op::Block),
        Object::of_lock(class_of(lock), lock),
        0,
        Order::Unordered,
    );
}

/// Runs a call in which the thread can be cancelled. The unwinder's own calls then are left out.
fn cancellable(me: &'static Thread, on_cancel: &dyn Fn(), body: &mut dyn FnMut() -> c_int) -> c_int {
    let Some(tracer) = tracer::of(me) else { return body() };
    let was_busy = tracer.is_busy.replace(true);
    let cancelled = || {
        tracer.is_busy.set(was_busy);
        on_cancel();
    };
    let status = clib::with_cleanup(true, &cancelled, body);
    tracer.is_busy.set(was_busy);
    status
}

/// Polls in a replay, for what the trace says will come.
pub fn poll(me: &'static Thread, attempt: &dyn Fn() -> bool) {
    let mut pause = Duration::from_micros(20);
    while !attempt() {
        futex::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(5));
        watchdog::look(me);
    }
}

fn await_cancellation(me: &'static Thread) -> c_int {
    cancellable(me, &|| {}, &mut || {
        poll(me, &|| {
            clib::test_cancellation();
            false
        });
        0
    })
}

/// `wait` is the real wait.
#[inline(never)]
pub fn condition_wait(me: &'static Thread, call: ConditionCall, wait: &mut dyn FnMut() -> c_int) -> c_int {
    let ConditionCall { condition, mutex, site, deadline, .. } = call;
    let (object, entry) = (Object::new(Class::Condition, condition), me.held.find(mutex.address()));
    let (expiry, wait_site) = (deadline.and_then(Deadline::expiry_of_condition), site);
    let (wake, relock) = (
        Kind::new(Class::Condition, if deadline.is_some() { Op::Timed } else { Op::Acquire }),
        Kind::new(Class::Mutex, Op::Acquire),
    );
    let is_traced = announce_other(me, Class::Condition, Op::Begin, condition, Order::Unordered).is_some();
    let last_signal = with_recorder(me, |_| object.last(me));
    release(me, mutex, entry.map(|entry| entry.mode));
    let site = entry.map_or(site, |entry| entry.site());
    let unlock = || {
        me.held.remove(mutex.address());
        mutex.release()
    };

    if let Some(last_signal) = last_signal {
        let log_return = |status: c_int| {
            let is_signalled = object.last(me) != Some(last_signal);
            let outcome = match status {
                0 if expiry.is_some_and(deadlines::is_late) => LATE,
                0 if !is_signalled => SPURIOUS,
                status => status as u32,
            };
            log_other(
                me,
                wake,
                object,
                outcome,
                if status == 0 && is_signalled { Order::Observed } else { Order::Unordered },
            );
            let status = if [libc::EPERM, libc::ENOTRECOVERABLE, libc::EOWNERDEAD].contains(&status) {
                status
            } else {
                0
            };
            let order = if is_acquired(status) { Order::Exclusive } else { Order::Observed };
            log_other(me, relock, Object::of_lock(Class::Mutex, mutex), status as u32, order);
        };
        let status = cancellable(me, &|| log_return(libc::ECANCELED), wait);
        log_return(status);
        return status;
    }
    let has_more = with_player(me, |player| player.has_more());
    match has_more.filter(|_| is_traced) {
        None => wait(),
        // The recording ended during this wait. If it returns now, it must not take another thread's turn.
        Some(false) => match wait() {
            status @ (0 | libc::ETIMEDOUT) => {
                unlock();
                Some(replay_acquire(me, mutex, site, Call::Blocking))
                    .filter(|&relocked| relocked != 0)
                    .unwrap_or(status)
            }
            status => status,
        },
        Some(true) => {
            unlock();
            let event = turn(me, wake, object).inspect(|event| {
                deadlines::wait_out(event, expiry);
                complete(me);
            });
            match (event.map_or(0, |event| event.outcome), replay_acquire(me, mutex, site, Call::Blocking)) {
                (CANCELLED, _) => await_cancellation(me),
                (LATE, relocked) => relocked,
                (0 | SPURIOUS, relocked) => {
                    expiry.inspect(|&expiry| deadlines::cap_clock(me, expiry, wait_site));
                    relocked
                }
                (outcome, _) => outcome as c_int,
            }
        }
    }
}

/// A wait for a semaphore or a thread. `real` and `forced` return error numbers, and `forced` does not give up.
#[inline(never)]
fn take(
    me: &'static Thread,
    (class, address): (Class, usize),
    call: Call,
    will_wait: bool,
    real: &mut dyn FnMut() -> c_int,
    forced: &dyn Fn() -> c_int,
) -> c_int {
    let kind = Kind::new(class, op_of(call));
    let object = Object::new(class, address);
    if let Some(event @ Event { outcome, .. }) = turn(me, kind, object) {
        deadlines::wait_out(&event, if let Call::Timed(deadline) = call { deadline.expiry() } else { None });
        let status = if outcome == 0 { forced() } else { outcome as c_int };
        complete(me);
        return if outcome == CANCELLED { await_cancellation(me) } else { status };
    }
    if will_wait && kind.op() != Op::Try {
        log_other(me, Kind::new(kind.class(), Op::Block), object, 0, Order::Unordered);
    }
    let status = cancellable(me, &|| log_other(me, kind, object, CANCELLED, Order::Unordered), real);
    log_other(me, kind, object, status as u32, if status == 0 { Order::Shared } else { Order::Unordered });
    status
}

/// `real` is libc's call, and the result is as its own.
pub fn semaphore_wait(me: &'static Thread, semaphore: usize, call: Call, real: &dyn Fn() -> c_int) -> c_int {
    let mut value = 0;
    // SAFETY: the program passes a semaphore, and `value` is writable.
    unsafe { libc::sem_getvalue(semaphore as *mut _, &mut value) };
    // SAFETY: as above.
    let attempt = || real::SEM_TRYWAIT.resolved().map_or(0, |real| unsafe { real(semaphore) });
    let mut real = || {
        if real() == 0 { 0 } else { std::io::Error::last_os_error().raw_os_error().unwrap_or(libc::EINVAL) }
    };
    let forced = || {
        errno::preserve(|| poll(me, &|| attempt() == 0));
        0
    };
    match take(me, (Class::Semaphore, semaphore), call, value <= 0, &mut real, &forced) {
        0 => 0,
        error => {
            errno::set(error);
            -1
        }
    }
}

pub fn join(me: &'static Thread, join: JoinCall, real: &mut dyn FnMut() -> c_int) -> c_int {
    let forced = || clib::without_cancellation(|| join.without_limit());
    take(me, (Class::Thread, join.handle()), join.call, true, real, &forced)
}

pub fn barrier_wait(me: &'static Thread, barrier: usize, real: &dyn Fn() -> c_int) -> c_int {
    const SERIAL_THREAD: c_int = -1;
    let (leave, object) = (Kind::new(Class::Barrier, Op::Acquire), Object::new(Class::Barrier, barrier));
    announce_other(me, Class::Barrier, Op::Begin, barrier, Order::Shared);
    let status = real();
    log_other(
        me,
        leave,
        object,
        if status == SERIAL_THREAD { SERIAL } else { status as u32 },
        Order::Observed,
    );
    match turn(me, leave, object).inspect(|_| complete(me)) {
        Some(Event { outcome: SERIAL, .. }) => SERIAL_THREAD,
        Some(event) => event.outcome as c_int,
        None => status,
    }
}

#[cfg(panic = "unwind")]
unsafe extern "C-unwind" fn run_once() {
    run_routine();
}

#[cfg(panic = "abort")]
unsafe extern "C" fn run_once() {
    run_routine();
}

#[inline(always)]
fn run_routine() {
    let Some((me, (control, routine))) =
        Thread::current().and_then(|me| Some((me, tracer::of(me)?.once.take()?)))
    else {
        return;
    };
    announce_other(me, Class::Once, Op::Begin, control, Order::Shared);
    // SAFETY: the program's own routine.
    unsafe { routine() };
    announce_other(me, Class::Once, Op::Release, control, Order::Shared);
}

pub fn once(me: &'static Thread, control: usize, routine: Routine, real: &dyn Fn(Routine) -> c_int) -> c_int {
    // A thread that is to find the routine done must not be the one to run it.
    with_player(me, |player| player.await_next(me, Kind::new(Class::Once, Op::Acquire)));
    let Some(tracer) = tracer::of(me) else { return real(routine) };
    let interrupted = tracer.once.replace(Some((control, routine)));
    let status = real(run_once);
    if tracer.once.replace(interrupted).is_some_and(|(unrun, _)| unrun == control) {
        announce_other(me, Class::Once, Op::Acquire, control, Order::Observed);
    }
    status
}
