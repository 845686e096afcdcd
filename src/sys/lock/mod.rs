//! One interface to libc's mutexes, read-write locks and spin locks.

#![cfg_attr(not(dimmunix_preload), allow(unused_imports))]

mod call;
mod deadline;
mod handle;
mod info;
mod verify;

pub use super::clib::Mode;
pub use call::{Call, is_acquired};
pub use deadline::Deadline;
pub use handle::{Lock, MutexLock};
pub use info::LockInfo;
pub use verify::verified_inline_locks;
