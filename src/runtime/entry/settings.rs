//! The part of start-up that every process gets, even one that the library will not protect.

use crate::runtime::base::log;
use crate::runtime::base::settings::{self, Settings};
use crate::sys::os;

/// Reads the settings, warns of bad ones, and keeps the library from child processes if they say so. The caller has
/// signals blocked.
pub fn read_settings() -> &'static Settings {
    log::note_standard_error();
    let (settings, warnings) = settings::read();
    warnings.iter().for_each(|warning| log::warn(warning));
    if !settings.inherit {
        os::stop_preloading();
    }
    settings
}
