//! What a command that runs a program does about rebuilds, before and after the run.
//!
//! Before it, signatures whose functions were edited are carried over. After a run that has changed the history, the
//! source lines of its signatures are saved, while their build still exists. Neither ever keeps the program from
//! running, and a run that learns nothing writes nothing.

use super::edited;
use super::files::Files;
use super::resolve::{Fit, resolve};
use crate::cli::history_file::store;
use crate::cli::launch::Launch;
use crate::cli::message::say;
use crate::cli::paths::option_or_variable;
use crate::cli::program;
use crate::format::history::History;
use crate::format::location;
use crate::format::settings::{HISTORY, VENDOR_HISTORY};
use crate::format::signature::Signature;
use crate::format::store::{Stamp, Store};
use crate::rebuild::carry;
use crate::rebuild::selection::change_selected;
use crate::report::Symbols;
use crate::sys::elf::ElfFile;
use crate::sys::trust;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use tempfile::NamedTempFile;

/// Lasts for one run of a program. Dropping it saves the source lines.
pub struct Rebuilds {
    /// The history that was named, if any.
    named: Option<PathBuf>,
    stamps: Vec<(PathBuf, Option<Stamp>)>,
    /// The signatures that the program may have, each with how it fits.
    pub signatures: Vec<(Signature, Fit)>,
    /// A read-only history of this run, for what was carried over and could not be saved.
    _unsaved: Option<NamedTempFile>,
}

/// The history is one that the library has chosen or will use, so its rules apply.
fn unattended(path: &Path) -> Store<'_> {
    Store { unattended: true, lock_timeout: Duration::from_secs(1), ..store(path) }
}

fn state_directory() -> Option<PathBuf> {
    location::directories(|name| std::env::var_os(name)).find(|directory| trust::can_be_made(directory))
}

/// Those that the run could write to.
fn histories(named: Option<&PathBuf>) -> Vec<PathBuf> {
    let defaults = || state_directory().map(|directory| location::all(&directory)).unwrap_or_default();
    named.map_or_else(defaults, |named| vec![named.clone()])
}

fn default_history(program: &Path) -> Option<PathBuf> {
    let (directory, program) = (state_directory()?, program.canonicalize().ok()?);
    let identity = ElfFile::open(&program)?.identity();
    let label = identity.strip_prefix("build-id:").unwrap_or_default();
    Some(location::choose(&directory, &location::all(&directory), &program, label))
}

/// Adds the signatures' builds and fingerprints to the history, where it still has them.
pub fn save(history: &mut History, signatures: &[Signature]) {
    for signature in signatures {
        if let Some(saved) = history.get_mut(signature.id) {
            signature.builds().for_each(|(tag, sides)| _ = saved.add_build(tag, sides));
            signature.fingerprints.iter().for_each(|function| saved.fingerprints.add(function.clone()));
        }
    }
}

/// Lets `change` see each signature as it lies in the present build of `program`.
pub fn change_in_build_of<T>(
    program: &Path,
    history: &mut History,
    change: impl FnOnce(&mut History) -> T,
) -> T {
    let (files, symbols) = (Files::of_run(Some(program.into())), Symbols::default());
    let mut selected = Vec::from_iter(history.signatures().cloned());
    selected.iter_mut().for_each(|signature| _ = carry::resolve(signature, &files));
    let selected = selected.into_iter().filter(|it| it.selected.key != 0).map(|it| (it.id, it)).collect();
    change_selected(history, &selected, change, &|saved| edited::describe(saved, &files, &symbols))
}

fn temporary_history(signatures: Vec<Signature>) -> Option<NamedTempFile> {
    let mut history = History::default();
    signatures.into_iter().for_each(|signature| _ = history.add(signature));
    let mut file = tempfile::Builder::new().prefix("dimmunix-").suffix(".history").tempfile().ok()?;
    file.write_all(&history.to_bytes()).ok().map(|()| file)
}

impl Rebuilds {
    pub fn before(launch: &mut Launch) -> Self {
        let (named, program) =
            (option_or_variable(launch.history, HISTORY), program::locate(&launch.command[0]));
        let own = named.clone().or_else(|| default_history(program.as_ref()?));
        let vendor_list = std::env::var_os(VENDOR_HISTORY);
        let (files, symbols) = (Files::of_run(program), Symbols::default());
        let (mut signatures, mut unsaved) = (Vec::new(), Vec::new());
        for path in location::of_vendors(vendor_list.as_deref()).iter().chain(&own) {
            let mut edited = Vec::new();
            for mut signature in unattended(path).load().into_iter().flat_map(History::into_signatures) {
                let fit = resolve(&mut signature, &files, &symbols);
                if fit == (Fit::Edited { was_stale: true }) && !signature.disabled {
                    say(format_args!("note: signature {} is carried over to the edited code", signature.id));
                }
                edited.extend(matches!(fit, Fit::Edited { .. }).then(|| (*signature).clone()));
                signatures.push((*signature, fit));
            }
            let is_saved = || unattended(path).update(|history| save(history, &edited)).is_ok();
            if edited.is_empty() || Some(path) != own.as_ref() || !is_saved() {
                unsaved.append(&mut edited);
            }
        }
        let unsaved = Some(unsaved).filter(|unsaved| !unsaved.is_empty()).and_then(temporary_history);
        if let Some(file) = &unsaved {
            let list = [file.path().as_os_str(), ":".as_ref(), &vendor_list.unwrap_or_default()];
            launch.variables.push((VENDOR_HISTORY, OsString::from_iter(list)));
        }
        let stamped = |path: PathBuf| (path.clone(), store(&path).stamp());
        let stamps = histories(named.as_ref()).into_iter().map(stamped).collect();
        Self { named, stamps, signatures, _unsaved: unsaved }
    }
}

impl Drop for Rebuilds {
    fn drop(&mut self) {
        let (files, symbols) = (Files::default(), Symbols::default());
        for path in histories(self.named.as_ref()) {
            let stamp = store(&path).stamp();
            if self.stamps.contains(&(path.clone(), stamp)) {
                continue;
            }
            let mut described = Vec::new();
            for mut signature in unattended(&path).load().into_iter().flat_map(History::into_signatures) {
                let before = signature.fingerprints.clone();
                if matches!(carry::resolve(&mut signature, &files), carry::Resolution::Stored) {
                    edited::describe(&mut signature, &files, &symbols);
                    described.extend((signature.fingerprints != before).then_some(*signature));
                }
            }
            if !described.is_empty() {
                // The signatures apply to this build all the same.
                let _ = unattended(&path).update(|history| save(history, &described));
            }
        }
    }
}
