//! Finds out what Java threads wait for. The library has the graph, and gives the verdict.
//!
//! | File | Answers |
//! |---|---|
//! | `watcher` | When to look, and at which threads? |
//! | `shutdown` | What does its thread do when the JVM ends? |
//! | `look` | Which threads are there, and what are their stacks? |
//! | `waits` | What does a thread wait for, and who has that? |
//! | `initialization` | The same for a class that is being initialized |
//! | `outer_site` | Where did the holder take it? |
//! | `wrappers` | Which calls take or release a lock for their caller? |

mod initialization;
mod look;
mod outer_site;
pub mod shutdown;
mod waits;
pub mod watcher;
mod wrappers;
