//! The run-time state of a signature that running code has met: its slots, and who has them.
//!
//! A signature lists the sites where the deadlocked threads took their first locks. Here it has one slot for each
//! of those sites. A thread that would fill the last free slot would complete the pattern, so it yields.

use super::predictor::{self, Predictor, Stage};
use super::thin_claim::ThinClaim;
use super::yield_limit::YieldLimit;
use crate::format::relation::Relations;
use crate::format::signature::{Cure, Id, Resource, Side, Signature};
use crate::immunity::pattern::{MAX_SLOTS, Pattern};
use crate::immunity::slot_table::SlotTable;
use crate::runtime::threads::guard::Guarded;
use crate::sys::append_list::AppendList;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::time;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// How long a thread waits for a slot table whose holder has been stopped. It then goes on without it.
const SLOTS_TIMEOUT: Duration = Duration::from_millis(500);

/// It is never freed.
#[repr(C, align(64))]
pub struct ActiveSignature {
    pub thin: ThinClaim,
    slots: InternalMutex<SlotTable>,
    pattern: Pattern,
    pub id: Id,
    /// If there is one, nobody claims the slots.
    pub cure: Option<Cure>,
    /// Yields that the history does not count yet.
    pub unsaved_yields: AtomicU64,
    pub unsaved_yield_us: AtomicU64,
    /// All of this process's yields, and how long they took.
    pub all_yields: AtomicU64,
    pub all_yield_us: AtomicU64,
    pub created: Duration,
    /// The program has been warned of that.
    pub is_costly: AtomicBool,
    /// A thread was let through to end a starvation that was new.
    pub starved: AtomicBool,
    pub yield_limit: YieldLimit,
    /// For each side, a bit for each slot that it stands for.
    pub side_slots: Vec<u64>,
    predictors: AppendList<Predictor>,
    /// Some claim has named the lock that it wanted.
    pub has_predicted: AtomicBool,
}

static ALL: AppendList<ActiveSignature> = AppendList::new();

pub fn all() -> impl Iterator<Item = &'static ActiveSignature> {
    ALL.iter()
}

impl ActiveSignature {
    pub fn create(signature: &Signature, has_stalls: bool) -> &'static Self {
        let (pattern, side_slots) = layout(&signature.sides, is_by_lock(signature));
        ALL.push(Self {
            thin: ThinClaim::default(),
            slots: InternalMutex::default(),
            pattern,
            id: signature.id,
            cure: signature.cure,
            unsaved_yields: 0.into(),
            unsaved_yield_us: 0.into(),
            all_yields: 0.into(),
            all_yield_us: 0.into(),
            created: time::now(),
            is_costly: false.into(),
            starved: false.into(),
            yield_limit: YieldLimit::for_signature(signature, has_stalls),
            side_slots,
            predictors: AppendList::new(),
            has_predicted: false.into(),
        })
    }

    /// Whether threads yield only where their locks would deadlock.
    pub fn yields_by_lock(&self) -> bool {
        self.has_predicted.load(Relaxed)
            && self.predictors.iter().all(|predictor| predictor.stage() == Stage::Trusted)
    }

    /// The predictor of one of its sides, if that can have one. The caller has the signature table.
    pub fn predictor(&self, signature: &Signature, side: &Side) -> Option<&'static Predictor> {
        let paths = predictor::call_paths(side);
        let known = self.predictors.iter().find(|predictor| predictor.paths == paths);
        if side.relations == Relations::Dropped {
            known.inspect(|predictor| _ = predictor.advance(Stage::Off));
        }
        (predictor::is_predictable(signature, side)
            && !side.is_open()
            && !paths.is_empty()
            && !is_by_lock(signature))
        .then(|| known.unwrap_or_else(|| self.predictors.push(Predictor::new(signature, side))))
    }

    /// How a wait names it.
    #[inline(always)]
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    /// Runs `body` alone with the slots. `None` if they cannot be had.
    #[inline(always)]
    pub fn with_slots<T>(
        &self,
        guarded: &Guarded,
        body: impl FnOnce(&mut SlotTable, &Pattern) -> T,
    ) -> Option<T> {
        let mut slots = self.slots.lock_as(guarded.me.tid(), SLOTS_TIMEOUT)?;
        // The claims of a parent's threads would never be given up.
        if slots.inherited {
            *slots = SlotTable::default();
        }
        if let Some(claim) = self.thin.inflate() {
            slots.insert(claim);
        }
        let result = body(&mut slots, &self.pattern);
        if slots.is_empty() {
            self.thin.deflate();
        }
        Some(result)
    }
}

/// Whether its sides match their global locks at any site, and not their own sites.
pub fn is_by_lock(signature: &Signature) -> bool {
    signature.covers_all_sites && signature.sides.iter().all(|side| side.global.is_some())
}

/// Sides that match alike share a slot, and a signature has at least two. So one hang of a cycle
/// through one site covers cycles of every length.
fn layout(sides: &[Side], is_by_lock: bool) -> (Pattern, Vec<u64>) {
    let tied = sides.len() <= MAX_SLOTS && sides.iter().any(|side| side.holds == Resource::Queue);
    let mut distinct: Vec<&Side> = Vec::new();
    let mut slots = Vec::new();
    for side in sides {
        let slot = distinct
            .iter()
            .position(|other| !tied && !is_by_lock && other.matches_like(side))
            .unwrap_or(distinct.len());
        if slot == distinct.len() && slot < MAX_SLOTS {
            distinct.push(side);
        }
        slots.push(1u64.checked_shl(slot as u32).unwrap_or(0));
    }
    if distinct.len() < 2 {
        return (Pattern { slots: 2, tied_to_next: 0 }, vec![0b11; sides.len()]);
    }
    let queues = sides.iter().zip(&slots).filter(|(side, _)| tied && side.holds == Resource::Queue);
    (Pattern { slots: distinct.len(), tied_to_next: queues.fold(0, |bits, (_, slot)| bits | slot) }, slots)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::testing::side;

    fn slots(sides: &[Side]) -> (usize, u64, Vec<u64>) {
        let (pattern, side_slots) = layout(sides, false);
        (pattern.slots, pattern.tied_to_next, side_slots)
    }

    #[test]
    fn sides_at_one_site_share_a_slot() {
        assert_eq!(slots(&[10, 20].map(|site| side("m", site))), (2, 0, vec![1, 2]));
        assert_eq!(slots(&[10, 20, 10].map(|site| side("m", site))), (2, 0, vec![1, 2, 1]));
        assert_eq!(slots(&[10, 10, 10].map(|site| side("m", site))), (2, 0, vec![3, 3, 3]));
    }

    #[test]
    fn a_waiting_writer_is_tied_to_the_next_side() {
        let writer = Side { holds: Resource::Queue, ..side("m", 20) };
        assert_eq!(slots(&[side("m", 10), writer, side("m", 10)]), (3, 2, vec![1, 2, 4]));
    }

    #[test]
    fn a_long_cycle_is_avoided_through_its_first_sides() {
        let (count, _, side_slots) = slots(&Vec::from_iter((0..70).map(|site| side("m", site * 10))));
        assert_eq!((count, side_slots[63], side_slots[64]), (MAX_SLOTS, 1 << 63, 0));
    }
}
