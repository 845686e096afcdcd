//! libdimmunix-races.so, which `dimmunix cc` links in place of ThreadSanitizer's runtime.
//!
//! It only observes, and passes notes to the recorder in libdimmunix.so. Without one it forwards every call.
//! It is a crate of its own with no dependency, which build.rs compiles directly.

#![no_std]
#![warn(clippy::undocumented_unsafe_blocks)]

#[macro_use]
mod system;
mod accesses;
mod annotations;
mod atomics;
mod events;
mod glib;
mod heap;
#[allow(dead_code)]
#[path = "../format/trace/note.rs"]
mod note;
mod state;
mod wrapped;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    system::abort()
}
