//! Finds fingerprinted functions in a new build of their module.
//!
//! Many functions have the same shape, such as two that lock other globals. A symbol tells them apart, and so do their
//! references: functions that shared a variable, or called each other, must still do so. Every placement that is left
//! is returned. The true one is among them, because a function counts as found only if there is evidence that it is
//! still there, and that the match is not merely its look-alike.

use super::code::image::Image;
use super::code::summary::{Names, Summary, base_name};
use super::fingerprint::with_shape;
use crate::format::fingerprint::Fingerprint;
use crate::format::store::searches::Searches;
use crate::sys::hash::{Fnv, mix};
use crate::sys::sort::{SortRarely, inserted};
use std::collections::{BTreeMap, BTreeSet};

/// The most placements that are returned.
const MAX_PLACEMENTS: usize = 64;
/// The most partial placements that are tried.
const MAX_STEPS: usize = 200_000;

/// The new offset of each function that was found, and of each variable that those refer to, by its old offset.
pub type Placement = BTreeMap<u64, u64>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    /// No function has its code.
    Changed,
    /// Some have, but it may have been edited while those are its look-alikes.
    Uncertain,
    /// The functions no longer refer to the same variables, or to each other.
    OtherReferences,
    /// Too many functions fit.
    Ambiguous,
}

/// A problem, and the old offset of the function that has it.
pub type Failure = (Problem, u64);
pub type Outcome = Result<Vec<Placement>, Failure>;

/// The functions of one module that a signature has.
pub struct Query<'a> {
    pub required: Vec<&'a Fingerprint>,
    /// These are found where that is possible, in this order.
    pub optional: Vec<&'a Fingerprint>,
}

/// One function, and the functions of the new build that it may be.
struct Candidates<'a> {
    old: &'a Fingerprint,
    /// Each as pairs of an old and a new offset. The first pair is the function's own.
    options: Vec<Vec<(u64, u64)>>,
    /// The function is known to be among them.
    is_complete: bool,
    /// The index of the function that refers to it, if it is known only by that.
    caller: Option<usize>,
}

impl<'a> Candidates<'a> {
    fn new(old: &'a Fingerprint, mut alike: Vec<Summary>, image: &Image, names: &Names) -> Self {
        let is_named = |name: &[u8]| !name.is_empty() && base_name(name) == base_name(old.name.as_bytes());
        let name = |summary: &Summary| names.get(summary.function.start);
        let mut is_complete = alike.len() >= old.same_shape as usize;
        if alike.iter().any(|summary| is_named(name(summary))) {
            alike.retain(|summary| is_named(name(summary)));
            is_complete = true;
        } else if !old.name.is_empty()
            && alike.iter().any(|summary| !name(summary).is_empty())
            && image.symbols(&|_| true).iter().any(|(_, name)| is_named(name))
        {
            // It was edited, and not renamed.
            alike.clear();
        }
        let has_context = |summary: &Summary| summary.context(image) == old.context;
        if old.same_context < old.same_shape
            && alike.iter().filter(|summary| has_context(summary)).count() == old.same_context as usize
        {
            alike.retain(has_context);
            is_complete = true;
        }
        let pairs = |summary: &Summary| {
            let references =
                old.references.iter().filter_map(|it| Some((it.target, summary.target_at(it.position)?)));
            [(old.start, summary.function.start)].into_iter().chain(references).collect()
        };
        Self { old, options: alike.iter().map(pairs).collect(), is_complete, caller: None }
    }

    fn refers_to(&self, other: &Self) -> bool {
        self.old.references.iter().any(|reference| reference.target == other.old.start)
    }
}

/// A depth-first search for the placements that map distinct offsets to distinct offsets.
#[derive(Default)]
struct Solver {
    pairs: Vec<(u64, u64)>,
    found: Vec<Placement>,
    steps: usize,
}

impl Solver {
    /// `None` if there are too many.
    fn solve(mut functions: Vec<&Candidates>) -> Option<Vec<Placement>> {
        let mut solver = Self::default();
        functions.sort_rarely(|function| function.options.len());
        // A function with one option takes no recursion, so a long cycle cannot overflow the stack.
        let (settled, open) =
            functions.split_at(functions.partition_point(|function| function.options.len() == 1));
        if settled.iter().all(|function| solver.add(&function.options[0])) {
            solver.extend(Some(open).filter(|open| open.len() <= MAX_PLACEMENTS)?)?;
        }
        Some(solver.found)
    }

    /// False if it contradicts the pairs that are there.
    fn add(&mut self, option: &[(u64, u64)]) -> bool {
        option.iter().all(|&(old, new)| {
            let fits = self.pairs.iter().all(|pair| (pair.0 == old) == (pair.1 == new));
            self.pairs.push((old, new));
            fits
        })
    }

    fn extend(&mut self, functions: &[&Candidates]) -> Option<()> {
        let Some((function, others)) = functions.split_first() else {
            self.found.push(inserted(self.pairs.iter().copied()));
            return (self.found.len() <= MAX_PLACEMENTS).then_some(());
        };
        let before = self.pairs.len();
        for option in &function.options {
            self.steps = Some(self.steps + 1).filter(|&steps| steps <= MAX_STEPS)?;
            if self.add(option) {
                self.extend(others)?;
            }
            self.pairs.truncate(before);
        }
        Some(())
    }
}

impl Query<'_> {
    /// A hash of all that the outcome depends on, apart from the new module.
    fn key(&self) -> u64 {
        self.required.iter().chain(&self.optional).fold(self.required.len() as u64, |hash, function| {
            let name = Fnv::new().bytes(function.name.as_bytes()).finish();
            let references = function.references.iter().map(|it| mix(it.position.into(), it.target));
            [function.module.key, function.start, function.shape, name]
                .into_iter()
                .chain(references)
                .fold(hash, mix)
        })
    }

    fn candidates(&self, image: &Image) -> Result<Vec<Candidates<'_>>, Failure> {
        let mut alike = Vec::new();
        for old in &self.required {
            let found = with_shape(image, old.size, old.shape).ok_or((Problem::Ambiguous, old.start))?;
            alike.push(Some(found).filter(|found| !found.is_empty()).ok_or((Problem::Changed, old.start))?);
        }
        alike.extend(
            self.optional.iter().map(|old| with_shape(image, old.size, old.shape).unwrap_or_default()),
        );
        let names = Names::of(image, alike.iter().flatten());
        let functions = self.required.iter().chain(&self.optional).zip(alike);
        let mut all =
            Vec::from_iter(functions.map(|(old, alike)| Candidates::new(old, alike, image, &names)));
        // What a known function calls is known too.
        let vouched = |all: &[Candidates]| {
            all.iter().enumerate().filter(|(_, callee)| !callee.is_complete).find_map(|(index, callee)| {
                let vouches =
                    |it: &Candidates| it.is_complete && !it.options.is_empty() && it.refers_to(callee);
                Some((index, all.iter().position(vouches)?))
            })
        };
        while let Some((index, caller)) = vouched(&all) {
            (all[index].is_complete, all[index].caller) = (true, Some(caller));
        }
        Ok(all)
    }

    /// The placements differ in where they put the required functions.
    pub fn search(&self, image: &Image) -> Outcome {
        let all = self.candidates(image)?;
        let (required, optional) = all.split_at(self.required.len());
        for Candidates { old, options, is_complete, .. } in required {
            match (options.is_empty(), is_complete) {
                (true, _) => return Err((Problem::Changed, old.start)),
                (_, false) => return Err((Problem::Uncertain, old.start)),
                _ => {}
            }
        }
        // A function that is known by its caller must be placed together with that.
        let with_callers = |chosen: &[usize], added: &mut dyn Iterator<Item = usize>| {
            let callers =
                added.flat_map(|index| std::iter::successors(Some(index), |&index| all[index].caller));
            Vec::from_iter(inserted::<BTreeSet<_>, _>(chosen.iter().copied().chain(callers)))
        };
        let solve = |chosen: &[usize]| Solver::solve(chosen.iter().map(|&index| &all[index]).collect());
        let mut chosen = with_callers(&[], &mut (0..required.len()));
        let mut placements = solve(&chosen);
        if placements.as_ref().is_some_and(Vec::is_empty)
            && let Some(function) = required.iter().find(|function| function.caller.is_some())
        {
            return Err((Problem::Uncertain, function.old.start));
        }
        for index in (required.len()..all.len()).filter(|&index| all[index].is_complete) {
            let more = with_callers(&chosen, &mut std::iter::once(index));
            match solve(&more) {
                Some(found) if !found.is_empty() => (chosen, placements) = (more, Some(found)),
                None if placements.is_none() => chosen = more,
                _ => {}
            }
        }
        let first = self.required.first().map_or(0, |function| function.start);
        let mut distinct: Vec<Placement> = Vec::new();
        for mut placement in placements.ok_or((Problem::Ambiguous, first))? {
            // A function that is only referred to may have been edited.
            let is_chosen = |start| chosen.iter().any(|&index| all[index].old.start == start);
            optional
                .iter()
                .filter(|it| !is_chosen(it.old.start))
                .for_each(|it| _ = placement.remove(&it.old.start));
            let is_same = |other: &&mut Placement| {
                self.required
                    .iter()
                    .all(|function| other.get(&function.start) == placement.get(&function.start))
            };
            match distinct.iter_mut().find(is_same) {
                Some(same) => same.retain(|old, new| placement.get(old) == Some(new)),
                None => distinct.push(placement),
            }
        }
        if distinct.is_empty() { Err((Problem::OtherReferences, first)) } else { Ok(distinct) }
    }
}

const PROBLEMS: [(Problem, &str); 4] = [
    (Problem::Changed, "changed"),
    (Problem::Uncertain, "uncertain"),
    (Problem::OtherReferences, "other-references"),
    (Problem::Ambiguous, "ambiguous"),
];

/// Searches only if `searches`, which are those of the image, do not have the outcome yet.
pub fn search_once(query: &Query, image: &Image, searches: &mut Searches) -> Outcome {
    let key = query.key();
    searches.get(key).and_then(from_line).unwrap_or_else(|| {
        let outcome = query.search(image);
        searches.insert(key, to_line(&outcome));
        outcome
    })
}

fn to_line(outcome: &Outcome) -> String {
    match outcome {
        Err((problem, start)) => format!("{} {start:x}", PROBLEMS[*problem as usize].1),
        Ok(placements) => {
            let words = |placement: &Placement| {
                placement.iter().map(|(old, new)| format!(" {old:x}={new:x}")).collect()
            };
            format!("found{}", placements.iter().map(words).collect::<Vec<String>>().join(" ;"))
        }
    }
}

fn from_line(line: &str) -> Option<Outcome> {
    let hex = |word: &str| u64::from_str_radix(word, 16).ok();
    let Some(placements) = line.strip_prefix("found") else {
        let (word, start) = line.split_once(' ')?;
        return Some(Err((PROBLEMS.iter().find(|problem| problem.1 == word)?.0, hex(start)?)));
    };
    let pair = |word: &str| word.split_once('=').and_then(|(old, new)| hex(old).zip(hex(new)));
    let placement = |words: &str| {
        words.split_whitespace().map(pair).collect::<Option<Vec<_>>>().map(inserted::<Placement, _>)
    };
    placements.split(';').map(placement).collect::<Option<_>>().map(Ok)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outcome_is_read_back_as_it_was_written() {
        let placements = vec![Placement::from([(0x10, 0x20), (0x4040, 0x4080)]), Placement::new()];
        for outcome in PROBLEMS.map(|(problem, _)| Err((problem, 0x1400))).into_iter().chain([Ok(placements)])
        {
            assert_eq!(from_line(&to_line(&outcome)), Some(outcome));
        }
        assert!(["", "found 1=", "lost 10"].iter().all(|line| from_line(line).is_none()));
    }
}
