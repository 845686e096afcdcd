//! Avoidance: runs `immunity::protocol` with real threads, locks and tables.

use super::sites::Route;
use super::yielding::YieldState;
use super::{learn, retry};
use crate::immunity::pattern::{Claim, Pattern};
use crate::immunity::protocol::{self, Acquirer, Next, SlotTables};
use crate::immunity::slot_table::SlotTable;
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

/// One acquisition's way through its tables.
pub struct Admission {
    me: &'static Thread,
    /// Whose claims these are.
    thread: usize,
    lock: usize,
    route: Route,
}

impl SlotTables for Admission {
    #[inline]
    fn count(&self) -> usize {
        self.route.post.matches.len()
    }

    #[inline(always)]
    fn with<T>(&self, table: usize, body: impl FnOnce(&mut SlotTable, &Pattern, Claim) -> T) -> Option<T> {
        guard(self.me, |guarded| {
            let matched = &self.route.post.matches[table];
            let fitting = matched
                .provisional
                .iter()
                .filter(|&&slots| !learn::is_bystander(self.route.path, matched.known, slots));
            let claim = Claim {
                thread: self.thread,
                lock: self.lock,
                slots: fitting.fold(matched.slots, |all, more| all | more),
            };
            matched.known.with_slots(guarded, |table, pattern| body(table, pattern, claim))
        })?
    }

    fn wake(&self, thread: usize) {
        // SAFETY: claims are made with ids.
        unsafe { Thread::from_id(thread) }.parker.unpark();
    }
}

impl Admission {
    #[inline]
    pub fn new(me: &'static Thread, thread: &Thread, lock: usize, route: Route) -> Self {
        Self { me, thread: thread.id(), lock, route }
    }

    /// The slots that a thread has for being alive.
    pub fn of_life(me: &'static Thread, thread: &Thread) -> Option<Self> {
        Some(Self::new(me, thread, thread.id(), thread.spawn.post.get()?.into()))
    }

    #[inline]
    pub fn leave(&self) {
        protocol::leave(self);
    }

    pub fn leave_for(me: &'static Thread, holder: &Thread, entry: &Entry) {
        entry.post().inspect(|&post| Self::new(me, holder, entry.lock, post.into()).leave());
    }

    /// Takes a thread that will never release anything out of every table.
    pub fn leave_all(me: &'static Thread, holder: &Thread) {
        holder.held.entries().for_each(|entry| Self::leave_for(me, holder, &entry));
        Self::of_life(me, holder).inspect(|life| life.leave());
    }

    pub fn force(&self) {
        let _ = protocol::try_enter(self, u64::MAX);
    }

    /// Claims the slots without a lock in hand. Returns 0, or the result of a call that has given up.
    pub fn enter_early(&self, call: Call) -> c_int {
        self.enter(None, call, 0)
    }

    /// Claims the slots for a lock that `call` has just taken with the result `status`. Returns the result
    /// of the last attempt to take it, since yielding gives it back.
    #[inline]
    pub fn enter(&self, lock: Option<Lock>, call: Call, status: c_int) -> c_int {
        let status = match protocol::try_enter(self, 0) {
            Ok(()) => status,
            Err(refusing) => self.yield_and_enter(refusing, lock, call, status),
        };
        if !call.is_blocking() && is_acquired(status) {
            self.route
                .post
                .matches
                .iter()
                .for_each(|matched| YieldState::forget_refusals(self.me, matched.known));
        }
        status
    }

    #[cold]
    fn yield_and_enter(&self, refusing: usize, lock: Option<Lock>, call: Call, status: c_int) -> c_int {
        let mut yielder = Yielder { admission: self, lock, call, status, episode: None };
        let abandon = || (0..self.count()).for_each(|table| protocol::withdraw(self, table));
        if !clib::with_cleanup(false, &abandon, || protocol::yield_and_enter(self, &mut yielder, refusing)) {
            yielder.episode.inspect(|(_, episode)| episode.keep_as_refusal(self.me));
            retry::expect(self.me, self.lock, self.route.post.site, Some(self.route));
        }
        yielder.status
    }
}

struct Yielder<'a> {
    admission: &'a Admission,
    lock: Option<Lock>,
    call: Call<'a>,
    status: c_int,
    episode: Option<(usize, YieldState)>,
}

impl Acquirer for Yielder<'_> {
    fn release(&mut self) {
        self.lock.inspect(|lock| _ = lock.release());
    }

    fn reacquire_soon(&mut self) -> bool {
        let Some(lock) = self.lock else { return true };
        self.status = match self.call {
            _ if self.admission.me.acquire_inline(lock, true) => 0,
            Call::Try => lock.try_acquire(),
            call => lock.acquire_within(RESERVATION.min(call.time_left())),
        };
        is_acquired(self.status)
    }

    fn reacquire(&mut self) -> bool {
        self.lock.inspect(|&lock| self.status = acquire::make(self.call, self.admission.me, lock));
        is_acquired(self.status)
    }

    /// Releasing a robust mutex whose owner died would make it unusable for good.
    fn can_release(&self) -> bool {
        self.status != libc::EOWNERDEAD
    }

    fn pause(&mut self, table: usize) -> Next {
        let (me, known, call) =
            (self.admission.me, self.admission.route.post.matches[table].known, self.call);
        let begin = || {
            known.yields.fetch_add(1, Relaxed);
            known.all_yields.fetch_add(1, Relaxed);
            guard(me, file::flush_yields_if_due);
            YieldState::new(known)
        };
        let next = clib::without_cancellation(|| {
            let episode = match &mut self.episode {
                Some((at, episode)) if *at == table => episode,
                slot => {
                    let earlier = YieldState::of_refusals(me, known).filter(|_| !call.is_blocking());
                    &mut slot.insert((table, earlier.unwrap_or_else(begin))).1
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
    // Another processor probably had the table last. It can be on its way while the lock is taken.
    route.post.matches.first().inspect(|matched| arch::prefetch(matched.known));
    let admission = Admission::new(me, me, lock.address(), route);
    let status = if route.post.early {
        acquire_early(&admission, lock, call)
    } else {
        match if acquire::make_inline(call, me, lock) { 0 } else { acquire::make(call, me, lock) } {
            status if is_acquired(status) => admission.enter(Some(lock), call, status),
            status => status,
        }
    };
    if is_acquired(status) && !me.held.push(lock, Origin::Claimed(route.post)) {
        admission.leave();
    }
    status
}

#[inline(never)]
fn acquire_early(admission: &Admission, lock: Lock, call: Call) -> c_int {
    if let failure @ 1.. = admission.enter_early(call) {
        return failure;
    }
    let take = || {
        if acquire::make_inline(call, admission.me, lock) {
            0
        } else {
            acquire::make(call, admission.me, lock)
        }
    };
    let status = clib::with_cleanup(false, &|| admission.leave(), take);
    if !is_acquired(status) {
        admission.leave();
    }
    status
}
