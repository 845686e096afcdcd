//! Renders one stack of a report. The user's innermost line is quoted first, then come its callers, and last the
//! library function that it called.

use super::source::{shortened, source_line};
use super::symbols::{SourceLocation, Symbols};
use crate::format::signature::Frame;
use crate::format::text::{printable, printable_file_name};
use annotate_snippets::{AnnotationKind, Element, Level, Snippet};
use std::path::Path;

const MAX_CALLERS: usize = 8;

/// A file under the current directory is named relative to it, unless that is the root.
fn file_name(file: &str) -> String {
    let relative = std::env::current_dir()
        .ok()
        .filter(|here| here.parent().is_some())
        .and_then(|here| Path::new(file).strip_prefix(here).ok());
    printable(&relative.map_or(file.into(), Path::to_string_lossy))
}

/// A system header's line says nothing about the program, so code from there is given by its function alone.
fn describe(frame: &Frame, place: &SourceLocation) -> String {
    let position = match (&place.file, place.line, &place.function) {
        _ if frame.module.is_java() => return shortened(&frame.module.path.to_string_lossy()),
        (.., Some(function)) if place.is_library_code() => return shortened(function),
        (Some(file), Some(line), _) if !place.is_library_code() => format!("{}:{line}", file_name(file)),
        _ => format!("{}+{:#x}", printable_file_name(&frame.module.path), frame.offset),
    };
    place
        .function
        .as_ref()
        .map_or(position.clone(), |function| format!("{} ({position})", shortened(function)))
}

/// Describes a frame by its file and line, or else by its function or its module and offset.
pub fn brief(frame: &Frame, symbols: &Symbols) -> String {
    let places = symbols.places(frame);
    match places.iter().rfind(|place| !place.is_library_code()) {
        Some(SourceLocation { file: Some(file), line: Some(line), .. }) => {
            format!("{}:{line}", printable_file_name(Path::new(file)))
        }
        place => describe(frame, place.unwrap_or(&places[places.len() - 1])),
    }
}

fn note(text: String) -> Element<'static> {
    Level::NOTE.no_name().message(text).into()
}

/// Quotes a source line with a label. If the source cannot be read, only its position is given.
fn quoted(frame: &Frame, place: &SourceLocation, label: &str) -> Element<'static> {
    let (Some(text), Some(file), Some(line)) =
        (source_line(place).filter(|_| !place.is_library_code()), &place.file, place.line)
    else {
        return note(format!("{label}: {}", describe(frame, place)));
    };
    let label = place
        .function
        .as_ref()
        .map_or(label.into(), |function| format!("{label}, in {}", shortened(function)));
    let statement =
        AnnotationKind::Primary.span(text.len() - text.trim_start().len()..text.len()).label(label);
    Snippet::source(text).path(file_name(file)).line_start(line as usize).annotation(statement).into()
}

/// Renders a stack, given innermost first. `label` says what happens at its first line.
pub fn elements(frames: &[Frame], label: &str, symbols: &Symbols) -> Vec<Element<'static>> {
    let places: Vec<_> = frames
        .iter()
        .flat_map(|frame| symbols.places(frame).into_iter().map(move |place| (frame, place)))
        .collect();
    let is_users = |(_, place): &(&Frame, SourceLocation)| place.line.is_some() && !place.is_library_code();
    let first = places.iter().position(is_users).unwrap_or(0);
    let Some(((frame, place), callers)) = places[first..].split_first() else { return Vec::new() };

    let mut elements = vec![quoted(frame, place, label)];
    // The line may be a wrapper's, so the nearest caller gets its text too.
    let mut callers =
        callers.iter().filter(|(_, place)| !place.is_library_code()).take(MAX_CALLERS).peekable();
    elements.extend(
        callers
            .next_if(|caller| is_users(caller))
            .map(|(frame, place)| quoted(frame, place, "called from here")),
    );
    elements.extend(callers.map(|(frame, place)| note(format!("called from {}", describe(frame, place)))));
    elements.extend(
        places[..first].last().map(|(frame, place)| note(format!("through {}", describe(frame, place)))),
    );
    elements
}
