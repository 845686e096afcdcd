//! Where a function's calls stand in the source, from debug information, and which call of an edited function is
//! which of the old one.

use crate::format::fingerprint::{Call, Fingerprint, MAX_ENTRIES, Source, SourceCall};
use crate::format::signature::{Frame, Signature};
use crate::rebuild::code::image::{Function, Image};
use crate::rebuild::code::summary::{Names, Summary, short_hash};
use crate::report::{SourceLocation, Symbols, demangle, source_line};
use crate::sys::hash::Fnv;
use std::path::Path;

/// A hash of the user's lines among `places`, without their spaces. 0 unless each file is as old as the module.
fn text_hash(places: &[SourceLocation], module: &Path) -> u32 {
    let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let add = |hash: Fnv, place: &SourceLocation| {
        let is_built = modified(place.file.as_ref()?.as_ref())? <= modified(module)?;
        let text = source_line(place).filter(|_| is_built)?;
        Some(text.split_whitespace().fold(hash, |hash, word| hash.bytes(word.as_bytes())))
    };
    let mut own = places.iter().filter(|place| !place.is_library_code());
    own.try_fold(Fnv::new(), add).map_or(0, short_hash)
}

/// The function's calls of the `callees`. `None` if it has no debug information, or too many such calls.
pub fn source_of(image: &Image, function: Function, callees: &[u32], symbols: &Symbols) -> Option<Source> {
    let places = |distance: u32| {
        let offset = function.start + u64::from(distance);
        symbols.places(&Frame { module: image.module.clone(), offset, function: None })
    };
    let SourceLocation { file, line, .. } = places(1).pop()?;
    let (file, first_line) = (Path::new(&file?).file_name()?.to_string_lossy().into(), line?);
    let summary = Summary::of(image, function)?;
    let names = Names::of(image, [&summary]);
    let mut calls = Vec::new();
    for (end, callee) in summary.calls.iter().map(|call| (call.end, names.callee(call))) {
        if callees.contains(&callee) {
            let places = places(end);
            let order = Vec::from_iter(places.iter().rev().map(|place| (place.line, place.column)));
            let line = order[0].0.unwrap_or(first_line).saturating_sub(first_line);
            calls.push((
                order,
                SourceCall { end, callee, line, text: text_hash(&places, &image.module.path) },
            ));
        }
    }
    calls.sort_by(|a, b| a.0.cmp(&b.0));
    (calls.len() <= MAX_ENTRIES)
        .then(|| Source { file, calls: calls.into_iter().map(|(_, call)| call).collect() })
}

/// Gives source lines to the signature's fingerprints in the image's module.
pub fn add(signature: &mut Signature, image: &Image, symbols: &Symbols) {
    let is_due = |function: &&Fingerprint| {
        let is_known =
            |call: &Call| function.source.iter().flat_map(|it| &it.calls).any(|it| it.end == call.end);
        function.module.key == image.module.key && !function.calls.iter().all(is_known)
    };
    for mut function in Vec::from_iter(signature.fingerprints.iter().filter(is_due).cloned()) {
        let callees = Vec::from_iter(function.calls.iter().map(|call| call.callee));
        function.source =
            source_of(image, Function { start: function.start, size: function.size }, &callees, symbols);
        signature.fingerprints.add(function);
    }
}

/// Whether a function still has a line with the text of each of the old one's calls.
pub fn has_lines_of(old: &Fingerprint, image: &Image, function: Function, symbols: &Symbols) -> bool {
    let Some(Source { calls, .. }) = &old.source else { return false };
    let callees = Vec::from_iter(calls.iter().map(|call| call.callee));
    source_of(image, function, &callees, symbols).is_some_and(|new| {
        calls.iter().all(|call| call.text != 0 && new.calls.iter().any(|other| other.text == call.text))
    })
}

/// The only one of a function's calls whose line names the global lock with the symbol `lock`.
pub fn only_call_naming(
    lock: &str,
    image: &Image,
    function: Function,
    calls: &[SourceCall],
    symbols: &Symbols,
) -> Option<usize> {
    let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
    let name = demangle(base_symbol(lock)?);
    let name = name.rsplit(is_separator).next().filter(|name| !name.is_empty())?;
    let names_it = |call: &SourceCall| {
        let frame = Frame {
            module: image.module.clone(),
            offset: function.start + u64::from(call.end),
            function: None,
        };
        let places = symbols.places(&frame);
        let mut lines =
            places.iter().filter(|place| call.text != 0 && !place.is_library_code()).filter_map(source_line);
        lines.any(|line| line.split(is_separator).any(|word| word == name))
    };
    let mut found = calls.iter().enumerate().filter(|(_, call)| names_it(call));
    found.next().filter(|_| found.next().is_none()).map(|(index, _)| index)
}

/// `None` for a member or an element, since other locks have the same name in the source.
fn base_symbol(lock: &str) -> Option<&str> {
    lock.split('.').next().filter(|_| !lock.contains('+'))
}

/// The only position at which `new` has a run of calls that `fits` the old ones.
fn only_run(old: &[SourceCall], new: &[SourceCall], fits: impl Fn(&[SourceCall]) -> bool) -> Option<usize> {
    let mut runs = new.windows(old.len()).enumerate().filter(|(_, run)| fits(run));
    runs.next().filter(|_| runs.next().is_none()).map(|(start, _)| start)
}

/// Which of the `new` calls is the one at `index` of the `old`. Both are the calls of one callee, in source order.
pub fn counterpart(old: &[SourceCall], index: usize, new: &[SourceCall]) -> Option<usize> {
    let texts = |calls: &[SourceCall]| Vec::from_iter(calls.iter().map(|call| call.text));
    let (old_texts, new_texts) = (texts(old), texts(new));
    if old_texts.iter().chain(&new_texts).any(|&text| text == 0) {
        let gaps =
            |calls: &[SourceCall]| Vec::from_iter(calls.iter().map(|it| it.line.wrapping_sub(calls[0].line)));
        let by_lines = || only_run(old, new, |run| old.len() > 1 && gaps(run) == gaps(old));
        return if old.len() == new.len() { Some(index) } else { Some(by_lines()? + index) };
    }
    let alike = |texts: &[u32]| Vec::from_iter((0..texts.len()).filter(|&at| texts[at] == old_texts[index]));
    let (were, are) = (alike(&old_texts), alike(&new_texts));
    if were.len() == are.len() {
        return were.iter().position(|&at| at == index).map(|rank| are[rank]);
    }
    // The line itself was edited, and no other has moved.
    let is_in_place =
        |(old, new): (&u32, &u32)| old == new || !new_texts.contains(old) && !old_texts.contains(new);
    if old.len() == new.len() && old_texts.iter().zip(&new_texts).all(is_in_place) {
        return Some(index);
    }
    Some(only_run(old, new, |run| texts(run) == old_texts)? + index)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter is the text of a call, `?` a call without text, and `.` a line without a call.
    fn found(old: &str, index: usize, new: &str) -> Option<usize> {
        let calls = |lines: &str| {
            let call = |(line, text)| SourceCall {
                end: 0,
                callee: 1,
                line,
                text: if text == '?' { 0 } else { text as u32 },
            };
            Vec::from_iter((0..).zip(lines.chars()).filter(|&(_, text)| text != '.').map(call))
        };
        counterpart(&calls(old), index, &calls(new))
    }

    #[test]
    fn a_call_is_found_only_where_nothing_else_fits() {
        assert_eq!(found("ab", 1, "xa.yb"), Some(3), "by its text");
        assert_eq!(found("aba", 2, "axba"), Some(3), "by its rank among equal lines");
        assert_eq!(found("ab", 0, "aab"), Some(1), "by its neighbours");
        assert_eq!(found("ab", 0, "xb"), Some(0), "by order");
        assert_eq!(found("?.?", 1, "??.?"), Some(2), "by the distances of the lines");
        for (old, new) in [("ab", "b"), ("ab", "bx"), ("a", "aa"), ("ab", "abab"), ("??", "???"), ("?", "??")]
        {
            assert_eq!(found(old, 0, new), None, "{old} to {new}");
        }
    }
}
