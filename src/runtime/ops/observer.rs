//! The one interface between the runtime and its optional modes.
//!
//! At most one mode runs in a process. The sites that it wants are never cleared for the fast path, so that path
//! does not know that modes exist. A mode keeps its state for a thread in `Thread::mode`, in a type of its own.

use crate::runtime::base::features::{self, Feature};
use crate::runtime::detect::report::Treatment;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::lock::{Call, Deadline, Lock, MutexLock};
use crate::sys::real;
use std::ffi::c_int;

/// The routine of `pthread_once`. Without an unwinder of our own, its exception passes only frames that do not
/// expect one.
#[cfg(panic = "unwind")]
pub type Routine = unsafe extern "C-unwind" fn();
#[cfg(panic = "abort")]
pub type Routine = unsafe extern "C" fn();

pub type Release = fn(&'static Thread, Lock) -> c_int;

/// A call that lets waiting threads go on.
#[derive(Clone, Copy)]
pub enum Notification {
    Signal,
    Broadcast,
    SemaphorePost,
}

/// The arguments of a condition wait.
#[derive(Clone, Copy)]
pub struct ConditionCall {
    pub condition: usize,
    pub mutex: Lock,
    pub site: usize,
    pub deadline: Option<Deadline>,
    /// The condition variable has the layout that libc's timed wait expects.
    pub is_current: bool,
}

/// The arguments of a join.
#[derive(Clone, Copy)]
pub struct JoinCall<'a> {
    handle: libc::pthread_t,
    result: *mut usize,
    pub call: Call<'a>,
}

impl<'a> JoinCall<'a> {
    /// # Safety
    /// As for `pthread_join`.
    pub unsafe fn new(handle: libc::pthread_t, result: *mut usize, call: Call<'a>) -> Self {
        Self { handle, result, call }
    }

    pub fn handle(self) -> usize {
        self.handle as usize
    }

    /// libc's `pthread_join`, whichever call the program has made.
    pub fn without_limit(self) -> c_int {
        // SAFETY: see `new`.
        unsafe { real::JOIN.get()(self.handle, self.result) }
    }

    /// libc's `pthread_timedjoin_np`, which Bionic lacks.
    pub fn until(self, time: &libc::timespec) -> Option<c_int> {
        // SAFETY: see `new`.
        real::TIMED_JOIN.optional().map(|join| unsafe { join(self.handle, self.result, time) })
    }
}

/// In every method `me` is the calling thread. Methods run on the program's stack and outside `guard`, perhaps in
/// a signal handler, unless they say otherwise.
#[allow(unused_variables)]
pub trait Observer: Sync {
    // Which calls it wants

    /// Whether [`Self::acquire`] must see the acquisitions at a site. A mode that changes an answer to true calls
    /// `filter::invalidate`.
    fn wants_site(&self, site: usize) -> bool {
        true
    }

    /// Whether it must see the calls that immunity has no use for: notifications, semaphores, barriers and once.
    fn wants_other_calls(&self) -> bool {
        false
    }

    // Operations that it wraps. Each closure is what would be done without the mode.

    /// Takes the lock through the functions of `ops::acquire`.
    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int;

    /// The most common acquisition, for a mode that has a quicker way to do it. It also comes here from a site that
    /// the mode does not want, if the fast path could not take the mutex.
    fn lock_mutex(&self, me: &'static Thread, mutex: MutexLock, site: usize) -> c_int {
        self.acquire(me, mutex.lock(), site, Call::Blocking)
    }

    /// The same for a release that the fast path could not do. `release` must be `ops::release::release`, which has
    /// the events below.
    fn unlock_mutex(&self, me: &'static Thread, mutex: MutexLock, release: Release) -> c_int {
        release(me, mutex.lock())
    }

    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        wait()
    }

    fn join(&self, me: &'static Thread, call: JoinCall, join: &mut dyn FnMut() -> c_int) -> c_int {
        join()
    }

    fn semaphore_wait(
        &self,
        me: &'static Thread,
        semaphore: usize,
        call: Call,
        wait: &dyn Fn() -> c_int,
    ) -> c_int {
        wait()
    }

    fn barrier_wait(&self, me: &'static Thread, barrier: usize, wait: &dyn Fn() -> c_int) -> c_int {
        wait()
    }

    fn once(
        &self,
        me: &'static Thread,
        control: usize,
        routine: Routine,
        once: &dyn Fn(Routine) -> c_int,
    ) -> c_int {
        once(routine)
    }

    /// Runs calls that the library makes for itself, and that reach the hooks.
    fn own_calls(&self, me: &'static Thread, calls: fn()) {
        calls();
    }

    // Events of locks. A release is sure to have them only if the mode has marked the lock's entry in the list.

    /// The thread is about to make libc's blocking call, which may not have to wait.
    fn before_blocking(&self, me: &'static Thread, lock: Lock) {}

    /// The lock is still listed.
    fn before_unlock(&self, me: &'static Thread, lock: Lock) {}

    /// `holder` no longer lists the lock, which is about to be released.
    fn after_unlisting(&self, holder: &Thread, lock: usize) {}

    /// `me` has released a lock that `holder` had taken.
    fn after_unlock(&self, me: &'static Thread, holder: &Thread, lock: usize) {}

    fn before_notifying(&self, me: &'static Thread, notification: Notification, object: usize) {}

    /// These threads have deadlocked. It is called under `guard`, on the alternate stack.
    fn on_deadlock(&self, threads: &[&'static Thread]) -> Treatment {
        Treatment::Learn
    }

    // Events of threads, modules and the process

    /// `child` is the record of a thread that does not run yet.
    fn before_create(&self, me: &'static Thread, child: &Thread) {}

    /// The thread is about to give up its record.
    fn on_thread_exit(&self, me: &'static Thread) {}

    fn before_fork(&self, me: &'static Thread) {}

    fn after_fork_in_parent(&self, me: &'static Thread) {}

    fn after_fork_in_child(&self, me: Option<&'static Thread>) {}

    /// `dlclose` has returned. It is called under `guard`.
    fn on_module_closed(&self) {}

    fn on_process_exit(&self, me: Option<&'static Thread>) {}
}

static CURRENT: AtomicRef<&'static dyn Observer> = AtomicRef::none();

/// The mode that runs.
#[inline(always)]
pub fn current() -> Option<&'static dyn Observer> {
    CURRENT.get().copied()
}

/// To be called once, at start-up, before the filter is invalidated.
pub fn start(observer: &'static dyn Observer) {
    features::set(Feature::ObservedCalls, observer.wants_other_calls());
    CURRENT.set(Some(Box::leak(Box::new(observer))));
}

/// The process goes on with immunity alone.
pub fn stop() {
    features::set(Feature::ObservedCalls, false);
    CURRENT.set(None);
}

/// Tells the mode of an event, if one runs.
#[inline(always)]
pub fn notify(event: impl FnOnce(&dyn Observer)) {
    if let Some(observer) = current() {
        event(observer);
    }
}
