//! Makes threads yield at the sites of the signatures that the history had at the start.
//!
//! | File | Job |
//! |---|---|
//! | `sites` | Lists those sites |
//! | `transform` | Rewrites their methods as the classes are loaded |
//! | `claims` | Is what the rewritten code calls |
//! | `reflection` | Keeps a wrapped method synchronized for `java.lang.reflect` |
//!
//! Without such a signature, none of this runs.

pub mod claims;
pub mod reflection;
#[forbid(unsafe_code)]
pub mod sites;
#[forbid(unsafe_code)]
pub mod transform;
