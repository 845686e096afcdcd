//! The files that a subcommand reads, which none of its outputs may overwrite.

use super::paths::{is_same_file, option_or_variable};
use super::program;
use crate::format::settings::{EFFECTS, HISTORY, SUPPRESSIONS};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The files that a subcommand needs. Each has a role, such as "the trace", by which an error message names it.
#[derive(Default)]
pub struct Inputs(Vec<(&'static str, PathBuf)>);

impl Inputs {
    pub fn with<P: AsRef<Path>>(mut self, role: &'static str, paths: impl IntoIterator<Item = P>) -> Self {
        self.0.extend(paths.into_iter().map(|path| (role, path.as_ref().into())));
        self
    }

    /// The program, every existing file that its arguments name, and its standard input.
    pub fn of_command(command: &[OsString]) -> Self {
        // An argument may also be a program that a wrapper such as `env` starts, or an option like `--input=FILE`.
        let files = |word: &OsString| {
            let value = word.as_bytes().splitn(2, |&byte| byte == b'=').nth(1).map(OsStr::from_bytes);
            [Some(word.into()), program::locate(word), value.map(PathBuf::from)]
        };
        let arguments = command[1..].iter().flat_map(files).flatten().filter(|path: &PathBuf| path.is_file());
        Self::default()
            .with("the program", program::locate(&command[0]))
            .with("an argument of the program", arguments)
            .with("the standard input", ["/proc/self/fd/0"])
    }

    /// Like [`Self::of_command`], plus the files that the library reads. `history` is the value of `--history`.
    pub fn of_run(command: &[OsString], history: Option<&Path>) -> Self {
        Self::of_command(command)
            .with("the history", option_or_variable(history, HISTORY))
            .with("the effects file", option_or_variable(None, EFFECTS))
            .with("the suppressions file", option_or_variable(None, SUPPRESSIONS))
    }

    /// Returns the role of the file at `path`, if it is one of the inputs under any name.
    pub fn role_of(&self, path: &Path) -> Option<&'static str> {
        self.0.iter().find(|(_, input)| is_same_file(input, path)).map(|(role, _)| *role)
    }

    /// Drops the files with this role, for a subcommand that adds to them.
    pub fn without(mut self, role: &str) -> Self {
        self.0.retain(|(other, _)| *other != role);
        self
    }
}
