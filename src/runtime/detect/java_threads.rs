//! What the Java agent has seen of some threads, in the terms of the graph.
//!
//! The facts about a thread are true for as long as it has not run, which its processor time shows.

use crate::format::java_agent::{self, Holder, ThreadFacts};
use crate::format::signature::{Frame, Module, Resource};
use crate::immunity::wait_graph::kinds::java::JavaWait;
use crate::immunity::wait_graph::{HeldResource, Wait};
use crate::runtime::stacks::frames;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::sort::SortRarely;
use crate::sys::time;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub struct JavaThread {
    pub thread: &'static Thread,
    time_used: Option<Duration>,
    pub name: String,
    pub stack: Vec<Frame>,
    pub wait: Option<Wait>,
    pub wanted_name: String,
    pub holders: Vec<(&'static Thread, HeldResource)>,
}

/// In the order of their records.
#[derive(Default)]
pub struct JavaThreads(Vec<JavaThread>);

static IS_JVM: AtomicBool = AtomicBool::new(false);

pub fn note_agent_loaded() {
    IS_JVM.store(true, Relaxed);
}

pub fn is_jvm() -> bool {
    IS_JVM.load(Relaxed)
}

/// What stands for the address of a Java lock with this hash. It is odd, as no other lock's is.
#[inline(always)]
pub fn lock_address(hash: u32) -> usize {
    (hash as usize) << 1 | 1
}

pub fn lock_hash(address: usize) -> u32 {
    (address >> 1) as u32
}

fn module_of(frame: &java_agent::Frame) -> Arc<Module> {
    Module::new(frame.identity.clone(), frame.label.clone().into())
}

fn resource_of(resource: java_agent::Resource) -> Resource {
    use java_agent::Resource::*;
    match resource {
        Monitor => Resource::Monitor,
        MonitorAfterWait => Resource::MonitorAfterWait,
        Lock => Resource::JavaLock,
        ReadLock => Resource::JavaRead,
        LockAfterAwait => Resource::LockAfterAwait,
        Queue => Resource::Queue,
        Initialization => Resource::Class,
        Thread => Resource::Thread,
    }
}

impl JavaThread {
    /// `None` if the library does not know the thread.
    fn new(facts: &ThreadFacts) -> Option<Self> {
        let thread = registry::with_tid(facts.tid)?;
        let wait = |wait: &java_agent::Wait| {
            let (object, resource) = (lock_address(wait.lock), resource_of(wait.resource));
            // The top bit keeps it apart from the serials of published waits.
            let serial = mix(facts.tid as u64, object as u64) | 1 << 63;
            let target = JavaWait::of(object, resource, wait.is_timed, wait.is_interruptible);
            Wait { target, serial, held: thread.held.count() }
        };
        let holder = |lock: u32, Holder { tid, resource, site }: &Holder| {
            let (holder, lock) = (registry::with_tid(*tid)?, lock_address(lock));
            let site = site.as_ref().map_or(0, |site| frames::of_java(module_of(site)).address);
            // It has an entry only if it has made a claim with the lock.
            let position = holder.held.find(lock).map_or(0, |entry| entry.position);
            Some((holder, HeldResource { resource: resource_of(*resource), lock, site, position, serial: 0 }))
        };
        let frame = |frame| Frame { module: module_of(frame), offset: 0, function: None };
        let waits = || facts.wait.iter();
        Some(Self {
            thread,
            time_used: facts.time_used,
            name: facts.name.clone(),
            stack: facts.stack.iter().map(frame).collect(),
            wait: waits().map(wait).next(),
            wanted_name: waits().map(|wait| wait.name.clone()).next().unwrap_or_default(),
            holders: waits()
                .flat_map(|it| it.holders.iter().filter_map(|one| holder(it.lock, one)))
                .collect(),
        })
    }

    pub fn has_run(&self) -> bool {
        self.time_used.is_some_and(|then| time::used_by(self.thread.tid()) != Some(then))
    }
}

impl JavaThreads {
    pub const NONE: &'static Self = &Self(Vec::new());

    pub fn new(facts: &[ThreadFacts]) -> Self {
        let mut all = Vec::from_iter(facts.iter().filter_map(JavaThread::new));
        all.sort_rarely(|it| it.thread.id());
        Self(all)
    }

    pub fn iter(&self) -> impl Iterator<Item = &JavaThread> {
        self.0.iter()
    }

    pub fn get(&self, thread: &Thread) -> Option<&JavaThread> {
        self.0.binary_search_by_key(&thread.id(), |it| it.thread.id()).ok().map(|index| &self.0[index])
    }

    /// `None` unless one of the threads waits for a Java lock with that address.
    pub fn lock_name(&self, address: usize) -> Option<&str> {
        let waiter = self.iter().find(|it| it.wait.is_some_and(|wait| wait.target.object == address))?;
        Some(&waiter.wanted_name)
    }
}
