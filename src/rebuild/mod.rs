//! Carries a signature over to another build of its modules, in which its functions are unchanged but have moved.
//! docs/rebuilds.md describes the rules.
//!
//! `fingerprint` describes the functions while the old build exists, `search` finds them in a new module, and `carry`
//! turns that into the signature's sides. None of them needs debug information, or symbols.

pub mod carry;
pub mod code;
pub mod fingerprint;
pub mod frames;
pub mod search;
pub mod selection;
