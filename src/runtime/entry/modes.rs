//! The list of optional modes. A new mode is a file or folder in `runtime/modes`, and one line here.

use crate::runtime::base::settings::Settings;
use crate::runtime::modes::{confirm, effects, observe, predict, trace};
use crate::runtime::ops::observer::{self, Observer};
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;

/// Whether the settings ask for a mode.
type IsWanted = fn(&Settings) -> bool;
/// Starts a mode, if it can run. It is called on the alternate stack.
type Start = fn(&Guarded, &'static Settings) -> Option<&'static dyn Observer>;

/// The first one that starts is the process's mode.
const MODES: &[(IsWanted, Start)] = &[
    (|settings| settings.replay.is_some(), trace::start_replay),
    (|settings| settings.record.is_some(), trace::start_recording),
    (|settings| settings.observations.is_some(), observe::start),
    (|settings| settings.confirm.is_some(), confirm::start),
    (|settings| settings.predict, predict::start),
    (|settings| settings.effects.is_some(), effects::start),
];

pub fn start(guarded: &Guarded, settings: &'static Settings) {
    let mut wanted = MODES.iter().filter(|(is_wanted, _)| is_wanted(settings));
    wanted.find_map(|(_, start)| alt_stack::run(|| start(guarded, settings).map(observer::start)));
}
