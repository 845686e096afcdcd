//! Hooks for an unmodified GLib. They see the calls that programs and GIO make, but not GLib's calls to
//! itself.

mod memory;
mod sources;
mod synchronization;
mod tasks;
