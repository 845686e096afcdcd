//! Fits the signatures that have been read to the modules of this process. Callers are on the alternate stack.

use super::present::PresentModules;
use super::{builds, file, later_modules};
use crate::format::history::History;
use crate::format::signature::Signature;
use crate::rebuild::carry::{self, Modules, Presence, Resolution};
use crate::rebuild::{fingerprint, frames};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// Gives fingerprints to the signatures of the process's own history that have none, if this is their build. They come
/// from a release that wrote none, or from the command.
fn upgrade(own: &mut History, present: &PresentModules) {
    let is_due = |signature: &Signature| {
        let required = frames::required(signature, &signature.sides, 0);
        required.first().is_some_and(|frame| fingerprint::is_lacking(signature, &frame.module))
            && required.iter().all(|frame| matches!(present.find(signature, &frame.module), Presence::Same))
    };
    let due = Vec::from_iter(own.signatures_mut().filter(|it| it.fingerprints.is_empty() && is_due(it)));
    let is_writable = |path| std::fs::File::options().append(true).open(path).is_ok();
    if due.is_empty() || !file::path().is_some_and(is_writable) {
        return;
    }
    let mut upgraded = Vec::new();
    for signature in due {
        builds::add_fingerprints(signature, &|signature, module| present.image(signature, module));
        upgraded.extend(signature.fingerprints.iter().map(|function| (signature.id, function.clone())));
    }
    if let Some(store) = file::store(file::SHORT_TIMEOUT).filter(|_| !upgraded.is_empty()) {
        // The signatures work as they are, so a failure is not worth a warning.
        let _ = store.update(|history| {
            for (id, function) in upgraded {
                if let Some(saved) = history.get_mut(id) {
                    saved.fingerprints.add(function);
                }
            }
        });
    }
}

/// Reads the histories, and returns the signatures that are to be in force.
#[allow(clippy::vec_box)]
pub fn load(with_warnings: bool) -> Vec<Box<Signature>> {
    let ((read_only, mut own), present) = (file::load(with_warnings), PresentModules::default());
    own.iter_mut().for_each(|own| upgrade(own, &present));
    let mut merged = BTreeMap::new();
    // The process's own history comes last, so that it can disable a vendor's signature.
    for signature in read_only.into_iter().chain(own).flat_map(History::into_signatures) {
        match merged.entry(signature.id) {
            Entry::Vacant(entry) => _ = entry.insert(signature),
            Entry::Occupied(mut known) => {
                known.get_mut().absorb(&signature);
                known.get_mut().disabled = signature.disabled;
            }
        }
    }
    let mut in_force = Vec::with_capacity(merged.len());
    for mut signature in merged.into_values() {
        if !signature.fingerprints.is_empty() {
            if let Resolution::Several(found) = carry::resolve(&mut signature, &present) {
                found.iter().for_each(|detached| builds::add_detached(detached.id, signature.id));
                in_force.extend(found.into_iter().map(Box::new));
            }
            builds::set_selected(&signature);
            later_modules::await_modules(&signature, &present);
        }
        in_force.push(signature);
    }
    present.save_searches();
    in_force
}
