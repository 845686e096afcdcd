//! How a history names a place in a Java method. docs/history.md specifies it.

use crate::bytecode::body::NameHash;
use crate::interface::IDENTITY_PREFIX;
use core::fmt;

#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub class: u32,
    pub method: u64,
    /// The instruction. `None` for the method's entry.
    pub index: Option<usize>,
    /// For the call of a lock wrapper, a call that releases its lock.
    pub release: Option<usize>,
    /// The JVM had loaded the class before it was ready to run the program.
    pub is_early: bool,
}

/// `name` is as in `java/util/Vector`.
pub fn class_hash(name: &[u8]) -> u32 {
    (NameHash::EMPTY.name(name).0 >> 32) as u32
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{IDENTITY_PREFIX}{:08x}:{:016x}:", self.class, self.method)?;
        match self.index {
            Some(index) => write!(out, "{index}")?,
            None => out.write_str("entry")?,
        }
        self.release.iter().try_for_each(|release| write!(out, "-{release}"))?;
        out.write_str(if self.is_early { ":early" } else { "" })
    }
}

impl Place {
    pub fn parse(identity: &str) -> Option<Self> {
        let mut parts = identity.strip_prefix(IDENTITY_PREFIX)?.split(':');
        let class = u32::from_str_radix(parts.next()?, 16).ok()?;
        let method = u64::from_str_radix(parts.next()?, 16).ok()?;
        let (index, release) = match parts.next()? {
            "entry" => (None, None),
            indexes => {
                let mut numbers = indexes.split('-').map(str::parse);
                (Some(numbers.next()?.ok()?), numbers.next().transpose().ok()?)
            }
        };
        Some(Self { class, method, index, release, is_early: parts.next() == Some("early") })
    }
}
