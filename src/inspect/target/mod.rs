//! The processes that are inspected, and the two ways to read one: from /proc, and from a core file.
//!
//! Nothing here writes to a process or sends it a signal. Only `running` stops a thread, for a moment.

mod call;
mod core_file;
mod polling;
mod proc_dir;
mod process;
mod records;
mod running;
mod sampler;
mod tree;

pub use call::{Awaited, Blocked, Call, Futex, LockRequest};
pub use core_file::read_core;
pub use polling::condition_of;
pub use proc_dir::{Descriptor, ProcDir};
pub use process::{Activity, Process, Progress, Thread};
pub use records::{Record, Records};
pub use running::{Stopping, read_running_threads};
pub use sampler::{Sampler, Unreadable};
pub use tree::{Tree, all_processes, parents};
