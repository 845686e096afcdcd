//! The statements and lock sites of an effects file, labelled for the user.

use crate::format::text::printable;
use crate::infer::IN_WRAPPER;
use crate::lockset::program::{EffectsAnalysis, Place};
use crate::report;
use std::collections::BTreeMap;

/// How deep wrappers may lie inside each other.
const MAX_WRAPPERS: usize = 32;

/// An acquisition, and the calls that lead to it from the inside out.
pub type Chain = Vec<Place>;

pub struct Labels<'a> {
    pub program: &'a EffectsAnalysis,
    lines: Vec<&'a str>,
}

impl<'a> Labels<'a> {
    /// `text` is that of the file.
    pub fn new(program: &'a EffectsAnalysis, text: &'a str) -> Self {
        Self { program, lines: text.lines().collect() }
    }

    fn line(&self, (function, node): Place) -> &'a str {
        let at = self.program.effects.functions[function].nodes[node].at;
        self.lines.get(at.line as usize - 1).map(|line| line.trim()).unwrap_or_default()
    }

    /// The source position that inference has written beside a statement.
    fn source(&self, place: Place) -> Option<&'a str> {
        let comment =
            self.line(place).split_once("  # ").map(|(_, comment)| comment.trim_end_matches(IN_WRAPPER));
        comment.filter(|comment| comment.matches(':').count() == 2)
    }

    /// That, or else the statement's line in the effects file.
    pub fn position(&self, place: Place) -> String {
        let line = self.program.effects.functions[place.0].nodes[place.1].at.line;
        self.source(place).map_or(format!("line {line}"), printable)
    }

    /// The symbol of the function that has the statement.
    pub fn symbol(&self, place: Place) -> &'a str {
        self.program.effects.symbol_of(place.0)
    }

    /// As in `sell (shop.c:9:5)`.
    pub fn label(&self, place: Place) -> String {
        format!("{} ({})", printable(&report::demangle(self.symbol(place))), self.position(place))
    }

    fn is_in_wrapper(&self, place: Place) -> bool {
        self.line(place).ends_with(IN_WRAPPER) && !self.program.callers(place.0).is_empty()
    }

    /// Every acquisition. One inside a wrapper from the system's headers counts once for each way out of those.
    fn chains(&self) -> Vec<Chain> {
        let (mut work, mut chains) =
            (Vec::from_iter(self.program.acquisitions().map(|place| vec![place])), Vec::new());
        // Inference gives a wrapper's fragment one call. An edited file could have more, and endlessly many chains.
        let mut left = self.lines.len().saturating_mul(MAX_WRAPPERS);
        while let Some(chain) = work.pop() {
            let last = chain[chain.len() - 1];
            let callers = self.program.callers(last.0);
            if self.is_in_wrapper(last) && chain.len() <= MAX_WRAPPERS && callers.len() <= left {
                left -= callers.len();
                work.extend(callers.iter().map(|&call| [&chain[..], &[call]].concat()));
            } else {
                chains.push(chain);
            }
        }
        chains
    }

    /// Returns a label for each lock site, and the chains in the effects that stand for it. One site can have several,
    /// because inference may write a statement more than once.
    pub fn sites(&self) -> Vec<(String, Vec<Chain>)> {
        let (mut sites, mut positions) = (Vec::<(String, Vec<Chain>)>::new(), BTreeMap::new());
        let at = |(function, node): Place| self.program.effects.functions[function].nodes[node].at;
        let mut chains = self.chains();
        chains.sort_by_key(|chain| chain.last().map(|&place| at(place)));
        for chain in chains {
            let place = chain[chain.len() - 1];
            let position = self.source(place).map(|_| self.line(place)).ok_or(at(place));
            let index = *positions.entry((place.0, position)).or_insert(sites.len());
            if index == sites.len() {
                sites.push((self.label(place), Vec::new()));
            }
            sites[index].1.push(chain);
        }
        sites
    }
}
