//! When a thread's call of the loader is over, so that its slots can be given up.
//!
//! The thread claims its slots before the call. Nothing can run after `dlopen`, which must see its caller's own
//! return address to find the right search path. So a thread that needs the slots takes them away, once the caller
//! neither holds a lock of the loader nor is on its way to one.

use crate::runtime::history::match_set::MatchSet;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::thread::Thread;
use crate::sys::clib::LockState;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::{loader_locks, procfs, time};
use std::time::Duration;

/// Far more processor time than it takes to get from the call to the lock.
const WAY_TO_LOCK: Duration = Duration::from_millis(1);
/// Where /proc cannot say that the thread sleeps, this long is taken to be enough.
const WITHOUT_PROC: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
struct Claim {
    set: &'static MatchSet,
    made_at: Duration,
    /// The thread's processor time then.
    time_used: Option<Duration>,
}

#[derive(Default)]
struct LoaderCall(InternalMutex<Option<Claim>>);

impl Extension for LoaderCall {}

/// The calling thread has claimed these slots. False if that cannot be noted, and it has to give them up.
pub fn begin(me: &Thread, set: &'static MatchSet) -> bool {
    let claim = Claim { set, made_at: time::now(), time_used: time::used_by(me.tid()) };
    me.avoidance
        .get_or_create()
        .and_then(|LoaderCall(call)| call.lock(TIMEOUT))
        .map(|mut call| *call = Some(claim))
        .is_some()
}

/// The slots of a thread that is known to be outside the loader. The caller gives them up.
pub fn take(thread: &Thread) -> Option<&'static MatchSet> {
    thread.avoidance.get::<LoaderCall>()?.0.lock(TIMEOUT)?.take().map(|claim| claim.set)
}

/// The same for any thread, if its call is over. The caller is on the alternate stack.
pub fn take_if_over(thread: &Thread) -> Option<&'static MatchSet> {
    let is_over = |claim: &mut Claim| {
        let has_run = claim
            .time_used
            .zip(time::used_by(thread.tid()))
            .is_some_and(|(then, now)| now >= then + WAY_TO_LOCK);
        let is_asleep = procfs::thread_state(thread.tid())
            .map_or(time::now() >= claim.made_at + WITHOUT_PROC, |state| state == b'S');
        // The locks are read last. A thread that sleeps while one is held may be waiting for it.
        let are_free = loader_locks::both().into_iter().flatten().all(|lock| lock.state() == LockState::Free);
        (has_run || is_asleep) && are_free && (has_run || procfs::thread_state(thread.tid()) != Some(b'R'))
    };
    thread.avoidance.get::<LoaderCall>()?.0.lock(TIMEOUT)?.take_if(is_over).map(|claim| claim.set)
}
