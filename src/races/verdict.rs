//! A race, and whether it is reported or one of the filters explains it.

use super::access::Access;
use super::memory::Location;

/// `Race` and `Synchronization` are reported. Each of the others names the filter that hides the race.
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

/// Answers the questions about sites that need debug information.
pub trait SourceInfo {
    /// Returns `Commutative` or `InsideLibraries` if that filter hides every race between these sites.
    fn dismissal(&self, sites: [u32; 2]) -> Option<Verdict>;
    fn is_same_line(&self, sites: [u32; 2]) -> bool;
    /// Whether the access is made by a line of the user's own source.
    fn is_users(&self, site: u32) -> bool;
}
