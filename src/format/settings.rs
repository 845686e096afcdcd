//! The names and values of the settings that the command passes to the library.

use super::keywords::keywords;

pub const HISTORY: &str = "DIMMUNIX_HISTORY";
pub const ON_DEADLOCK: &str = "DIMMUNIX_ON_DEADLOCK";
/// The abstract socket on which `dimmunix run` takes reports. Not an interface.
pub const LAUNCHER: &str = "DIMMUNIX_LAUNCHER";

pub const VENDOR_HISTORY: &str = "DIMMUNIX_VENDOR_HISTORY";
pub const PREDICT: &str = "DIMMUNIX_PREDICT";
pub const SUPPRESSIONS: &str = "DIMMUNIX_SUPPRESSIONS";
/// `MILLISECONDS:ID`: how long `dimmunix confirm` may pause a thread, and a prefix of the id. Not an interface.
pub const CONFIRM: &str = "DIMMUNIX_CONFIRM";
pub const EFFECTS: &str = "DIMMUNIX_EFFECTS";
/// The file to which the library adds observations for `dimmunix effects learn`. Not an interface.
pub const OBSERVATIONS: &str = "DIMMUNIX_OBSERVATIONS";

pub const RECORD: &str = "DIMMUNIX_RECORD";
pub const RECORD_DELAYS: &str = "DIMMUNIX_RECORD_SEED";
pub const RECORD_INPUT: &str = "DIMMUNIX_RECORD_INPUT";
/// `PROCESS:PATH`, in place of `RECORD` once the trace exists. Process 0 is any. Not an interface.
pub const RECORDING: &str = "DIMMUNIX_RECORDING";
pub const REPLAY: &str = "DIMMUNIX_REPLAY";
pub const REPLAY_FORCE: &str = "DIMMUNIX_REPLAY_FORCE";
pub const REPLAY_PATIENCE: &str = "DIMMUNIX_REPLAY_PATIENCE";
pub const REPLAY_STOP: &str = "DIMMUNIX_REPLAY_STOP_AT";
/// In place of `REPLAY` for the children of a launcher. Not an interface.
pub const REPLAY_LATER: &str = "DIMMUNIX_REPLAY_LATER";
/// The file in which the library notes its progress for `dimmunix replay`. Not an interface.
pub const REPLAY_MARKS: &str = "DIMMUNIX_REPLAY_MARKS";

pub const DEADLOCK_STATUS: u8 = 86;
pub const OWN_FAILURE: u8 = 125;

keywords! {
    /// What follows a report.
    Action {
        #[default]
        Wait = "wait",
        Exit = "exit",
        Abort = "abort",
    }
}

/// The words that [`parse_switch`] accepts, for a message.
pub const SWITCH_WORDS: &str = "1, true, on, yes, 0, false, off or no";

/// Parses a yes-or-no setting, in any letter case.
pub fn parse_switch(word: &str) -> Option<bool> {
    let is_among = |words: [&str; 4]| words.iter().any(|known| word.eq_ignore_ascii_case(known));
    let is_on = is_among(["1", "true", "on", "yes"]);
    (is_on || is_among(["0", "false", "off", "no"])).then_some(is_on)
}
