//! Receives the library's reports over a socket, so that the command can add source lines to them.
//!
//! Each connection carries one message, and the command answers with one byte. Without that answer the library
//! prints its own report, so a report is not lost when the command cannot read it.

use crate::format::incident::{Incident, TEXT_MAGIC, Verdict};
use crate::format::text::printable;
use crate::report::{self, Symbols};
use crate::sys::os;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

const MAX_REPORT_SIZE: u64 = 64 << 20;

/// What a subcommand does with the incidents that the library sends.
pub trait IncidentHandler {
    /// For [`Verdict::Question`], returns whether the prediction is suppressed. Otherwise the result is ignored.
    fn handle(&mut self, incident: &Incident) -> bool;
}

/// Prints every report, and suppresses nothing.
pub struct Printer;

impl IncidentHandler for Printer {
    fn handle(&mut self, incident: &Incident) -> bool {
        (incident.verdict != Verdict::Question).then(|| print(incident, &Symbols::default()));
        false
    }
}

pub fn print(incident: &Incident, symbols: &Symbols) {
    let _ = writeln!(anstream::stderr(), "{}", report::incident(incident, symbols));
}

/// Handles one connection, and returns the verdict if it carried an incident. An untrusted peer gets no answer.
pub fn receive(mut connection: UnixStream, handler: &mut dyn IncidentHandler) -> Option<Verdict> {
    let mut message = String::new();
    connection
        .set_read_timeout(Some(Duration::from_secs(5)))
        .ok()
        .filter(|()| os::peer_is_trusted(&connection))?;
    (&connection).take(MAX_REPORT_SIZE).read_to_string(&mut message).ok()?;
    if let Some(text) = message.strip_prefix(TEXT_MAGIC) {
        let lines = text.lines().map(|line| printable(&report::demangle_words(line)) + "\n");
        let _ = std::io::stderr().write_all(lines.collect::<String>().as_bytes());
        let _ = connection.write_all(&[0]);
        return None;
    }
    let incident = Incident::decode(&message)?;
    let _ = connection.write_all(&[handler.handle(&incident).into()]);
    Some(incident.verdict)
}
