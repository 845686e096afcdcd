//! The algorithms of deadlock immunity, in safe Rust over plain ids. `runtime/` runs them with real threads.
//!
//! | Module | Job |
//! |---|---|
//! | `wait_slot` | Publishing a wait, so that a cycle is seen without timers |
//! | `search`, `wait_graph` | Finding a deadlock, and making its signature |
//! | `lock_families`, `gil` | What is known about the locks of other libraries than libc |
//! | `wrapper` | Learning how many frames an outer stack needs |
//! | `relation_search`, `wanted_locks` | Learning which lock a side will want, and whether those can form a cycle |
//! | `claim`, `pattern`, `slot_table`, `protocol` | Keeping a signature from being instantiated again |

pub mod claim;
pub mod gil;
pub mod lock_families;
pub mod pattern;
pub mod protocol;
pub mod relation_search;
pub mod search;
pub mod slot_table;
pub mod wait_graph;
pub mod wait_slot;
pub mod wanted_locks;
pub mod wrapper;
