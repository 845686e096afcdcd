//! Computes the fingerprints of the functions that a signature's frames lie in.

use super::code::image::{Function, Image, Region};
use super::code::summary::{Names, Summary};
use crate::format::fingerprint::{Call, Fingerprint, MAX_ENTRIES, Reference};
use crate::format::signature::{Frame, Module, Side, Signature};
use crate::sys::sort::inserted;
use std::collections::{BTreeMap, BTreeSet};

/// How much code is decoded to find the functions of one shape.
const MAX_DECODED: usize = 4 << 20;
/// A longer symbol is left out.
const MAX_NAME: usize = 2048;

/// The functions of a module that have this size and shape. `None` if there is too much code of that size.
pub fn with_shape(image: &Image, size: u32, shape: u64) -> Option<Vec<Summary<'_>>> {
    let sized = Vec::from_iter(image.functions().iter().filter(|function| function.size == size));
    (sized.len().saturating_sub(1).saturating_mul(size as usize) <= MAX_DECODED).then(|| {
        let summaries = sized.into_iter().filter_map(|&function| Summary::of(image, function));
        summaries.filter(|summary| summary.shape == shape).collect()
    })
}

fn frames_in<'a>(signature: &'a Signature, module: &'a Module) -> impl Iterator<Item = &'a Frame> {
    let sides = signature.builds().flat_map(|(_, sides)| sides);
    sides.flat_map(Side::frames).filter(|frame| frame.module.key == module.key)
}

/// Whether a frame in this module has no fingerprint yet.
pub fn is_lacking(signature: &Signature, module: &Module) -> bool {
    frames_in(signature, module).filter(|_| !module.is_java()).any(|frame| {
        signature.fingerprints.of(frame).is_none_or(|function| function.call_of(frame).is_none())
    })
}

/// The references that tie the functions together: those to one of them, to a global lock, or to a variable that
/// several of them use.
fn shared_targets(signature: &Signature, image: &Image, summaries: &[Summary]) -> BTreeSet<u64> {
    let mut users = BTreeMap::<u64, BTreeSet<u64>>::new();
    for summary in summaries {
        for Reference { target, .. } in &summary.references {
            users.entry(*target).or_default().insert(summary.function.start);
        }
    }
    users.retain(|&target, users| users.len() > 1 && image.region(target) == Some(Region::Variables));
    let globals = signature.builds().flat_map(|(_, sides)| sides).filter_map(|side| side.global.as_ref());
    let globals = globals.filter(|global| global.module.key == image.module.key).map(|global| global.offset);
    users.into_keys().chain(globals).chain(summaries.iter().map(|summary| summary.function.start)).collect()
}

/// Gives the signature fingerprints for its frames in the image's module.
pub fn add(signature: &mut Signature, image: &Image) {
    let returns: BTreeSet<_> = inserted(frames_in(signature, &image.module).map(|frame| frame.offset));
    let mut functions: Vec<Function> =
        returns.iter().filter_map(|offset| image.function_at(offset.wrapping_sub(1))).collect();
    functions.dedup();
    let summaries = Vec::from_iter(functions.into_iter().filter_map(|function| Summary::of(image, function)));
    let (names, shared) = (Names::of(image, &summaries), shared_targets(signature, image, &summaries));
    for summary in &summaries {
        let (Function { start, size }, context) = (summary.function, summary.context(image));
        let call = |offset: &u64| {
            let end = (offset - start) as u32;
            // A frame that a signal has interrupted follows no call.
            let Some(own) = summary.calls.iter().find(|call| call.end == end) else {
                return Call { end, callee: 0, index: 0, count: 0 };
            };
            let alike = || summary.calls.iter().filter(|call| call.has_callee_of(own));
            let index = alike().filter(|call| call.end < end).count() as u32;
            Call { end, callee: names.callee(own), index, count: alike().count() as u32 }
        };
        let mut seen = BTreeSet::new();
        let is_kept = |it: &&Reference| shared.contains(&it.target) && seen.insert(it.target);
        let alike = with_shape(image, size, summary.shape);
        let count = |is_counted: &dyn Fn(&Summary) -> bool| {
            alike
                .as_ref()
                .map_or(u32::MAX, |alike| alike.iter().filter(|other| is_counted(other)).count() as u32)
        };
        let name = Some(names.get(start)).filter(|name| name.len() <= MAX_NAME).unwrap_or_default();
        signature.fingerprints.add(Fingerprint {
            module: image.module.clone(),
            start,
            size,
            shape: summary.shape,
            context,
            same_shape: count(&|_| true),
            same_context: count(&|other| other.context(image) == context),
            name: String::from_utf8_lossy(name).into(),
            calls: returns.range(start + 1..=start + u64::from(size)).take(MAX_ENTRIES).map(call).collect(),
            references: summary.references.iter().filter(is_kept).take(MAX_ENTRIES).copied().collect(),
            source: None,
        });
    }
}
