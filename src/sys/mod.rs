//! Everything that differs by libc or processor, and the system calls that std does not offer in a
//! form that is safe inside someone else's process. Nothing here calls malloc.

#[macro_use]
pub mod arch;
#[macro_use]
pub mod clib;

pub mod alt_stack;
pub mod append_list;
pub mod archive;
pub mod arena;
pub mod atomic_ref;
pub mod elf;
pub mod errno;
pub mod fault;
pub mod flags;
pub mod fork_generation;
pub mod futex;
pub mod hash;
pub mod imports;
pub mod input;
pub mod internal_mutex;
#[cfg(feature = "cli")]
pub mod launch;
pub mod lazy_table;
mod libc_identity;
pub mod lock;
pub mod mapped;
pub mod module;
pub mod os;
pub mod procfs;
pub mod real;
#[cfg(not(target_os = "android"))]
pub mod sanitizer;
pub mod signals;
pub mod time;
pub mod tls;
pub mod trust;
pub mod unwind;
