//! Computes future locksets from an effects file, and decides whether a lock can be granted.
//!
//! The future lockset of an acquisition is the set of locks that the thread may take before it releases that
//! lock. This folder works on plain ids and addresses. It touches no real lock, so the command and the
//! runtime share it.
//!
//! | Module, from the lowest | Job |
//! |---|---|
//! | `depth_first` | orders the nodes of a graph |
//! | `state` | which locks may be held at one point of a function |
//! | `flow` | follows one function forward from a point |
//! | `walk_cache` | remembers the results of `flow` |
//! | `program` | the call graph, and a summary of each function |
//! | `next_lock` | whether a further lock is sure to follow |
//! | `future` | continues in the callers until the future lockset is complete |
//! | `aliases`, `order` | the lock-order graph: which future locks could be part of a deadlock |
//! | `pruning` | takes the other locks out of the future locksets |
//! | `saved_order` | keeps the graph's cycles in an inferred file |
//! | `stack` | picks the callers by a real call stack |
//! | `grant` | compares a future lockset with the locks that other threads hold |

pub mod aliases;
pub mod depth_first;
mod flow;
pub mod future;
pub mod grant;
mod next_lock;
pub mod order;
pub mod program;
pub mod pruning;
pub mod saved_order;
pub mod sorted_set;
pub mod stack;
mod state;
#[cfg(test)]
mod tests;
mod walk_cache;
