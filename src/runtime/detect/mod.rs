//! Finds deadlocks among this process's threads, and reports them.
//!
//! The graph and the verdict are in `immunity::wait_graph`. This folder gives it the facts, asks the kernel what
//! only the kernel knows, and turns a verdict into a report and a change to the history.

pub mod check;
pub mod conclusion;
pub mod gil;
pub mod java;
pub mod java_threads;
pub mod loader;
mod plain_report;
pub mod precheck;
pub mod process;
pub mod report;
pub mod retries;
pub mod standstill;
