//! Carries signatures over to new builds with what only the command has: debug information and source files.
//! docs/rebuilds.md describes it.

pub mod command;
mod edited;
pub mod files;
mod lines;
pub mod resolve;
pub mod run;
