//! Future-lockset avoidance. An effects file says which locks a thread will take before it releases the one that
//! it asks for. The lock is granted only if those are free. Immunity runs beneath it.
//!
//! An acquisition checks, takes the lock tentatively, checks again, and otherwise releases it and waits.

mod acquisition;
mod bias;
mod budget;
mod file;
mod grant_graph;
mod holds;
mod objects;
mod opening;
mod outcome;
mod plan;
mod planner;
mod releases;
mod waiting;

use crate::runtime::avoid::retry;
use crate::runtime::base::settings::Settings;
use crate::runtime::ops::observer::{ConditionCall, Observer};
use crate::runtime::ops::{acquire, release};
use crate::runtime::threads::guard::{Guarded, guard_on_alt_stack};
use crate::runtime::threads::thread::Thread;
use crate::sys::clib;
use crate::sys::lock::{Call, Lock, MutexLock, is_acquired};
use acquisition::Acquisition;
use holds::PlannedHolds;
use plan::PreparedPlan;
use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

struct FutureLocksets;

pub fn start(guarded: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    opening::open(guarded.me, settings.effects.as_ref()?).then_some(&FutureLocksets)
}

/// Goes on from a tentative acquisition that gave `status`.
#[inline]
fn confirm(acquisition: &mut Acquisition, mut status: c_int, site: usize) -> c_int {
    let Acquisition { me, own, lock, call, plan, .. } = *acquisition;
    while is_acquired(status) {
        acquisition.publish();
        // Releasing a robust mutex whose owner died would make it unusable for good.
        if status == libc::EOWNERDEAD || acquisition.is_grantable() {
            break;
        }
        release::release(me, lock);
        if !acquisition.back_off() {
            own.refused_plan.set(Some(plan));
            retry::expect(me, lock.address(), site, None);
            status = call.failure();
            break;
        }
        status = acquire::with_immunity(me, lock, site, call);
    }
    acquisition.finish(is_acquired(status));
    status
}

/// Starts to use the file. The thread may hold locks that it has taken while it was alone.
#[cold]
fn begin(me: &'static Thread) {
    if guard_on_alt_stack(me, |_| opening::begin()).flatten().is_some() {
        bias::plan_holds(me, 0);
    }
}

/// A plan can depend on the thread's other holds, so those have to be published first.
#[inline]
fn find_plan(me: &'static Thread, lock: usize, site: usize, is_wait: bool) -> Option<&'static PreparedPlan> {
    let plan = planner::find(me, lock, site, is_wait)?;
    if bias::end(me, lock) { planner::find(me, lock, site, is_wait) } else { Some(plan) }
}

/// The thread has lost its bias while it took and listed the lock, which gave `status`.
#[cold]
fn confirm_late(me: &'static Thread, lock: Lock, site: usize, call: Call, status: c_int) -> c_int {
    let plan = is_held_once(me, lock.address()).then(|| find_plan(me, lock.address(), site, false)).flatten();
    match plan.filter(|plan| !plan.plan.wants.is_empty()).zip(me.mode.get()) {
        Some((plan, own)) => confirm(&mut Acquisition::new(me, own, lock, call, plan), status, site),
        None => status,
    }
}

fn is_held_once(me: &Thread, lock: usize) -> bool {
    me.held.find_recent(lock).is_some_and(|entry| me.held.find_below(lock, entry.position).is_none())
}

impl Observer for FutureLocksets {
    fn wants_site(&self, site: usize) -> bool {
        planner::wants_site(site)
    }

    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        if opening::is_due_to(me) {
            begin(me);
        }
        if !matches!(call, Call::Try) {
            outcome::review(me, Some(lock.address()));
        }
        if bias::is_to(me) {
            let status = acquire::with_immunity(me, lock, site, call);
            let is_done = !is_acquired(status) || bias::is_still_to(me);
            return if is_done { status } else { confirm_late(me, lock, site, call, status) };
        }
        // Taking a lock once more needs nothing that the first time did not.
        let plan =
            me.held.find_recent(lock.address()).is_none().then(|| find_plan(me, lock.address(), site, false));
        let refused = || {
            retry::of(me, lock.address(), site).filter(|failed| failed.matched.is_none())?;
            me.mode.get::<PlannedHolds>()?.refused_plan.get()
        };
        let Some((plan, own)) = plan
            .flatten()
            .or_else(refused)
            .and_then(|plan| Some((plan, me.mode.get_or_create::<PlannedHolds>()?)))
        else {
            return acquire::with_immunity(me, lock, site, call);
        };
        if call.is_blocking() {
            own.check_objects(me, lock.address(), &plan.plan);
            waiting::justify_other_waits(own, lock.address());
        }
        // A hold that wants nothing is on no cycle.
        if plan.plan.wants.is_empty() {
            return acquire::with_immunity(me, lock, site, call);
        }
        let mut acquisition = Acquisition::new(me, own, lock, call, plan);
        // A call that can fail must not wait for a lock that it would not get.
        if call.is_blocking() {
            acquisition.wait_until_grantable();
        }
        confirm(&mut acquisition, acquire::with_immunity(me, lock, site, call), site)
    }

    fn lock_mutex(&self, me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
        let (lock, call) = (mutex.lock(), Call::Blocking);
        let take_if_free = || acquire::fast_for_mode(me, lock, site, call, false);
        let is_first = || me.mode.get().is_none_or(|own: &PlannedHolds| !own.has_future());
        if bias::is_to(me) && take_if_free() {
            return if bias::is_still_to(me) { 0 } else { confirm_late(me, lock, site, call, 0) };
        }
        if planner::is_idle_when_first(site) && is_first() && take_if_free() {
            return 0;
        }
        self.acquire(me, lock, site, call)
    }

    /// The wait releases the mutex and takes it again, and that is an acquisition like any other.
    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        let address = call.mutex.address();
        let entry = me.held.find_recent(address).filter(|_| is_held_once(me, address));
        let Some((entry, own)) = entry.zip(me.mode.get_or_create::<PlannedHolds>()) else { return wait() };
        bias::end_before_wait(me, &entry);
        own.released_by_wait.store(address, Relaxed);
        let before = own.withdraw(address);
        releases::announce(address);
        let status = clib::with_cleanup(true, &|| own.released_by_wait.store(0, Relaxed), wait);
        own.released_by_wait.store(0, Relaxed);

        let is_back = status != libc::EPERM && me.held.find_recent(address).is_some();
        let plan = is_back.then(|| find_plan(me, address, call.site, true).or(before)).flatten();
        let Some(plan) = plan.filter(|plan| !plan.plan.wants.is_empty()) else { return status };
        let mut acquisition = Acquisition::new(me, own, call.mutex, Call::Blocking, plan);
        match confirm(&mut acquisition, if status == libc::EOWNERDEAD { status } else { 0 }, entry.site()) {
            0 => status,
            other => other,
        }
    }

    /// The release may wake a thread, and others must not see the hold for as long as that takes.
    fn after_unlisting(&self, holder: &Thread, lock: usize) {
        // The other entries of a recursive mutex keep the hold.
        if let Some(planned) =
            holder.mode.get::<PlannedHolds>().filter(|_| holder.held.find_recent(lock).is_none())
        {
            planned.withdraw(lock);
        }
    }

    fn after_unlock(&self, me: &'static Thread, _: &Thread, lock: usize) {
        releases::announce(lock);
        outcome::review(me, None);
    }

    fn before_blocking(&self, me: &'static Thread, lock: Lock) {
        outcome::review(me, Some(lock.address()));
    }

    fn before_create(&self, me: &'static Thread, child: &Thread) {
        if opening::is_due_to(child) {
            begin(me);
        }
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        me.mode.get().map(PlannedHolds::clear);
    }

    fn on_module_closed(&self) {
        file::module_closed();
    }
}
