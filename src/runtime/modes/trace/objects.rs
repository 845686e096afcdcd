//! The objects that events happen on: each one's number, and its last event.
//!
//! A mutex or read-write lock keeps its number in bytes that libc clears when it makes one, so a new lock
//! at an old address is another object. Other objects go by their address. Where a mutex also has room for its
//! last event, recording touches no shared memory but the mutex.

use crate::format::trace::Class;
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::lazy_table::LazyTable;
use crate::sys::lock::Lock;
use crate::sys::module::LoadedModule;
use crate::sys::{fault, os};
use once_cell::race::OnceBox;
use std::ops::Range;
use std::ptr::from_ref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

const ROOT_BITS: u32 = 14;
const SLAB: usize = 1 << 20;

/// A node of a hash trie that only grows.
#[repr(C, align(64))]
pub struct Node {
    key: AtomicU64,
    /// The clock of the last event, above 24 bits for its thread.
    last: AtomicU64,
    pub number: AtomicU32,
    children: [AtomicRef<Node>; 4],
}

// SAFETY: zeros are no node.
static ROOTS: LazyTable<[AtomicRef<Node>; 1 << ROOT_BITS]> = unsafe { LazyTable::zeroed() };
/// The next free node. At a slab's end it is 0.
static FREE: AtomicUsize = AtomicUsize::new(0);
/// The executable's addresses, and the one that offsets count from.
static EXECUTABLE: OnceBox<(Range<usize>, usize)> = OnceBox::new();

pub fn start(executable: &LoadedModule) {
    EXECUTABLE.get_or_init(|| Box::new((executable.range.clone(), executable.bias)));
}

#[cold]
fn new_node(me: &'static Thread, key: u64) -> Option<&'static Node> {
    let step = |free: usize| {
        (free != 0).then(|| Some(free + size_of::<Node>()).filter(|next| next % SLAB != 0).unwrap_or(0))
    };
    let address = FREE.fetch_update(SeqCst, SeqCst, step).ok().or_else(|| {
        let slab = guard_on_alt_stack(me, |_| os::map_memory(2 * SLAB).unwrap_or_else(|| fault::raise()))?
            .next_multiple_of(SLAB);
        FREE.store(slab + size_of::<Node>(), SeqCst);
        Some(slab)
    })?;
    // SAFETY: the memory is new and stays, and zeros are a valid node.
    let node = unsafe { &*(address as *const Node) };
    node.key.store(key, Relaxed);
    Some(node)
}

#[derive(Clone, Copy)]
pub struct Object {
    pub class: Class,
    address: usize,
    spare: Option<&'static AtomicU32>,
    spare_long: Option<&'static AtomicU64>,
}

impl Object {
    #[inline(always)]
    pub fn new(class: Class, address: usize) -> Self {
        Self { class, address, spare: None, spare_long: None }
    }

    /// The result is for the lock's own call only.
    #[inline(always)]
    pub fn of_lock(class: Class, lock: Lock) -> Self {
        // A shared lock may outlive the process, and keep a number of an earlier recording.
        let word = lock.spare_word().filter(|_| !lock.is_marked_shared());
        // SAFETY: the lock lasts for its call.
        let (spare, spare_long) = unsafe {
            (word.map(|word| &*from_ref(word)), lock.spare_words().map(|(_, word)| &*from_ref(word)))
        };
        Self { class, address: lock.address(), spare, spare_long }
    }

    /// Where its number and its last event are kept.
    #[inline(always)]
    pub fn words(self, me: &'static Thread) -> Option<(&'static AtomicU32, &'static AtomicU64)> {
        self.spare
            .zip(self.spare_long)
            .or_else(|| self.node(me).map(|node| (self.spare.unwrap_or(&node.number), &node.last)))
    }

    #[inline(always)]
    pub fn spare_word(self) -> Option<&'static AtomicU32> {
        self.spare
    }

    /// One more than its offset in the executable, or 0.
    pub fn place(self) -> u64 {
        let executable = EXECUTABLE.get().filter(|(range, _)| range.contains(&self.address));
        executable.map_or(0, |(_, bias)| self.address.wrapping_sub(*bias) as u64 + 1)
    }

    #[inline(always)]
    pub fn node(self, me: &'static Thread) -> Option<&'static Node> {
        let family = if self.class == Class::Read { Class::Write } else { self.class };
        let key = (self.address as u64).rotate_left(4) ^ family as u64;
        let mut hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(ROOT_BITS);
        let mut slot = &ROOTS.get()?[hash as usize % (1 << ROOT_BITS)];
        loop {
            let node = match slot.get() {
                Some(node) => node,
                None => slot.get_or_set(new_node(me, key)?),
            };
            if node.key.load(Relaxed) == key {
                return Some(node);
            }
            hash = hash.rotate_left(2);
            slot = &node.children[hash as usize % 4];
        }
    }

    pub fn last(self, me: &'static Thread) -> Option<u64> {
        Some(self.node(me)?.last.load(SeqCst))
    }
}
