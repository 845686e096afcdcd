//! Which frames a signature needs in order to apply, and how its sides are put together from frames that have moved.

use super::code::image::{Image, Region};
use crate::format::relation::Relations;
use crate::format::signature::{BuildTag, Frame, Side, Signature, modules_of};
use crate::sys::hash::mix;

/// How many frames of the inner stack reach to the function that holds the first lock.
///
/// For an open side that function is not known. It is taken to be the first that asks for a lock in two places, and
/// if there is none then the whole stack counts, but for the C++ library's start of a thread.
pub fn holder_depth(signature: &Signature, side: &Side) -> usize {
    if let Some(holder) = side.outers.first().and_then(|outer| outer.last()).filter(|_| !side.is_open()) {
        let is_holder =
            |frame: &Frame| holder.function.is_some() && frame.function_key() == holder.function_key();
        return side.inner.iter().position(is_holder).map_or(1, |index| index + 1).min(side.inner.len());
    }
    let locks_twice = |(index, frame): (usize, &Frame)| {
        let Some(function) = signature.fingerprints.of(frame) else { return false };
        let calls_twice = function.call_of(frame).is_some_and(|call| call.count > 1);
        let has_site = side.site.as_ref().is_some_and(|site| site != frame && function.contains(site));
        if index == 0 { has_site && (calls_twice || side.holds != side.wants) } else { calls_twice }
    };
    let is_programs = |frame: &Frame| {
        let name = frame.module.path.file_name().unwrap_or_default().as_encoded_bytes();
        !name.starts_with(b"libstdc++") && !name.starts_with(b"libc++")
    };
    let holder = side.inner.iter().enumerate().position(locks_twice);
    holder.or_else(|| side.inner.iter().rposition(is_programs)).map_or(0, |index| index + 1)
}

/// The frames without which the signature would match nothing, or too much. One outer stack of each side is enough,
/// and `path` chooses it.
pub fn required<'a>(signature: &Signature, sides: &'a [Side], path: usize) -> Vec<&'a Frame> {
    let has_site = sides.iter().any(|side| side.site.is_some());
    let of_side = |side: &'a Side| {
        let depth = match side {
            _ if signature.stall.is_some() => side.inner.len(),
            _ if side.is_open() || !has_site => holder_depth(signature, side),
            _ => 0,
        };
        let outer = side.outers.get(path).or(side.outers.first()).filter(|_| !side.is_open());
        side.site.iter().chain(outer.into_iter().flatten()).chain(&side.inner[..depth])
    };
    sides.iter().flat_map(of_side).collect()
}

/// Those, and the frames that learning and `confirm` use.
pub fn useful<'a>(signature: &Signature, sides: &'a [Side]) -> Vec<&'a Frame> {
    let of_side =
        |side: &'a Side| side.outers.iter().flatten().chain(&side.inner[..holder_depth(signature, side)]);
    required(signature, sides, 0).into_iter().chain(sides.iter().flat_map(of_side)).collect()
}

/// The place of the one variable that has a lock's name.
pub fn global_by_name(image: &Image, name: &str) -> Option<Frame> {
    let variables = image.symbols(&|extent| image.region(extent.start) == Some(Region::Variables));
    let mut named =
        variables.into_iter().filter(|&(_, symbol)| !name.is_empty() && symbol == name.as_bytes());
    let offset = named.next().filter(|_| named.next().is_none())?.0.start;
    Some(Frame { module: image.module.clone(), offset, function: None })
}

/// The sides in a new build. `moved` gives the place of a frame there, and must know the required ones. `global`
/// gives that of a side's global lock.
pub fn moved_sides(
    signature: &Signature,
    sides: &[Side],
    moved: &dyn Fn(&Frame) -> Option<Frame>,
    global: &dyn Fn(&Frame, &str) -> Option<Frame>,
) -> Vec<Side> {
    let side = |(index, old): (usize, &Side)| {
        let mut inner = Vec::from_iter(old.inner.iter().map_while(moved));
        let outers = Vec::from_iter(old.outers.iter().filter_map(|outer| outer.iter().map(moved).collect()));
        let is_cut = inner.len() < old.inner.len();
        // A path that was lost can be learned again only with the whole inner stack.
        let paths =
            if is_cut { old.paths.saturating_sub(old.outers.len() - outers.len()) } else { old.paths };
        // With an unknown function on the stack, no caller of a wrapper is ruled out.
        if let Some(last) = inner.last_mut().filter(|_| is_cut && old.is_open()) {
            last.function = None;
        }
        let is_dropped = signature.builds().any(|(_, sides)| sides[index].relations == Relations::Dropped);
        Side {
            site: old.site.as_ref().and_then(moved),
            global: old.global.as_ref().and_then(|place| global(place, &old.held_name)),
            relations: if is_dropped { Relations::Dropped } else { Relations::Unknown },
            outers,
            paths,
            inner,
            ..old.clone()
        }
    };
    sides.iter().enumerate().map(side).collect()
}

/// The tag of a build that is carried now.
pub fn next_tag(signature: &Signature, sides: &[Side]) -> BuildTag {
    let mut modules = Vec::from_iter(modules_of(sides).iter().map(|module| module.key));
    modules.sort_unstable();
    let key = modules.into_iter().fold(0, mix) | 1;
    let tags = || signature.builds().map(|(tag, _)| tag);
    let serial = tags().map(|tag| tag.serial).max().unwrap_or(0).saturating_add(1);
    tags().find(|tag| tag.key == key).unwrap_or(BuildTag { serial, key })
}
