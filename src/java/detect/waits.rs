//! What a Java thread waits for, and which threads have that.
//!
//! A thread in `Object.wait` or `Condition.await` cannot return without its lock, whether it is notified, interrupted or
//! out of time. So it counts as waiting for that lock.

use super::initialization;
use super::look::{Blocked, JavaThread, Look, is_machinery};
use crate::interface::Resource;
use crate::jvm::Object;
use crate::jvm::jvmti::state::{BLOCKED, IN_NATIVE, IN_OBJECT_WAIT, PARKED, RUNNABLE, SUSPENDED, TIMED};
use crate::library::library;
use crate::locks::{self, Blocker, Synchronizer};
use alloc::string::String;
use alloc::vec::Vec;

/// Enough to see through the frames of a lock or a join.
const MACHINERY_DEPTH: usize = 12;

/// Whether the thread may be waiting for a lock or a class. This is quick, and stops no thread.
pub fn may_wait(look: &Look, thread: JavaThread) -> bool {
    let state = look.state(thread);
    state & BLOCKED != 0
        || state & (RUNNABLE | IN_NATIVE | SUSPENDED) == RUNNABLE
        || state & (PARKED | TIMED) == PARKED && matches!(look.blocker(thread), Some(Blocker::Lock(_)))
}

/// A hash of the program's threads, if none of them runs or waits with a time limit. While it stays the same, nobody
/// can interrupt a wait. `in_native` are threads that are known to wait in native code.
pub fn standstill(look: &Look, in_native: &[JavaThread]) -> Option<u64> {
    let (jvm, top_group) = (look.jvm, look.jvm.ti.top_thread_group()?);
    let is_programs = |thread: &&JavaThread| {
        jvm.ti.thread_group(thread.object).is_some_and(|group| !jvm.is_same(group, top_group))
            && !jvm.class_name_of(thread.object).ends_with("/InnocuousThread")
    };
    look.threads.iter().filter(is_programs).try_fold(0u64, |hash, &thread| {
        let state = look.state(thread);
        let is_known = state & IN_NATIVE == 0 || in_native.iter().any(|other| other.tid == thread.tid);
        let is_launcher = || jvm.ti.stack(thread.object, 1).is_empty();
        let is_stopped = state & TIMED == 0 && (is_known || is_launcher()) && library().is_asleep(thread.tid);
        // A thread that waits for a monitor wakes now and then.
        let time = if state & BLOCKED != 0 { 0 } else { library().time_used(thread.tid)?.as_nanos() as u64 };
        is_stopped.then(|| hash.rotate_left(7).wrapping_add(time ^ thread.tid as u64))
    })
}

/// `stuck` are other threads that are known to wait.
pub fn of(look: &Look, thread: JavaThread, stuck: &[JavaThread]) -> Option<Blocked> {
    let state = look.state(thread);
    match state {
        _ if state & (BLOCKED | IN_OBJECT_WAIT) != 0 => for_monitor(look, thread, state, stuck),
        _ if state & PARKED != 0 => for_lock(look, thread, state),
        _ if initialization::may_wait(look, thread) => initialization::wait_of(look, thread),
        _ => None,
    }
}

/// The object on which a thread has called `wait`, where the JVM does not tell. It matters only if one of the `stuck`
/// threads has its monitor, or is that object.
fn awaited_among(look: &Look, thread: JavaThread, stuck: &[JavaThread]) -> Option<Object> {
    let jvm = look.jvm;
    let objects = |other: &JavaThread| {
        jvm.ti.owned_monitors(other.object).into_iter().map(|owned| owned.object).chain([other.object])
    };
    stuck.iter().filter(|other| other.tid != thread.tid).flat_map(objects).find(|&object| {
        let waiters = jvm.ti.monitor_usage(object).map(|usage| usage.waiters).unwrap_or_default();
        waiters.into_iter().any(|waiter| jvm.is_same(waiter, thread.object))
    })
}

/// A join waits on the thread itself or, on Android, on the object in its field `lock`.
fn joined_through(look: &Look, object: Object) -> Option<JavaThread> {
    let jvm = look.jvm;
    // A subclass can have a field of that name too, but the agent's thread is a plain one.
    let lock = jvm.field(jvm.class_of(jvm.ti.current_thread()?), "lock", "L", false);
    look.threads.iter().copied().find(|thread| {
        let own_lock = lock.and_then(|(_, field)| jvm.object_field(thread.object, field));
        own_lock.into_iter().chain([thread.object]).any(|it| jvm.is_same(it, object))
    })
}

fn for_monitor(look: &Look, thread: JavaThread, state: u32, stuck: &[JavaThread]) -> Option<Blocked> {
    let callers = look.callers(thread, MACHINERY_DEPTH);
    let waits = callers.iter().take_while(|(class, _)| class == "java/lang/Object").count();
    let contended = look.jvm.ti.contended_monitor(thread.object);
    let object = contended.or_else(|| (waits != 0).then(|| awaited_among(look, thread, stuck))?)?;
    let is_join =
        waits != 0 && callers.get(waits).is_some_and(|it| it.0 == "java/lang/Thread" && it.1 == "join");
    let owner = look.jvm.ti.monitor_usage(object)?.owner.and_then(|owner| look.thread(owner));
    match owner.filter(|owner| owner.tid != thread.tid) {
        Some(owner) => {
            let resource = if waits == 0 { Resource::Monitor } else { Resource::MonitorAfterWait };
            Some(Blocked::new(resource, object, [(owner, Resource::Monitor)]))
        }
        None => {
            let joined = is_join.then(|| joined_through(look, object))??;
            let join = Blocked::new(Resource::Thread, joined.object, [(joined, Resource::Thread)]);
            Some(Blocked { is_timed: state & TIMED != 0, is_interruptible: true, ..join })
        }
    }
}

/// The names of the methods of the locks' package that a parked thread is in.
fn lock_methods(look: &Look, thread: JavaThread) -> Vec<String> {
    let callers = look.callers(thread, MACHINERY_DEPTH).into_iter();
    let inside = callers.take_while(|(class, _)| is_machinery(class));
    inside.filter(|(class, _)| class.starts_with(locks::PACKAGE)).map(|(_, name)| name).collect()
}

fn any_contains(names: &[String], part: &str) -> bool {
    names.iter().any(|name| name.contains(part))
}

/// The writers that keep a reader out of a lock that only readers have. One that can give up may be the only one ahead.
fn queued_writers(look: &Look, lock: Synchronizer) -> Vec<(JavaThread, Resource)> {
    let is_writer = |&&thread: &&JavaThread| {
        matches!(look.blocker(thread), Some(Blocker::Lock(other)) if look.jvm.is_same(other.0, lock.0))
            && !any_contains(&lock_methods(look, thread), "Shared")
    };
    let writers = Vec::from_iter(look.threads.iter().filter(is_writer));
    let stays = |&&writer: &&JavaThread| {
        look.state(writer) & (PARKED | TIMED) == PARKED
            && !any_contains(&lock_methods(look, writer), "Interruptibly")
    };
    let all_stay = writers.iter().all(stays);
    writers.into_iter().filter(|_| all_stay).map(|&writer| (writer, Resource::Queue)).collect()
}

fn for_lock(look: &Look, thread: JavaThread, state: u32) -> Option<Blocked> {
    let (jvm, blocker) = (look.jvm, look.blocker(thread)?);
    let lock = match blocker {
        Blocker::Lock(lock) => lock,
        Blocker::Condition(condition) => Synchronizer::of_condition(jvm, condition)?,
    };
    let methods = lock_methods(look, thread);
    let resource = match methods.last() {
        Some(outermost) if outermost.starts_with("await") => Resource::LockAfterAwait,
        _ if any_contains(&methods, "Shared") => Resource::ReadLock,
        _ => Resource::Lock,
    };
    let holders = match lock.owner(jvm).map(|owner| look.thread(owner)) {
        Some(owner) => Vec::from_iter(owner.filter(|it| it.tid != thread.tid).map(|it| (it, Resource::Lock))),
        None if !lock.has_readers(jvm) => Vec::new(),
        // A reader that has been woken may be ahead of all writers.
        None if resource == Resource::ReadLock && !library().is_asleep(thread.tid) => Vec::new(),
        None if resource == Resource::ReadLock => queued_writers(look, lock),
        None => {
            let readers = look.threads.iter().filter(|other| lock.is_read_by(jvm, other.object));
            readers.map(|&reader| (reader, Resource::ReadLock)).collect()
        }
    };
    let can_end = resource != Resource::LockAfterAwait;
    Some(Blocked {
        is_timed: can_end && state & TIMED != 0,
        is_interruptible: can_end && any_contains(&methods, "Interruptibly"),
        ..Blocked::new(resource, lock.0, holders)
    })
}
