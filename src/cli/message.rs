//! The command's own messages. They go to standard error, because standard output belongs to the program or to
//! the result.

use std::io::Write;

/// Writes one line with the command's name before it. A closed standard error is not an error.
pub fn say(message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "dimmunix: {message}");
}

/// Ends the command with a usage error.
pub fn refuse(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}
