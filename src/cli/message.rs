//! What the command prints. Its own messages go to standard error, because standard output belongs to the program
//! or to the result.

use anyhow::Result;
use std::io::Write;

/// Writes a result to standard output. Unlike `print!`, it does not panic if the reader has gone.
pub fn print(text: &str) -> Result<()> {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

/// Writes one line with the command's name before it. A closed standard error is not an error.
pub fn say(message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "dimmunix: {message}");
}

/// Ends the command with a usage error.
pub fn usage_error(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}
