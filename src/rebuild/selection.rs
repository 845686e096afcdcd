//! Changes a history from the point of view of one build.
//!
//! A build that a search has found is written only once something has been learned in it. So a rebuild alone changes
//! no file.

use crate::format::history::History;
use crate::format::signature::{Id, Signature};
use std::collections::BTreeMap;

/// Lets `change` see the signatures of `selected` with the sides that they have there. `describe` then gives
/// fingerprints to each signature that was added or changed, since its modules may be gone by the next run.
pub fn change_selected<T>(
    history: &mut History,
    selected: &BTreeMap<Id, Signature>,
    change: impl FnOnce(&mut History) -> T,
    describe: &dyn Fn(&mut Signature),
) -> T {
    let (mut before, mut added) = (history.clone(), BTreeMap::new());
    for (id, ours) in selected {
        let Some(saved) = history.get_mut(*id) else { continue };
        if saved.builds().all(|(tag, _)| tag.key != ours.selected.key) {
            saved.add_build(ours.selected, &ours.sides);
            added.insert(*id, &ours.sides);
        }
        ours.fingerprints.iter().for_each(|function| saved.fingerprints.add(function.clone()));
        saved.select(ours.selected.key);
    }
    let (result, mut invalid) = (change(history), Vec::new());
    for saved in history.signatures_mut() {
        let (tag, is_unused) = (saved.selected, added.get(&saved.id) == Some(&&saved.sides));
        saved.select(0);
        let old = before.get_mut(saved.id);
        if let Some(old) = old.as_deref().filter(|_| is_unused) {
            saved.other_builds.retain(|build| build.tag != tag);
            saved.fingerprints.clone_from(&old.fingerprints);
        }
        if old.is_none() && saved.computed_id() != saved.id {
            invalid.push(saved.id);
        } else if old.is_none_or(|old| old != saved) {
            describe(saved);
        }
    }
    // A detached signature can have an id that is not its content's. The history has its sides already.
    invalid.into_iter().for_each(|id| history.remove(id));
    result
}
