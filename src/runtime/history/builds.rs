//! The build of each signature that this process uses, where that is not the one in which it was found.
//!
//! A signature keeps its id in every build, so its counts and its status are shared.

use super::present;
use crate::format::history::History;
use crate::format::signature::{Id, Module, Signature, modules_of};
use crate::rebuild::code::image::Image;
use crate::rebuild::fingerprint;
use crate::rebuild::selection::change_selected;
use crate::sys::internal_mutex::InternalMutex;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Builds {
    /// As they were before this process learned anything.
    selected: BTreeMap<Id, Signature>,
    /// For the id that the sides of another build would have on their own, the id in the history.
    stored_ids: BTreeMap<Id, Id>,
}

static BUILDS: InternalMutex<Option<Builds>> = InternalMutex::new(None);

fn with_builds<T>(body: impl FnOnce(&mut Builds) -> T) -> Option<T> {
    BUILDS.lock(TIMEOUT).map(|mut builds| body(builds.get_or_insert_default()))
}

/// Notes which build of a signature is in force.
pub fn set_selected(signature: &Signature) {
    with_builds(|builds| {
        if signature.selected.key == 0 {
            builds.selected.remove(&signature.id);
        } else {
            builds.selected.insert(signature.id, signature.clone());
            builds.stored_ids.insert(signature.computed_id(), signature.id);
        }
    });
}

/// Notes that a signature is in force beside the `stored` one, and stands for it.
pub fn add_detached(detached: Id, stored: Id) {
    with_builds(|builds| builds.stored_ids.insert(detached, stored));
}

/// The id under which the history knows a signature of this process. The caller is on the alternate stack.
pub fn stored_id(id: Id) -> Id {
    with_builds(|builds| builds.stored_ids.get(&id).copied()).flatten().unwrap_or(id)
}

/// Gives a signature the fingerprints that it lacks, in the modules that `image_of` has.
pub fn add_fingerprints(
    signature: &mut Signature,
    image_of: &dyn Fn(&Signature, &Module) -> Option<Rc<Image>>,
) {
    let modules = modules_of(signature.builds().flat_map(|(_, sides)| sides));
    for module in Vec::from_iter(modules.into_iter().map(Arc::clone)) {
        if fingerprint::is_lacking(signature, &module)
            && let Some(image) = image_of(signature, &module)
        {
            fingerprint::add(signature, &image);
        }
    }
}

/// Lets `change` see each signature with the sides that it has in this process.
pub fn change_in_this_build<T>(history: &mut History, change: impl FnOnce(&mut History) -> T) -> T {
    let selected = with_builds(|builds| builds.selected.clone()).unwrap_or_default();
    let describe = |saved: &mut Signature| add_fingerprints(saved, &|_, module| present::known_image(module));
    change_selected(history, &selected, change, &describe)
}
