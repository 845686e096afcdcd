//! Adds other histories to one, for `dimmunix history merge` and `dimmunix android pull`.
//!
//! The sources are not changed, and merging the same source twice changes nothing, not even the counts.

use super::history_file::adjust_counts;
use super::message::say;
use crate::format::file_kind::FileKind;
use crate::format::history::{self, History};
use crate::format::signature::{Id, Signature};
use crate::format::store::Store;
use crate::format::store::counts::Counts;
use crate::format::text::printable_path;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;

/// A history to take signatures from.
pub struct Source {
    /// What messages call it. Safe to print.
    pub name: String,
    pub history: History,
    /// The counts that are kept outside it.
    pub counts: Counts,
    /// Whether this is also the history that is being added to. That keeps its damaged lines, so none are lost.
    pub is_target: bool,
}

pub struct Merged {
    pub added: Vec<Signature>,
    /// How many signatures the sources have.
    pub offered: usize,
    /// A description of the damage in each source that has some.
    left_out: Vec<String>,
}

impl Merged {
    /// Fails if a part of a source is not in the result, so that nobody deletes that source.
    pub fn check_complete(&self) -> Result<()> {
        ensure!(
            self.left_out.is_empty(),
            "what cannot be read was left out: {}; repair that, and merge again",
            self.left_out.join("; ")
        );
        Ok(())
    }
}

fn has_only_damage(history: &History) -> bool {
    !history.damage.is_empty() && history.signatures().next().is_none()
}

/// Fails if the target has content but neither a header nor a signature. The user has then named the wrong file.
fn check_target(target: Store) -> Result<()> {
    let has_header = || {
        std::fs::read(target.path)
            .is_ok_and(|content| FileKind::of(target.path, &content) == Some(FileKind::History))
    };
    let is_other = target.load().is_ok_and(|history| has_only_damage(&history)) && !has_header();
    ensure!(!is_other, "it is not a history, and is left untouched");
    Ok(())
}

/// Adds all that can be read of the sources. Each signature ends with the largest counts that a copy has.
pub fn merge(target: Store, mut sources: Vec<Source>) -> Result<Merged> {
    let (name, mut left_out) = (printable_path(target.path), Vec::new());
    for Source { name, history, counts, is_target } in &mut sources {
        let (is_unreadable, damage) = (has_only_damage(history), history::describe(&history.take_damage()));
        let damage = damage.map(|places| format!("{name} is damaged at {places}"));
        ensure!(
            !is_unreadable,
            "{}, and has no signature that can be read; is it a history?",
            damage.unwrap_or_default()
        );
        left_out.extend(damage.filter(|_| !*is_target));
        if let Some(line) = history.conflict.filter(|_| !*is_target) {
            say(format_args!(
                "warning: {name} has a git merge conflict at line {line}; both sides are merged"
            ));
        }
        adjust_counts(history, counts, u64::saturating_add);
    }
    let offered = sources.iter().map(|source| source.history.signatures().count()).sum();

    let change = |history: &mut History| {
        // The target's own outside counts will be added to whatever it holds, and must not count twice.
        let mut own = target.counts();
        own.0.retain(|&(id, _)| history.get_mut(id).is_some());
        let mut added = BTreeSet::<Id>::new();
        for mut source in sources {
            adjust_counts(&mut source.history, &own, u64::saturating_sub);
            added.extend(history.merge(source.history));
        }
        let added = history.signatures().filter(|signature| added.contains(&signature.id)).cloned().collect();
        (added, history.conflict, history::describe(&history.damage))
    };
    let (added, conflict, damage) = check_target(target)
        .and_then(|()| Ok(target.update(change)?))
        .with_context(|| format!("cannot change the history {name}"))?;
    if let Some(line) = conflict {
        say(format_args!("warning: {name} had a git merge conflict at line {line}; it now has both sides"));
    }
    if let Some(places) = damage {
        say(format_args!("warning: the history {name} is damaged at {places}; that content is kept"));
    }
    Ok(Merged { added, offered, left_out })
}
