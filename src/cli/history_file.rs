//! History files under the command's rules: the user named them, so their owner does not matter, and the command
//! waits long for other writers.

use super::message::say;
use crate::format::history::History;
use crate::format::store::Store;
use crate::format::store::counts::{Count, Counts};
use crate::format::text::{printable_path, timestamp};
use anyhow::{Context, Result};
use std::path::Path;
use std::time::Duration;

pub fn store(path: &Path) -> Store<'_> {
    Store { path, unattended: false, lock_timeout: Duration::from_secs(30) }
}

pub fn load(path: &Path) -> Result<History> {
    store(path).load().with_context(|| format!("cannot read the history {}", printable_path(path)))
}

/// Loads a history, adds the counts that are kept outside it, and warns of any damage or git conflict.
pub fn load_with_counts(path: &Path) -> Result<History> {
    let mut history = load(path)?;
    history.warnings(path).for_each(|warning| say(format_args!("warning: {warning}")));
    adjust_counts(&mut history, &store(path).counts(), u64::saturating_add);
    Ok(history)
}

/// Changes the counts of each signature by `apply`, which takes its own count and the one from `counts`.
pub fn adjust_counts(history: &mut History, counts: &Counts, apply: fn(u64, u64) -> u64) {
    for (id, Count { hangs, yields, yield_ms, latest }) in counts.totals() {
        if let Some(signature) = history.get_mut(id) {
            (signature.hangs, signature.yields) =
                (apply(signature.hangs, hangs), apply(signature.yields, yields));
            signature.yield_ms = apply(signature.yield_ms, yield_ms);
            if latest != 0 {
                signature.last_met = timestamp(latest).max(std::mem::take(&mut signature.last_met));
            }
        }
    }
}
