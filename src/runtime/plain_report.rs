//! The report that the library can write by itself: modules, functions and offsets.

use crate::format::incident::Incident;
use crate::format::signature::{Frame, Id, Resource};
use crate::format::text::{printable, printable_file_name, shell_word};
use crate::format::wording;
use std::fmt::{self, Write};
use std::path::Path;

const MOST_FRAMES_SHOWN: usize = 12;

pub fn render(incident: &Incident, saved: Option<(Id, &Path)>) -> String {
    let mut text = String::new();
    let _ = write(&mut text, incident, saved);
    text
}

fn write(out: &mut String, incident: &Incident, saved: Option<(Id, &Path)>) -> fmt::Result {
    let signature = &incident.signature;
    let files: Vec<_> = signature
        .modules()
        .into_iter()
        .filter_map(|module| Some((module.key, super::code::file_of(module)?)))
        .collect();
    let stack = |out: &mut String, frames: &[Frame]| {
        frames.iter().take(MOST_FRAMES_SHOWN).try_for_each(|frame| {
            let file = files.iter().find(|(key, _)| *key == frame.module.key);
            let function = match file.and_then(|(_, file)| file.symbol_at(frame.offset.wrapping_sub(1))) {
                Some((name, distance)) => format!("{}+{:#x} ", printable(&name), distance + 1),
                None => String::new(),
            };
            writeln!(
                out,
                "        {function}({}+{:#x})",
                printable_file_name(&frame.module.path),
                frame.offset
            )
        })
    };

    writeln!(out, "dimmunix: {}", wording::headline(incident))?;
    for side in signature.sides.iter().take(wording::MOST_THREADS_SHOWN) {
        writeln!(out, "  {}", wording::thread(&side.thread))?;
        if let Some(holds) = wording::holds(side) {
            let origin = if side.holds == Resource::Thread { ", and started at" } else { ", since" };
            writeln!(out, "    {holds}{}", if side.site.is_some() { origin } else { "" })?;
            stack(out, side.site.as_slice())?;
        }
        writeln!(
            out,
            "    {}{}",
            wording::wants(signature.kind, side),
            if side.inner.is_empty() { "" } else { ", at" }
        )?;
        stack(out, &side.inner)?;
    }
    wording::threads_not_shown(signature).iter().try_for_each(|rest| writeln!(out, "  {rest}"))?;
    incident.notes.iter().try_for_each(|note| writeln!(out, "  = {note}"))?;
    match saved {
        Some((id, path)) => {
            writeln!(out, "  = for source lines: dimmunix history show {id} --history {}", shell_word(path))
        }
        None => writeln!(out, "  = for source lines: dimmunix run -- {}", shell_word(&signature.program)),
    }
}
