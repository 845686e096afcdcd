//! Loads the Java agent into a JVM, and answers its calls.
//!
//! The agent is a shared library of its own, in a section of this library's file that the loader does not map.

#[cfg(not(target_os = "android"))]
pub mod launcher;
mod services;

use super::start;
use crate::format::java_agent::{self, Library};
use crate::runtime::base::{log, settings};
use crate::runtime::detect::java_threads;
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::embedded_module;
use std::ffi::c_void;

// Android's loader takes a library from inside a file only at the start of a page.
std::arch::global_asm!(
    ".pushsection .dimmunix_java, \"\", %progbits",
    ".balign 16384",
    concat!(".incbin \"", env!("OUT_DIR"), "/java-agent\""),
    ".popsection",
);

/// The calling thread's record, if Java's locks are to be covered.
fn covering_thread() -> Option<&'static Thread> {
    start::me().filter(|_| settings::get().is_some_and(|settings| settings.covers_java))
}

fn warn(me: &'static Thread, reason: &str) {
    guard_on_alt_stack(me, |_| log::warn(&format!("Java's locks are not covered: {reason}")));
}

/// `vm` is a `JavaVM*` that is starting. Only the first call counts.
pub fn on_agent_load(vm: *mut c_void) {
    static LIBRARY: &dyn Library = &services::Services;
    let Some(me) = covering_thread().filter(|_| !java_threads::is_jvm()) else { return };
    java_threads::note_agent_loaded();
    match embedded_module::function(".dimmunix_java", java_agent::START) {
        // SAFETY: that is the function's type, and the JVM has passed `vm`.
        Ok(start) => unsafe { std::mem::transmute::<*mut c_void, java_agent::Start>(start)(vm, &LIBRARY) },
        Err(reason) => warn(me, &reason),
    }
}
