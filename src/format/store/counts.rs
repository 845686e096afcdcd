//! The hangs and yields that a history does not count itself, and the format and name of their file.
//! docs/history.md specifies it.
//!
//! Histories get committed, so a run that learns nothing must not change one. That is why counts are kept apart.

use crate::format::signature::Id;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub(super) const DIRECTORY: &str = ".dimmunix-counts";
const HISTORY_EXTENSION: &str = "history";
const EXTENSION: &str = "counts";
/// For a history without the usual extension, so that `team` and `team.history` do not share their counts.
const OTHER_EXTENSION: &str = "file-counts";
pub(super) const HEADER: &str = "dimmunix-counts 1\n";
/// Compaction keeps the counts of this many signatures, those that were counted last.
const MAX_SIGNATURES: usize = 10_000;
/// The end of the year 9999.
const LATEST_TIME: u64 = 253_402_300_799;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count {
    pub hangs: u64,
    pub yields: u64,
    /// How long the yields took.
    pub yield_ms: u64,
    /// When the latest of these was counted, in seconds since 1970, or 0.
    pub latest: u64,
}

/// Counts in the order in which they were made. A signature may have several.
#[derive(Debug, Default, PartialEq)]
pub struct Counts(pub Vec<(Id, Count)>);

impl Counts {
    /// Lines that are not counts are skipped.
    pub fn parse(content: &[u8]) -> Self {
        let entry = |line: &str| {
            let mut words = line.split_whitespace();
            let id = Id::parse(words.next()?)?;
            let mut number = || words.next()?.parse().ok();
            let (hangs, yields) = (number()?, number()?);
            Some((
                id,
                Count { hangs, yields, yield_ms: number().unwrap_or(0), latest: number().unwrap_or(0) },
            ))
        };
        Self(String::from_utf8_lossy(content).lines().filter_map(entry).collect())
    }

    pub(super) fn to_lines(&self) -> String {
        let line = |(id, Count { hangs, yields, yield_ms, latest }): &(Id, Count)| {
            format!("{id} {hangs} {yields} {yield_ms} {latest}\n")
        };
        self.0.iter().map(line).collect()
    }

    pub fn totals(&self) -> BTreeMap<Id, Count> {
        let mut totals = BTreeMap::<Id, Count>::new();
        for (id, count) in &self.0 {
            let total = totals.entry(*id).or_default();
            total.hangs = total.hangs.saturating_add(count.hangs);
            total.yields = total.yields.saturating_add(count.yields);
            total.yield_ms = total.yield_ms.saturating_add(count.yield_ms);
            total.latest = total.latest.max(count.latest.min(LATEST_TIME));
        }
        totals
    }

    /// One entry for each signature that `is_kept` accepts.
    pub(super) fn compacted(&self, is_kept: &dyn Fn(Id) -> bool) -> Self {
        let mut totals = self.totals();
        let latest = self.0.iter().rev().filter_map(|(id, _)| totals.remove_entry(id));
        let mut entries: Vec<_> = latest.filter(|(id, _)| is_kept(*id)).take(MAX_SIGNATURES).collect();
        entries.reverse();
        Self(entries)
    }
}

/// The file beside a history. That of `team.history` is `team.counts`, which no search for histories finds.
pub fn beside(history: &Path) -> PathBuf {
    let name = Path::new(history.file_name().unwrap_or_default());
    let name = match name.extension() {
        Some(extension) if extension == HISTORY_EXTENSION => name.with_extension(EXTENSION),
        _ => name.with_added_extension(OTHER_EXTENSION),
    };
    history.with_file_name(DIRECTORY).join(name)
}

/// The name of the history for which [`beside`] gives this name.
pub(super) fn history_name(name: &Path) -> Option<PathBuf> {
    match name.extension()?.to_str()? {
        EXTENSION => Some(name.with_extension(HISTORY_EXTENSION)),
        OTHER_EXTENSION => name.file_stem().map(PathBuf::from),
        _ => None,
    }
}
