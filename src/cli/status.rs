//! The exit statuses for a program that cannot be started. They are those of `env` and `timeout`.

use super::message::say;
use crate::format::text::printable;
use crate::sys::os;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};

const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Tells the user why `program` did not start, and returns the exit status for that.
pub fn report_failed_start(program: &OsStr, error: &io::Error) -> u8 {
    say(format_args!("error: cannot run {}: {}", printable(&program.to_string_lossy()), os::describe(error)));
    if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
}

/// Whether this command, or a wrapper such as `env`, has failed to start the program.
pub fn could_not_start(status: u8) -> bool {
    [CANNOT_RUN, NOT_FOUND].contains(&status)
}
