//! The signatures that an acquisition matches, and the slots that it fits in each.
//!
//! All call paths of a site that match alike share one set. A set is never freed or changed, so a held lock names
//! its own in one word, and its release gives up exactly what its acquisition claimed.

use super::active::ActiveSignature;
use super::predictor::Predictor;
use crate::format::signature::Cure;
use crate::runtime::threads::held_list::MatchRef;
use crate::sys::signals::Signals;

#[derive(Clone)]
pub struct SignatureMatch {
    pub signature: &'static ActiveSignature,
    /// A bit for each slot.
    pub slots: u64,
    /// Slots that the acquisition fits only until its path proves to have no part in the deadlock.
    pub provisional: Vec<u64>,
    /// The distinct predictors of the sides that it fits. `None` stands for sides that have none.
    pub predictors: Vec<Option<&'static Predictor>>,
}

/// The cures of a set's signatures, taken together.
#[derive(Clone, Copy, Default)]
pub struct Cures {
    pub blocked_signals: Signals,
    pub defers_cancellation: bool,
    pub keeps_wakeups: bool,
    pub releases_gil: bool,
}

impl FromIterator<Cure> for Cures {
    fn from_iter<T: IntoIterator<Item = Cure>>(cures: T) -> Self {
        let mut all = Self::default();
        for cure in cures {
            match cure {
                Cure::BlockSignals(signals) => all.blocked_signals.0 |= signals & Signals::asynchronous().0,
                Cure::DeferCancellation => all.defers_cancellation = true,
                Cure::KeepWakeups => all.keeps_wakeups = true,
                Cure::ReleaseGil => all.releases_gil = true,
            }
        }
        all
    }
}

impl Cures {
    /// Whether one of them lasts from before the lock is taken until it is released.
    #[inline]
    pub fn cover_critical_section(&self) -> bool {
        self.blocked_signals.0 != 0 || self.defers_cancellation
    }
}

#[repr(C)]
pub struct MatchSet {
    /// It comes first, for [`MatchRef`].
    pub site: usize,
    /// A hash of which of the site's sides it stands for, or 0 for all of them.
    pub selection: u64,
    /// The signature and the slots of its match, if it has just one, and that needs nothing but a claim.
    pub plain: Option<(&'static ActiveSignature, u64)>,
    pub has_predictors: bool,
    pub matches: Vec<SignatureMatch>,
    /// The slots must be claimed before the lock is asked for, since asking for it or having it does the harm.
    pub claims_early: bool,
    pub cures: Cures,
    /// Some match has provisional slots.
    pub is_provisional: bool,
}

impl From<&'static MatchSet> for MatchRef {
    #[inline(always)]
    fn from(set: &'static MatchSet) -> Self {
        // SAFETY: it is a static set.
        unsafe { Self::new(std::ptr::from_ref(set) as usize) }
    }
}

impl MatchSet {
    /// Works out [`Self::plain`] from the other fields.
    pub fn completed(self) -> Self {
        let plain = match &self.matches[..] {
            [only] if !self.claims_early && !self.is_provisional && only.signature.cure.is_none() => {
                Some((only.signature, only.slots))
            }
            _ => None,
        };
        Self { plain, ..self }
    }

    #[inline(always)]
    pub fn of(reference: MatchRef) -> &'static Self {
        // SAFETY: see `MatchRef::new`.
        unsafe { &*(reference.address() as *const Self) }
    }
}

/// The set of one acquisition, and the hash of the call path that led to it. That is 0 if it was not needed.
#[derive(Clone, Copy)]
pub struct MatchedPath {
    pub set: &'static MatchSet,
    pub path: u64,
}

impl From<&'static MatchSet> for MatchedPath {
    #[inline(always)]
    fn from(set: &'static MatchSet) -> Self {
        Self { set, path: 0 }
    }
}

impl From<MatchRef> for MatchedPath {
    #[inline(always)]
    fn from(reference: MatchRef) -> Self {
        MatchSet::of(reference).into()
    }
}
