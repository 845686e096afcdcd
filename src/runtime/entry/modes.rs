//! The list of optional modes. A new mode is a file or folder in `runtime/modes`, and one line here.

use crate::runtime::base::settings::Settings;
use crate::runtime::modes::{confirm, effects, observe, predict, trace};
use crate::runtime::ops::observer::{self, Observer};
use crate::runtime::threads::guard::Guarded;

/// Starts a mode, if the settings ask for it and it can run. It is called on the alternate stack.
type Start = fn(&Guarded, &'static Settings) -> Option<&'static dyn Observer>;

/// The first one that starts is the process's mode.
#[rustfmt::skip]
const MODES: &[Start] = &[
    trace::start_replay,
    trace::start_recording,
    observe::start,
    confirm::start,
    predict::start,
    effects::start,
];

pub fn start(guarded: &Guarded, settings: &'static Settings) {
    if let Some(mode) = MODES.iter().find_map(|start| start(guarded, settings)) {
        observer::start(mode);
    }
}
