//! The comment after a learned future lock, by which a later run knows where that lock was seen.
//!
//! It is like `# seen 3fa2c1d1+48 77aa0011`: each nesting, and its distance if that has always been the same.

use super::model::Nesting;
use crate::format::effects::writer;
use crate::format::observation::NestingId;

const KEYWORD: &str = "seen";

pub fn write(nestings: &[(NestingId, &Nesting)]) -> String {
    let word = |(id, nesting): &(NestingId, &Nesting)| {
        format!(" {id:08x}{}", nesting.distance.map(|distance| format!("{distance:+}")).unwrap_or_default())
    };
    writer::comment(&format!("{KEYWORD}{}", String::from_iter(nestings.iter().map(word))))
}

/// The nestings that a line names, each with its distance. `None` if it has no such comment, or a damaged one.
pub fn read(line: &str) -> Option<Vec<(NestingId, Option<i64>)>> {
    let words = line.rsplit_once('#')?.1.trim_start().strip_prefix(KEYWORD)?.split_whitespace();
    let nesting = |word: &str| {
        let (id, distance) = word.split_at_checked(8)?;
        let distance = if distance.is_empty() { None } else { Some(distance.parse().ok()?) };
        Some((NestingId::from_str_radix(id, 16).ok()?, distance))
    };
    words.map(nesting).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
}
