//! `dimmunix history`: lists, shows, edits, merges and carries over signatures, in one history or in all of the user's.
//!
//! Edits take the same file lock as the library does, so they are safe while protected programs run.

use super::carry;
use super::carry::files::Files;
use super::carry::resolve::{Fit, resolve};
use super::history_file::{load, load_with_counts, store};
use super::merge::{self, Merged, Source};
use super::message::{say, usage_error};
use super::paths::{is_same_file, option_or_variable};
use crate::format::history::History;
use crate::format::location;
use crate::format::settings::{HISTORY, VENDOR_HISTORY};
use crate::format::signature::Id;
use crate::format::text::{printable, printable_path};
use crate::report::json::{self, StoredSignature};
use crate::report::{self, Symbols};
use crate::sys::trust;
use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand, ValueHint};
use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

#[derive(Args)]
pub struct HistoryOptions {
    #[command(subcommand)]
    pub subcommand: HistoryCommand,
    /// The history file [default: DIMMUNIX_HISTORY and every program's default history]
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// Print a JSON array with one element for each signature
    #[arg(long, global = true)]
    pub json: bool,
    /// A directory with unstripped copies of the modules, for a history from another machine
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub symbols: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub enum HistoryCommand {
    /// List the signatures, one to a line
    List,
    /// Show signatures with source lines, and how often each has made a thread yield
    Show {
        /// A signature's id, or the start of it [default: all]
        #[arg(value_name = "ID")]
        ids: Vec<String>,
    },
    /// Stop avoiding signatures, but keep them
    Disable(Selection),
    /// Avoid disabled signatures again
    Enable(Selection),
    /// Delete signatures
    Remove(Selection),
    /// Add the signatures of other files to the history. Exits 1 if a part of one cannot be read
    Merge {
        /// Histories to read. They are not changed. Naming the history itself resolves a git conflict in it
        #[arg(required = true, value_name = "SOURCE", value_hint = ValueHint::FilePath)]
        sources: Vec<PathBuf>,
    },
    /// Carry signatures over to a new build, also where their functions were edited
    Carry {
        /// The new programs and libraries, with debug information [default: the files at the signatures' paths]
        #[arg(value_name = "BINARY", value_hint = ValueHint::FilePath)]
        binaries: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Selection {
    /// A signature's id, or the start of it
    #[arg(required = true, value_name = "ID")]
    pub ids: Vec<String>,
}

/// Loads the history from `--history`, or else all default histories. A missing file counts as empty. An unreadable
/// one is an error with `--history`, and otherwise only a warning.
fn load_signatures(options: &HistoryOptions) -> Result<Vec<StoredSignature>> {
    let mut files = Vec::from_iter(options.history.clone());
    if files.is_empty() {
        // The library uses the first directory that it can write to, so later ones have none of its histories.
        for directory in location::directories(|name| std::env::var_os(name)) {
            files.extend(location::all(&directory));
            if trust::can_be_made(&directory) {
                break;
            }
        }
        if matches!(options.subcommand, HistoryCommand::List | HistoryCommand::Show { .. }) {
            files.extend(location::of_vendors(std::env::var_os(VENDOR_HISTORY).as_deref()));
        }
        let is_listed =
            |path: &PathBuf| files.iter().any(|file| file.canonicalize().ok() == path.canonicalize().ok());
        files.extend(option_or_variable(None, HISTORY).filter(|path| !is_listed(path)));
    }
    let mut found = Vec::new();
    for file in &files {
        if file.try_exists().is_ok_and(|exists| !exists) {
            say(format_args!("note: the history {} does not exist yet", printable_path(file)));
            continue;
        }
        match load_with_counts(file) {
            Ok(history) => found
                .extend(history.into_signatures().map(|signature| StoredSignature::new(file, *signature))),
            Err(error) if options.history.is_none() => say(format_args!("warning: {error:#}")),
            Err(error) => return Err(error),
        }
    }
    Ok(found)
}

/// Keeps the signatures that `prefixes` name, or all if there are none. Each prefix must match exactly one id.
fn select(mut found: Vec<StoredSignature>, prefixes: &[String]) -> Result<Vec<StoredSignature>> {
    let mut chosen = BTreeSet::new();
    for prefix in prefixes {
        let starts = |id: &Id| !prefix.is_empty() && id.to_string().starts_with(&prefix.to_ascii_lowercase());
        let ids: BTreeSet<Id> = found.iter().map(|found| found.signature.id).filter(starts).collect();
        ensure!(
            !ids.is_empty(),
            "no signature has the id '{}'; `dimmunix history list` shows the ids",
            printable(prefix)
        );
        ensure!(
            ids.len() == 1,
            "{} signatures have an id that starts with '{prefix}'; give more digits",
            ids.len()
        );
        chosen.extend(ids);
    }
    found.retain(|found| prefixes.is_empty() || chosen.contains(&found.signature.id));
    Ok(found)
}

/// Shows each signature as it lies in the files that are there now.
fn in_current_builds(mut found: Vec<StoredSignature>, symbols: &Symbols) -> Vec<StoredSignature> {
    let files = Files::default();
    for StoredSignature { signature, stale_reason, .. } in &mut found {
        let stored = signature.clone();
        match resolve(signature, &files, symbols) {
            Fit::Stale(reason) => *stale_reason = Some(reason),
            Fit::Edited { was_stale: true } => {
                *stale_reason = Some(
                    "its code was edited; `dimmunix run` or `dimmunix history carry` carries it over".into(),
                );
                *signature = stored;
            }
            _ => {}
        }
    }
    found
}

pub fn run(options: &HistoryOptions) -> Result<()> {
    if let Some(missing) = options.symbols.iter().find(|place| !place.exists()) {
        bail!("there is no {} to take symbols from", printable_path(missing));
    }
    let symbols = Symbols::with_copies(&options.symbols);
    let mut completeness = Ok(());
    let (found, text) = match &options.subcommand {
        HistoryCommand::List => {
            let found = in_current_builds(load_signatures(options)?, &symbols);
            let text = (!options.json).then(|| report::table(&found, &symbols));
            (found, text)
        }
        HistoryCommand::Show { ids } => {
            let found = in_current_builds(select(load_signatures(options)?, ids)?, &symbols);
            let show = |found: &StoredSignature| report::signature(found, &symbols) + "\n";
            let text = (!options.json).then(|| found.iter().map(show).collect::<Vec<_>>().join("\n"));
            (found, text)
        }
        HistoryCommand::Disable(selection) => edit(options, &selection.ids, "disabled", Some(true))?,
        HistoryCommand::Enable(selection) => edit(options, &selection.ids, "enabled", Some(false))?,
        HistoryCommand::Remove(selection) => edit(options, &selection.ids, "removed", None)?,
        HistoryCommand::Carry { binaries } => {
            if let Some(file) = &options.history {
                load(file)?;
            }
            let mut found = load_signatures(options)?;
            let text = carry::command::carry(&mut found, binaries, &symbols)?;
            (found, Some(text))
        }
        HistoryCommand::Merge { sources } => {
            let (file, merged) = merge_files(options, sources)?;
            completeness = merged.check_complete();
            let (added, offered, name) = (merged.added.len(), merged.offered, printable_path(&file));
            let found = merged.added.into_iter().map(|signature| StoredSignature::new(&file, signature));
            let rest = if added < offered { "; it had the others" } else { "" };
            (found.collect(), Some(format!("added {added} of {offered} signatures to {name}{rest}\n")))
        }
    };
    let text = match text.filter(|_| !options.json) {
        Some(text) if text.is_empty() => "no signatures\n".into(),
        Some(text) => text,
        None => json::signatures(&found, &symbols, matches!(options.subcommand, HistoryCommand::Show { .. })),
    };
    let written = anstream::stdout().write_all(text.as_bytes());
    completeness.and(written.map_err(Into::into))
}

/// Sets the flag `disabled` of the selected signatures, or removes them if it is `None`. Returns those signatures,
/// and a summary with the verb `done`.
fn edit(
    options: &HistoryOptions,
    ids: &[String],
    done: &str,
    disabled: Option<bool>,
) -> Result<(Vec<StoredSignature>, Option<String>)> {
    let mut found = select(load_signatures(options)?, ids)?;
    for group in found.chunk_by(|a, b| a.file == b.file) {
        let change = |history: &mut History| {
            for id in group.iter().map(|found| found.signature.id) {
                match (disabled, history.get_mut(id)) {
                    (Some(disabled), Some(signature)) => signature.disabled = disabled,
                    _ => history.remove(id),
                }
            }
        };
        store(&group[0].file)
            .update(change)
            .with_context(|| format!("cannot change the history {}", printable_path(&group[0].file)))?;
    }
    found
        .iter_mut()
        .for_each(|found| found.signature.disabled = disabled.unwrap_or(found.signature.disabled));
    let text = found
        .iter()
        .map(|found| format!("{done} {} in {}\n", found.signature.id, printable_path(&found.file)))
        .collect();
    Ok((found, Some(text)))
}

/// Returns the path of the history that was added to, and what was added.
fn merge_files(options: &HistoryOptions, paths: &[PathBuf]) -> Result<(PathBuf, Merged)> {
    let Some(file) = option_or_variable(options.history.as_deref(), HISTORY) else {
        usage_error("merge needs the history to add to: dimmunix history merge --history FILE SOURCE...")
    };
    let source = |path: &PathBuf| {
        let (name, is_target) = (printable_path(path), is_same_file(path, &file));
        Ok(Source { name, history: load(path)?, counts: store(path).counts(), is_target })
    };
    let merged = merge::merge(store(&file), paths.iter().map(source).collect::<Result<_>>()?)?;
    Ok((file, merged))
}
