//! Fits the signatures that have been read to the modules of this process. Callers are on the alternate stack.

use super::file::{self, Content};
use super::present::PresentModules;
use super::{builds, later_modules, parse};
use crate::format::history::History;
use crate::format::signature::{Build, Frame, Signature};
use crate::rebuild::carry::{self, Modules, Presence, Resolution};
use crate::rebuild::{fingerprint, frames};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

/// Gives fingerprints to the signatures of the process's own history that have none, if this is their build. They come
/// from a release that wrote none, or from the command.
#[inline(never)]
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

/// The signature's other builds, if the selected one needs a library that is not loaded. `dlopen` may load any of them.
fn builds_that_may_be_loaded(signature: &Signature, present: &PresentModules) -> Vec<Signature> {
    let is_open = |frame: &&Frame| {
        !signature.is_executable(&frame.module) && !present.is_loaded(signature, &frame.module)
    };
    if signature.other_builds.is_empty()
        || !frames::required(signature, &signature.sides, 0).iter().any(is_open)
    {
        return Vec::new();
    }
    let detached = |build: &Build| {
        let mut other = signature.clone();
        other.select(build.tag.key);
        carry::detached(&other)
    };
    signature.other_builds.iter().map(detached).collect()
}

/// Selects the build that fits this process. Returns the signatures that are to be in force beside this one.
#[inline(never)]
fn fit(signature: &mut Signature, present: &PresentModules) -> Vec<Signature> {
    let beside = match carry::resolve(signature, present) {
        Resolution::Several(found) => found,
        _ => builds_that_may_be_loaded(signature, present),
    };
    beside.iter().for_each(|detached| builds::add_detached(detached.id, signature.id));
    builds::set_selected(signature);
    later_modules::await_modules(signature, present);
    beside
}

/// Returns the signatures that are to be in force. `is_first` says that the process is starting.
#[allow(clippy::vec_box)]
pub fn load(files: Vec<Content>, is_first: bool) -> Vec<Box<Signature>> {
    let present = PresentModules::default();
    let (read_only, mut own) = parse::histories(files, is_first, &present);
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
            in_force.extend(fit(&mut signature, &present).into_iter().map(Box::new));
        }
        in_force.push(signature);
    }
    present.save_searches();
    in_force
}
