//! Says in words when a stored signature makes threads yield, and what that has cost.

use crate::format::relation::Relations;
use crate::format::signature::{Kind, Side, Signature};
use crate::format::text::printable;
use crate::format::wording;

fn times(count: u64) -> String {
    if count == 1 { "1 time".into() } else { format!("{count} times") }
}

pub fn counts(signature: &Signature) -> String {
    let Signature { hangs, yields, yield_ms, .. } = *signature;
    let lost = (yields != 0).then(|| format!(", which lost {:.3} s in all", yield_ms as f64 / 1000.0));
    format!("hung {}, and made a thread yield {}{}", times(hangs), times(yields), lost.unwrap_or_default())
}

pub fn last_met(signature: &Signature) -> String {
    match signature.last_met.as_str() {
        "" if signature.yields == 0 => "its bug has not been met since it was found".into(),
        "" => "when its bug was last met is not known".into(),
        time => format!("its bug was last met on {}, in a hang or a yield", printable(time)),
    }
}

fn of_side(side: &Side) -> Option<String> {
    let thread = wording::thread(&side.thread);
    match &side.relations {
        Relations::Unknown => None,
        Relations::Known(relations) => {
            Some(format!("{thread} yields by lock: its second lock is {}", relations.first()?.in_words()))
        }
        Relations::Dropped => Some(format!(
            "{thread} yields by site for good: a relation between its locks was wrong once, and was dropped"
        )),
    }
}

/// What has been learned about the locks. It is empty for a signature that no yield belongs to.
pub fn learned(signature: &Signature) -> Vec<String> {
    let mut notes: Vec<_> =
        signature.sides.iter().take(wording::MAX_THREADS_SHOWN).filter_map(of_side).collect();
    notes.dedup();
    if signature.covers_all_sites {
        notes = vec![
            "it covers every site that takes these global locks, since they have deadlocked twice".into(),
        ];
    } else if notes.is_empty()
        && matches!(signature.kind, Kind::Cycle | Kind::Retry)
        && signature.avoidable
        && signature.cure.is_none()
    {
        notes.push("threads yield by site: no relation between their locks has been learned".into());
    }
    notes
}
