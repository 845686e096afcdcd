//! A process that tests describe by hand. Threads are small numbers, and a lock's memory agrees with the lists
//! unless the test says otherwise.

use super::process::{HeldLock, Process, Stack, ThreadState};
use super::wait::{Target, Wait};
use crate::format::signature::{Frame, Module};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::PathBuf;

#[derive(Default)]
pub struct Thread {
    pub state: ThreadState,
    pub holds: Vec<HeldLock>,
    pub wait: Option<Target>,
    pub serial: Cell<u64>,
    /// It is in a new wait each time that somebody looks.
    pub is_restless: bool,
    pub awaits_abandoned_lock: bool,
    /// The threads whose claims make it yield, each with its lock.
    pub claims_against: Vec<(usize, usize)>,
}

#[derive(Default)]
pub struct Model {
    pub threads: BTreeMap<usize, Thread>,
    pub lock_states: BTreeMap<usize, LockState>,
    pub handed_off: Vec<usize>,
}

pub fn lock(address: usize, mode: Mode) -> LockInfo {
    LockInfo::from_bits(address, mode as u8)
}

pub fn mutex(address: usize) -> LockInfo {
    lock(address, Mode::Mutex)
}

impl Model {
    pub fn thread(&mut self, thread: usize) -> &mut Thread {
        self.threads.entry(thread).or_default()
    }

    pub fn take(&mut self, thread: usize, lock: LockInfo) -> &mut Self {
        let holds = &mut self.thread(thread).holds;
        let (position, site) = (holds.len(), lock.address * 100 + thread);
        holds.push(HeldLock {
            primitive: crate::format::records::Primitive::Libc,
            position,
            lock: lock.address,
            mode: lock.mode,
            site,
            has_slots: false,
        });
        self
    }

    pub fn block(&mut self, thread: usize, target: Target) -> &mut Self {
        self.thread(thread).wait = Some(target);
        self.thread(thread).serial.update(|serial| serial + 1);
        self
    }

    fn state_by_lists(&self, lock: usize) -> LockState {
        let has_released = |thread: &Thread| {
            thread.wait.and_then(Target::released_lock).is_some_and(|released| released.address == lock)
        };
        let holders = self.threads.iter().filter(|(_, thread)| !has_released(thread));
        let entries =
            holders.flat_map(|(&number, thread)| thread.holds.iter().map(move |held| (number, held)));
        match Vec::from_iter(entries.filter(|(_, held)| held.lock == lock))[..] {
            [] => LockState::Free,
            [(owner, held), ..] if held.mode != Mode::Read => LockState::Exclusive(Some(self.tid(owner))),
            ref readers => LockState::Readers { count: readers.len(), closed: true },
        }
    }
}

impl Process for Model {
    type Thread = usize;

    fn threads(&self) -> impl Iterator<Item = usize> {
        self.threads.keys().copied()
    }

    fn state(&self, thread: usize) -> ThreadState {
        self.threads[&thread].state
    }

    fn id(&self, thread: usize) -> usize {
        10_000 + thread
    }

    fn tid(&self, thread: usize) -> i32 {
        500 + thread as i32
    }

    fn handle(&self, thread: usize) -> usize {
        thread
    }

    fn start_routine(&self, thread: usize) -> usize {
        7000 + thread
    }

    fn was_spawned_under(&self, _: usize, _: usize, _: usize) -> bool {
        false
    }

    fn wait(&self, thread: usize) -> Option<Wait> {
        let Thread { state, holds, wait, serial, is_restless, .. } = &self.threads[&thread];
        serial.update(|serial| serial + u64::from(*is_restless));
        // The wait takes the same way through the published words as a real one.
        wait.filter(|_| *state == ThreadState::Live)
            .map(|target| Wait::decode(serial.get(), target.encode(holds.len())))
    }

    fn is_still(&self, thread: usize, wait: Wait) -> bool {
        self.wait(thread) == Some(wait)
    }

    fn awaited_lock(&self, _: usize, wait: Wait) -> Option<LockState> {
        let lock = wait.target.lock()?.address;
        Some(self.lock_states.get(&lock).copied().unwrap_or_else(|| self.state_by_lists(lock)))
    }

    fn awaits_abandoned_lock(&self, thread: usize) -> bool {
        self.threads[&thread].awaits_abandoned_lock
    }

    fn claims_against(&self, thread: usize, _: usize) -> Vec<(usize, usize, u64)> {
        self.threads[&thread].claims_against.iter().map(|&(thread, lock)| (thread, lock, 1)).collect()
    }

    fn holds(&self, thread: usize) -> impl DoubleEndedIterator<Item = HeldLock> {
        self.threads[&thread].holds.iter().copied()
    }

    fn hold_count(&self, thread: usize) -> usize {
        self.threads[&thread].holds.len()
    }

    fn was_handed_off(&self, lock: usize, _: usize) -> bool {
        self.handed_off.contains(&lock)
    }

    fn is_owner_gone(&self, _: LockInfo, tid: i32) -> bool {
        self.live_threads().all(|thread| self.tid(thread) != tid)
    }

    fn could_unnamed_owner_be_gone(&self) -> bool {
        true
    }

    fn stack(&self, thread: usize, _: Wait) -> Stack {
        Stack { frames: Vec::from_iter(self.frame_at(9000 + thread)), ..Stack::default() }
    }

    fn frame_at(&self, address: usize) -> Option<Frame> {
        let module = Module::new("0123abcd".into(), self.program());
        Some(Frame { module, offset: address as u64, function: Some(1) })
    }

    fn global_at(&self, address: usize) -> Option<Frame> {
        Some(Frame { function: None, ..self.frame_at(address)? })
    }

    fn thread_name(&self, thread: usize) -> String {
        format!("t{thread}")
    }

    fn lock_name(&self, address: usize) -> String {
        format!("lock{address}")
    }

    fn program(&self) -> PathBuf {
        "/bin/model".into()
    }
}
