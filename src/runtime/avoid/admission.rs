//! Avoidance: runs `immunity::protocol` with real threads, locks and gates.

use super::sites::Route;
use super::yielding::Episode;
use super::{learn, retry};
use crate::immunity::gate::Gate;
use crate::immunity::pattern::{Claim, Pattern};
use crate::immunity::protocol::{self, Acquirer, Gates, Next};
use crate::runtime::history::file;
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::held_list::{Entry, Origin};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Lock, is_acquired};
use crate::sys::{arch, clib};
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long an admitted thread waits for its lock before it gives up its reservation.
const RESERVATION: Duration = Duration::from_millis(10);

/// One acquisition's way through its gates.
pub struct Passage {
    me: &'static Thread,
    /// Whose claims these are.
    thread: usize,
    lock: usize,
    route: Route,
}

impl Gates for Passage {
    #[inline]
    fn count(&self) -> usize {
        self.route.post.seats.len()
    }

    #[inline(always)]
    fn with<T>(&self, gate: usize, body: impl FnOnce(&mut Gate, &Pattern, Claim) -> T) -> Option<T> {
        guard(self.me, |inside| {
            let seat = &self.route.post.seats[gate];
            let fitting = seat
                .provisional
                .iter()
                .filter(|&&places| !learn::is_bystander(self.route.path, seat.known, places));
            let claim = Claim {
                thread: self.thread,
                lock: self.lock,
                places: fitting.fold(seat.places, |all, more| all | more),
            };
            seat.known.with_gate(inside, |gate, pattern| body(gate, pattern, claim))
        })?
    }

    fn wake(&self, thread: usize) {
        // SAFETY: claims are made with ids.
        unsafe { Thread::from_id(thread) }.parker.unpark();
    }
}

impl Passage {
    #[inline]
    pub fn new(me: &'static Thread, thread: &Thread, lock: usize, route: Route) -> Self {
        Self { me, thread: thread.id(), lock, route }
    }

    /// The places that a thread has for being alive.
    pub fn of_life(me: &'static Thread, thread: &Thread) -> Option<Self> {
        Some(Self::new(me, thread, thread.id(), thread.birth.post.get()?.into()))
    }

    #[inline]
    pub fn leave(&self) {
        protocol::leave(self);
    }

    pub fn leave_for(me: &'static Thread, holder: &Thread, entry: &Entry) {
        entry.post().inspect(|&post| Self::new(me, holder, entry.lock, post.into()).leave());
    }

    /// Takes a thread that will never release anything out of every gate.
    pub fn leave_all(me: &'static Thread, holder: &Thread) {
        holder.held.entries().for_each(|entry| Self::leave_for(me, holder, &entry));
        Self::of_life(me, holder).inspect(|life| life.leave());
    }

    pub fn force(&self) {
        let _ = protocol::try_enter(self, u64::MAX);
    }

    /// Claims the places without a lock in hand. Returns 0, or the result of a call that has given up.
    pub fn enter_early(&self, call: Call) -> c_int {
        self.enter(None, call, 0)
    }

    /// Claims the places for a lock that `call` has just taken with the result `status`. Returns the result
    /// of the last attempt to take it, since yielding gives it back.
    #[inline]
    pub fn enter(&self, lock: Option<Lock>, call: Call, status: c_int) -> c_int {
        let status = match protocol::try_enter(self, 0) {
            Ok(()) => status,
            Err(refusing) => self.yield_and_enter(refusing, lock, call, status),
        };
        if !call.is_blocking() && is_acquired(status) {
            self.route.post.seats.iter().for_each(|seat| Episode::forget_refusals(self.me, seat.known));
        }
        status
    }

    #[cold]
    fn yield_and_enter(&self, refusing: usize, lock: Option<Lock>, call: Call, status: c_int) -> c_int {
        let mut yielder = Yielder { passage: self, lock, call, status, episode: None };
        let abandon = || (0..self.count()).for_each(|gate| protocol::withdraw(self, gate));
        if !clib::with_cleanup(false, &abandon, || protocol::yield_and_enter(self, &mut yielder, refusing)) {
            yielder.episode.inspect(|(_, episode)| episode.keep_as_refusal(self.me));
            retry::expect(self.me, self.lock, self.route.post.site, Some(self.route));
        }
        yielder.status
    }
}

struct Yielder<'a> {
    passage: &'a Passage,
    lock: Option<Lock>,
    call: Call<'a>,
    status: c_int,
    episode: Option<(usize, Episode)>,
}

impl Acquirer for Yielder<'_> {
    fn release(&mut self) {
        self.lock.inspect(|lock| _ = lock.release());
    }

    fn reacquire_soon(&mut self) -> bool {
        let Some(lock) = self.lock else { return true };
        self.status = match self.call {
            _ if self.passage.me.acquire_inline(lock, true) => 0,
            Call::Try => lock.try_acquire(),
            call => lock.acquire_within(RESERVATION.min(call.time_left())),
        };
        is_acquired(self.status)
    }

    fn reacquire(&mut self) -> bool {
        self.lock.inspect(|&lock| self.status = acquire::make(self.call, self.passage.me, lock));
        is_acquired(self.status)
    }

    /// Releasing a robust mutex whose owner died would make it unusable for good.
    fn can_release(&self) -> bool {
        self.status != libc::EOWNERDEAD
    }

    fn pause(&mut self, gate: usize) -> Next {
        let (me, known, call) = (self.passage.me, self.passage.route.post.seats[gate].known, self.call);
        let begin = || {
            known.yields.fetch_add(1, Relaxed);
            known.all_yields.fetch_add(1, Relaxed);
            guard(me, file::flush_yields_if_due);
            Episode::new(known)
        };
        let next = clib::without_cancellation(|| {
            let episode = match &mut self.episode {
                Some((at, episode)) if *at == gate => episode,
                slot => {
                    let earlier = Episode::of_refusals(me, known).filter(|_| !call.is_blocking());
                    &mut slot.insert((gate, earlier.unwrap_or_else(begin))).1
                }
            };
            episode.pause(me, call.time_left())
        });
        if matches!(next, Next::GiveUp) {
            self.status = call.failure();
        }
        next
    }
}

#[inline]
pub fn acquire(me: &'static Thread, lock: Lock, call: Call, route: Route) -> c_int {
    // Another processor probably had the gate last. It can be on its way while the lock is taken.
    route.post.seats.first().inspect(|seat| arch::prefetch(seat.known));
    let passage = Passage::new(me, me, lock.address(), route);
    let status = if route.post.early {
        acquire_early(&passage, lock, call)
    } else {
        match if acquire::make_inline(call, me, lock) { 0 } else { acquire::make(call, me, lock) } {
            status if is_acquired(status) => passage.enter(Some(lock), call, status),
            status => status,
        }
    };
    if is_acquired(status) && !me.held.push(lock, Origin::Claimed(route.post)) {
        passage.leave();
    }
    status
}

#[inline(never)]
fn acquire_early(passage: &Passage, lock: Lock, call: Call) -> c_int {
    if let failure @ 1.. = passage.enter_early(call) {
        return failure;
    }
    let take = || {
        if acquire::make_inline(call, passage.me, lock) { 0 } else { acquire::make(call, passage.me, lock) }
    };
    let status = clib::with_cleanup(false, &|| passage.leave(), take);
    if !is_acquired(status) {
        passage.leave();
    }
    status
}
