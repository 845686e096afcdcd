//! Names from the modules' symbol tables. All of this opens files, so callers are on the alternate stack.

use super::modules;
use crate::format::signature::{Frame, Module};
use crate::format::text::{printable, printable_file_name, printable_path};
use crate::sys::elf::ElfFile;
use crate::sys::{os, trust};
use std::collections::BTreeMap;
use std::fmt::{self, Write};

const MAX_FRAMES_SHOWN: usize = 12;

/// A module's file. `None` if it has been replaced, or if the caller of a setuid program could have put it there.
fn file_of(module: &Module) -> Option<ElfFile> {
    let is_safe = !os::is_secure_execution() || trust::is_roots(&module.path);
    is_safe.then(|| ElfFile::open(&module.path))?.filter(|file| file.identity() == module.identity)
}

/// The variable that contains a lock. Empty if there is none.
pub fn lock_name(address: usize) -> String {
    let symbol = modules::containing(address)
        .and_then(|(mapped, _)| file_of(&mapped.module)?.symbol_at(mapped.offset_of(address)));
    let name = |(name, distance)| if distance == 0 { name } else { format!("{name}+{distance:#x}") };
    symbol.map(name).unwrap_or_default()
}

/// Finds the functions of frames, and opens each module's file once.
#[derive(Default)]
pub struct Symbolizer(BTreeMap<u64, Option<ElfFile>>);

impl Symbolizer {
    /// The function's name, and the distance of the return address from its start.
    pub fn function(&mut self, frame: &Frame) -> Option<(String, u64)> {
        let file = self.0.entry(frame.module.key).or_insert_with(|| file_of(&frame.module));
        let (name, distance) = file.as_ref()?.symbol_at(frame.offset.wrapping_sub(1))?;
        Some((name, distance + 1))
    }

    /// One indented line for each frame.
    pub fn write_stack(&mut self, out: &mut String, frames: &[Frame]) -> fmt::Result {
        frames.iter().take(MAX_FRAMES_SHOWN).try_for_each(|frame| {
            if frame.module.is_java() {
                return writeln!(out, "        {}", printable_path(&frame.module.path));
            }
            let function = self.function(frame).map(|(name, at)| format!("{}+{at:#x} ", printable(&name)));
            let (function, file) = (function.unwrap_or_default(), printable_file_name(&frame.module.path));
            writeln!(out, "        {function}({file}+{:#x})", frame.offset)
        })
    }
}
