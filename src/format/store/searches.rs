//! The results of searching one build of a module for signatures' functions, kept so that each search is made once.
//!
//! They are a cache in the user's directory for histories, with one file for each build. A file that is lost,
//! damaged or cannot be written costs only another search.

use super::file::{SharedFile, directory_of};
use crate::format::location;
use crate::sys::sort::{SortRarely, inserted};
use crate::sys::{os, trust};
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

const DIRECTORY: &str = ".dimmunix-searches";
/// A file with another header is replaced. It changes whenever a search could give another result.
const HEADER: &str = "dimmunix-searches 1\n";
const MAX_FILES: usize = 128;
const MAX_RESULTS: usize = 4096;

pub struct Searches {
    path: Option<PathBuf>,
    /// By a hash of what was searched for. A result is one line of text.
    results: BTreeMap<u64, String>,
    has_changed: bool,
}

fn shared(path: &Path) -> SharedFile<'_> {
    SharedFile { path, unattended: true, lock_timeout: Duration::ZERO }
}

impl Searches {
    /// `module` is the [`crate::format::signature::Module::key`] of the build.
    pub fn load(module: u64) -> Self {
        let state = location::directories(|name| std::env::var_os(name))
            .find(|state| !os::is_secure_execution() && trust::can_be_made(state));
        let path = state.map(|state| state.join(DIRECTORY).join(format!("{module:016x}")));
        let content = path.as_ref().and_then(|path| shared(path).read().ok()).unwrap_or_default();
        let lines =
            str::from_utf8(&content).ok().and_then(|text| text.strip_prefix(HEADER)).unwrap_or_default();
        let result = |line: &str| {
            let (key, result) = line.strip_suffix('\n')?.split_once(' ')?;
            Some((u64::from_str_radix(key, 16).ok()?, result.into()))
        };
        Self { path, results: inserted(lines.split_inclusive('\n').filter_map(result)), has_changed: false }
    }

    pub fn get(&self, key: u64) -> Option<&str> {
        self.results.get(&key).map(String::as_str)
    }

    pub fn insert(&mut self, key: u64, result: String) {
        if self.results.len() >= MAX_RESULTS {
            self.results.pop_first();
        }
        self.results.insert(key, result);
        self.has_changed = true;
    }

    /// Writes what is new, and deletes the files of the oldest builds.
    pub fn save(&self) {
        let Some(path) = self.path.as_ref().filter(|_| self.has_changed) else { return };
        let Ok(file) = shared(path).lock() else { return };
        let lines = self.results.iter().map(|(key, result)| format!("{key:016x} {result}\n"));
        let _ = file.replace((HEADER.to_owned() + &String::from_iter(lines)).as_bytes(), false);
        let names = os::list_directory(directory_of(path)).unwrap_or_default();
        if names.len() > MAX_FILES {
            let dated = |path: PathBuf| (fs::metadata(&path).and_then(|file| file.modified()).ok(), path);
            let mut files = Vec::from_iter(names.iter().map(|name| dated(path.with_file_name(name))));
            files.sort_rarely(|&(time, _)| time);
            files[..names.len() - MAX_FILES * 3 / 4].iter().for_each(|(_, path)| _ = fs::remove_file(path));
        }
    }
}
