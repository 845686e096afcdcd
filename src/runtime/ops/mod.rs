//! The operations themselves, with immunity: locking, unlocking, waiting, creating and joining threads.
//!
//! Each returns what libc would have returned. The caller has the thread's record. An optional mode may wrap an
//! operation, and hears of events inside one; `observer` has that interface.

pub mod abandoned;
pub mod acquire;
pub mod block;
pub mod condition;
pub mod deadlock;
pub mod fork;
pub mod java_claims;
pub mod lifecycle;
pub mod loader;
pub mod observer;
pub mod other_locks;
pub mod release;
pub mod semaphore;
pub mod uncontended;
