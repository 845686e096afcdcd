//! Locks that are not libc's mutexes or their kin: initializers that run once, and the locks of other libraries.
//!
//! Their memory is opaque, and they cannot always be given back. So a thread claims its slots before it asks for one,
//! and only the lists tell who holds it. Nothing here has a destructor or a cleanup handler, because the exception of
//! an initializer passes through these frames.

use super::{acquire, block, release};
use crate::format::records::Primitive;
use crate::immunity::wait_graph::Target;
use crate::immunity::wait_graph::kinds::listed_lock::ListedLockWait;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::gil;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::detect::{check, retries};
use crate::runtime::history::match_set::MatchedPath;
use crate::runtime::threads::held_list::{Entry, Listed, Origin};
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::WaitSlot;
use crate::runtime::threads::{handoffs, registry};
use crate::sys::lock::{Call, Mode};
use crate::sys::{futex, time};
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A thread can lose such a lock unseen: an exception ends an initializer, or a semaphore is destroyed. So only its
/// newest entries of those kinds are kept.
const MAX_UNRELIABLE_ENTRIES: usize = 32;

/// The lock that the thread with Python's lock is taking under its cure, or 0. Other threads let it go first.
static TAKEN_UNDER_GIL: AtomicUsize = AtomicUsize::new(0);

/// One attempt to take a lock.
#[derive(Clone, Copy)]
pub struct Attempt {
    me: &'static Thread,
    lock: Listed,
    site: usize,
    matched: Option<MatchedPath>,
    /// The thread lists the lock already.
    is_relock: bool,
}

impl Attempt {
    pub fn new(me: &'static Thread, lock: Listed, site: usize) -> Self {
        let is_relock = me.held.find_recent(lock.address).is_some();
        Self { me, lock, site, is_relock, matched: acquire::matches(me, lock.address, site, &|| !is_relock) }
    }

    fn target(&self) -> Target {
        ListedLockWait::of(self.lock.address, self.lock.primitive, self.lock.mode, false)
    }

    fn admission(&self) -> Option<Admission> {
        Some(Admission::of_acquisition(self.me, self.lock.address, self.matched?))
    }

    /// Claims the slots. Returns 0, or the result of a call that has given up.
    pub fn claim(&self, call: Call) -> c_int {
        self.admission().map_or(0, |admission| admission.enter_early(call))
    }

    /// Lists the lock, or else gives up the slots.
    pub fn finish(&self, is_acquired: bool) {
        let (me, primitive) = (self.me, self.lock.primitive);
        if is_acquired && primitive != Primitive::Library && me.held.count() >= MAX_UNRELIABLE_ENTRIES {
            let mut alike = me
                .held
                .entries()
                .rev()
                .take(4 * MAX_UNRELIABLE_ENTRIES)
                .filter(|entry| entry.primitive == primitive);
            alike.nth(MAX_UNRELIABLE_ENTRIES - 1).inspect(|old| drop_entry(me, old.lock));
        }
        let origin =
            self.matched.map_or(Origin::Site(self.site), |matched| Origin::Claimed(matched.set.into()));
        if !is_acquired || !me.held.push(self.lock, origin) {
            self.admission().inspect(Admission::leave);
        }
    }

    /// Makes `call`, which may wait for the lock, with the wait published. `may_be_held` is what the lock's memory
    /// says: a list can be stale, and a thread that suspects a hang does not make its call.
    ///
    /// What the call locks inside is not tracked, since a wait in there would hide this one.
    #[inline(always)]
    fn wait<T>(&self, may_be_held: &dyn Fn() -> bool, call: &dyn Fn() -> T) -> T {
        let me = self.me;
        if self.is_relock || me.wait.is_waiting() {
            return call();
        }
        let untracked = || {
            registry::set_untracked(me, true);
            let result = call();
            registry::set_untracked(me, false);
            result
        };
        let within = |span| {
            let end = time::now() + span;
            while may_be_held() && !check::is_clear(me) {
                (time::now() < end).then(|| futex::sleep(POLL_INTERVAL))?;
            }
            Some(untracked())
        };
        loop {
            me.wait.begin(self.target(), me.held.count());
            WaitSlot::fence();
            if !features::any([Feature::Gil])
                || TAKEN_UNDER_GIL.load(SeqCst) != self.lock.address
                || self.is_cured()
            {
                break;
            }
            me.wait.retract();
            futex::sleep(POLL_INTERVAL / 10);
        }
        let result =
            may_be_held().then(|| block::watch(me, None, false, &within)).flatten().unwrap_or_else(untracked);
        me.wait.retract();
        result
    }

    fn is_cured(&self) -> bool {
        self.matched.is_some_and(|matched| matched.set.cures.releases_gil)
    }

    /// Runs `take`, which makes the whole acquisition. Under the cure for Python's lock that is done only when no other
    /// thread has the lock or waits for it, or else without Python's lock. Either this thread sees another's wait, or
    /// that one sees [`TAKEN_UNDER_GIL`].
    fn with_cure<T>(&self, take: &dyn Fn() -> T) -> T {
        let Some(matched) = self.matched.filter(|_| self.is_cured()) else { return take() };
        let address = self.lock.address;
        let is_in_the_way = |thread: &Thread| {
            thread.current_wait().is_some_and(|wait| wait.target.wanted_address() == address)
                || thread.held.find(address).is_some()
        };
        let within = |span| {
            TAKEN_UNDER_GIL.store(address, SeqCst);
            WaitSlot::fence();
            if !registry::live().any(|thread| thread != self.me && is_in_the_way(thread)) {
                return Some(take());
            }
            futex::sleep(span);
            None
        };
        let to_the_end = || {
            TAKEN_UNDER_GIL.store(0, SeqCst);
            take()
        };
        gil::wait(self.me, matched.set, self.target(), &within, &to_the_end)
    }

    fn list_after_wait(&self, is_acquired: bool) {
        self.finish(is_acquired);
        if self.is_cured() {
            let _ = TAKEN_UNDER_GIL.compare_exchange(self.lock.address, 0, SeqCst, SeqCst);
        }
    }
}

/// `call` takes the lock, or waits for an initialization. It returns its result, and whether the thread has the lock.
pub fn acquire<T>(
    me: &'static Thread,
    lock: Listed,
    site: usize,
    may_be_held: &dyn Fn() -> bool,
    call: &dyn Fn() -> (T, bool),
) -> T {
    let attempt = Attempt::new(me, lock, site);
    attempt.with_cure(&|| {
        attempt.claim(Call::Blocking);
        // Listing comes before the wait ends, so that the thread is never seen with neither.
        attempt.wait(may_be_held, &|| {
            let (result, is_acquired) = call();
            attempt.list_after_wait(is_acquired);
            result
        })
    })
}

/// For a call that may give up. It may also have no time limit, so it is never made to fail, and never yields.
pub fn after_try(me: &'static Thread, lock: Listed, site: usize, is_acquired: bool) {
    let attempt = Attempt::new(me, lock, site);
    if is_acquired {
        attempt.admission().inspect(Admission::force);
        attempt.finish(true);
    } else {
        retries::on_failure(me, lock);
    }
}

/// An initialization whose function is passed to the call, and may be run inside it.
pub struct Initializer {
    attempt: Attempt,
    has_run: Cell<bool>,
}

impl Initializer {
    /// `call` makes the real call, with a function that calls [`Self::run`].
    pub fn wait_or_run<T>(
        me: &'static Thread,
        address: usize,
        site: usize,
        is_running: &dyn Fn() -> bool,
        call: &dyn Fn(&Self) -> T,
    ) -> T {
        // An entry for it can only be left from an initializer that has thrown, or be that of a recursive call.
        drop_entry(me, address);
        let attempt = Attempt::new(
            me,
            Listed { address, primitive: Primitive::Initialization, mode: Mode::Mutex },
            site,
        );
        let this = Self { attempt, has_run: false.into() };
        attempt.with_cure(&|| {
            attempt.claim(Call::Blocking);
            let result = attempt.wait(is_running, &|| call(&this));
            if !this.has_run.get() {
                attempt.list_after_wait(false);
            }
            result
        })
    }

    /// Runs the program's function, with the initialization listed.
    #[inline(always)]
    pub fn run<T>(&self, function: impl FnOnce() -> T) -> T {
        let Attempt { me, lock, .. } = self.attempt;
        self.has_run.set(true);
        registry::set_untracked(me, false);
        self.attempt.list_after_wait(true);
        if me.wait.read().is_some_and(|wait| wait.target == self.attempt.target()) {
            me.wait.retract();
        }
        let result = function();
        drop_entry(me, lock.address);
        result
    }
}

fn drop_entry(me: &'static Thread, address: usize) {
    me.held
        .find_recent(address)
        .and_then(|_| me.held.remove(address))
        .inspect(|entry| release::finish_own(me, entry));
}

/// `call` releases the lock. Returns its result, and whether the lock was another thread's.
pub fn release<T>(me: &'static Thread, address: usize, call: impl FnOnce() -> T) -> (T, bool) {
    if let Some(entry) = me.held.remove(address) {
        let result = call();
        release::finish_own(me, &entry);
        return (result, false);
    }
    // A reader that took its lock unseen releases its own, and not another reader's.
    let is_exclusive = |entry: &Entry| entry.mode != Mode::Read;
    let mut holders =
        registry::live().filter_map(|thread| Some((thread, thread.held.find(address).filter(is_exclusive)?)));
    let struck = holders.find(|(holder, entry)| holder.held.strike_out(entry));
    struck.inspect(|(_, entry)| handoffs::insert(address, entry.site()));
    let result = call();
    struck.inspect(|(holder, entry)| release::finish(me, holder, entry));
    (result, struck.is_some())
}

/// `call` releases the lock while it waits for something else, and returns with it.
pub fn while_released<T>(me: &'static Thread, address: usize, call: impl FnOnce() -> T) -> T {
    let Some(entry) = me.held.remove(address) else { return call() };
    let admission = Admission::of_entry(me, me, &entry);
    admission.iter().for_each(Admission::leave_for_wait);
    let result = call();
    admission.iter().for_each(Admission::force);
    me.held.push(Listed { address, primitive: entry.primitive, mode: entry.mode }, entry.origin);
    result
}
