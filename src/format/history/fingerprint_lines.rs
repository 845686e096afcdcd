//! Reads and writes the `function` and `source` lines of a history. All their numbers are hexadecimal.

use super::words::{self, ParseResult, Words};
use crate::format::fingerprint::{Call, Fingerprint, MAX_ENTRIES, Reference, Source, SourceCall};
use crate::format::signature::Module;
use crate::format::text::{quoted, to_word};
use std::fmt::{self, Write};
use std::sync::Arc;

/// `module` is the number that the signature gives the function's module.
pub fn write(out: &mut String, module: usize, function: &Fingerprint) -> fmt::Result {
    let Fingerprint { start, size, shape, context, same_shape, same_context, name, .. } = function;
    write!(out, "  function {module}+{start:#x} {}", to_word(name.as_bytes()))?;
    write!(out, " {size:x}:{shape:x}:{context:x}:{same_shape:x}:{same_context:x}")?;
    for Call { end, callee, index, count } in &function.calls {
        write!(out, " {end:x}:{callee:x}:{index:x}:{count:x}")?;
    }
    for Reference { position, target } in &function.references {
        write!(out, " {position:x}={target:x}")?;
    }
    if let Some(Source { file, calls }) = &function.source {
        write!(out, "\n    source {}", to_word(file.as_bytes()))?;
        for SourceCall { end, callee, line, text } in calls {
            write!(out, " {end:x}:{callee:x}:{line:x}:{text:x}")?;
        }
    }
    writeln!(out)
}

/// Exactly `COUNT` numbers with `separator` between them.
fn numbers<T: TryFrom<u64> + Copy + Default, const COUNT: usize>(
    word: &str,
    separator: char,
) -> ParseResult<[T; COUNT]> {
    let mut parts = word.as_bytes().split(|&byte| char::from(byte) == separator);
    let mut numbers = [T::default(); COUNT];
    let read = numbers.iter_mut().try_for_each(|number| {
        let digits = parts.next().filter(|digits| (1..=16).contains(&digits.len()))?;
        let add = |value: u64, &digit| Some(value << 4 | u64::from(char::from(digit).to_digit(16)?));
        *number = digits.iter().try_fold(0, add)?.try_into().ok()?;
        Some(())
    });
    let problem =
        || format!("{} is not {COUNT} hexadecimal numbers with '{separator}' between them", quoted(word));
    read.filter(|()| parts.next().is_none()).map(|()| numbers).ok_or_else(problem)
}

fn narrow(number: u64) -> ParseResult<u32> {
    number.try_into().map_err(|_| format!("{number:x} has more than 8 digits"))
}

fn push<T>(entries: &mut Vec<T>, entry: T) -> ParseResult {
    (entries.len() < MAX_ENTRIES).then(|| entries.push(entry)).ok_or_else(|| "more than 256 entries".into())
}

pub fn function(words: &mut Words, modules: &[Arc<Module>]) -> ParseResult<Fingerprint> {
    let (place, name) = (words::frame(words.word()?, modules)?, words.name()?);
    let [size, shape, context, same_shape, same_context] = numbers(words.word()?, ':')?;
    let (mut calls, mut references) = (Vec::new(), Vec::new());
    while let Some(word) = words.next_word() {
        if word.bytes().any(|byte| byte == b'=') {
            let [position, target] = numbers(word, '=')?;
            push(&mut references, Reference { position: narrow(position)?, target })?;
        } else {
            let [end, callee, index, count] = numbers(word, ':')?;
            push(&mut calls, Call { end, callee, index, count })?;
        }
    }
    Ok(Fingerprint {
        module: place.module,
        start: place.offset,
        size: narrow(size)?,
        shape,
        context: narrow(context)?,
        same_shape: narrow(same_shape)?,
        same_context: narrow(same_context)?,
        name,
        calls,
        references,
        source: None,
    })
}

pub fn source(words: &mut Words) -> ParseResult<Source> {
    let mut source = Source { file: words.name()?, calls: Vec::new() };
    while let Some(word) = words.next_word() {
        let [end, callee, line, text] = numbers(word, ':')?;
        push(&mut source.calls, SourceCall { end, callee, line, text })?;
    }
    Ok(source)
}
