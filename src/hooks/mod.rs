//! The exported symbols. Each turns its C arguments into the runtime's types, and has libc's own safety contract.
//!
//! They are `C-unwind`, because cancellation unwinds through them. A hook that needs its *site*, which is its
//! caller's return address, gets that as one more argument.

#[macro_use]
mod export;

#[cfg(target_os = "android")]
mod android;
// Bionic's C11 functions call the pthread symbols. Before API 30 it has none, and apps bring their own.
#[cfg(not(target_os = "android"))]
mod c11;
mod condition;
mod java;
mod loader;
mod mutex;
mod other_calls;
mod rwlock;
mod spin;
#[cfg(target_env = "gnu")]
mod statics;
mod thread;
// An app cannot change its user.
#[cfg(not(target_os = "android"))]
mod user;
