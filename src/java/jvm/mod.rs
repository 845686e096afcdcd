//! The functions of JNI and JVMTI that the agent uses, and what it builds on them to look at objects.
//!
//! They count as safe under one rule: a [`Jvm`], and each reference that it returns, is used only on the thread that
//! got it, and only until the callback or the [`Jvm::in_frame`] ends. `Jvm::global` lifts that for one reference.

#[macro_use]
mod handles;
mod heap;
mod jni;
pub mod jvmti;
mod objects;

pub use handles::{Field, JavaVm, Jni, Jvm, Jvmti, Method, Object, RawMonitor};
pub use heap::Local;
