//! The report that the library can write by itself: modules, functions and offsets.

use crate::format::incident::Incident;
use crate::format::signature::{Id, Resource};
use crate::format::text::shell_word;
use crate::format::wording;
use crate::runtime::stacks::symbols::Symbolizer;
use std::fmt::{self, Write};
use std::path::Path;

/// `saved` is the signature's id in the history, and that history.
pub fn render(incident: &Incident, saved: Option<(Id, &Path)>) -> String {
    let mut text = String::new();
    let _ = write(&mut text, incident, saved);
    text
}

fn write(out: &mut String, incident: &Incident, saved: Option<(Id, &Path)>) -> fmt::Result {
    let (signature, mut symbolizer) = (&incident.signature, Symbolizer::default());

    writeln!(out, "dimmunix: {}", wording::headline(incident))?;
    for side in signature.sides.iter().take(wording::MAX_THREADS_SHOWN) {
        writeln!(out, "  {}", wording::thread(&side.thread))?;
        if let Some(holds) = wording::holds(side) {
            let origin = if side.holds == Resource::Thread { ", and started at" } else { ", since" };
            // The site of a side that has Python's lock is where it waits.
            let site = if side.holds == Resource::Gil { &[] } else { side.site.as_slice() };
            writeln!(out, "    {holds}{}", if site.is_empty() { "" } else { origin })?;
            symbolizer.write_stack(out, site)?;
        }
        writeln!(
            out,
            "    {}{}",
            wording::wants(signature.kind, side),
            if side.inner.is_empty() { "" } else { ", at" }
        )?;
        symbolizer.write_stack(out, &side.inner)?;
    }
    wording::threads_not_shown(signature).iter().try_for_each(|rest| writeln!(out, "  {rest}"))?;
    incident.notes.iter().try_for_each(|note| writeln!(out, "  = {note}"))?;
    match saved {
        // Its frames have their lines already.
        _ if signature.modules().iter().all(|module| module.is_java()) && signature.has_java() => Ok(()),
        Some((id, path)) => {
            writeln!(out, "  = for source lines: dimmunix history show {id} --history {}", shell_word(path))
        }
        None => writeln!(out, "  = for source lines: dimmunix run -- {}", shell_word(&signature.program)),
    }
}
