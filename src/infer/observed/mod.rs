//! Turns the observations of runs into `site` blocks, and adds them to an effects file.
//!
//! `read` takes the earlier runs from the file, `evidence` weighs the relations that a new run has found, `classes`
//! sorts the locks into classes, and `write` puts the learned part together again.

mod classes;
mod evidence;
mod model;
mod modules;
mod notes;
mod read;
mod write;

use super::names::UniqueNames;
use crate::format::effects::{Effects, Problem, writer};
use crate::format::observation::{Hold, LockName, NestingId, Observation, ObservedLock, Verdict};
use crate::format::relation::Relations;
use classes::Nested;
use evidence::Evidence;
use model::{Acquisition, Model, Name, Want};
use modules::Modules;
use std::collections::{BTreeMap, BTreeSet};

const START_MARKER: &str =
    "# Learned from runs: this covers only the paths that ran. `dimmunix effects learn` rewrites it.";
const END_MARKER: &str = "# End of the learned part.";

#[derive(Default)]
pub struct Learned {
    /// The rest of the file.
    kept: String,
    modules: Modules,
    model: Model,
}

impl Learned {
    /// `text` is a valid effects file.
    pub fn from_file(text: &str) -> Result<Self, Problem> {
        let lines: Vec<_> = text.lines().collect();
        let find = |marker: &str| {
            lines.iter().position(|line| line.split_whitespace().eq(marker.split_whitespace()))
        };
        let Some((start, end)) = find(START_MARKER).zip(find(END_MARKER)).filter(|(start, end)| start < end)
        else {
            return Ok(Self { kept: text.into(), ..Self::default() });
        };
        // Blank lines keep the positions right.
        let part = writer::header() + &"\n".repeat(start) + &lines[start + 1..end].join("\n");
        let (kept, mut modules) =
            ([&lines[..start], &lines[end + 1..]].concat().join("\n"), Modules::default());
        Ok(Self { kept, model: read::read(&part, &mut modules)?, modules })
    }

    /// The lines that have the next run check the file's relations.
    pub fn verdicts(&self) -> String {
        let lines = self.model.nestings.iter().filter_map(|(&nesting, known)| match &known.relations {
            Relations::Known(known) => {
                Some(Verdict { nesting, process: 0, relations: known.clone() }.encode())
            }
            _ => None,
        });
        lines.collect()
    }

    fn acquisition(&mut self, ObservedLock { path, lock, mode, is_wait }: &ObservedLock) -> Acquisition {
        let lock = match lock {
            LockName::Global(place) => Name::Global(self.modules.place(place)),
            LockName::FirstTakenAt(hash) => Name::NewClass((*hash).into()),
        };
        let path = path.iter().map(|frame| self.modules.place(frame)).collect();
        Acquisition { path, lock, mode: *mode, is_wait: *is_wait }
    }

    /// Returns the nestings among them.
    fn add_holds(&mut self, mut holds: Vec<Hold>) -> Vec<Nested> {
        let (mut nested, mut paths) = (BTreeMap::new(), BTreeSet::new());
        holds.sort_by_key(|hold| hold.is_loop);
        for Hold { held, need, nesting, is_loop } in holds.iter().filter(|hold| !hold.held.path.is_empty()) {
            let mut held = self.acquisition(held);
            if *is_loop {
                // The release has shown which of the frames are the holder's callers, unless the run hung first.
                let shortest = (1..held.path.len()).find(|&depth| paths.contains(&held.path[..depth]));
                held.path.truncate(shortest.unwrap_or(usize::MAX));
            } else {
                paths.insert(held.path.clone());
            }
            let want = need.as_ref().map(|need| {
                let Acquisition { path, lock, mode, .. } = self.acquisition(need);
                let path = if *is_loop { held.path.clone() } else { path };
                let is_constant =
                    matches!(&lock, Name::Global(place) if self.modules.is_constant(&path, place));
                let key = (*nesting, [held.path.clone(), path], [held.mode, mode]);
                let locks: &mut [BTreeSet<Name>; 2] = nested.entry(key).or_default();
                locks[0].insert(held.lock.clone());
                locks[1].insert(lock.clone());
                Want { lock, mode, nesting: *nesting, is_constant }
            });
            self.model.sites.entry(held).or_default().extend(want);
        }
        nested.into_iter().map(|((id, paths, modes), locks)| Nested { id, paths, modes, locks }).collect()
    }

    pub fn add_run(&mut self, observations: impl Iterator<Item = Observation>) {
        let (mut holds, mut evidence) = (Vec::new(), BTreeMap::<NestingId, Evidence>::new());
        for observation in observations {
            match observation {
                Observation::Hold(hold) => holds.push(hold),
                Observation::Pair(pair) => evidence.entry(pair.nesting).or_default().pairs.push(pair),
                Observation::Verdict(it) => evidence.entry(it.nesting).or_default().verdicts.push(it),
            }
        }
        let nested = self.add_holds(holds);
        for (id, mode) in BTreeMap::from_iter(nested.iter().filter_map(|it| Some((it.id?, it.modes[1])))) {
            let updated = evidence.entry(id).or_default().update(self.model.nestings.remove(&id), mode);
            self.model.nestings.insert(id, updated);
        }
        classes::generalize(&mut self.model, &self.modules, &nested, &evidence);
    }

    /// How many call paths it has, and how many of them take further locks.
    pub fn counts(&self) -> (usize, usize) {
        let paths = |nested: bool| {
            let sites = self.model.sites.iter().filter(|(_, wants)| !nested || !wants.is_empty());
            BTreeSet::from_iter(sites.map(|(site, _)| &site.path)).len()
        };
        (paths(false), paths(true))
    }

    pub fn write(&self) -> String {
        let header = writer::header();
        let kept =
            if self.kept.trim().is_empty() { header.clone() } else { self.kept.trim_end().to_owned() + "\n" };
        let names = UniqueNames::beside(&Effects::parse(&kept).unwrap_or_default());
        let (learned, has_variables) = write::write(&self.model, &self.modules, names);
        // An older release then asks for an upgrade, and does not report a syntax error.
        let version = if has_variables && !kept.contains(&header) { &header } else { "" };
        format!("{kept}\n{START_MARKER}\n{version}{learned}\n{END_MARKER}\n")
    }
}
