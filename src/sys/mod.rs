//! Everything that differs by libc or processor, and the system calls that std does not offer in a
//! form that is safe inside someone else's process. Nothing here calls malloc.

#[macro_use]
pub mod arch;
pub mod archive;
pub mod arena;
pub mod chain;
pub mod fault;
pub mod tls;
pub mod trust;
#[macro_use]
pub mod clib;
pub mod elf;
pub mod flags;
pub mod futex;
pub mod hash;
pub mod imports;
pub mod input;
pub mod latch;
#[cfg(feature = "cli")]
pub mod launch;
pub mod lock;
pub mod mapped;
pub mod module;
pub mod os;
pub mod procfs;
pub mod real;
#[cfg(not(target_os = "android"))]
pub mod sanitizer;
pub mod shelter;
pub mod signals;
pub mod time;
pub mod unwind;
