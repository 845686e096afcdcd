//! What runs inside the program: the fast path, and the slow paths that consult the policies.
//! docs/architecture.md explains how the parts fit.

pub mod acquire;
mod avoid;
mod block;
mod capture;
pub mod code;
pub mod condition;
mod confirm;
mod detect;
mod effects;
mod filter;
mod fork;
mod guard;
mod held;
mod known;
mod learn;
pub mod lifecycle;
mod log;
mod memo;
mod modes;
mod observe;
mod persist;
mod plain_report;
mod predict;
pub mod registry;
pub mod release;
mod report;
mod settings;
mod sites;
mod stall;
mod start;
mod starve;
mod thread;
pub mod trace;
mod vigil;
mod wait;
mod whereabouts;
