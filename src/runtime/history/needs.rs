//! Switches on the features that a signature needs, if it concerns this program.
//!
//! That has to be decided before any of its sites is met: a lock must be tracked when it is taken, and a signal counted
//! before the wait that misses it. A history may be shared with other programs, which are not to pay for this one.

use super::active;
use crate::format::signature::{Cure, Signature};
use crate::runtime::base::features::{self, Feature};
use crate::runtime::base::settings;
use crate::sys::module::LoadedModule;
use once_cell::race::OnceBox;

/// Whether it was found in a program of this name, or in this executable, or all its locks were taken in modules that
/// are loaded.
fn concerns_this_program(signature: &Signature) -> bool {
    static LOADED: OnceBox<Vec<String>> = OnceBox::new();
    if settings::get().is_some_and(|settings| settings.program.file_name() == signature.program.file_name()) {
        return true;
    }
    let loaded =
        LOADED.get_or_init(|| Box::new(LoadedModule::all().iter().map(LoadedModule::identity).collect()));
    let mut holders = signature
        .sides
        .iter()
        .filter_map(|side| side.outers.first().map_or(side.site.as_ref(), |outer| outer.last()))
        .peekable();
    signature.modules().iter().any(|module| Some(&module.identity) == loaded.first())
        || holders.peek().is_some() && holders.all(|frame| loaded.contains(&frame.module.identity))
}

/// The caller is on the alternate stack.
pub fn switch_on(signature: &Signature) {
    let feature = match signature.cure.filter(|_| signature.avoidable) {
        Some(Cure::KeepWakeups) => Some(Feature::Wakeups),
        Some(Cure::ReleaseGil) => Some(Feature::Gil),
        _ if signature.modules().iter().any(|module| module.is_of_native_methods()) => {
            Some(Feature::NativeMethods)
        }
        _ => (signature.avoidable && active::is_by_lock(signature)).then_some(Feature::AllSites),
    };
    if !signature.disabled
        && (feature.is_some() || !signature.tracks.is_empty())
        && concerns_this_program(signature)
    {
        feature.inspect(|&feature| features::set(feature, true));
        signature.tracks.iter().for_each(|name| features::track(name));
    }
}
