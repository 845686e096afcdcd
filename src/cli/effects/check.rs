//! `dimmunix effects check`: validates a file, and prints the future locksets of each of its sites.

use super::file::EffectsFile;
use super::sites::sites;
use crate::cli::message::print;
use crate::format::effects::Effects;
use crate::format::text::printable_path;
use crate::infer::coverage::{self, Reason};
use crate::lockset::program::EffectsAnalysis;
use crate::report;
use anyhow::Result;
use std::collections::BTreeSet;
use std::path::Path;

pub fn check(path: &Path, binary: Option<&Path>) -> Result<()> {
    let file = EffectsFile::read(path)?;
    let binary = binary.or(file.own_binary());
    binary.iter().try_for_each(|binary| file.check_binary(binary))?;
    let program = EffectsAnalysis::new(Effects::parse(&file.text).unwrap_or_default());
    let (sites, mut out) = (sites(&program, &file.text), String::new());
    for (label, places) in &sites {
        let all: Vec<_> = places.iter().map(|&place| program.futures_of(place)).collect();
        let sets: BTreeSet<_> = all
            .iter()
            .flat_map(|futures| &futures.all)
            .map(|future| coverage::describe(&program.effects, future))
            .collect();
        out.extend(sets.iter().map(|set| format!("{label}: {}\n", report::demangle_words(set))));
        let reason = all.iter().filter_map(|futures| Reason::of(&program.effects, futures)).min();
        out.extend(reason.map(|reason| format!("  conservative: {}\n", reason.explanation())));
    }
    let checked = binary.map_or("; --binary checks its symbols too".into(), |binary| {
        format!(" for {}", printable_path(binary))
    });
    out += &format!("{} lock sites, and the file is valid{checked}\n", sites.len());
    print(&out)
}
