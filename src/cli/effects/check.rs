//! `dimmunix effects check`: validates a file, and prints the future locksets of each of its sites and the cycles
//! among them.

use super::cycles;
use super::file::{EffectsFile, error_with_excerpt};
use super::sites::Labels;
use crate::cli::message::print;
use crate::format::text::printable_path;
use crate::infer::coverage::{self, Reason};
use crate::lockset::aliases::Membership;
use crate::lockset::order::STEPS_IN_COMMAND;
use crate::lockset::program::{Detail, EffectsAnalysis};
use crate::report;
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::path::Path;

pub fn check(path: &Path, binary: Option<&Path>) -> Result<()> {
    let file = EffectsFile::read(path)?;
    let binary = binary.or(file.own_binary()).map(Path::to_owned);
    binary.iter().try_for_each(|binary| file.check_binary(binary))?;
    let program = EffectsAnalysis::new(file.effects)
        .map_err(|problem| error_with_excerpt(path, &file.text, &problem))?;
    let edges = program.edges(Membership::Declared, STEPS_IN_COMMAND).with_context(|| {
        format!(
            "{}: the file is valid, but its future locksets are too many to list; the limit is 50 million steps",
            printable_path(path)
        )
    })?;
    let labels = Labels::new(&program, &file.text);
    let (sites, mut out) = (labels.sites(), String::new());
    for (label, chains) in &sites {
        let all: Vec<_> = chains.iter().map(|chain| program.futures_along(chain, Detail::OBJECTS)).collect();
        let sets: BTreeSet<_> = all
            .iter()
            .flat_map(|futures| &futures.all)
            .map(|future| coverage::describe(&program.effects, future))
            .collect();
        out.extend(sets.iter().map(|set| format!("{label}: {}\n", report::demangle_words(set))));
        let reason = all.iter().filter_map(|futures| Reason::of(&program.effects, futures)).min();
        out.extend(reason.map(|reason| format!("  conservative: {}\n", reason.explanation())));
    }
    out += &cycles::list(&labels, &edges);
    let checked = binary.map_or("; --binary checks its symbols too".into(), |binary| {
        format!(" for {}", printable_path(&binary))
    });
    out += &format!("{} lock sites, and the file is valid{checked}\n", sites.len());
    print(&out)
}
