//! What a thread waits for, and who could end that wait.
//!
//! The verdict rests only on system calls, on memory and on the library's records. The names of functions just say
//! what a wait is called, so a stripped program gets the same verdict.
//!
//! | File | Covers |
//! |---|---|
//! | `wait` | The answer, as plain data |
//! | `scope` | The processes that are judged together, and those around them |
//! | `classify` | The choice between the files below |
//! | `futex`, `glibc` | Waits on a word of memory, and the locks that name their owner |
//! | `published` | What the library says about a wait |
//! | `descriptors` | Pipes, eventfds, sockets and sets of them |
//! | `file_lock` | `flock` and `fcntl` |
//! | `names` | The function that the program has called |

mod classify;
mod descriptors;
mod file_lock;
mod futex;
mod glibc;
mod names;
mod published;
mod scope;
mod wait;

pub use classify::wait_of;
pub use glibc::lock_state;
pub use names::{could_be_lock, with_names};
pub use scope::{Effort, Scope};
pub use wait::{Enders, Holder, Wait, WaitKind};
