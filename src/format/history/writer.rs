//! Writes a history in its canonical layout. Optional fields are left out when they have their default values.

use super::fingerprint_lines;
use super::model::{History, Item, MAGIC};
use crate::format::signature::{BuildTag, Cure, Evidence, Frame, Side, Signature, modules_of};
use crate::format::text::{path_to_word, to_word};
use crate::sys::sort::SortRarely;
use std::fmt::{self, Write};

/// How many builds a signature keeps beside the one in which it was found.
const MAX_CARRIED_BUILDS: usize = 4;
/// How many of those may have the same functions. A search finds any other such build again.
const MAX_ALIKE_BUILDS: usize = 2;

impl History {
    pub fn version(&self) -> u32 {
        self.signatures().map(Signature::format_version).max().unwrap_or(1)
    }

    pub fn header(&self) -> String {
        format!("{MAGIC} {}\n", self.version())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.header().into_bytes();
        let mut after_comment = false;
        for item in &self.items {
            if matches!(item, Item::Verbatim(lines) if lines.is_empty()) {
                continue;
            }
            // A comment stays attached to what follows it.
            if !after_comment {
                bytes.push(b'\n');
            }
            match item {
                Item::Signature(signature) => bytes.extend(signature.to_text().bytes()),
                Item::Verbatim(lines) => bytes.extend(lines.iter().chain(b"\n")),
            }
            after_comment =
                matches!(item, Item::Verbatim(lines) if lines.trim_ascii_start().starts_with(b"#"));
        }
        bytes
    }
}

impl Signature {
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        let _ = self.write(&mut text);
        text
    }

    /// The first build, and then the latest ones in their order.
    fn builds_to_keep(&self) -> Vec<(BuildTag, &[Side])> {
        let shapes = |sides: &[Side]| -> Vec<_> {
            let frames = sides.iter().flat_map(Side::frames);
            frames.map(|frame| self.fingerprints.of(frame).map(|function| function.shape)).collect()
        };
        let mut builds = Vec::from_iter(self.builds());
        builds.sort_rarely(|&(tag, _)| tag);
        let mut kept: Vec<(BuildTag, &[Side])> = Vec::new();
        for &(tag, sides) in builds[1..].iter().rev() {
            let alike = kept.iter().filter(|(_, later)| shapes(later) == shapes(sides)).count();
            if kept.len() < MAX_CARRIED_BUILDS && alike < MAX_ALIKE_BUILDS {
                kept.push((tag, sides));
            }
        }
        kept.push(builds[0]);
        kept.reverse();
        kept
    }

    fn write(&self, out: &mut String) -> fmt::Result {
        let name = |name: &str| to_word(name.as_bytes());
        writeln!(out, "signature {}", self.id)?;
        writeln!(out, "  kind {}", self.kind.keyword())?;
        writeln!(out, "  program {}", path_to_word(&self.program))?;
        writeln!(out, "  found {}", name(&self.found))?;
        if self.evidence != Evidence::Hung {
            writeln!(out, "  evidence {}", self.evidence.keyword())?;
        }
        writeln!(out, "  status {}", if self.disabled { "disabled" } else { "enabled" })?;
        writeln!(out, "  avoidable {}", if self.avoidable { "yes" } else { "no" })?;
        writeln!(out, "  hangs {}\n  yields {}", self.hangs, self.yields)?;
        if self.yield_ms != 0 {
            writeln!(out, "  yield-ms {}", self.yield_ms)?;
        }
        if !self.last_met.is_empty() {
            writeln!(out, "  last-met {}", self.last_met)?;
        }
        if self.covers_all_sites {
            writeln!(out, "  all-sites yes")?;
        }
        if self.yield_limit_ms != 0 {
            writeln!(out, "  patience-ms {}", self.yield_limit_ms)?;
        }
        if let Some(stall) = self.stall {
            writeln!(
                out,
                "  stall-of {} {}",
                stall.of,
                stall.call.map_or("-".into(), |call| call.to_string())
            )?;
        }
        if let Some(cure) = self.cure {
            let signals = if let Cure::BlockSignals(signals) = cure { signals } else { 0 };
            let numbers = (1..=64).filter(|signal| signals >> (signal - 1) & 1 != 0);
            writeln!(
                out,
                "  cure {}{}",
                cure.keyword(),
                String::from_iter(numbers.map(|signal| format!(" {signal}")))
            )?;
        }
        self.tracks.iter().try_for_each(|family| writeln!(out, "  track {family}"))?;
        let builds = self.builds_to_keep();
        let all_sides = || builds.iter().flat_map(|&(_, sides)| sides);
        let modules = modules_of(all_sides());
        for (number, module) in (1..).zip(&modules) {
            writeln!(out, "  module {number} {} {}", module.identity, path_to_word(&module.path))?;
        }
        let stack = |out: &mut String, key: &str, frames: &[Frame]| {
            if frames.is_empty() {
                return Ok(());
            }
            write!(out, "    {key}")?;
            for frame in frames {
                let index = modules.iter().take_while(|module| module.key != frame.module.key).count();
                write!(out, " {}+{:#x}", index + 1, frame.offset)?;
                frame.function.iter().try_for_each(|function| write!(out, "/{function:#x}"))?;
            }
            writeln!(out)
        };
        let thread = |out: &mut String, side: &Side| {
            writeln!(out, "  thread {}", name(&side.thread))?;
            writeln!(out, "    holds {} {}", side.holds.keyword(), name(&side.held_name))?;
            writeln!(out, "    wants {} {}", side.wants.keyword(), name(&side.wanted_name))?;
            stack(out, "global", side.global.as_slice())?;
            stack(out, "site", side.site.as_slice())?;
            if side.above != 0 {
                writeln!(out, "    above {}", side.above)?;
            }
            if side.paths != 1 {
                writeln!(out, "    paths {}", side.paths)?;
            }
            side.outers.iter().try_for_each(|outer| stack(out, "outer", outer))?;
            stack(out, "inner", &side.inner)?;
            side.relations.to_words().iter().try_for_each(|word| writeln!(out, "    relation {word}"))
        };
        for (BuildTag { serial, key }, sides) in &builds {
            if *key != 0 {
                writeln!(out, "  build {serial} {key:016x}")?;
            }
            sides.iter().try_for_each(|side| thread(out, side))?;
        }
        for (number, module) in (1..).zip(&modules) {
            for function in self.fingerprints.iter().filter(|function| function.module.key == module.key) {
                if all_sides().flat_map(Side::frames).any(|frame| function.contains(frame)) {
                    fingerprint_lines::write(out, number, function)?;
                }
            }
        }
        writeln!(out, "end")
    }
}
