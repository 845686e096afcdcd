//! `dimmunix history carry`: writes a new build into a history, so that the library applies its signatures there
//! even if the build is stripped afterwards.

use super::edited;
use super::files::Files;
use super::resolve::{Fit, resolve};
use super::run::save;
use crate::cli::history_file::store;
use crate::format::text::printable_path;
use crate::report::Symbols;
use crate::report::json::StoredSignature;
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;

/// Carries the signatures over to `binaries`, or to the files at their own paths. Returns a line about each.
pub fn carry(found: &mut [StoredSignature], binaries: &[PathBuf], symbols: &Symbols) -> Result<String> {
    let files = Files::named(binaries.iter().cloned());
    for binary in binaries {
        let name = printable_path(binary);
        binary.metadata().with_context(|| format!("cannot read {name}"))?;
        ensure!(
            files.open(binary).is_some(),
            "{name} is not a program or a shared library for x86-64 or AArch64"
        );
    }
    let mut text = String::new();
    for group in found.chunk_by_mut(|a, b| a.file == b.file) {
        let mut changed = Vec::new();
        for StoredSignature { signature, stale_reason, .. } in &mut *group {
            let fit = resolve(signature, &files, symbols);
            if matches!(fit, Fit::Known | Fit::Moved | Fit::Edited { .. }) {
                edited::describe(signature, &files, symbols);
                changed.push(signature.clone());
            }
            let outcome = match fit {
                Fit::Known => "nothing to carry over".into(),
                Fit::Moved => "carried over; its functions are unchanged".into(),
                Fit::Edited { .. } => "carried over by its source lines".into(),
                Fit::Covered(count) => format!("the library covers all {count} places that it may be in"),
                Fit::Stale(reason) => format!("stale: {}", stale_reason.insert(reason)),
            };
            text += &format!("{}: {outcome}\n", signature.id);
        }
        store(&group[0].file)
            .update(|history| save(history, &changed))
            .with_context(|| format!("cannot change the history {}", printable_path(&group[0].file)))?;
    }
    Ok(text)
}
