//! An effects file that the user has named, and the check that it belongs to the program.
//!
//! An error in the file quotes the line at fault.

use crate::cli::message::say;
use crate::cli::program;
use crate::format::effects::{self, Effects, Problem};
use crate::format::text::printable_path;
use crate::lockset::saved_order::SavedOrder;
use crate::report;
use anyhow::{Context, Result, anyhow, ensure};
use std::ffi::OsString;
use std::path::Path;

/// An effects file that has been read and parsed.
pub struct EffectsFile<'a> {
    path: &'a Path,
    pub text: String,
    pub effects: Effects,
}

/// Turns a problem in the file's `text` into an error that quotes the line.
pub fn error_with_excerpt(path: &Path, text: &str, problem: &Problem) -> anyhow::Error {
    anyhow!("{}{}", problem.describe(path), report::excerpt(text, problem.at))
}

impl<'a> EffectsFile<'a> {
    pub fn read(path: &'a Path) -> Result<Self> {
        let text = effects::load(path).map_err(|problem| error_with_excerpt(path, "", &problem))?;
        Self::parse(path, text)
    }

    fn parse(path: &'a Path, text: String) -> Result<Self> {
        let effects = Effects::parse(&text).map_err(|problem| error_with_excerpt(path, &text, &problem))?;
        Ok(Self { path, text, effects })
    }

    /// Of a file that is as inference wrote it, this parses only which build it is for. Nothing else can be wrong.
    pub fn read_briefly(path: &'a Path) -> Result<Self> {
        let text = effects::load(path).map_err(|problem| error_with_excerpt(path, "", &problem))?;
        match Effects::parse_first_build(&text).filter(|_| SavedOrder::of(&text).is_some()) {
            Some(effects) => Ok(Self { path, text, effects }),
            None => Self::parse(path, text),
        }
    }

    /// Fails unless the file's builds and symbols are those of `binary` and its libraries.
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

    /// Fails unless the file fits a program in `command`. Every word counts, because the first may be a wrapper such
    /// as `env`. A shell or a script may start any program, so then the file is checked against the one that it names.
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

    /// Returns the program that the file names, if it still exists.
    pub fn own_binary(&self) -> Option<&Path> {
        let mut named =
            self.effects.binaries.iter().filter(|binary| binary.path.is_absolute() && binary.path.is_file());
        Some(&named.find(|binary| !binary.is_library())?.path)
    }
}
