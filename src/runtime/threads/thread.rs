//! A thread's record. Records are reused and never freed, so any thread may keep a reference to any record.

use super::extensions::Extensions;
use super::held_list::{HeldList, MatchRef};
use super::wait::WaitSlot;
use crate::immunity::wait_graph::Wait;
use crate::sys::clib::InlineLocks;
use crate::sys::futex::Parker;
use crate::sys::hash::mix;
use crate::sys::lock::Lock;
use crate::sys::unwind::StackReader;
use crate::sys::{fork_generation, procfs, tls};
use std::cell::Cell;
use std::cmp::Ordering;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Free, or waiting for its thread to start.
    Unused,
    Live,
    /// The thread ended while it held locks.
    Exited,
    /// The thread stayed in a parent process, when that forked.
    Lost,
}

/// What `pthread_create` knew. All is 0 for a thread that was not created through a hook.
#[derive(Default)]
pub struct SpawnInfo {
    pub routine: AtomicUsize,
    pub argument: AtomicUsize,
    /// The id of the creator's record.
    creator: AtomicUsize,
    /// A Bloom filter of the locks that the creator held.
    creator_locks: AtomicU64,
    /// The address of a [`MatchRef`]: the slots that the thread has for as long as it lives.
    matches: AtomicUsize,
    /// Signals that it inherits blocked only because of a cure.
    pub inherited_mask: AtomicU64,
}

fn bloom_bit(lock: usize) -> u64 {
    1 << (mix(0, lock as u64) % 64)
}

impl SpawnInfo {
    pub fn set_creator(&self, creator: &Thread) {
        let newest = creator.held.entries().rev().take(8);
        self.creator.store(creator.id(), Relaxed);
        self.creator_locks.store(newest.fold(0, |bits, entry| bits | bloom_bit(entry.lock)), Relaxed);
    }

    /// Whether `creator` may have held `lock` when it created the thread.
    pub fn was_under(&self, creator: &Thread, lock: usize) -> bool {
        self.creator.load(Relaxed) == creator.id() && self.creator_locks.load(Relaxed) & bloom_bit(lock) != 0
    }

    pub fn matches(&self) -> Option<MatchRef> {
        let address = Some(self.matches.load(Acquire)).filter(|&address| address != 0)?;
        // SAFETY: only `set_matches` stores it.
        Some(unsafe { MatchRef::new(address) })
    }

    pub fn set_matches(&self, matches: Option<MatchRef>) {
        self.matches.store(matches.map_or(0, MatchRef::address), Release);
    }

    pub fn clear(&self) {
        self.creator.store(0, Relaxed);
        self.routine.store(0, Release);
        self.set_matches(None);
    }
}

/// The `Cell` fields and `stack` are for the thread itself. The fast path's fields come first.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Thread {
    pub inline_locks: Cell<InlineLocks>,
    /// Its kernel id.
    pub tid: AtomicI32,
    pub held: HeldList,
    pub wait: WaitSlot,
    /// It is running the library's own logic; see `guard`.
    pub busy: Cell<bool>,
    /// False unless `avoid::retry` expects a call.
    pub may_retry: Cell<bool>,
    /// For `filter::clear`.
    pub filter_misses: Cell<u32>,
    pub stack: StackReader,
    /// What it needs once it has met a signature.
    pub avoidance: Extensions,
    /// What the running mode keeps for it.
    pub mode: Extensions,
    pub parker: Parker,
    /// It yields while it holds locks, and wants to be woken when somebody blocks on one.
    pub yields_with_locks: AtomicBool,
    /// The serial of a wait that is part of a reported deadlock.
    pub reported: AtomicU64,
    /// The serial of a wait that it makes in timed slices, although the program has set no limit.
    pub polled: AtomicU64,
    /// The lock for which its tries or timed calls have kept failing, or 0.
    pub retried: AtomicUsize,
    /// The serial of a wait for a lock whose owner has exited since it began.
    pub abandoned: AtomicU64,
    /// The mutex of the condition wait that it is in, or was cancelled in. Otherwise 0.
    pub condition_mutex: AtomicUsize,
    /// Its `pthread_t`.
    pub handle: AtomicUsize,
    pub spawn: SpawnInfo,
    /// While it is free: the id of the next free record, or 0.
    pub next_free: AtomicUsize,
    /// How many records were made before this one.
    pub number: AtomicUsize,
    /// Its kernel id before a fork, which the mutexes that it held then still record.
    pub former_tid: AtomicI32,
    /// How many rounds of key destructors it has been through.
    pub destructor_rounds: Cell<u32>,
    /// The program has called `pthread_cancel` for it.
    pub is_cancelled: AtomicBool,
    /// A [`State`] other than `Lost`.
    state: AtomicU8,
    /// The fork generation in which the state was set. A live record of an earlier one is `Lost`.
    generation: AtomicU32,
    last_name: [AtomicU8; 16],
}

// With its link, and the 64 bytes that a thread costs elsewhere, it must stay within 1 KiB.
const _: () = assert!(size_of::<Thread>() <= 1024 - 2 * 64);

// SAFETY: other threads use only the atomic fields.
unsafe impl Sync for Thread {}

/// Records are compared by identity.
impl Ord for Thread {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id().cmp(&other.id())
    }
}

impl PartialOrd for Thread {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Thread {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Thread {}

impl Thread {
    /// Where the state and its generation are, for another process.
    pub const STATE_OFFSETS: [usize; 2] =
        [std::mem::offset_of!(Self, state), std::mem::offset_of!(Self, generation)];

    /// The calling thread's record, if it has one yet.
    #[inline(always)]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the word is null or a record.
        unsafe { (tls::get::<{ tls::RECORD }>() as *const Self).as_ref() }
    }

    /// The record's address.
    #[inline(always)]
    pub fn id(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    /// # Safety
    /// `id` came from [`Self::id`].
    pub unsafe fn from_id(id: usize) -> &'static Self {
        // SAFETY: records are never freed.
        unsafe { &*(id as *const Self) }
    }

    #[inline(always)]
    pub fn tid(&self) -> i32 {
        self.tid.load(Relaxed)
    }

    pub fn handle(&self) -> usize {
        self.handle.load(Relaxed)
    }

    #[inline(always)]
    fn inline_locks(&self) -> &InlineLocks {
        // SAFETY: only the thread itself sets it. A signal handler may suspend it, which leaves its pointers valid.
        unsafe { &*self.inline_locks.as_ptr() }
    }

    /// Takes a lock if that needs no call to libc. It is not listed yet.
    #[inline(always)]
    pub fn acquire_inline(&self, lock: Lock, is_try: bool) -> bool {
        if self.is_usual(lock) {
            return self.acquire_usual(lock);
        }
        std::hint::cold_path();
        self.acquire_unusual(lock, is_try)
    }

    /// The same for any lock, by a longer way.
    #[inline(always)]
    pub fn acquire_unusual(&self, lock: Lock, is_try: bool) -> bool {
        lock.acquire_inline(self.inline_locks(), self.tid(), is_try)
    }

    /// False for the kinds of mutex that have the fast path's longer variant.
    #[inline(always)]
    pub fn is_usual(&self, lock: Lock) -> bool {
        lock.as_mutex().is_none_or(|mutex| self.inline_locks().is_usual(mutex))
    }

    /// As [`Self::acquire_inline`], for a lock that [`Self::is_usual`].
    #[inline(always)]
    pub fn acquire_usual(&self, lock: Lock) -> bool {
        match lock.as_mutex() {
            Some(mutex) => self.inline_locks().lock_usual(mutex, self.tid()),
            None => lock.acquire_inline(self.inline_locks(), 0, false),
        }
    }

    /// Releases a lock that [`Self::is_usual`] and is no longer listed, if that needs no call to libc.
    #[inline(always)]
    pub fn release_usual(&self, lock: Lock) -> bool {
        match lock.as_mutex() {
            Some(mutex) => self.inline_locks().unlock_usual(mutex),
            None => lock.release_inline(self.inline_locks()),
        }
    }

    /// Releases a lock that is no longer listed.
    #[inline(always)]
    pub fn release(&self, lock: Lock) -> c_int {
        if !self.is_usual(lock) {
            std::hint::cold_path();
            return self.release_unusual(lock);
        }
        if self.release_usual(lock) {
            return 0;
        }
        std::hint::cold_path();
        lock.release()
    }

    /// The same by a longer way.
    #[inline(always)]
    pub fn release_unusual(&self, lock: Lock) -> c_int {
        if lock.release_inline(self.inline_locks()) {
            return 0;
        }
        std::hint::cold_path();
        lock.release()
    }

    /// A fork makes every other record `Lost` without touching it, so the child copies no page.
    pub fn state(&self) -> State {
        match [State::Unused, State::Live, State::Exited][usize::from(self.state.load(Acquire))] {
            State::Live if self.generation.load(Relaxed) != fork_generation::current() => State::Lost,
            state => state,
        }
    }

    pub fn is_live(&self) -> bool {
        self.state() == State::Live
    }

    /// Its thread has been created, and has not adopted it yet.
    pub fn is_starting(&self) -> bool {
        self.state() == State::Unused && self.spawn.routine.load(Acquire) != 0
    }

    /// `None` also for a thread that stayed in a parent process, whose record keeps its last wait.
    pub fn current_wait(&self) -> Option<Wait> {
        self.wait.read().filter(|_| self.is_live())
    }

    pub fn awaits_abandoned_lock(&self) -> bool {
        self.wait.serial() == Some(self.abandoned.load(Relaxed)) && self.is_live()
    }

    /// Tells readers in other processes that the published wait has no limit, whatever the kernel shows them.
    pub fn begin_polling(&self) {
        self.polled.store(self.wait.serial().unwrap_or(0), Relaxed);
    }

    pub fn is_polling(&self) -> bool {
        self.wait.serial() == Some(self.polled.load(Relaxed))
    }

    pub fn is_in_reported_deadlock(&self) -> bool {
        self.wait.serial() == Some(self.reported.load(Relaxed))
    }

    pub fn set_state(&self, state: State) {
        self.generation.store(fork_generation::current(), Relaxed);
        self.state.store(state as u8, Release);
    }

    /// Keeps a name for the time after the thread has ended. Asking the kernel then would be a system call.
    pub fn set_last_name(&self, name: &[u8]) {
        let ended = name.iter().chain(&[0]);
        self.last_name.iter().zip(ended).for_each(|(slot, &byte)| slot.store(byte, Relaxed));
    }

    /// Empty if it is not known.
    pub fn name(&self) -> String {
        self.is_live().then(|| procfs::thread_name(self.tid())).flatten().unwrap_or_else(|| {
            let bytes: Vec<u8> =
                self.last_name.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0).collect();
            String::from_utf8_lossy(&bytes).into()
        })
    }
}
