//! How long threads yield for one signature, or at one site of an effects file.
//!
//! A yield must end even if the thread in its way waits for something that the library cannot see, such as a pipe.
//! That is a *stall*. The first one lasts for the whole limit, and is saved so that later ones end early.

use crate::format::signature::{Id, Kind, Signature};
use crate::runtime::base::settings;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

/// Longer than almost any time between two acquisitions, and short enough to sit through once.
pub const DEFAULT_LIMIT: Duration = Duration::from_secs(5);

/// The user's limit, if there is one.
pub fn or_setting(limit: Duration) -> Duration {
    settings::get().and_then(|settings| settings.max_yield).unwrap_or(limit)
}

pub struct YieldLimit {
    /// The signature, or the hash of the site.
    pub id: Id,
    /// The kind of signature as which its stalls are saved.
    pub stall_kind: Kind,
    /// The id of the stall that last ended a yield, or 0 if something else did.
    pub last_stall: AtomicU64,
    /// False if the history is known to have no stall of it.
    pub may_have_stalls: AtomicBool,
    /// How many yields have ended early.
    pub stalls_met: AtomicU32,
    /// A longer limit than the default, learned from a hang after a yield that ended too early.
    pub learned_ms: AtomicU64,
}

impl YieldLimit {
    pub fn for_signature(signature: &Signature, has_stalls: bool) -> Self {
        let (may_have_stalls, learned_ms) = (has_stalls.into(), signature.yield_limit_ms.into());
        Self { stall_kind: Kind::Stall, may_have_stalls, learned_ms, ..Self::for_site(signature.id) }
    }

    pub fn for_site(id: Id) -> Self {
        Self {
            id,
            stall_kind: Kind::EffectsStall,
            last_stall: 0.into(),
            may_have_stalls: true.into(),
            stalls_met: 0.into(),
            learned_ms: 0.into(),
        }
    }

    /// How long the same threads may keep a thread out.
    pub fn limit(&self) -> Duration {
        or_setting(DEFAULT_LIMIT.max(Duration::from_millis(self.learned_ms.load(Relaxed))))
    }

    /// How long a yield may last in all, however the threads in its way change.
    pub fn total_limit(&self) -> Duration {
        self.limit() * 4
    }

    /// A wait that is `first` long at first, and halves each time that a yield ends early.
    pub fn grace(&self, first: Duration) -> Duration {
        first / (1 << self.stalls_met.load(Relaxed).min(7))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_learned_limit_only_lengthens_the_default() {
        let limit = |yield_limit_ms| {
            YieldLimit::for_signature(&Signature { yield_limit_ms, ..Signature::default() }, false).limit()
        };
        assert_eq!([0, 100, 20_000].map(limit), [DEFAULT_LIMIT, DEFAULT_LIMIT, Duration::from_secs(20)]);
    }

    #[test]
    fn the_grace_halves_but_does_not_vanish() {
        let limit = YieldLimit::for_site(Id(1));
        let grace = |stalls| {
            limit.stalls_met.store(stalls, Relaxed);
            limit.grace(Duration::from_millis(128)).as_millis()
        };
        assert_eq!([0, 1, 7, 1000].map(grace), [128, 64, 1, 1]);
    }
}
