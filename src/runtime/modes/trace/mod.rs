//! Recording and replay. `calls` turns each call into events, the same for both. Here an event goes to the
//! thread's recorder or to its player.
//!
//! An event that lets another thread go on comes before its real call, and one that has to wait comes
//! after it. So the order of an object's events is one in which the real calls can all succeed.

pub mod calls;
#[cfg(target_env = "gnu")]
pub mod companion;
mod deadlines;
pub mod mutex_calls;
mod objects;
mod output;
mod player;
mod recorder;
mod replay;
mod statics;
mod watchdog;

pub use output::{on_deadlock, start as start_recording};
pub use replay::start as start_replay;

use crate::format::trace::{Class, Event, Kind, Op};
use crate::runtime::threads::thread::Thread;
use objects::Object;
use player::Player;
use recorder::{Order, Recorder};
use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

#[derive(Default)]
enum Role {
    /// The thread is not in the trace, or has come to its end.
    #[default]
    None,
    Recording(Box<Recorder>),
    Replaying(Box<Player>),
}

/// All but `number` is for the thread itself, and for its creator before it starts.
#[derive(Default)]
pub struct Tracer {
    /// A signal handler's calls meanwhile are left out.
    is_busy: Cell<bool>,
    role: UnsafeCell<Role>,
    /// The process that it belongs to, while it forks.
    forking_in: Cell<u32>,
    /// The control and the routine of the `pthread_once` that it is in, until the routine runs.
    once: Cell<Option<(usize, calls::Routine)>>,
    /// One more than its number in the trace, or 0.
    number: AtomicU32,
}

impl Tracer {
    fn assign(&self, role: Role, number: u32) {
        // SAFETY: see the type. The caller is not inside `with_role` for this tracer.
        unsafe { *self.role.get() = role };
        self.is_busy.set(false);
        self.number.store(number, Relaxed);
    }
}

/// `None` if the thread's call is to be left out.
#[inline(always)]
fn with_role<T>(me: &'static Thread, body: impl FnOnce(&mut Role) -> Option<T>) -> Option<T> {
    let tracer = &me.tracer;
    if tracer.is_busy.get()
        || me.busy.get()
        || tracer.forking_in.get() != 0 && tracer.forking_in.get() != std::process::id()
    {
        return None;
    }
    tracer.is_busy.set(true);
    compiler_fence(SeqCst);
    // SAFETY: only this thread comes here, and `is_busy` keeps it from coming twice.
    let result = body(unsafe { &mut *tracer.role.get() });
    compiler_fence(SeqCst);
    tracer.is_busy.set(false);
    result
}

/// The library's own calls are no events, or a trace would fit only one build of it.
pub fn leaving_out(me: &Thread, body: fn()) {
    let was_busy = me.tracer.is_busy.replace(true);
    body();
    me.tracer.is_busy.set(was_busy);
}

/// An event that comes before its real call, or that has none.
#[inline(always)]
fn announce(me: &'static Thread, kind: Kind, object: Object, order: Order) -> Option<Event> {
    with_role(me, |role| match role {
        Role::Recording(recorder) => {
            recorder.maybe_delay();
            recorder.log(me, kind, object, 0, order)
        }
        Role::Replaying(player) => player.turn(me, kind, object).inspect(|_| player.complete()),
        Role::None => None,
    })
}

/// For all but locks, which have to be quick.
#[inline(never)]
fn announce_other(me: &'static Thread, class: Class, op: Op, address: usize, order: Order) -> Option<Event> {
    announce(me, Kind::new(class, op), Object::new(class, address), order)
}

/// Comes before a real call whose result is an event. Returns the recorded event when it may happen.
#[inline(always)]
fn turn(me: &'static Thread, kind: Kind, object: Object) -> Option<Event> {
    with_role(me, |role| match role {
        Role::Recording(recorder) => {
            recorder.maybe_delay();
            None
        }
        Role::Replaying(player) => player.turn(me, kind, object),
        Role::None => None,
    })
}

/// Comes after the call for which [`turn`] returned an event.
#[inline(always)]
fn complete(me: &'static Thread) {
    with_role(me, |role| {
        let Role::Replaying(player) = role else { return None };
        player.complete();
        Some(())
    });
}

/// Comes after the call for which [`turn`] returned none.
#[inline(always)]
fn log(me: &'static Thread, kind: Kind, object: Object, outcome: u32, order: Order) {
    with_role(me, |role| {
        let Role::Recording(recorder) = role else { return None };
        recorder.log(me, kind, object, outcome, order)
    });
}

#[inline(never)]
fn log_other(me: &'static Thread, kind: Kind, object: Object, outcome: u32, order: Order) {
    log(me, kind, object, outcome, order);
}

/// `child` is the record of a thread that is about to be created.
pub fn on_create(me: &'static Thread, child: &Thread) {
    statics::cover(me);
    let made = with_role(me, |role| match role {
        Role::Recording(recorder) => {
            recorder.create(me).map(|(child, number)| (Role::Recording(child.into()), number))
        }
        Role::Replaying(player) => {
            player.create(me).map(|(child, number)| (Role::Replaying(child.into()), number))
        }
        Role::None => None,
    });
    let (role, number) = made.unwrap_or_default();
    child.tracer.assign(role, number);
}

pub fn on_thread_end(me: &'static Thread) {
    announce_other(me, Class::Thread, Op::Release, me.handle.load(Relaxed), Order::Shared);
    me.tracer.assign(Role::None, 0);
}

/// The process is in `exit`.
pub fn on_exit(me: Option<&'static Thread>) {
    if let Some(me) = me {
        announce_other(me, Class::Thread, Op::End, 0, Order::Unordered);
        with_role(me, |role| {
            let Role::Replaying(player) = role else { return None };
            player.exit(me);
            Some(())
        });
    }
    output::on_exit();
}

/// The fork handlers of other libraries may lock in the child before ours has run.
pub fn set_forking(me: &Thread, is_forking: bool) {
    me.tracer.forking_in.set(if is_forking { std::process::id() } else { 0 });
}

pub fn after_fork(me: Option<&Thread>) {
    me.inspect(|me| me.tracer.assign(Role::None, 0));
    output::after_fork();
}
