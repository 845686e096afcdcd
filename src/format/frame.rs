//! A place in code, as a module and an offset. It means the same wherever the module is loaded.

use super::identity::Place;
use super::java_agent;
use crate::sys::hash::{Fnv, mix};
use std::path::PathBuf;
use std::sync::Arc;

const NATIVE_METHODS: &str = "java:native";

#[derive(Debug, PartialEq, Eq)]
pub struct Module {
    pub identity: String,
    /// The path from which it was loaded. Only reports use this.
    pub path: PathBuf,
    /// A hash of `identity`.
    pub key: u64,
}

impl Module {
    pub fn new(identity: String, path: PathBuf) -> Arc<Self> {
        Arc::new(Self { key: Self::key_for(identity.as_bytes()), identity, path })
    }

    /// The key of a module with this identity.
    pub fn key_for(identity: &[u8]) -> u64 {
        Fnv::new().bytes(identity).finish()
    }

    /// Whether it stands for one place in a Java method. Its path is then that place, as a stack trace shows it.
    pub fn is_java(&self) -> bool {
        self.identity.starts_with(java_agent::IDENTITY_PREFIX)
    }

    pub fn is_java_without_code(&self) -> bool {
        self.is_java() && self.identity.ends_with(java_agent::WITHOUT_CODE)
    }

    /// What stands for all the code that a JVM generates. That is where a lock call returns to if a native method's
    /// function has ended with it, and the compiler has made that a jump.
    pub fn of_native_methods() -> Arc<Self> {
        Self::new(NATIVE_METHODS.into(), "the last call of a native method".into())
    }

    pub fn is_of_native_methods(&self) -> bool {
        self.identity == NATIVE_METHODS
    }

    /// A number that stands for a place in this module, wherever the module is loaded.
    pub fn key_of(&self, offset: u64) -> u64 {
        mix(self.key, offset)
    }
}

/// A return address.
#[derive(Clone, Debug)]
pub struct Frame {
    pub module: Arc<Module>,
    pub offset: u64,
    /// The offset of its function.
    pub function: Option<u64>,
}

impl Frame {
    pub fn place(&self) -> Place<'_> {
        (self.module.identity.as_bytes(), self.offset)
    }

    pub fn key(&self) -> u64 {
        self.module.key_of(self.offset)
    }

    pub fn function_key(&self) -> Option<u64> {
        self.function.map(|offset| self.module.key_of(offset))
    }
}

impl PartialEq for Frame {
    fn eq(&self, other: &Self) -> bool {
        (self.module.key, self.offset) == (other.module.key, other.offset)
    }
}
