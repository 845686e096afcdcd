//! A thread's record. Records are reused and never freed, so any thread may keep a reference.

use super::held_list::HeldList;
use super::wait::{Wait, WaitSlot};
use crate::runtime::avoid::learn::Sightings;
use crate::runtime::avoid::retry::Retry;
use crate::runtime::avoid::sites::MatchSet;
use crate::runtime::avoid::yielding::YieldState;
use crate::runtime::base::rare_cell::RareCell;
use crate::runtime::modes::confirm::Steering;
use crate::runtime::modes::effects::PlannedHolds;
use crate::runtime::modes::observe::Observed;
use crate::runtime::modes::predict::Predictor;
use crate::runtime::modes::trace::Tracer;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::clib::InlineLocks;
use crate::sys::futex::Parker;
use crate::sys::lock::Lock;
use crate::sys::unwind::StackReader;
use crate::sys::{fork_generation, procfs, tls};
use std::cell::{Cell, RefCell};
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
    /// The thread belongs to a parent process.
    Lost,
}

/// What `pthread_create` knew.
#[derive(Default)]
pub struct SpawnInfo {
    pub routine: AtomicUsize,
    pub argument: AtomicUsize,
    pub creator: AtomicUsize,
    /// A Bloom filter of the locks that the creator held.
    pub creator_locks: AtomicU64,
    /// The places that the thread has for as long as it lives.
    pub post: AtomicRef<MatchSet>,
}

/// `Cell` fields and `stack` are for the thread itself. The fast path's fields come first.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Thread {
    pub inline_locks: Cell<InlineLocks>,
    pub tid: AtomicI32,
    pub held: HeldList,
    pub wait: WaitSlot,
    pub busy: Cell<bool>,
    pub misses: Cell<u32>,
    pub stack: StackReader,
    pub sightings: RefCell<Sightings>,
    pub tickets: PlannedHolds,
    pub observed: RefCell<Observed>,
    pub predictor: RefCell<Option<Box<Predictor>>>,
    pub steering: Steering,
    pub tracer: Tracer,
    /// The try and timed calls that a signature has turned down.
    pub refusals: RareCell<YieldState>,
    pub retry: RareCell<Retry>,
    pub parker: Parker,
    /// It yields while it holds locks, and wants to be woken when somebody blocks on one.
    pub in_the_way: AtomicBool,
    /// The serial of a wait that is part of a reported deadlock.
    pub reported: AtomicU64,
    /// The serial of a wait for a lock whose owner has exited since it began.
    pub abandoned: AtomicU64,
    /// Its kernel id before a fork, which the mutexes that it held then still record.
    pub former_tid: AtomicI32,
    /// Its `pthread_t`.
    pub handle: AtomicUsize,
    pub spawn: SpawnInfo,
    /// The places that it has while it forks.
    pub fork_post: Cell<Option<&'static MatchSet>>,
    pub destructor_calls: Cell<u32>,
    pub next_free: AtomicUsize,
    /// How many records were made before this one.
    pub number: AtomicUsize,
    state: AtomicU8,
    generation: AtomicU32,
    last_name: [AtomicU8; 16],
}

// With its link it must fit a block of 2 KiB, or each thread would cost twice that.
const _: () = assert!(size_of::<Thread>() <= 2048 - 64);

// SAFETY: other threads use only the atomic fields.
unsafe impl Sync for Thread {}

impl Thread {
    #[inline(always)]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the word is null or a record.
        unsafe { (tls::get::<{ tls::RECORD }>() as *const Self).as_ref() }
    }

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

    #[inline(always)]
    fn inline_locks(&self) -> &InlineLocks {
        // SAFETY: only the thread itself sets it. A signal handler may suspend it, which leaves its pointers valid.
        unsafe { &*self.inline_locks.as_ptr() }
    }

    /// Takes a lock if that needs no call to libc. It is not listed yet.
    #[inline(always)]
    pub fn acquire_inline(&self, lock: Lock, is_try: bool) -> bool {
        lock.acquire_inline(self.inline_locks(), self.tid(), is_try)
    }

    /// Releases a lock that is no longer listed.
    #[inline(always)]
    pub fn release(&self, lock: Lock) -> c_int {
        if lock.release_inline(self.inline_locks()) { 0 } else { lock.release() }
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

    /// The record of a thread that stayed in a parent process keeps its last wait.
    pub fn current_wait(&self) -> Option<Wait> {
        self.wait.read().filter(|_| self.is_live())
    }

    pub fn awaits_abandoned_lock(&self) -> bool {
        self.wait.serial() == Some(self.abandoned.load(Relaxed)) && self.is_live()
    }

    pub fn set_state(&self, state: State) {
        self.generation.store(fork_generation::current(), Relaxed);
        self.state.store(state as u8, Release);
    }

    /// Keeps a name for the time after the thread has ended. Asking the kernel then would be a system call.
    pub fn set_last_name(&self, name: &[u8]) {
        let padded = name.iter().chain(std::iter::repeat(&0));
        self.last_name.iter().zip(padded).for_each(|(slot, &byte)| slot.store(byte, Relaxed));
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
