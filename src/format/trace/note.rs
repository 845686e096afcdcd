//! What the companion library tells the recorder. Programs keep the companion that they were linked with, so
//! these layouts and numbers never change. This file is part of both libraries, and imports nothing.

/// The recorder's one export. It returns a `&Recorder`, or null if nothing is being recorded.
pub const ENTRY: &core::ffi::CStr = c"dimmunix_recorder_1";

#[repr(C)]
pub struct Recorder {
    /// Called for each new thread. Returns a word that changes at each of the thread's synchronization events, or
    /// null if the thread is not recorded.
    pub attach: extern "C" fn() -> *const u64,
    pub log: extern "C" fn(&Note),
    /// Called when more modules have been loaded.
    pub modules: extern "C" fn(),
}

/// Declares `Tag` together with the list that turns a number back into a tag.
macro_rules! tags {
    ($($(#[$about:meta])* $tag:ident,)*) => {
        /// The kind of a [`Note`]. Each tag's comment says what the fields `address`, `a`, `b` and `c` hold.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
        #[repr(u8)]
        pub enum Tag { $($(#[$about])* $tag,)* }

        impl Tag {
            pub const ALL: &[Self] = &[$(Self::$tag),*];
        }
    };
}

tags! {
    /// Address and size.
    Read,
    Write,
    /// A call was made at `pc`.
    Push,
    /// `a` calls have returned.
    Pop,
    /// The thread's events up to clock `a` come before what follows.
    Clock,
    /// Address, size, and what an event has left there.
    Value,
    /// `a` has the next eight bytes of a logical location's name.
    Name,
    /// A use of the location with that name. `a` is 1 for a write.
    Logical,
    /// `a` is 1 where accesses begin to commute, and 0 where that ends.
    Commutative,
    /// `a` has `ACQUIRES` and `RELEASES`.
    Fence,
    /// Address and size. Notes with this or a later tag also get a sequence number, which orders them across threads.
    Stack,
    /// Address and size.
    Allocate,
    Free,
    /// Address and the flags below.
    Atomic,
    /// A lock that is no pthread's. `a` is 1 if it guards a condition.
    Lock,
    Unlock,
    /// Message, its kind, flags and priority, loop, and delay or sender.
    Enqueue,
    EnqueueEnd,
    /// Message, and the stack pointer.
    Begin,
    End,
    Remove,
    /// Callback.
    Register,
    /// Callback, and whether the call is synchronous.
    Invoke,
    Unregister,
}

pub const LOADS: u64 = 1;
pub const STORES: u64 = 2;
pub const ACQUIRES: u64 = 4;
pub const RELEASES: u64 = 8;
/// The atomic operation orders threads, but does not order the events of a loop.
pub const IS_INCIDENTAL: u64 = 16;

/// A message's kinds and flags, as in dimmunix.h. Its priority is in the high 32 bits.
pub mod message {
    pub const DELAYED: u64 = 0;
    pub const AT_TIME: u64 = 1;
    /// Not in the header: any thread of a pool runs it.
    pub const TASK: u64 = 7;
    pub const BARRIER: u64 = 16;
    pub const SYNC: u64 = 32;
    /// Not in the header: the message is GLib's, so code outside the loop's events may be an unobserved callback.
    pub const GLIB: u64 = 64;
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C)]
pub struct Note {
    pub tag: Tag,
    /// A return address in the program, or 0.
    pub pc: u64,
    pub address: u64,
    pub a: u64,
    pub b: u64,
    pub c: u64,
}

impl Note {
    #[inline(always)]
    pub fn new(tag: Tag, pc: usize, address: usize, a: u64) -> Self {
        Self { tag, pc: pc as u64, address: address as u64, a, b: 0, c: 0 }
    }
}
