//! The cycles of the lock-order graph, as inference saves them in comments at the end of its file.
//!
//! They take seconds to work out for a large program, which should not have to wait for that at each start. The
//! comments are only a cache. They count if their checksum is that of all the text before it, apart from white space.
//! They refer to functions, nodes, symbols and classes by index, so `SEED` has to change when the parser's indexes do.

use super::aliases::Name;
use super::order::Edge;
use crate::format::effects::Effects;
use crate::sys::hash::Fnv;

const SEED: &[u8] = b"order 1";
const EDGE: &str = "#order";
const END: &str = "#checksum";

fn checksum(text: &str) -> u64 {
    let bytes = text.as_bytes().iter().filter(|byte| **byte > b' ');
    bytes.fold(Fnv::new().bytes(SEED), |hash, &byte| hash.byte(byte)).finish()
}

/// Splits off the last line, if that is a checksum.
fn split(text: &str) -> Option<(&str, u64)> {
    let (before, last) = text.trim_end().rsplit_once(['\n', '\r'])?;
    Some((before, u64::from_str_radix(last.trim().strip_prefix(END)?.trim(), 16).ok()?))
}

/// Takes no time, and does not tell whether the file has been changed since.
pub fn is_in(text: &str) -> bool {
    split(text).is_some()
}

/// The lines with the edges, from last to first.
pub struct SavedOrder<'a>(Vec<&'a str>);

impl<'a> SavedOrder<'a> {
    /// `None` unless the file is as inference wrote it.
    pub fn of(text: &'a str) -> Option<Self> {
        let (before, _) = split(text).filter(|&(before, sum)| checksum(before) == sum)?;
        let lines = before.rsplit(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
        Some(Self(lines.map_while(|line| line.strip_prefix(EDGE)).collect()))
    }

    pub fn has_cycle(&self) -> bool {
        !self.0.is_empty()
    }

    /// `effects` are those of the same text.
    pub fn edges(&self, effects: &Effects) -> Option<Vec<Edge>> {
        let index = |word: &str, count: usize| word.parse().ok().filter(|&index| index < count);
        let name = |word: &str| match (word.split_once(':'), word) {
            (Some((symbol, offset)), _) => {
                Some(Name::Global(index(symbol, effects.symbols.len())?, offset.parse().ok()?))
            }
            (None, "any") => Some(Name::Any),
            (None, class) => index(class, effects.classes.len()).map(Name::Class),
        };
        let edge = |line: &&str| {
            let mut words = line.split_ascii_whitespace();
            let function = index(words.next()?, effects.functions.len())?;
            let origin = (function, index(words.next()?, effects.functions[function].nodes.len())?);
            Some(Edge {
                origin,
                held: name(words.next()?)?,
                wanted: name(words.next()?)?,
                is_whole: words.next().is_some(),
            })
        };
        self.0.iter().rev().map(edge).collect::<Option<Vec<_>>>().filter(|edges| edges.is_sorted())
    }
}

/// Returns `text` with the comments for these edges.
#[cfg(feature = "cli")]
pub fn add_to(text: &str, edges: &[Edge]) -> String {
    let name = |name| match name {
        Name::Global(symbol, offset) => format!("{symbol}:{offset}"),
        Name::Class(class) => class.to_string(),
        Name::Any => "any".into(),
    };
    let line = |&Edge { held, wanted, origin: (function, node), is_whole }| {
        format!(
            "{EDGE} {function} {node} {} {}{}\n",
            name(held),
            name(wanted),
            if is_whole { " whole" } else { "" }
        )
    };
    let text = format!(
        "{text}\n# The cycles of the lock order. If this file is changed, they are worked out again at each start.\n{}",
        String::from_iter(edges.iter().map(line))
    );
    format!("{text}{END} {:016x}\n", checksum(&text))
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;
    use crate::lockset::program::EffectsAnalysis;
    use crate::lockset::pruning;

    #[test]
    fn the_edges_come_back_unless_more_than_white_space_has_changed() {
        let text = include_str!("../../tests/fixtures/version-1.effects");
        let program = EffectsAnalysis::new(Effects::parse(text).unwrap()).unwrap();
        let edges = pruning::edges(&program, usize::MAX).unwrap();
        let (saved, read) =
            (add_to(text, &edges), |text: &str| SavedOrder::of(text)?.edges(&program.effects));
        assert!(edges.len() > 5 && Effects::parse(&saved).is_ok() && !is_in(text));
        assert_eq!(read(&saved.replace('\n', " \r\n\r\n")), Some(edges));
        assert_eq!(read(&saved.replace("try spin-lock", "spin-lock")), None);
        assert_eq!(read(&format!("{saved}function more {{}}")), None);
        assert!(!SavedOrder::of(&add_to(text, &[])).unwrap().has_cycle());
    }
}
