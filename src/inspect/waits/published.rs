//! Adds what the library's record of a thread says about its wait: the object, and holders that no lock names.
//!
//! A record can be stale, as in a signal handler. So it never narrows who could end a wait, unless the library has
//! reported that wait as a deadlock.

use super::wait::{Enders, Holder, Wait, WaitKind};
use crate::immunity::wait_graph::kinds::{self, join::Join};
use crate::immunity::wait_graph::{Property, Target, ThreadState};
use crate::inspect::target::{Activity, Blocked, Process, Record, Records, Thread};

const MAX_FOLLOWED_HOLDERS: usize = 64;

fn listed_holder(process: &Process, records: &Records, lock: usize) -> Holder {
    let (mut live, mut gone) = (Vec::new(), Holder::Unknown);
    for record in records.holders_of(lock) {
        match process.thread_known_as(record.tid).filter(|_| record.state == ThreadState::Live) {
            Some(thread) => live.push(thread.tid),
            None => gone = Holder::Gone(record.tid),
        }
    }
    if live.is_empty() { gone } else { Holder::Threads(live) }
}

fn joined(process: &Process, records: &Records, handle: usize) -> Holder {
    let record =
        records.all.iter().find(|record| (record.handle, record.state) == (handle, ThreadState::Live));
    let thread = record.and_then(|record| process.thread_known_as(record.tid));
    thread.map_or(Holder::Unknown, |thread| Holder::Threads(vec![thread.tid]))
}

/// Whether the thread is where that wait would have it, and not in a handler that has interrupted it.
fn is_current(wait: &Wait, process: &Process, thread: &Thread, target: Target) -> bool {
    let kind = WaitKind::of_resource(kinds::wanted(target));
    match thread.activity {
        Activity::Running => kind == WaitKind::SpinLock,
        Activity::InCall(call) if wait.kind == WaitKind::Futex || call.blocked == Blocked::Sleep => {
            let stack = process.stack(thread);
            let (inner, outer) = stack.frames.split_at(stack.interrupted_from.unwrap_or(stack.frames.len()));
            outer.is_empty() || inner.iter().any(|frame| frame.module.image().is_dimmunix())
        }
        _ => {
            wait.kind == kind && [0, target.wanted_address()].contains(&wait.address)
                || target.is(Property::OtherLock) && wait.kind == WaitKind::Mutex
        }
    }
}

/// Whether the holders from a reported wait lead to a thread that keeps trying for a lock. The library marks the
/// waits of such a cycle too, although that thread could give up.
fn leads_to_retries<'a>(records: &'a Records, record: &'a Record) -> bool {
    let holder = |record: &&Record| {
        records.holders_of(record.wait.filter(|_| record.is_reported)?.target.wanted_address()).next()
    };
    let is_blocked = |record: &Record| record.wait.is_some_and(|wait| !wait.target.can_give_up());
    let mut chain = std::iter::successors(Some(record), holder).take(MAX_FOLLOWED_HOLDERS);
    chain.any(|record| record.retried.is_some() && !is_blocked(record))
}

pub fn with_record(mut wait: Wait, process: &Process, thread: &Thread) -> Wait {
    let Some((records, record)) = process.records().zip(process.record(thread)) else { return wait };
    let target = record
        .wait
        .map(|published| published.target)
        .filter(|&target| is_current(&wait, process, thread, target));
    match target {
        Some(target) if target.is(Property::Imposed) => return Wait::new(WaitKind::Yield, Enders::Itself),
        // Until it is signalled, a thread in a condition wait does not wait for the mutex.
        Some(target) if target.released_lock().is_some() && wait.kind != WaitKind::Mutex => {}
        Some(target) => {
            let address = target.wanted_address();
            if address != wait.address || wait.holders().is_empty() {
                let listed = Join::handle(target).map_or_else(
                    || listed_holder(process, records, address),
                    |handle| joined(process, records, handle),
                );
                // A lock in shared memory can be held by another process, while a stale list has it.
                wait.holder = if listed == Holder::Unknown || wait.enders == Enders::Outside(None) {
                    wait.holder
                } else {
                    listed
                };
            }
            (wait.kind, wait.address) = (WaitKind::of_resource(kinds::wanted(target)), address);
            wait.is_timed = target.is(Property::Timed) && target.can_give_up();
            wait.enders = if target.can_give_up() { Enders::Itself } else { wait.enders };
        }
        None if wait.kind == WaitKind::Futex => wait.holder = listed_holder(process, records, wait.address),
        None => {}
    }
    wait.is_published = target.is_some();
    if record.is_reported && wait.is_published && !leads_to_retries(records, record) {
        wait.enders = Enders::Nobody;
    }
    wait
}
