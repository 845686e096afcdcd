//! What a deadlock teaches: a new signature, or why a known one did not prevent it.
//!
//! A conclusion promises avoidance only if something has changed. Callers are on the alternate stack.

use crate::format::history::History;
use crate::format::relation::Relations;
use crate::format::signature::{Evidence, Id, Kind, Resource, Side, Signature};
use crate::format::wording;
use crate::immunity::pattern::MAX_SLOTS;
use crate::immunity::wait_graph::HeldResource;
use crate::immunity::wait_graph::capture::Capture;
use crate::runtime::base::settings;
use crate::runtime::history::active;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::history::table::{self, SignatureTable};
use crate::runtime::history::yield_limit::DEFAULT_LIMIT;
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::thread::Thread;
use std::sync::atomic::Ordering::Relaxed;

const LONGEST_LIMIT_MS: u64 = 60_000;

pub struct Conclusion {
    pub signature: Signature,
    /// A stall that has ended a yield too early, and is now disabled.
    refuted: Option<Signature>,
    /// The next run will avoid more than this one did.
    pub is_news: bool,
    /// What the report says about the next time.
    pub prospect: String,
}

impl Conclusion {
    /// Also applies it to this process.
    pub fn of(guarded: &Guarded, capture: &Capture<&'static Thread>) -> Self {
        let signature = capture.saved();
        let again = table::with_table(guarded, |table| {
            let with_same_locks = || table.signatures().filter(|other| has_same_globals(other, &signature));
            // The same handler may have been called for another signal.
            let known = with_same_locks()
                .find(|other| active::is_by_lock(other))
                .or_else(|| table.equivalent(&signature).filter(|known| known.covers_cure_of(&signature)));
            let missed = capture
                .sides()
                .filter(|&(_, holder)| known.is_none_or(|known| !has_claimed(holder, known.id)));
            let missed = Vec::from_iter(missed.map(|(side, _)| side.identity()));
            let can_widen = known.is_none_or(|known| known.is_avoided() && !active::is_by_lock(known));
            if can_widen && !missed.is_empty() && with_same_locks().next().is_some() {
                return Some(Self::covering_all_sites(&signature));
            }
            Some(Self::of_recurrence(table, known?, &missed))
        });
        let conclusion = again
            .flatten()
            .unwrap_or_else(|| Self { is_news: signature.avoidable, ..Self::unchanged(signature) });
        conclusion
            .refuted
            .iter()
            .chain([&conclusion.signature])
            .for_each(|changed| table::apply(guarded, changed));
        conclusion
    }

    /// The program was steered into a predicted deadlock.
    pub fn confirmed(signature: Signature) -> Self {
        Self { prospect: "it is marked as confirmed, and is avoided".into(), ..Self::unchanged(signature) }
    }

    /// The same global locks have deadlocked before, at other sites.
    fn covering_all_sites(signature: &Signature) -> Self {
        let prospect =
            "these locks have deadlocked before: it will be avoided from now on, wherever they are taken";
        let signature = Signature { covers_all_sites: true, ..signature.clone() };
        Self { signature, refuted: None, is_news: true, prospect: prospect.into() }
    }

    fn unchanged(signature: Signature) -> Self {
        let prospect = wording::prospect(&signature);
        Self { signature, refuted: None, is_news: false, prospect }
    }

    /// Why could it hang although its signature was known? `missed` are the identities of the sides whose
    /// acquisitions had claimed no slot in it.
    fn of_recurrence(table: &SignatureTable, known: &Signature, missed: &[u64]) -> Self {
        let mut conclusion = Self::unchanged(known.clone());
        if !known.is_avoided() {
            return conclusion;
        }
        if known.cure.is_some() {
            return Self {
                prospect: "its signature was known, but its cure could not prevent it this time".into(),
                ..conclusion
            };
        }
        let active = table.active(known.id);
        if let stall @ 1.. = active.map_or(0, |active| active.yield_limit.last_stall.swap(0, Relaxed)) {
            conclusion.refuted =
                table.get(Id(stall)).map(|stall| Signature { disabled: true, ..stall.clone() });
            return conclusion.after_short_yield();
        }
        if missed.is_empty() && active.is_some_and(|active| active.has_predicted.swap(false, Relaxed)) {
            // A thread may have wanted its lock at another place than the one where predictions are checked.
            conclusion.signature.sides.iter_mut().for_each(|side| side.relations = Relations::Dropped);
            let prospect =
                "a learned relation between its locks was wrong: it will be avoided from now on, by site";
            return Self { is_news: true, prospect: prospect.into(), ..conclusion };
        }
        let closed =
            conclusion.signature.sides.iter_mut().filter(|side| !side.is_open() && !side.matches_by_site());
        for side in closed.filter(|side| missed.contains(&side.identity())) {
            side.paths = side.outers.len() + 1;
            conclusion.is_news = true;
        }
        let has_starved = active.is_some_and(|active| active.starved.swap(false, Relaxed));
        let prospect = match (conclusion.is_news, has_starved) {
            (true, _) => "it came by a new call path, and is avoided on that one too from now on",
            (_, true) => "a yield had to end to avoid starvation; that is avoided too from now on",
            _ => "its signature was known, but no yield could prevent it this time",
        };
        Self { is_news: conclusion.is_news || has_starved, prospect: prospect.into(), ..conclusion }
    }

    /// A yield ran into its time limit, and the deadlock followed.
    fn after_short_yield(mut self) -> Self {
        let signature = &mut self.signature;
        self.prospect = if signature.kind == Kind::Join {
            signature.avoidable = false;
            "it cannot be avoided: the joined thread did not finish while the other one yielded".into()
        } else if settings::get().is_some_and(|settings| settings.max_yield.is_some()) {
            "a yield ended too early to avoid it: raise DIMMUNIX_MAX_YIELD_MS".into()
        } else {
            let longer = signature
                .yield_limit_ms
                .max(DEFAULT_LIMIT.as_millis() as u64)
                .saturating_mul(4)
                .min(LONGEST_LIMIT_MS);
            self.is_news = std::mem::replace(&mut signature.yield_limit_ms, longer) < longer;
            format!("a yield ended too early to avoid it; yields for it now last up to {} s", longer / 1000)
        };
        self
    }

    /// Returns the id under which the history has the signature, and whether the history counts this hang. It does
    /// not if the hang teaches the signature nothing, so that the file stays as it is.
    pub fn add_to(&self, history: &mut History) -> (Id, bool) {
        self.refuted.iter().for_each(|stall| _ = history.add(stall.clone()));
        // Only the signature itself is sure to have its globals.
        let is_twin = |other: &&Signature| match self.signature.covers_all_sites {
            true => other.id == self.signature.id,
            false => other.is_equivalent(&self.signature),
        };
        let twin = history.signatures().find(is_twin).map(|other| other.id);
        let Some(saved) = twin.and_then(|id| history.get_mut(id)) else {
            history.add(Signature { hangs: 1, ..self.signature.clone() });
            return (self.signature.id, true);
        };
        let before = saved.clone();
        saved.absorb(&Signature { disabled: false, hangs: 0, yields: 0, ..self.signature.clone() });
        if saved.evidence == Evidence::Predicted {
            saved.evidence = Evidence::Confirmed;
        }
        let has_learned = *saved != before;
        saved.hangs = saved.hangs.saturating_add(has_learned.into());
        (saved.id, has_learned)
    }
}

/// Whether `known` is avoided, and has hung on just the global locks that `new` has. A history of version 1 has only
/// their names.
fn has_same_globals(known: &Signature, new: &Signature) -> bool {
    let module = |side: &Side| side.site.as_ref().map(|site| site.module.key);
    let is_same = |old: &Side, side: &Side| match (&old.global, &side.global) {
        (Some(old), Some(global)) => old == global,
        (None, Some(_)) => {
            !old.held_name.is_empty() && (&old.held_name, module(old)) == (&side.held_name, module(side))
        }
        _ => false,
    };
    let is_plain = |signature: &Signature| {
        matches!(signature.kind, Kind::Cycle | Kind::Retry)
            && signature.is_avoided()
            && signature.cure.is_none()
    };
    let is_distinct = |side: &Side| new.sides.iter().filter(|other| other.global == side.global).count() == 1;
    known.sides.len() == new.sides.len()
        && new.sides.len() <= MAX_SLOTS
        && known.evidence != Evidence::Predicted
        && is_plain(known)
        && is_plain(new)
        && new.sides.iter().all(|side| is_distinct(side) && known.sides.iter().any(|old| is_same(old, side)))
}

/// Whether a thread of a deadlock has claimed a slot in the signature with what it holds. It is blocked or gone, so
/// its list stands still.
fn has_claimed(holder: Option<(&Thread, HeldResource)>, signature: Id) -> bool {
    let matches = holder.and_then(|(thread, held)| match held.resource {
        Resource::Thread => thread.spawn.matches(),
        Resource::Queue | Resource::Fork => None,
        _ => thread.held.find_below(held.lock, held.position + 1)?.matches(),
    });
    matches
        .is_some_and(|set| MatchSet::of(set).matches.iter().any(|matched| matched.signature.id == signature))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::testing::{cycle, side};

    /// Its first side took its lock in a wrapper, and has one outer stack of two frames.
    fn through_wrapper() -> (SignatureTable, Signature) {
        let (mut table, mut signature) =
            (SignatureTable::default(), cycle(vec![side("c", 10), side("c", 20)]));
        signature.sides[0].outers[0].extend(side("c", 90).site);
        table.put(signature.clone().into());
        (table, signature)
    }

    #[test]
    fn a_hang_by_another_caller_opens_the_side_again() {
        let (table, known) = through_wrapper();
        let conclusion = Conclusion::of_recurrence(&table, &known, &[known.sides[0].identity()]);
        assert!(conclusion.is_news && conclusion.signature.sides[0].is_open());
        let conclusion = Conclusion::of_recurrence(&table, &known, &[known.sides[1].identity()]);
        assert!(
            !conclusion.is_news && conclusion.signature == known,
            "that side matches every caller already"
        );
    }

    #[test]
    fn a_hang_after_a_short_yield_lengthens_the_limit_up_to_a_minute() {
        let (mut table, mut known) = through_wrapper();
        let active = table.activate(known.id).unwrap().0;
        for expected in [(20_000, true), (60_000, true), (60_000, false)] {
            active.yield_limit.last_stall.store(1, Relaxed);
            let conclusion = Conclusion::of_recurrence(&table, &known, &[]);
            assert_eq!((conclusion.signature.yield_limit_ms, conclusion.is_news), expected);
            known = conclusion.signature;
        }
    }

    #[test]
    fn a_hang_that_teaches_nothing_leaves_the_history_alone() {
        let (mut history, (_, signature)) = (History::default(), through_wrapper());
        let conclusion = Conclusion::unchanged(signature.clone());
        assert_eq!(
            [(); 2].map(|()| conclusion.add_to(&mut history)),
            [(signature.id, true), (signature.id, false)]
        );
        assert_eq!(Vec::from_iter(history.signatures().map(|saved| saved.hangs)), [1]);
    }
}
