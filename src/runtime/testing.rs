//! Threads, locks and signatures for the runtime's unit tests.
//!
//! The tests share one process, and so one registry and one signature table. Each therefore makes its own threads
//! and locks, and asserts nothing about the others.

use super::threads::held_list::Origin;
use super::threads::registry;
use super::threads::thread::{State, Thread};
use crate::format::signature::{Frame, Kind, Module, Resource, Side, Signature};
use crate::sys::lock::{Lock, Mode};
use crate::sys::{os, real};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// A record for the calling thread that no other thread can find.
pub fn unlisted_thread() -> &'static Thread {
    let thread = Box::leak(Box::<Thread>::default());
    thread.tid.store(os::thread_id(), Relaxed);
    thread
}

/// A live record with a kernel id that no real thread has.
pub fn other_thread() -> &'static Thread {
    static TIDS: AtomicI32 = AtomicI32::new(1 << 28);
    let thread = registry::allocate();
    thread.tid.store(TIDS.fetch_add(1, Relaxed), Relaxed);
    thread.handle.store(thread.id(), Relaxed);
    thread.set_state(State::Live);
    thread
}

/// A free default mutex, whose calls go to libc.
pub fn mutex() -> Lock {
    real::resolve();
    let memory = Box::leak(Box::new(libc::PTHREAD_MUTEX_INITIALIZER));
    // SAFETY: it is a mutex, and is never freed.
    unsafe { Lock::new(&raw mut *memory as usize, Mode::Mutex) }
}

/// A mutex that is in the thread's list. Its own memory stays free.
pub fn mutex_listed_by(thread: &Thread) -> Lock {
    let lock = mutex();
    thread.held.push(lock, Origin::Site(1));
    lock
}

/// A side that took a mutex at `site` of the module `name`, which is in no wrapper.
pub fn side(name: &str, site: u64) -> Side {
    let frame = |offset| Frame { module: Module::new(name.into(), name.into()), offset, function: None };
    Side {
        holds: Resource::Mutex,
        wants: Resource::Mutex,
        site: Some(frame(site)),
        outers: vec![vec![frame(site)]],
        paths: 1,
        inner: vec![frame(site + 1)],
        ..Side::default()
    }
}

pub fn cycle(sides: Vec<Side>) -> Signature {
    let signature = Signature { kind: Kind::Cycle, avoidable: true, sides, ..Signature::default() };
    Signature { id: signature.computed_id(), ..signature }
}
