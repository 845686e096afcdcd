//! The files, messages and settings that the library and the command share: histories, effects, traces and reports.
//!
//! The readers accept any bytes, and report damage as a value. Histories, effects files and traces state their format
//! version, and one from a newer version is refused. This layer is safe Rust, and imports only from `sys`.

mod conflict;
pub mod effects;
pub mod file_kind;
pub mod fingerprint;
mod frame;
pub mod history;
mod identity;
pub mod incident;
// Only the agent, which is another crate, calls the trait.
#[allow(dead_code)]
pub mod java_agent;
mod keywords;
pub mod location;
pub mod observation;
mod problem;
pub mod records;
pub mod relation;
pub mod settings;
pub mod settings_file;
pub mod signature;
pub mod store;
pub mod suppressions;
pub mod text;
mod text_file;
pub mod trace;
pub mod wording;
