//! What each thread holds and waits for.
//!
//! Every thread that has made a hooked call has a record, which only that thread writes in the usual course of
//! things. Other threads read it without a lock, and so never delay its thread.

pub mod exit_key;
pub mod extensions;
pub mod guard;
pub mod handoffs;
pub mod held_list;
pub mod joiners;
pub mod registry;
pub mod suspension;
pub mod thread;
pub mod wait;
