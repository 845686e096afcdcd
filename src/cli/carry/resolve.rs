//! Fits one signature to the files that are there now, first as the library would and then by its source lines.

use super::edited::{self, function_name};
use super::files::{Files, has_debug_information};
use crate::format::signature::Signature;
use crate::format::text::printable_file_name;
use crate::rebuild::carry::{self, Resolution, Stale};
use crate::rebuild::frames;
use crate::rebuild::search::Problem;
use crate::report::Symbols;

#[derive(PartialEq)]
pub enum Fit {
    /// The signature has this build already, or its modules are not there.
    Known,
    /// The library finds it by itself.
    Moved,
    /// The library covers this many sets of functions that it cannot tell apart.
    Covered(usize),
    /// It was found by its source lines, and applies once the history has that. Until then the library finds
    /// nothing if it `was_stale`, and otherwise finds less, or covers more.
    Edited { was_stale: bool },
    /// The reason is safe to print.
    Stale(String),
}

fn reason(signature: &Signature, Stale { problem, frame }: &Stale) -> String {
    let (function, module) = (function_name(signature, frame), printable_file_name(&frame.module.path));
    match problem {
        None => format!(
            "{module} was rebuilt, and the history has no fingerprints of the old build; run that once"
        ),
        Some(Problem::Changed) => format!("{function} has changed, and the old build had no symbol for it"),
        Some(Problem::Uncertain) => {
            format!("{function} may have changed, and no symbol tells it from its look-alikes")
        }
        Some(Problem::OtherReferences) => {
            format!("its functions in {module} now use other locks or call other functions")
        }
        Some(Problem::Ambiguous) => format!("too many functions in {module} look like {function}"),
    }
}

/// Whether every frame that learning and `confirm` use was carried over.
fn is_whole(old: &Signature, new: &Signature) -> bool {
    let count = |sides| frames::useful(old, sides).len();
    old.builds().any(|(_, sides)| frames::useful(new, &new.sides).len() >= count(sides))
}

/// Selects the build that fits, after adding it if need be. For [`Fit::Covered`] that is the first of several.
pub fn resolve(signature: &mut Signature, files: &Files, symbols: &Symbols) -> Fit {
    let old = signature.clone();
    let by_source = |signature: &mut Signature| {
        let mut carried = old.clone();
        files
            .attempt_once(&old, || edited::carry(&mut carried, files, symbols))
            .map(|()| *signature = carried)
    };
    match carry::resolve(signature, files) {
        Resolution::Stored => Fit::Known,
        Resolution::Carried if is_whole(&old, signature) => Fit::Moved,
        Resolution::Carried => {
            let mut carried = old.clone();
            if by_source(&mut carried).is_err() || !is_whole(&old, &carried) {
                return Fit::Moved;
            }
            *signature = carried;
            Fit::Edited { was_stale: false }
        }
        Resolution::Several(found) => by_source(signature).map_or_else(
            |_| {
                signature.sides.clone_from(&found[0].sides);
                Fit::Covered(found.len())
            },
            |()| Fit::Edited { was_stale: false },
        ),
        Resolution::Stale(stale) => {
            let function = signature.fingerprints.of(&stale.frame);
            let has_lines = function.is_some_and(|function| function.source.is_some());
            // Without source lines, locks that have changed places would go unnoticed.
            let is_hopeless = function.is_none_or(|function| function.name.is_empty())
                || stale.problem == Some(Problem::OtherReferences)
                    && !(has_lines && files.rebuilt(&old).iter().any(|image| has_debug_information(image)));
            if is_hopeless {
                return Fit::Stale(reason(signature, &stale));
            }
            by_source(signature).map_or_else(Fit::Stale, |()| Fit::Edited { was_stale: true })
        }
    }
}
