//! Avoidance: a thread yields where its acquisition would instantiate a signature.
//!
//! `sites` finds the signatures that an acquisition matches, and `admission` claims its slots in them. If one
//! refuses, `yielding` has the thread wait, and `stall` ends a wait that nothing else would. Where a site lies in a
//! wrapper, `learn` finds out which of its callers lead to the deadlock. `relations` finds out which locks do.
//!
//! Some hangs have a cure instead of yields: `cancellation`, `gil`, `signal_mask` and `wakeups`.
//!
//! None of this runs in a process whose signatures mention none of its code.

pub mod admission;
mod call_paths;
pub mod cancellation;
mod cost;
pub mod gil;
pub mod global_locks;
pub mod learn;
pub mod loader;
mod open_side;
mod outer_stacks;
pub mod relations;
pub mod retry;
pub mod signal_mask;
pub mod sites;
pub mod stall;
pub mod wakeups;
pub mod yielding;
