//! The names and values of the settings that the command passes to the library.

use super::signature::keywords;

pub const HISTORY: &str = "DIMMUNIX_HISTORY";
pub const ON_DEADLOCK: &str = "DIMMUNIX_ON_DEADLOCK";
/// The abstract socket on which `dimmunix run` takes reports. Not an interface.
pub const LAUNCHER: &str = "DIMMUNIX_LAUNCHER";

pub const VENDOR_HISTORY: &str = "DIMMUNIX_VENDOR_HISTORY";
pub const PREDICT: &str = "DIMMUNIX_PREDICT";
pub const SUPPRESSIONS: &str = "DIMMUNIX_SUPPRESSIONS";
/// `MILLISECONDS:ID`, for how long threads may be held and the start of an id. Not an interface.
pub const CONFIRM: &str = "DIMMUNIX_CONFIRM";
pub const EFFECTS: &str = "DIMMUNIX_EFFECTS";
/// The file in which `dimmunix effects learn` takes observations. Not an interface.
pub const OBSERVATIONS: &str = "DIMMUNIX_OBSERVATIONS";

pub const DEADLOCK_STATUS: u8 = 86;

keywords! {
    /// What follows a report.
    Action {
        #[default]
        Wait = "wait",
        Exit = "exit",
        Abort = "abort",
    }
}
