//! The lowest layer: all that differs by libc or processor, and the system calls that std does not offer in a
//! form that is safe inside someone else's process.
//!
//! Nothing here calls the program's malloc, and nothing here knows of signatures, histories or modes.
//!
//! | Subject | Modules |
//! |---|---|
//! | Platform differences | `arch`, `clib`, `libc_identity`, `tls` |
//! | The program's locks, and libc's own functions | `libc_exports`, `lock`, `real` |
//! | The library's own memory and synchronization | `arena`, `append_list`, `atomic_ref`, `lazy_table`, `futex`, `internal_mutex`, `fork_generation` |
//! | Working unnoticed on the program's threads | `alt_stack`, `errno`, `fault`, `flags`, `sanitizer` |
//! | Modules and stacks | `archive`, `elf`, `embedded_module`, `exports`, `imports`, `machine_code`, `module`, `unwind` |
//! | The kernel | `input`, `launch`, `mapped`, `os`, `procfs`, `signals`, `time`, `trust` |
//! | Other processes, for the command | `other_process`, `ptrace` |

#[macro_use]
pub mod arch;
#[macro_use]
pub mod clib;

pub mod alt_stack;
pub mod append_list;
pub mod archive;
pub mod arena;
pub mod atomic_ref;
pub mod cache_line;
pub mod elf;
pub mod embedded_module;
pub mod errno;
#[cfg(target_pointer_width = "64")]
pub mod exports;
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
#[cfg(target_env = "gnu")]
mod libc_exports;
mod libc_identity;
pub mod loader_locks;
pub mod lock;
#[cfg(feature = "cli")]
pub mod machine_code;
pub mod mapped;
pub mod module;
pub mod os;
#[cfg(feature = "cli")]
pub mod other_process;
pub mod procfs;
#[cfg(feature = "cli")]
pub mod ptrace;
pub mod real;
#[cfg(not(target_os = "android"))]
pub mod sanitizer;
pub mod semaphore;
pub mod signal_return;
pub mod signals;
pub mod sort;
pub mod time;
pub mod tls;
pub mod trust;
pub mod unwind;
