//! An effects file that the user has named, and the check that it belongs to the program.
//!
//! An error in the file quotes the line at fault.

use crate::cli::message::say;
use crate::cli::program;
use crate::format::effects::{self, Effects, Problem};
use crate::format::text::printable_path;
use crate::report;
use anyhow::{Context, Result, anyhow, ensure};
use std::ffi::OsString;
use std::path::Path;

/// An effects file that has been read.
pub struct EffectsFile<'a> {
    path: &'a Path,
    pub text: String,
    pub effects: Effects,
}

pub fn error_with_excerpt(path: &Path, text: &str, problem: &Problem) -> anyhow::Error {
    anyhow!("{}{}", problem.describe(path), report::excerpt(text, problem.at))
}

impl<'a> EffectsFile<'a> {
    pub fn read(path: &'a Path) -> Result<Self> {
        let text = effects::load(path).map_err(|problem| error_with_excerpt(path, "", &problem))?;
        let effects = Effects::parse(&text).map_err(|problem| error_with_excerpt(path, &text, &problem))?;
        Ok(Self { path, text, effects })
    }

    pub fn check_binary(&self, binary: &Path) -> Result<()> {
        let modules = program::modules(binary)
            .with_context(|| format!("{} is not a 64-bit ELF program or library", printable_path(binary)))?;
        let layout = self
            .effects
            .link(&modules)
            .map_err(|problem| error_with_excerpt(self.path, &self.text, &problem))?;
        for (section, _) in self
            .effects
            .binaries
            .iter()
            .zip(layout.biases)
            .filter(|(section, bias)| bias.is_none() && section.is_library())
        {
            let name = printable_path(&section.path);
            let is_rebuilt = program::modules(&section.path).is_some_and(|modules| !section.is(&modules[0]));
            ensure!(
                !is_rebuilt,
                "{}: made for another build of {name}; make the file again",
                printable_path(self.path)
            );
            say(format_args!(
                "note: the program does not start with {name}; its effects apply once it is loaded"
            ));
        }
        Ok(())
    }

    /// The command may be a wrapper such as `env`, or a script, so the file may be for one of its arguments.
    pub fn check_command(&self, command: &[OsString]) -> Result<()> {
        let is_elf = |path: &std::path::PathBuf| crate::sys::elf::ElfFile::open(path).is_some();
        let programs: Vec<_> = command.iter().map(|word| program::locate(word).filter(is_elf)).collect();
        let mut errors = Vec::new();
        for program in programs.iter().flatten() {
            match self.check_binary(program) {
                Ok(()) => return Ok(()),
                Err(error) => errors.push(error),
            }
        }
        match errors.pop().filter(|_| programs[0].as_ref().is_some_and(|first| !program::is_shell(first))) {
            Some(error) => Err(error),
            None => self.own_binary().map_or(Ok(()), |binary| self.check_binary(binary)),
        }
    }

    /// The program that the file names, if it is still there.
    pub fn own_binary(&self) -> Option<&Path> {
        let mut named =
            self.effects.binaries.iter().filter(|binary| binary.path.is_absolute() && binary.path.is_file());
        Some(&named.find(|binary| !binary.is_library())?.path)
    }
}
