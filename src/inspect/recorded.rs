//! A process with the library's records, as the wait-for graph sees it. That gives a hang which the records show
//! the same signature that the library would give it.
//!
//! The records are a copy, and their threads are known to be blocked. What only the library knows is answered in the
//! way that promises least.

use super::target::{Process, Record, Records, Thread};
use super::waits::lock_state;
use crate::format::signature::{Frame, Signature};
use crate::immunity::wait_graph::capture::Capture;
use crate::immunity::wait_graph::suspicion::Suspicion;
use crate::immunity::wait_graph::{self, HeldLock, Stack, ThreadState, Wait};
use crate::sys::clib::LockState;
use crate::sys::lock::LockInfo;
use std::path::PathBuf;

/// A thread is the index of its record.
struct Recorded<'a> {
    process: &'a Process,
    records: &'a Records,
}

/// `None` unless the records show that the thread is in a cycle, or waits for a lock whose owner is gone.
pub fn signature(process: &Process, thread: &Thread) -> Option<Signature> {
    let recorded = Recorded { process, records: process.records()? };
    let suspicion = Suspicion::about(&recorded, recorded.records.index_of(thread.inner_tid)?)?;
    (!matches!(suspicion, Suspicion::Unlisted(..))).then(|| Capture::of(&recorded, &suspicion).saved())
}

impl Recorded<'_> {
    fn record(&self, thread: usize) -> &Record {
        &self.records.all[thread]
    }

    fn live(&self, thread: usize) -> Option<&Thread> {
        let record = Some(self.record(thread)).filter(|record| record.state == ThreadState::Live)?;
        self.process.thread_known_as(record.tid)
    }
}

impl wait_graph::Process for Recorded<'_> {
    type Thread = usize;

    fn threads(&self) -> impl Iterator<Item = usize> {
        0..self.records.all.len()
    }

    fn state(&self, thread: usize) -> ThreadState {
        self.record(thread).state
    }

    fn id(&self, thread: usize) -> usize {
        self.record(thread).address
    }

    fn tid(&self, thread: usize) -> i32 {
        self.record(thread).tid
    }

    fn handle(&self, thread: usize) -> usize {
        self.record(thread).handle
    }

    fn start_routine(&self, thread: usize) -> usize {
        self.record(thread).start_routine.min(usize::MAX - 1)
    }

    fn was_spawned_under(&self, _: usize, _: usize, _: usize) -> bool {
        true
    }

    fn wait(&self, thread: usize) -> Option<Wait> {
        self.record(thread).wait
    }

    fn is_still(&self, _: usize, _: Wait) -> bool {
        true
    }

    fn awaited_lock(&self, _: usize, wait: Wait) -> Option<LockState> {
        lock_state(self.process, wait.target.lock()?)
    }

    fn awaits_abandoned_lock(&self, _: usize) -> bool {
        true
    }

    fn claims_against(&self, _: usize, _: usize) -> Vec<(usize, usize, u64)> {
        Vec::new()
    }

    fn holds(&self, thread: usize) -> impl DoubleEndedIterator<Item = HeldLock> {
        self.record(thread).holds.iter().copied()
    }

    fn hold_count(&self, thread: usize) -> usize {
        self.record(thread).hold_count
    }

    fn was_handed_off(&self, _: usize, _: usize) -> bool {
        false
    }

    fn is_owner_gone(&self, _: LockInfo, tid: i32) -> bool {
        self.process.thread_known_as(tid).is_none()
    }

    fn could_unnamed_owner_be_gone(&self) -> bool {
        true
    }

    fn find_owner<T>(&self, tid: i32, listed: impl Fn(usize) -> Option<T>) -> Option<(usize, T)> {
        let mut named = self
            .threads()
            .filter(|&thread| [self.record(thread).tid, self.record(thread).former_tid].contains(&tid));
        named.find_map(|thread| Some((thread, listed(thread)?)))
    }

    fn stack(&self, thread: usize, _: Wait) -> Stack {
        let Some(stack) = self.live(thread).map(|thread| self.process.stack(thread)) else {
            return Stack::default();
        };
        Stack {
            frames: stack.inner_stack(),
            is_in_handler: stack.interrupted_from.is_some(),
            ..Stack::default()
        }
    }

    fn frame_at(&self, address: usize) -> Option<Frame> {
        self.process.modules().frame(address)
    }

    fn global_at(&self, address: usize) -> Option<Frame> {
        let module = self.process.modules().containing(address)?;
        module
            .image()
            .is_in_segment(module.offset_of(address))
            .then(|| Frame { function: None, ..module.frame(address) })
    }

    fn thread_name(&self, thread: usize) -> String {
        self.live(thread).map(|thread| self.process.thread_name(thread)).unwrap_or_default()
    }

    fn lock_name(&self, address: usize) -> String {
        self.process.modules().variable(address)
    }

    fn program(&self) -> PathBuf {
        self.process.program.clone()
    }
}
