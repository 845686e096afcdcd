//! The processes that are inspected, and the two ways to read one: from /proc, and from a core file.
//!
//! Nothing here writes to a process or sends it a signal. Only `running` stops a thread, for a moment.

mod call;
mod proc_dir;
mod process;
mod records;

pub use call::{Awaited, Blocked, Call, Futex, LockRequest};
pub use proc_dir::{Descriptor, ProcDir};
pub use process::{Activity, Process, Progress, Thread};
pub use records::{Record, Records};
