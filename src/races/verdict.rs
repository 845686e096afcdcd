//! A race, and whether it is reported or one of the filters explains it.

use super::access::Access;
use super::memory::Location;

/// The first two are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verdict {
    Race,
    Synchronization,
    Covered,
    SameValue,
    LazyInitialization,
    LocalReads,
    Commutative,
    InsideLibraries,
    Suppressed,
}

pub struct Race {
    pub location: Location,
    /// In the order in which they happened.
    pub accesses: [Access; 2],
    pub is_between_threads: bool,
    pub verdict: Verdict,
    pub count: u64,
}

/// What only the source can tell.
pub trait Judge {
    /// `Commutative` or `InsideLibraries`, if a race of these sites is.
    fn excuse(&self, sites: [u32; 2]) -> Option<Verdict>;
    fn is_same_line(&self, sites: [u32; 2]) -> bool;
    /// Whether it is the user's own line that makes the access.
    fn is_users(&self, site: u32) -> bool;
}
