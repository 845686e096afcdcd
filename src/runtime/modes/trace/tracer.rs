//! What a thread does with its events: it records them, replays them, or is not part of the trace.
//!
//! An event that lets another thread go on comes before its real call, and one that has to wait comes after it. So
//! the order of an object's events is one in which the real calls can all succeed.

use super::objects::Object;
use super::player::Player;
use super::recorder::{Order, Recorder};
use crate::format::trace::{Class, Event, Kind, Op};
use crate::runtime::ops::observer::Routine;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::thread::Thread;
use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

#[derive(Default)]
#[allow(clippy::large_enum_variant, reason = "a box would cost each recorded event a load")]
#[repr(u8)]
pub enum Role {
    /// The thread is not in the trace, or has come to its end.
    #[default]
    None,
    Recording(Recorder),
    Replaying(Box<Player>),
}

/// All but `number` is for the thread itself, and for its creator before it starts.
#[derive(Default)]
pub struct Tracer {
    /// The thread's calls meanwhile are left out. They are a signal handler's, or the library's own.
    pub is_busy: Cell<bool>,
    role: UnsafeCell<Role>,
    /// The process that it belongs to, while it forks. Otherwise 0.
    pub forking_in: Cell<u32>,
    /// The control and the routine of the `pthread_once` that it is in, until the routine runs.
    pub once: Cell<Option<(usize, Routine)>>,
    /// One more than its number in the trace, or 0.
    number: AtomicU32,
}

impl Extension for Tracer {}

/// `None` for a thread that has never been part of the trace.
#[inline(always)]
pub fn of(thread: &Thread) -> Option<&'static Tracer> {
    thread.mode.get()
}

/// `number` is one more than the thread's number in the trace. The thread is not inside [`with_role`].
pub fn assign(thread: &Thread, role: Role, number: u32) {
    if let Some(tracer) = thread.mode.get_or_create::<Tracer>() {
        // SAFETY: see `Tracer`.
        unsafe { *tracer.role.get() = role };
        tracer.is_busy.set(false);
        tracer.number.store(number, Relaxed);
    }
}

/// The thread's number in the trace.
pub fn number(thread: &Thread) -> Option<u32> {
    of(thread)?.number.load(Relaxed).checked_sub(1)
}

impl Tracer {
    /// `None` if the call is to be left out.
    #[inline(always)]
    fn with_role<T>(&self, me: &Thread, body: impl FnOnce(&mut Role) -> Option<T>) -> Option<T> {
        if self.is_busy.get() || me.busy.get() {
            return None;
        }
        self.is_busy.set(true);
        compiler_fence(SeqCst);
        // SAFETY: only this thread comes here, and `is_busy` keeps it from coming twice.
        let result = body(unsafe { &mut *self.role.get() });
        compiler_fence(SeqCst);
        self.is_busy.set(false);
        result
    }
}

/// `None` if the calling thread's call is to be left out.
#[inline(always)]
pub fn with_role<T>(me: &Thread, body: impl FnOnce(&mut Role) -> Option<T>) -> Option<T> {
    // The fork handlers of other libraries may lock in the child before ours has run.
    let is_in_own_process =
        |tracer: &&Tracer| tracer.forking_in.get() == 0 || tracer.forking_in.get() == std::process::id();
    of(me).filter(is_in_own_process)?.with_role(me, body)
}

/// The same, but it makes no call, and so also gives `None` during a fork.
#[inline(always)]
pub fn with_role_inline<T>(me: &Thread, body: impl FnOnce(&mut Role) -> Option<T>) -> Option<T> {
    me.mode.first::<Tracer>().filter(|tracer| tracer.forking_in.get() == 0)?.with_role(me, body)
}

#[inline(always)]
pub fn with_recorder<T>(me: &Thread, body: impl FnOnce(&mut Recorder) -> Option<T>) -> Option<T> {
    with_role(me, |role| if let Role::Recording(recorder) = role { body(recorder) } else { None })
}

#[inline(always)]
pub fn with_player<T>(me: &Thread, body: impl FnOnce(&mut Player) -> T) -> Option<T> {
    with_role(me, |role| if let Role::Replaying(player) = role { Some(body(player)) } else { None })
}

/// An event that comes before its real call, or that has none.
#[inline(always)]
pub fn announce(me: &'static Thread, kind: Kind, object: Object, order: Order) -> Option<Event> {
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
pub fn announce_other(
    me: &'static Thread,
    class: Class,
    op: Op,
    address: usize,
    order: Order,
) -> Option<Event> {
    announce(me, Kind::new(class, op), Object::new(class, address), order)
}

/// Comes before a real call whose result is an event. Returns the recorded event when it may happen.
#[inline(always)]
pub fn turn(me: &'static Thread, kind: Kind, object: Object) -> Option<Event> {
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
pub fn complete(me: &Thread) {
    with_player(me, Player::complete);
}

/// Comes after the call for which [`turn`] returned none.
#[inline(always)]
pub fn log(me: &'static Thread, kind: Kind, object: Object, outcome: u32, order: Order) {
    with_recorder(me, |recorder| recorder.log(me, kind, object, outcome, order));
}

/// For all but locks.
#[inline(never)]
pub fn log_other(me: &'static Thread, kind: Kind, object: Object, outcome: u32, order: Order) {
    log(me, kind, object, outcome, order);
}

/// `child` is the record of a thread that is about to be created.
pub fn on_create(me: &'static Thread, child: &Thread) {
    let made = with_role(me, |role| match role {
        Role::Recording(recorder) => {
            recorder.create(me).map(|(child, number)| (Role::Recording(child), number))
        }
        Role::Replaying(player) => {
            player.create(me).map(|(child, number)| (Role::Replaying(child.into()), number))
        }
        Role::None => None,
    });
    let (role, number) = made.unwrap_or_default();
    assign(child, role, number);
}
