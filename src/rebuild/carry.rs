//! Decides which of a signature's builds fits the modules that are present, and carries it over if none does.

use super::code::image::Image;
use super::frames;
use super::search::{Outcome, Placement, Problem, Query};
use crate::format::fingerprint::{Fingerprint, Reference};
use crate::format::signature::{Frame, Id, Kind, Module, Side, Signature, modules_of};
use crate::sys::hash::{Fnv, mix};
use crate::sys::sort::SortRarely;
use std::cmp::Reverse;
use std::path::Path;
use std::rc::Rc;

/// The most sets of sites that are covered for one signature, where it is not known which is the true one.
const MAX_ALTERNATIVES: usize = 64;
/// How many of a side's outer stacks are tried as the required one.
const MAX_PATHS_TRIED: usize = 4;

/// What has become of a module of a signature.
#[derive(Clone)]
pub enum Presence {
    Same,
    /// This module has taken its place.
    Rebuilt(Rc<Image>),
    Absent,
}

/// The modules that a signature is to apply to.
pub trait Modules {
    fn find(&self, signature: &Signature, module: &Module) -> Presence;

    /// Whether they are those of the program in which the signature was found.
    fn is_its_program(&self, _signature: &Signature) -> bool {
        true
    }

    fn search(&self, query: &Query, image: &Image) -> Outcome {
        query.search(image)
    }
}

/// Why a signature was not carried over.
#[derive(Clone, Debug)]
pub struct Stale {
    /// `None` if the frame has no fingerprint.
    pub problem: Option<Problem>,
    pub frame: Frame,
}

pub enum Resolution {
    /// The selected build is one that the signature had, and there is none better.
    Stored,
    /// The selected build is new.
    Carried,
    /// One of these has the signature's sites, so all of them have to be avoided.
    Several(Vec<Signature>),
    Stale(Stale),
}

/// A hash of a module's name that leaves out its version, so that `libssl.so.3` and `libssl-4.so` have the same.
pub fn name_key(path: &Path) -> u64 {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let stem = &name[..name.windows(3).position(|part| part == b".so").unwrap_or(name.len())];
    let letters = stem.iter().filter(|byte| !byte.is_ascii_digit() && !byte.is_ascii_punctuation());
    letters.fold(Fnv::new(), |hash, &letter| hash.bytes(&[letter])).finish()
}

/// A signature that stands for the selected build of `signature`, and can be in force beside it.
pub fn detached(signature: &Signature) -> Signature {
    let mut copy = Signature { selected: Default::default(), other_builds: Vec::new(), ..signature.clone() };
    copy.id = copy.computed_id();
    if copy.id == signature.id {
        copy.id = Id(mix(copy.id.0, 1));
    }
    copy
}

/// One way to place the functions of some modules, each with the key of the old module.
type Combination = Vec<(u64, Rc<Image>, Placement)>;

/// One of a signature's builds, and what has become of its modules.
struct Origin<'a> {
    signature: &'a Signature,
    key: u64,
    sides: &'a [Side],
    modules: Vec<(u64, Presence)>,
}

impl Origin<'_> {
    fn presence(&self, frame: &Frame) -> &Presence {
        self.modules.iter().find(|(key, _)| *key == frame.module.key).map_or(&Presence::Absent, |(_, it)| it)
    }

    fn is_rebuilt(&self, frame: &Frame) -> bool {
        matches!(self.presence(frame), Presence::Rebuilt(_))
    }

    fn combinations(&self, required: &[&Frame], modules: &dyn Modules) -> Result<Vec<Combination>, Stale> {
        let fingerprints = &self.signature.fingerprints;
        if let Some(&frame) = required.iter().find(|it| self.is_rebuilt(it) && fingerprints.of(it).is_none())
        {
            return Err(Stale { problem: None, frame: frame.clone() });
        }
        let mut combinations = vec![Combination::new()];
        for (key, presence) in &self.modules {
            let Presence::Rebuilt(image) = presence else { continue };
            let mut functions: Vec<&Fingerprint> = Vec::new();
            let mut add = |frames: &mut dyn Iterator<Item = &Frame>| {
                for function in frames.filter(|it| it.module.key == *key).filter_map(|it| fingerprints.of(it))
                {
                    if functions.iter().all(|other| other.start != function.start) {
                        functions.push(function);
                    }
                }
                functions.len()
            };
            let count = add(&mut required.iter().copied());
            add(&mut self.sides.iter().flat_map(Side::frames));
            let query = Query { optional: functions.split_off(count), required: functions };
            let stale = |(problem, start)| {
                let is_there = |it: &&&Frame| {
                    it.module.key == *key && fingerprints.of(it).is_some_and(|it| it.start == start)
                };
                let frame = required.iter().find(is_there).or(required.first());
                frame.map(|&frame| Stale { problem: Some(problem), frame: frame.clone() })
            };
            let outcome = match modules.search(&query, image) {
                Ok(found) if found.len() * combinations.len() > MAX_ALTERNATIVES => {
                    Err((Problem::Ambiguous, 0))
                }
                outcome => outcome,
            };
            let placements = match outcome.map_err(stale) {
                Err(Some(stale)) if count != 0 => return Err(stale),
                outcome => outcome.unwrap_or_else(|_| vec![Placement::new()]),
            };
            let with = |placement: &Placement, others: &Combination| {
                others.iter().cloned().chain([(*key, image.clone(), placement.clone())]).collect()
            };
            combinations =
                combinations.iter().flat_map(|others| placements.iter().map(|it| with(it, others))).collect();
        }
        Ok(combinations)
    }

    /// The signature with a new build, which is selected.
    fn moved(&self, combination: &Combination) -> Signature {
        let of = |module: &Module| combination.iter().find(|(key, ..)| *key == module.key);
        let moved = |frame: &Frame| {
            let Some((_, image, placement)) = of(&frame.module) else { return Some(frame.clone()) };
            let old = self.signature.fingerprints.of(frame)?.start;
            let start = *placement.get(&old)?;
            let (offset, function) = (start.checked_add(frame.offset - old)?, frame.function.map(|_| start));
            Some(Frame { module: image.module.clone(), offset, function })
        };
        let global = |place: &Frame, name: &str| {
            let Some((_, image, placement)) = of(&place.module) else { return Some(place.clone()) };
            let at = |&offset| Frame { module: image.module.clone(), offset, function: None };
            placement.get(&place.offset).map(at).or_else(|| frames::global_by_name(image, name))
        };
        let sides = frames::moved_sides(self.signature, self.sides, &moved, &global);
        let (mut carried, tag) = (self.signature.clone(), frames::next_tag(self.signature, &sides));
        for old in self.signature.fingerprints.iter() {
            let Some((_, image, placement)) = of(&old.module) else { continue };
            let Some(&start) = placement.get(&old.start) else { continue };
            let moved = |it: &Reference| Some(Reference { target: *placement.get(&it.target)?, ..*it });
            let references = old.references.iter().filter_map(moved).collect();
            carried.fingerprints.add(Fingerprint {
                module: image.module.clone(),
                start,
                references,
                ..old.clone()
            });
        }
        carried.add_build(tag, &sides);
        carried.select(tag.key);
        carried
    }

    /// The alternatives, of which there is at least one.
    fn carry(&self, modules: &dyn Modules) -> Result<Vec<Signature>, Stale> {
        let paths = self.sides.iter().map(|side| side.outers.len()).max().unwrap_or(0).min(MAX_PATHS_TRIED);
        let attempt = |path| self.combinations(&frames::required(self.signature, self.sides, path), modules);
        let combinations =
            attempt(0).or_else(|stale| (1..paths).find_map(|path| attempt(path).ok()).ok_or(stale))?;
        let mut distinct: Vec<(Signature, Signature)> = Vec::new();
        for carried in combinations.iter().map(|combination| self.moved(combination)) {
            let alone = detached(&carried);
            if !distinct.iter().any(|(_, other)| other.is_equivalent(&alone)) {
                distinct.push((carried, alone));
            }
        }
        Ok(distinct.into_iter().map(|(carried, _)| carried).collect())
    }
}

/// The sides of a signature cannot cover every site of locks that are no longer known.
fn check_globals(signature: &mut Signature) {
    let globals = |sides: &[Side]| sides.iter().filter(|side| side.global.is_some()).count();
    let most = signature.builds().map(|(_, sides)| globals(sides)).max().unwrap_or(0);
    signature.covers_all_sites &= globals(&signature.sides) == most;
}

enum Choice {
    Stored(u64),
    Carried(Vec<Signature>),
    Stale(Stale),
}

fn choose(signature: &Signature, modules: &dyn Modules) -> Choice {
    let mut builds = Vec::from_iter(signature.builds());
    builds.sort_rarely(|&(tag, _)| Reverse(tag));
    let origins = Vec::from_iter(builds.into_iter().map(|(tag, sides)| {
        // The agent recognizes a Java method by its hash, in whichever build.
        let find =
            |module: &Module| if module.is_java() { Presence::Same } else { modules.find(signature, module) };
        let found = modules_of(sides).into_iter().map(|module| (module.key, find(module)));
        Origin { signature, key: tag.key, sides, modules: found.collect() }
    }));
    let is_its_program = modules.is_its_program(signature);
    let (mut unchanged, mut changed) = (Vec::new(), Vec::new());
    for origin in &origins {
        let required = frames::required(signature, origin.sides, 0);
        let is_complete = required.iter().all(|frame| !matches!(origin.presence(frame), Presence::Absent));
        let relevant = if is_its_program { frames::useful(signature, origin.sides) } else { required };
        match relevant.iter().any(|frame| origin.is_rebuilt(frame)) {
            false if is_complete => return Choice::Stored(origin.key),
            false => unchanged.push(origin),
            true if is_complete || is_its_program => changed.push(origin),
            true => {}
        }
    }
    let size =
        |found: &[Signature]| (Reverse(found.len()), found[0].sides.iter().flat_map(Side::frames).count());
    let (mut best, mut stale) = (None::<Vec<Signature>>, None);
    for origin in changed {
        match origin.carry(modules) {
            Ok(found) if best.as_ref().is_none_or(|best| size(&found) > size(best)) => best = Some(found),
            Ok(_) => {}
            Err(reason) => _ = stale.get_or_insert(reason),
        }
    }
    match (best, stale) {
        (Some(found), _) => Choice::Carried(found),
        (_, Some(stale)) if unchanged.is_empty() => Choice::Stale(stale),
        _ => Choice::Stored(unchanged.first().map_or(signature.selected.key, |origin| origin.key)),
    }
}

/// Selects the build that fits `modules`, after adding it if need be. A stale signature is left as it is.
pub fn resolve(signature: &mut Signature, modules: &dyn Modules) -> Resolution {
    // Such a stall names its site by a hash, and belongs to an effects file, which is made for one build.
    if signature.kind == Kind::EffectsStall {
        return Resolution::Stored;
    }
    let resolution = match choose(signature, modules) {
        Choice::Stale(stale) => return Resolution::Stale(stale),
        Choice::Stored(key) => {
            signature.select(key);
            Resolution::Stored
        }
        Choice::Carried(mut found) if found.len() > 1 => {
            found.iter_mut().for_each(check_globals);
            return Resolution::Several(found.iter().map(detached).collect());
        }
        Choice::Carried(mut found) => {
            *signature = found.swap_remove(0);
            Resolution::Carried
        }
    };
    check_globals(signature);
    resolution
}
