//! Carries a signature over to a build in which its functions were edited, by their names and source lines.
//!
//! A frame is found only if its function is unambiguous, and `lines::counterpart` is sure of its call.

use super::files::{Files, functions_named, has_debug_information};
use super::lines;
use crate::format::fingerprint::{Fingerprint, SourceCall};
use crate::format::signature::{Frame, Side, Signature};
use crate::format::text::{printable, printable_file_name};
use crate::rebuild::carry::{Modules, Presence};
use crate::rebuild::code::image::{Function, Image};
use crate::rebuild::code::summary::Summary;
use crate::rebuild::{fingerprint, frames};
use crate::report::{Symbols, demangle};
use std::collections::HashMap;
use std::rc::Rc;

/// A frame in the new build.
#[derive(Clone)]
struct Found {
    frame: Frame,
    /// The function that it calls, if the module defines that.
    target: Option<u64>,
    /// Its callee's hash, and its position among the calls of that in the old function and in the new.
    order: (u32, usize, usize),
}

/// What a message calls a frame's function.
pub fn function_name(signature: &Signature, frame: &Frame) -> String {
    match signature.fingerprints.of(frame).filter(|function| !function.name.is_empty()) {
        Some(function) => printable(&demangle(&function.name)),
        None => format!("the function at {}+{:#x}", printable_file_name(&frame.module.path), frame.offset),
    }
}

struct Finder<'a> {
    signature: &'a Signature,
    files: &'a Files,
    symbols: &'a Symbols,
    /// By [`Frame::key`]. An error says what is wrong with the frame's function.
    found: HashMap<u64, Result<Found, String>>,
    /// The new start of each function that has been identified, by the key of its old one.
    functions: HashMap<u64, Function>,
}

impl Finder<'_> {
    /// The function that has taken the old one's place. `called` is the one that its caller calls now.
    fn function(&self, old: &Fingerprint, image: &Image, called: Option<u64>) -> Result<Function, String> {
        let mut named = functions_named(image, &old.name);
        let mut narrow = |fits: &dyn Fn(&Function) -> bool| {
            if named.len() > 1 && named.iter().any(fits) {
                named.retain(fits);
            }
        };
        narrow(&|function| Some(function.start) == called);
        narrow(&|&function| {
            let new = lines::source_of(image, function, &[], self.symbols);
            new.zip(old.source.as_ref()).is_some_and(|(new, old)| new.file == old.file)
        });
        let unchanged =
            || fingerprint::with_shape(image, old.size, old.shape).filter(|_| old.same_shape == 1);
        match named[..] {
            [only] => Ok(only),
            [] if let Some([only]) = unchanged().as_deref() => Ok(only.function),
            [] if old.name.is_empty() => Err("has changed, and the old build had no symbol for it".into()),
            [] if !has_debug_information(image) => Err(NO_DEBUG_INFORMATION.into()),
            [] => Err("is gone: it was removed, renamed or inlined".into()),
            _ => Err("has changed, and several functions have its name".into()),
        }
    }

    /// `lock` is the symbol of the lock that the frame asks for, or empty.
    fn frame(
        &mut self,
        frame: &Frame,
        image: &Image,
        called: Option<u64>,
        lock: &str,
    ) -> Result<Found, String> {
        let old = self.signature.fingerprints.of(frame).ok_or("has no fingerprint")?;
        let (call, key) = (old.call_of(frame).ok_or("has no fingerprint")?, old.module.key_of(old.start));
        let function =
            self.functions.get(&key).map_or_else(|| self.function(old, image, called), |&known| Ok(known))?;
        self.functions.insert(key, function);
        let summary = Summary::of(image, function).ok_or("cannot be read")?;
        let of_callee = |calls: &[SourceCall]| {
            Vec::from_iter(calls.iter().filter(|it| it.callee == call.callee).copied())
        };
        let recorded = old.source.as_ref().map(|source| of_callee(&source.calls)).unwrap_or_default();
        let is_unchanged = (function.size, summary.shape) == (old.size, old.shape);
        let source = lines::source_of(image, function, &[call.callee], self.symbols);
        let (end, was, is) = match (source, recorded.iter().position(|it| it.end == call.end)) {
            (Some(new), Some(index)) => {
                let found = lines::counterpart(&recorded, index, &new.calls).ok_or(UNSURE)?;
                (new.calls[found].end, index, found)
            }
            _ if is_unchanged => (call.end, 0, 0),
            // Of the old calls, only their order and the lock's name are known.
            (Some(new), None) => {
                let (index, is_as_many) = (call.index as usize, new.calls.len() == call.count as usize);
                let by_name = lines::only_call_naming(lock, image, function, &new.calls, self.symbols);
                let found = by_name.or(is_as_many.then_some(index)).ok_or(UNSURE)?;
                (new.calls.get(found).ok_or(UNSURE)?.end, index, found)
            }
            (None, _) => return Err(NO_DEBUG_INFORMATION.into()),
        };
        let (offset, start) = (function.start + u64::from(end), frame.function.map(|_| function.start));
        Ok(Found {
            frame: Frame { module: image.module.clone(), offset, function: start },
            target: summary.calls.iter().find(|call| call.end == end).and_then(|call| call.target),
            order: (call.callee, was, is),
        })
    }

    /// Goes from the outermost frame inward, since a call shows which of several static functions is meant.
    fn stack(&mut self, stack: &[Frame], lock: &str) {
        let mut called = None;
        for frame in stack.iter().rev() {
            let Presence::Rebuilt(image) = self.files.find(self.signature, &frame.module) else { continue };
            if !self.found.contains_key(&frame.key()) {
                let found = self.frame(frame, &image, called, lock);
                self.found.insert(frame.key(), found);
            }
            called = self.found[&frame.key()].as_ref().ok().and_then(|found| found.target);
        }
    }

    fn moved(&self, frame: &Frame) -> Option<Frame> {
        self.found
            .get(&frame.key())
            .map_or(Some(frame.clone()), |found| Some(found.as_ref().ok()?.frame.clone()))
    }

    /// A frame whose function now takes the side's two locks in the other order, which is how such a bug is fixed.
    fn reordered<'s>(&self, side: &'s Side) -> Option<&'s Frame> {
        let found = |frame: &Frame| self.found.get(&frame.key())?.as_ref().ok();
        let is_swapped = |(a, b): (&Found, &Found)| {
            (a.frame.function_key(), a.order.0) == (b.frame.function_key(), b.order.0)
                && a.order.1.cmp(&b.order.1) != a.order.2.cmp(&b.order.2)
        };
        let mut outer = side.site.iter().chain(side.outers.iter().flatten());
        outer.find(|outer| {
            side.inner.iter().any(|inner| found(outer).zip(found(inner)).is_some_and(is_swapped))
        })
    }
}

const NO_DEBUG_INFORMATION: &str = "has changed, and the new build has no debug information";
const UNSURE: &str = "was edited, and it is not certain which of its calls is the signature's";

/// The sides in the new build, or why they cannot be found.
fn carry_sides(
    signature: &Signature,
    sides: &[Side],
    files: &Files,
    symbols: &Symbols,
) -> Result<Vec<Side>, String> {
    let mut finder = Finder { signature, files, symbols, found: HashMap::new(), functions: HashMap::new() };
    for side in sides {
        finder.stack(&side.inner, &side.wanted_name);
        side.outers.iter().for_each(|outer| finder.stack(outer, &side.held_name));
        finder.stack(side.site.as_slice(), &side.held_name);
    }
    let problem = |path| {
        frames::required(signature, sides, path).into_iter().find_map(|frame| {
            Some(format!(
                "{} {}",
                function_name(signature, frame),
                finder.found.get(&frame.key())?.as_ref().err()?
            ))
        })
    };
    let paths = sides.iter().map(|side| side.outers.len()).max().unwrap_or(0);
    if let Some(problem) = problem(0).filter(|_| (1..paths).all(|path| problem(path).is_some())) {
        return Err(problem);
    } else if let Some(frame) = sides.iter().find_map(|side| finder.reordered(side)) {
        return Err(format!("{} now takes its locks in another order", function_name(signature, frame)));
    }
    let global = |place: &Frame, name: &str| match files.find(signature, &place.module) {
        Presence::Rebuilt(image) => frames::global_by_name(&image, name),
        _ => Some(place.clone()),
    };
    Ok(frames::moved_sides(signature, sides, &|frame| finder.moved(frame), &global))
}

/// Adds the new build to the signature and selects it. An error is the reason for the latest build, safe to print.
pub fn carry(signature: &mut Signature, files: &Files, symbols: &Symbols) -> Result<(), String> {
    let mut builds = Vec::from_iter(signature.builds());
    builds.sort_by_key(|&(tag, _)| std::cmp::Reverse(tag));
    let mut attempts = builds.into_iter().map(|(_, sides)| carry_sides(signature, sides, files, symbols));
    let latest = attempts.next().unwrap_or_else(|| Err(String::new()));
    let sides = latest.or_else(|reason| attempts.find_map(Result::ok).ok_or(reason))?;
    let tag = frames::next_tag(signature, &sides);
    signature.add_build(tag, &sides);
    signature.select(tag.key);
    describe(signature, files, symbols);
    Ok(())
}

/// Gives the selected build the fingerprints and source lines that it lacks, as far as its files are there.
pub fn describe(signature: &mut Signature, files: &Files, symbols: &Symbols) {
    let images: Vec<Rc<Image>> =
        signature.modules().iter().filter_map(|it| files.image(signature, it)).collect();
    for image in images {
        if fingerprint::is_lacking(signature, &image.module) {
            fingerprint::add(signature, &image);
        }
        lines::add(signature, &image, symbols);
    }
}
