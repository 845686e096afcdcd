//! One acquisition's part in a signature.

use std::num::NonZeroUsize;

/// A thread holds, or is about to hold, a lock that it took where a signature's sides took theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub thread: usize,
    pub lock: usize,
    /// One bit for each slot that the acquisition fits.
    pub slots: u64,
    /// The lock that it is going to want next, if that is known.
    pub wants: Option<NonZeroUsize>,
}
