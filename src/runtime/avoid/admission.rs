//! One acquisition's way through the signatures that it matches: `immunity::protocol` with real threads and locks.
//!
//! Whoever enters also leaves, exactly once. The cures that cover a critical section begin and end with that.
//! A try never waits in here, and a timed call keeps its deadline.

use super::relations::{self, Wants};
use super::yielding::YieldState;
use super::{cancellation, loader, open_side, retry, signal_mask};
use crate::immunity::claim::Claim;
use crate::immunity::pattern::Pattern;
use crate::immunity::protocol::{self, Acquirer, Next, SlotTables};
use crate::immunity::slot_table::SlotTable;
use crate::immunity::wait_graph::kinds::signature_yield::LOADER_CLAIM;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::history::match_set::{MatchSet, MatchedPath};
use crate::runtime::threads::guard::{guard, guard_on_alt_stack};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib;
use crate::sys::lock::{Call, Lock, is_acquired};
use std::cell::Cell;
use std::ffi::c_int;
use std::time::Duration;

/// How long an admitted thread waits for its lock before it gives up its reservation.
const RESERVATION: Duration = Duration::from_millis(10);

/// Makes a lock call so that other threads can see its wait. The layer above provides it.
pub type Reacquire = fn(&'static Thread, Lock, Call) -> c_int;

pub struct Admission {
    /// The calling thread.
    me: &'static Thread,
    /// The id of the thread whose claims these are.
    thread: usize,
    /// What it claims with: a lock, its own id for its life, or 0 for a fork.
    lock: usize,
    matched: MatchedPath,
    /// `None` unless it is for an acquisition that is being made, and can tell.
    wants: Option<Cell<Wants>>,
}

impl SlotTables for Admission {
    #[inline]
    fn count(&self) -> usize {
        self.matched.set.matches.len()
    }

    #[inline(always)]
    fn with<T>(&self, index: usize, body: impl FnOnce(&mut SlotTable, &Pattern, Claim) -> T) -> Option<T> {
        let (matched, path) = (&self.matched.set.matches[index], self.matched.path);
        if matched.signature.cure.is_some() {
            return None;
        }
        guard(self.me, |guarded| {
            let fitting = matched
                .provisional
                .iter()
                .filter(|&&slots| !open_side::is_bystander(path, matched.signature, slots));
            let slots = fitting.fold(matched.slots, |all, more| all | more);
            let wants = self.wants.as_ref().and_then(|wants| *wants.get().get(index)?);
            let claim = Claim { thread: self.thread, lock: self.lock, slots, wants };
            matched.signature.with_slots(guarded, |table, pattern| body(table, pattern, claim))
        })?
    }

    fn wake(&self, thread: usize) {
        // SAFETY: claims are made with ids.
        unsafe { Thread::from_id(thread) }.parker.unpark();
    }
}

impl Admission {
    /// For the calling thread's own claims, which do not say what it will want.
    #[inline]
    pub fn new(me: &'static Thread, lock: usize, matched: impl Into<MatchedPath>) -> Self {
        Self { me, thread: me.id(), lock, matched: matched.into(), wants: None }
    }

    /// For the acquisition that the calling thread is making.
    #[inline]
    pub fn of_acquisition(me: &'static Thread, lock: usize, matched: MatchedPath) -> Self {
        Self { wants: matched.set.has_predictors.then(Cell::default), ..Self::new(me, lock, matched) }
    }

    #[inline(always)]
    pub fn set(&self) -> &'static MatchSet {
        self.matched.set
    }

    /// To be called each time that the lock has been taken, since it may guard the pointer to the next one.
    #[inline]
    fn predict(&self) {
        if let Some(wants) = &self.wants {
            let predicted =
                guard(self.me, |guarded| relations::predict(guarded, self.matched.set, self.lock));
            wants.set(predicted.flatten().unwrap_or_default());
        }
    }

    /// Gives up the slots for a wait that releases the lock.
    pub fn leave_for_wait(&self) {
        if self.matched.set.has_predictors {
            guard(self.me, |guarded| relations::forget(guarded, self.lock));
        }
        self.leave();
    }

    /// For the slots that an entry in the list of `holder` has.
    #[inline]
    pub fn of_entry(me: &'static Thread, holder: &Thread, entry: &Entry) -> Option<Self> {
        Some(Self { thread: holder.id(), ..Self::new(me, entry.lock, entry.matches()?) })
    }

    /// For the slots that a thread has for being alive.
    pub fn of_life(me: &'static Thread, thread: &Thread) -> Option<Self> {
        Some(Self { thread: thread.id(), ..Self::new(me, thread.id(), thread.spawn.matches()?) })
    }

    /// For the slots that a thread has while it calls the loader.
    pub fn of_loader_call(me: &'static Thread, thread: &Thread, set: &'static MatchSet) -> Self {
        Self { thread: thread.id(), ..Self::new(me, LOADER_CLAIM, set) }
    }

    /// Gives up the slots of the loader calls that are over. True if there were any.
    fn end_loader_calls(me: &'static Thread) -> bool {
        let over = |_: &_| {
            Vec::from_iter(
                registry::live().filter_map(|thread| Some((thread, loader::take_if_over(thread)?))),
            )
        };
        let over = guard_on_alt_stack(me, over).unwrap_or_default();
        over.iter().for_each(|&(thread, set)| Self::of_loader_call(me, thread, set).leave());
        !over.is_empty()
    }

    #[inline]
    pub fn leave(&self) {
        protocol::leave(self);
        if self.matched.set.cures.cover_critical_section() {
            self.end_cures();
        }
    }

    #[cold]
    fn begin_cures(&self) {
        let cures = &self.matched.set.cures;
        if cures.defers_cancellation {
            cancellation::begin(self.me);
        }
        if cures.blocked_signals.0 != 0 {
            signal_mask::begin(self.me, cures.blocked_signals);
        }
    }

    #[cold]
    fn end_cures(&self) {
        // SAFETY: it is an id.
        let (cures, holder) = (&self.matched.set.cures, unsafe { Thread::from_id(self.thread) });
        if cures.blocked_signals.0 != 0 {
            signal_mask::end(self.me, holder);
        }
        if cures.defers_cancellation {
            cancellation::end(self.me, holder);
        }
    }

    /// Gives up every slot of a thread that will never release anything.
    pub fn leave_all(me: &'static Thread, holder: &Thread) {
        let of_locks = holder.held.entries().filter_map(|entry| Self::of_entry(me, holder, &entry));
        let of_loader = loader::take(holder).map(|set| Self::of_loader_call(me, holder, set));
        of_locks.chain(Self::of_life(me, holder)).chain(of_loader).for_each(|admission| admission.leave());
    }

    /// Claims the slots even if that instantiates a signature.
    pub fn force(&self) {
        self.predict();
        let _ = protocol::try_enter(self, u64::MAX);
        if self.matched.set.cures.cover_critical_section() && self.thread == self.me.id() {
            self.begin_cures();
        }
    }

    /// Claims the slots without a lock in hand. Returns 0, or the result of a call that has given up.
    pub fn enter_early(&self, call: Call) -> c_int {
        self.enter_with(None, call, 0)
    }

    /// Claims the slots without a lock in hand, if that needs no yield.
    pub fn try_enter(&self) -> bool {
        protocol::try_enter(self, 0).is_ok()
    }

    /// The same, but it yields for as long as `call` may wait, and then claims them all the same.
    pub fn enter_in_time(&self, call: Call) {
        if let Err(refusing) = protocol::try_enter(self, 0) {
            let mut yielder = Yielder { admission: self, lock: None, call, status: 0, state: None };
            if !protocol::yield_and_enter(self, &mut yielder, refusing) {
                self.force();
            }
        }
    }

    /// Claims the slots for a lock that `call` has just taken with the result `status`. Returns the result
    /// of the last attempt to take it, since yielding gives it back.
    #[inline]
    pub fn enter(&self, lock: Lock, call: Call, status: c_int, reacquire: Reacquire) -> c_int {
        self.enter_with(Some((lock, reacquire)), call, status)
    }

    #[inline]
    fn enter_with(&self, lock: Option<(Lock, Reacquire)>, call: Call, status: c_int) -> c_int {
        self.predict();
        let status = match protocol::try_enter(self, 0) {
            Ok(()) => status,
            Err(refusing) => {
                self.yield_and_enter(refusing, Yielder { admission: self, lock, call, status, state: None })
            }
        };
        if self.matched.set.cures.cover_critical_section() && is_acquired(status) {
            self.begin_cures();
        }
        if !call.is_blocking() && is_acquired(status) {
            self.matched
                .set
                .matches
                .iter()
                .for_each(|matched| YieldState::end_suspended(self.me, matched.signature));
        }
        status
    }

    #[cold]
    fn yield_and_enter(&self, refusing: usize, mut yielder: Yielder) -> c_int {
        let withdraw = || (0..self.count()).for_each(|index| protocol::withdraw(self, index));
        if !clib::with_cleanup(false, &withdraw, || protocol::yield_and_enter(self, &mut yielder, refusing)) {
            yielder.state.inspect(|state| state.suspend(self.me));
            retry::expect(self.me, self.lock, self.matched.set.site, Some(self.matched));
        }
        yielder.status
    }
}

/// A call that a signature has refused.
struct Yielder<'a> {
    admission: &'a Admission,
    lock: Option<(Lock, Reacquire)>,
    call: Call<'a>,
    /// The result that the call would have now.
    status: c_int,
    state: Option<YieldState>,
}

impl Yielder<'_> {
    fn has_lock(&self) -> bool {
        is_acquired(self.status).then(|| self.admission.predict()).is_some()
    }
}

impl Acquirer for Yielder<'_> {
    fn release(&mut self) {
        self.lock.inspect(|(lock, _)| _ = lock.release());
    }

    fn reacquire_soon(&mut self) -> bool {
        let Some((lock, _)) = self.lock else { return true };
        self.status = match self.call {
            _ if self.admission.me.acquire_inline(lock, true) => 0,
            Call::Try => lock.try_acquire(),
            call => lock.acquire_within(RESERVATION.min(call.time_left())),
        };
        self.has_lock()
    }

    fn reacquire(&mut self) -> bool {
        self.lock.inspect(|&(lock, reacquire)| self.status = reacquire(self.admission.me, lock, self.call));
        self.has_lock()
    }

    /// Releasing a robust mutex whose owner died would make it unusable for good.
    fn can_release(&self) -> bool {
        self.status != libc::EOWNERDEAD
    }

    fn pause(&mut self, index: usize) -> Next {
        let (me, signature, call) =
            (self.admission.me, self.admission.matched.set.matches[index].signature, self.call);
        let next = clib::without_cancellation(|| {
            if features::any([Feature::Dlopen, Feature::ModuleIteration]) && Admission::end_loader_calls(me) {
                return Next::Wait { reserve: true };
            }
            let resumed = || YieldState::resume(me, signature).filter(|_| !call.is_blocking());
            let state = self.state.filter(|state| state.is_for(signature)).or_else(resumed);
            self.state
                .insert(state.unwrap_or_else(|| YieldState::begin(me, signature)))
                .pause(me, call.time_left())
        });
        if matches!(next, Next::GiveUp) {
            self.status = call.failure();
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::history::active::ActiveSignature;
    use crate::runtime::history::match_set::{MatchSet, SignatureMatch};
    use crate::runtime::testing::{cycle, mutex, side, unlisted_thread};
    use crate::sys::clib::LockState;

    fn set_for(signature: &'static ActiveSignature, slots: u64) -> &'static MatchSet {
        Box::leak(Box::new(MatchSet {
            site: slots as usize,
            matches: vec![SignatureMatch {
                signature,
                slots,
                provisional: Vec::new(),
                predictors: Vec::new(),
            }],
            claims_early: false,
            cures: Default::default(),
            has_predictors: false,
            is_provisional: false,
            selection: 0,
            plain: None,
        }))
    }

    #[test]
    fn a_try_that_would_complete_a_signature_fails_and_gives_its_lock_back() {
        let signature = ActiveSignature::create(&cycle(vec![side("a", 10), side("a", 20)]), false);
        let ([first, second], [a, b]) = ([(); 2].map(|()| unlisted_thread()), [(); 2].map(|()| mutex()));
        let try_lock = |thread, lock: Lock, slots| {
            let admission = Admission::new(thread, lock.address(), set_for(signature, slots));
            let status =
                admission.enter(lock, Call::Try, lock.try_acquire(), |_, lock, call| call.forward(lock));
            (status, admission)
        };
        let (status, admitted) = try_lock(first, a, 1);
        assert_eq!((status, try_lock(second, b, 2).0), (0, libc::EBUSY));
        assert!(b.state() == LockState::Free && retry::of(second, b.address(), 99).is_some());
        admitted.leave();
        assert_eq!(try_lock(second, b, 2).0, 0);
    }
}
