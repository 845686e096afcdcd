//! The lock sites of an effects file, labelled for the user.

use crate::format::text::printable;
use crate::lockset::program::{EffectsAnalysis, Place};
use crate::report;
use std::collections::BTreeMap;

/// Returns a label for each lock site, with its function and source position, and the places in the effects that
/// stand for it. One site can have several places, because inference may write a statement more than once.
pub fn sites(program: &EffectsAnalysis, text: &str) -> Vec<(String, Vec<Place>)> {
    let (lines, effects) = (Vec::from_iter(text.lines()), &program.effects);
    let (mut sites, mut positions) = (Vec::<(String, Vec<Place>)>::new(), BTreeMap::new());
    let mut places: Vec<_> = program.acquisitions().collect();
    places.sort_by_key(|&(function, node)| effects.functions[function].nodes[node].at);
    for place @ (function, node) in places {
        let function = &effects.functions[function];
        let at = function.nodes[node].at;
        let line = lines.get(at.line as usize - 1).map(|line| line.trim()).unwrap_or_default();
        let source = line
            .split_once("  # ")
            .map(|(_, comment)| comment)
            .filter(|comment| comment.matches(':').count() == 2);
        let symbol = function.path.last().map_or(function.symbol, |frame| frame.0);
        let name = report::demangle(&effects.symbols[symbol].name);
        let label =
            printable(&format!("{name} ({})", source.map_or(format!("line {}", at.line), String::from)));
        let index = *positions.entry((place.0, source.map(|_| line).ok_or(at))).or_insert(sites.len());
        if index == sites.len() {
            sites.push((label, Vec::new()));
        }
        sites[index].1.push(place);
    }
    sites
}
