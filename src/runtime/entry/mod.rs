//! Where a hooked call enters the runtime: start-up, the calling thread's record, and the choice of a path.
//!
//! A call is only forwarded to libc if the library is off, or cannot give the thread a record. Otherwise it goes to
//! the running mode, if that wants it, and from there or directly to `ops`.

pub mod condition;
mod constructor;
pub mod fast_path;
mod foreign_libc;
pub mod java;
#[cfg(all(dimmunix_preload, target_env = "gnu"))]
mod landing_pads;
#[cfg(target_pointer_width = "64")]
mod library_calls;
pub mod lock;
mod modes;
pub mod other_calls;
pub mod process;
mod records;
#[cfg_attr(not(target_pointer_width = "64"), path = "no_redirect.rs")]
mod redirect;
mod registration;
mod settings;
mod start;
#[cfg(target_env = "gnu")]
pub mod statics;
pub mod thread;

#[cfg(not(target_os = "android"))]
pub use start::follows_c11;
