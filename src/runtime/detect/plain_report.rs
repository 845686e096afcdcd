//! The report that the library can write by itself: modules, functions and offsets.

use crate::format::incident::Incident;
use crate::format::signature::{Frame, Id, Resource};
use crate::format::text::{printable, printable_file_name, shell_word};
use crate::format::wording;
use crate::sys::elf::ElfFile;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::path::Path;

const MOST_FRAMES_SHOWN: usize = 12;

pub fn render(incident: &Incident, saved: Option<(Id, &Path)>) -> String {
    let mut text = String::new();
    let _ = write(&mut text, incident, saved);
    text
}

/// Writes stacks, and opens each module's file once.
#[derive(Default)]
pub struct Stacks(BTreeMap<u64, Option<ElfFile>>);

impl Stacks {
    pub fn write(&mut self, out: &mut String, frames: &[Frame]) -> fmt::Result {
        frames.iter().take(MOST_FRAMES_SHOWN).try_for_each(|frame| {
            let file = self
                .0
                .entry(frame.module.key)
                .or_insert_with(|| crate::runtime::stacks::frames::file_of(&frame.module));
            let function = match file.as_ref().and_then(|file| file.symbol_at(frame.offset.wrapping_sub(1))) {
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
    }
}

fn write(out: &mut String, incident: &Incident, saved: Option<(Id, &Path)>) -> fmt::Result {
    let (signature, mut stacks) = (&incident.signature, Stacks::default());

    writeln!(out, "dimmunix: {}", wording::headline(incident))?;
    for side in signature.sides.iter().take(wording::MOST_THREADS_SHOWN) {
        writeln!(out, "  {}", wording::thread(&side.thread))?;
        if let Some(holds) = wording::holds(side) {
            let origin = if side.holds == Resource::Thread { ", and started at" } else { ", since" };
            writeln!(out, "    {holds}{}", if side.site.is_some() { origin } else { "" })?;
            stacks.write(out, side.site.as_slice())?;
        }
        writeln!(
            out,
            "    {}{}",
            wording::wants(signature.kind, side),
            if side.inner.is_empty() { "" } else { ", at" }
        )?;
        stacks.write(out, &side.inner)?;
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
