//! A wait as plain data: its kind, its object, an argument and a serial number.
//!
//! It holds no reference, so another thread or another process can copy it and read it at leisure. It also
//! carries the properties that the rest of the code asks about, so that code needs no list of the kinds.

use crate::immunity::wait_slot::Words;
use crate::sys::lock::LockInfo;

#[derive(Clone, Copy)]
pub enum Property {
    /// The object is a lock.
    Lock = 1,
    /// The program's call has a deadline.
    Timed = 2,
    /// The thread gets out of the wait by itself, so the wait closes no deadlock.
    GivesUp = 4,
    /// The thread still lists the lock, but has released it for the time of the wait.
    ReleasesLock = 8,
    /// Cancellation can end the wait.
    Cancellable = 16,
    /// The library has chosen to wait, and not the program.
    Imposed = 32,
    /// The object is a lock that is not libc's, so nothing can be read from it.
    OtherLock = 64,
}

/// What a thread waits for. The files in `kinds/` make these, and say what the object and the argument mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub kind: u8,
    properties: u8,
    lock_bits: u8,
    pub object: usize,
    pub argument: u64,
}

impl Target {
    #[inline(always)]
    pub fn new(kind: u8, object: usize, argument: u64) -> Self {
        Self { kind, properties: 0, lock_bits: 0, object, argument }
    }

    #[inline(always)]
    pub fn of_lock(kind: u8, lock: LockInfo) -> Self {
        Self { lock_bits: lock.bits(), ..Self::new(kind, lock.address, 0) }.with(Property::Lock)
    }

    #[inline(always)]
    pub fn with(self, property: Property) -> Self {
        self.with_if(true, property)
    }

    #[inline(always)]
    pub fn with_if(self, condition: bool, property: Property) -> Self {
        Self { properties: self.properties | if condition { property as u8 } else { 0 }, ..self }
    }

    #[inline(always)]
    pub fn is(self, property: Property) -> bool {
        self.properties & property as u8 != 0
    }

    #[inline(always)]
    pub fn can_give_up(self) -> bool {
        self.is(Property::GivesUp)
    }

    /// The lock without which the thread cannot go on.
    #[inline]
    pub fn lock(self) -> Option<LockInfo> {
        self.is(Property::Lock).then(|| LockInfo::from_bits(self.object, self.lock_bits))
    }

    /// The address of the lock that it waits for, whoever implements that. Otherwise 0.
    pub fn wanted_address(self) -> usize {
        if self.is(Property::Lock) || self.is(Property::OtherLock) { self.object } else { 0 }
    }

    /// The lock, if the thread has released it for the time of the wait.
    pub fn released_lock(self) -> Option<LockInfo> {
        self.lock().filter(|_| self.is(Property::ReleasesLock))
    }

    /// The form in which a thread that holds `held` locks publishes the wait.
    ///
    /// | Word | Bits | Value |
    /// |---|---|---|
    /// | 0 | 0 to 7 | the kind |
    /// | 0 | 8 to 15 | the properties |
    /// | 0 | 16 to 23 | [`LockInfo::bits`], or 0 |
    /// | 0 | 24 to 63 | `held` |
    /// | 1 | all | the object |
    /// | 2 | all | the argument |
    #[inline(always)]
    pub fn encode(self, held: usize) -> Words {
        let head = u32::from_le_bytes([self.kind, self.properties, self.lock_bits, 0]);
        [u64::from(head) | (held as u64) << 24, self.object as u64, self.argument]
    }
}

/// One wait of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub target: Target,
    /// No two waits of a thread have the same.
    pub serial: u64,
    /// How many locks the thread held when it began to wait. Entries above that are a signal handler's.
    pub held: usize,
}

impl Wait {
    #[inline]
    pub fn decode(serial: u64, [head, object, argument]: Words) -> Self {
        let [kind, properties, lock_bits, ..] = head.to_le_bytes();
        let target = Target { kind, properties, lock_bits, object: object as usize, argument };
        Self { target, serial, held: (head >> 24) as usize }
    }
}
