//! What the library does for the Java agent.

use super::super::registration;
use crate::format::java_agent::{Claim, Frame, Library, OnRefusal, Site, ThreadFacts};
use crate::format::text::printable;
use crate::runtime::base::{log, shutoff};
use crate::runtime::detect::java;
use crate::runtime::detect::java_threads::JavaThreads;
use crate::runtime::detect::process::ThisProcess;
use crate::runtime::ops::{deadlock, java_claims};
use crate::runtime::threads::guard::{Guarded, guard, guard_on_alt_stack};
use crate::runtime::threads::thread::Thread;
use crate::sys::arena::Arena;
use crate::sys::{fault, os, procfs, time};
use std::alloc::GlobalAlloc;
use std::time::Duration;

pub struct Services;

fn guarded<T: Default>(body: impl FnOnce(&Guarded) -> T) -> T {
    registration::me().and_then(|me| guard(me, body)).unwrap_or_default()
}

impl Library for Services {
    fn allocator(&self) -> &dyn GlobalAlloc {
        &Arena
    }

    fn contained(&self, body: &mut dyn FnMut()) {
        shutoff::contained(body);
    }

    fn fault(&self) -> ! {
        fault::raise()
    }

    fn is_off(&self) -> bool {
        shutoff::is_off()
    }

    fn warn(&self, message: &str) {
        registration::me().and_then(|me| guard_on_alt_stack(me, |_| log::warn(&printable(message))));
    }

    fn now(&self) -> Duration {
        time::now()
    }

    #[cfg(target_pointer_width = "64")]
    fn exported(&self, name: &str) -> Option<usize> {
        crate::sys::exports::find_symbol(name.as_bytes())
    }

    #[cfg(not(target_pointer_width = "64"))]
    fn exported(&self, _: &str) -> Option<usize> {
        None
    }

    fn register_thread(&self) -> i32 {
        registration::me().map_or_else(os::kernel_thread_id, Thread::tid)
    }

    fn time_used(&self, tid: i32) -> Option<Duration> {
        time::used_by(tid)
    }

    fn is_asleep(&self, tid: i32) -> bool {
        procfs::thread_state(tid) == Some(b'S')
    }

    fn sleep(&self, span: Duration) {
        java::sleep(span);
    }

    fn wake(&self) {
        java::wake();
    }

    fn native_waits(&self) -> Vec<(i32, i32)> {
        guarded(java::native_waits)
    }

    fn on_cycles(&self, facts: &[ThreadFacts]) -> Vec<i32> {
        guarded(|guarded| {
            let threads = JavaThreads::new(facts);
            let cycles = java::cycles(&ThisProcess::with_java(guarded, &threads), &threads);
            cycles.iter().flat_map(|(_, cycle)| cycle).map(|edge| edge.waiter.tid()).collect()
        })
    }

    fn conclude(&self, facts: &[ThreadFacts]) -> bool {
        registration::me().is_none_or(|me| deadlock::look_through_java(me, facts))
    }

    fn sites(&self) -> Vec<(Frame, Site)> {
        guarded(java_claims::sites)
    }

    fn claim(&self, site: Site, lock: u32, on_refusal: OnRefusal) -> Claim {
        registration::me().map_or(Claim::Needless, |me| java_claims::claim(me, site, lock, on_refusal))
    }

    fn release(&self, lock: u32) {
        Thread::current().inspect(|me| java_claims::release(me, lock));
    }

    fn has_claims(&self) -> bool {
        Thread::current().is_some_and(java_claims::has_claims)
    }

    fn suspend(&self, lock: u32) {
        Thread::current().inspect(|me| java_claims::suspend(me, lock));
    }

    fn take_suspended(&self) -> Option<(Site, u32)> {
        java_claims::take_suspended(Thread::current()?)
    }
}
