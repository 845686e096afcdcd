//! Turns the observations of runs into `site` blocks, and adds them to an effects file.

use super::names::UniqueNames;
use super::shape;
use super::union_find::UnionFind;
use crate::format::effects::{Action, Base, Effects, Lock, Problem, writer};
use crate::format::observation::{Observation, ObservedLock};
use crate::format::signature::Frame;
use crate::lockset::program::{Detail, EffectsAnalysis};
use crate::report::{self, Symbols};
use crate::sys::elf::ElfFile;
use crate::sys::lock::Mode;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;

const START_MARKER: &str =
    "# Learned from runs: this covers only the paths that ran. `dimmunix effects learn` rewrites it.";
const END_MARKER: &str = "# End of the learned part.";

/// A module's identity, and an offset.
type ModuleOffset = (String, u64);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Name {
    /// A class that the file has already.
    Class(String),
    /// Heap or stack locks, by the call path that first took them.
    FirstTakenAt(Vec<ModuleOffset>),
    Global(ModuleOffset),
    /// Every lock of the global that starts here.
    Array(ModuleOffset),
    Any,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Acquisition {
    path: Vec<ModuleOffset>,
    lock: Name,
    mode: Mode,
    is_wait: bool,
}

#[derive(Default)]
pub struct Learned {
    /// The rest of the file.
    kept: String,
    modules: BTreeMap<String, PathBuf>,
    sites: BTreeMap<Acquisition, BTreeSet<(Name, Mode)>>,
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
        let mut learned =
            Self { kept: [&lines[..start], &lines[end + 1..]].concat().join("\n"), ..Self::default() };
        // Blank lines keep the positions right.
        let part = writer::header() + &"\n".repeat(start) + &lines[start + 1..end].join("\n");
        learned.read_part(&EffectsAnalysis::new(Effects::parse(&part)?)?)?;
        Ok(learned)
    }

    fn read_part(&mut self, program: &EffectsAnalysis) -> Result<(), Problem> {
        let effects = &program.effects;
        let foreign = |at: crate::format::effects::Position| {
            at.problem("the learned part has something of yours", "move it above that part")
        };
        self.modules.extend(
            effects
                .binaries
                .iter()
                .filter_map(|binary| Some((binary.identity.clone()?, binary.path.clone()))),
        );
        let place = |symbol: usize, offset: i64| {
            let symbol = &effects.symbols[symbol];
            let identity = symbol.binary.and_then(|binary| effects.binaries[binary].identity.clone());
            identity
                .zip(symbol.declared.first().map(|range| range.start.wrapping_add_signed(offset)))
                .ok_or_else(|| foreign(symbol.at))
        };
        let name = |lock: Lock| match (lock.base, lock.class.map(|class| &effects.classes[class])) {
            (Base::Global(symbol), _) => place(symbol, lock.offset).map(Name::Global),
            (_, Some(class)) if class.is_closed => place(class.members[0].0, 0).map(Name::Array),
            (_, class) => Ok(class.map_or(Name::Any, |class| Name::Class(class.name.clone()))),
        };
        for (id, function) in effects.functions.iter().enumerate() {
            if function.path.is_empty() {
                return Err(foreign(effects.symbols[function.symbol].at));
            }
            let path: Vec<_> = function
                .path
                .iter()
                .map(|&(symbol, offset)| place(symbol, offset))
                .collect::<Result<_, _>>()?;
            let (opening, future) = (
                program.action(program.opening(id)),
                program.begin(program.opening(id), 0, Detail::NAMES).finish(),
            );
            let mode = if let Action::Lock { mode, .. } = *opening { mode } else { Mode::Mutex };
            let acquisition = Acquisition {
                path,
                lock: name(future.taken)?,
                mode,
                is_wait: matches!(opening, Action::Wait(_)),
            };
            let wants: Vec<_> =
                future.wants.iter().map(|&(lock, mode)| Ok((name(lock)?, mode))).collect::<Result<_, _>>()?;
            self.sites.entry(acquisition).or_default().extend(wants);
        }
        Ok(())
    }

    fn places(&mut self, frames: &[Frame]) -> Vec<ModuleOffset> {
        self.modules
            .extend(frames.iter().map(|frame| (frame.module.identity.clone(), frame.module.path.clone())));
        frames.iter().map(|frame| (frame.module.identity.clone(), frame.offset)).collect()
    }

    fn name(&mut self, acquisition: &ObservedLock) -> Name {
        let places = acquisition.lock.iter().map(|frame| (frame.module.identity.clone(), frame.offset));
        if acquisition.is_global {
            self.places(&acquisition.lock).pop().map_or(Name::Any, Name::Global)
        } else {
            Name::FirstTakenAt(places.collect())
        }
    }

    pub fn add(&mut self, Observation { path, acquisition, need }: &Observation) {
        let acquisition = Acquisition {
            path: self.places(path),
            lock: self.name(acquisition),
            mode: acquisition.mode,
            is_wait: acquisition.is_wait,
        };
        let need = need.as_ref().map(|need| (self.name(need), need.mode));
        self.sites.entry(acquisition).or_default().extend(need);
    }

    /// How many call paths it has, and how many of them take further locks.
    pub fn counts(&self) -> (usize, usize) {
        let paths = |nested: bool| {
            BTreeSet::from_iter(
                self.sites
                    .iter()
                    .filter(|(_, wants)| !nested || !wants.is_empty())
                    .map(|(site, _)| &site.path),
            )
            .len()
        };
        (paths(false), paths(true))
    }

    /// The heap and stack locks that one path takes are one class. So are its locks in one global.
    fn generalize(&mut self, symbols: &mut SymbolNames) {
        let (mut sets, mut arrays, mut first) = (UnionFind::new(), BTreeSet::new(), BTreeMap::new());
        for Acquisition { path, lock, .. } in self.sites.keys() {
            let whole = match lock {
                Name::Global(place) | Name::Array(place) => {
                    Some((place.0.clone(), symbols.covering(place, false).1.start))
                }
                _ => None,
            };
            let other = *first.entry((path, whole.clone())).or_insert(lock);
            match whole {
                Some(whole) if other != lock || matches!(lock, Name::Array(_)) => _ = arrays.insert(whole),
                Some(_) => {}
                None => sets.join(other, lock),
            }
        }
        let mut general = |name: Name| match &name {
            Name::Global(place) => {
                let whole = (place.0.clone(), symbols.covering(place, false).1.start);
                if arrays.contains(&whole) { Name::Array(whole) } else { name }
            }
            _ => sets.find(&name),
        };
        for (site, wants) in std::mem::take(&mut self.sites) {
            let site = Acquisition { lock: general(site.lock), ..site };
            self.sites
                .entry(site)
                .or_default()
                .extend(wants.into_iter().map(|(name, mode)| (general(name), mode)));
        }
    }

    pub fn write(&mut self) -> String {
        let kept = if self.kept.trim().is_empty() {
            writer::header()
        } else {
            self.kept.trim_end().to_owned() + "\n"
        };
        let names = UniqueNames::beside(&Effects::parse(&kept).unwrap_or_default());
        let mut table = SymbolNames { modules: self.modules.clone(), names, ..SymbolNames::default() };
        self.generalize(&mut table);
        let (debug, mut blocks) = (Symbols::default(), String::new());
        for (site, wants) in &self.sites {
            let own = table.lock(&site.lock, &site.path);
            let pair = |(name, mode): &(Name, Mode)| {
                let name = table.lock(name, &site.path);
                shape::line(format!("{} {name}; unlock {name}", writer::keyword(*mode)))
            };
            let opening = shape::line(format!(
                "{} {own}",
                if site.is_wait { "wait" } else { writer::keyword(site.mode) }
            ));
            let lines: Vec<_> = [opening]
                .into_iter()
                .chain(wants.iter().map(pair))
                .chain([shape::line(format!("unlock {own}"))])
                .collect();
            let path: Vec<_> = site.path.iter().map(|place| table.frame(place)).collect();
            let note = site
                .path
                .last()
                .map(|place| report::brief(&table.as_frame(place), &debug))
                .unwrap_or_default();
            blocks += &writer::block(&format!("site {}", path.join(", ")), &note, &shape::sequence(&lines));
        }
        let section = |(identity, lines): (&String, &String)| {
            format!("\n{}{lines}", writer::binary(&self.modules[identity], identity))
        };
        let sections: String = table.symbol_lines.iter().map(section).collect();
        let classes: String = table.classes.values().map(|name| format!("class {name}\n")).collect();
        format!("{kept}\n{START_MARKER}\n{sections}{classes}{blocks}\n{END_MARKER}\n")
    }
}

/// The names that the learned part declares.
#[derive(Default)]
struct SymbolNames {
    modules: BTreeMap<String, PathBuf>,
    /// Each module's symbols, by their start.
    found: BTreeMap<String, BTreeMap<u64, (String, u64)>>,
    names: UniqueNames,
    symbols: BTreeMap<ModuleOffset, String>,
    symbol_lines: BTreeMap<String, String>,
    classes: BTreeMap<Name, String>,
}

impl SymbolNames {
    fn as_frame(&self, (identity, offset): &ModuleOffset) -> Frame {
        let module = crate::format::signature::Module::new(
            identity.clone(),
            self.modules.get(identity).cloned().unwrap_or_default(),
        );
        Frame { module, offset: *offset, function: None }
    }

    /// Without a symbol, code is counted from its module's start, and a lock is a symbol of its own.
    fn covering(&mut self, (identity, offset): &ModuleOffset, is_code: bool) -> (String, Range<u64>) {
        let path = self.modules.get(identity).cloned().unwrap_or_default();
        let symbols = self.found.entry(identity.clone()).or_insert_with(|| {
            let file = ElfFile::open(&path).filter(|file| file.identity() == *identity);
            let sized = file.iter().flat_map(ElfFile::symbols).filter(|symbol| !symbol.range.is_empty());
            sized
                .map(|symbol| {
                    (symbol.range.start, (String::from_utf8_lossy(symbol.name).into(), symbol.range.end))
                })
                .collect()
        });
        let (inside, module) =
            (offset.saturating_sub(is_code.into()), path.file_name().unwrap_or_default().to_string_lossy());
        match symbols.range(..=inside).next_back() {
            Some((&start, (name, end))) if inside < *end => (name.clone(), start..*end),
            _ if is_code => (module.into(), 0..0),
            _ => (format!("{module}.{offset:#x}"), *offset..offset + 1),
        }
    }

    /// The name of the symbol at a place, and the distance into it.
    fn symbol(&mut self, place: &ModuleOffset, is_code: bool) -> (String, u64) {
        let (wanted, range) = self.covering(place, is_code);
        let name = self.symbols.entry((place.0.clone(), range.start)).or_insert_with(|| {
            let name = self.names.claim(&wanted);
            *self.symbol_lines.entry(place.0.clone()).or_default() += &writer::symbol(&name, &range);
            writer::name(&name)
        });
        (name.clone(), place.1 - range.start)
    }

    fn frame(&mut self, place: &ModuleOffset) -> String {
        let (name, distance) = self.symbol(place, true);
        format!("{name}+{distance:#x}")
    }

    /// A new class is named after the function on `path` that holds it.
    fn lock(&mut self, name: &Name, path: &[ModuleOffset]) -> String {
        let wanted = match name {
            Name::Any => return "any".into(),
            Name::Array(place) => return self.symbol(place, false).0 + "[*]",
            Name::Global(place) => {
                let (name, distance) = self.symbol(place, false);
                return writer::with_offset(&name, distance as i64);
            }
            Name::Class(name) => name.clone(),
            Name::FirstTakenAt(_) => {
                path.last().map(|place| self.covering(place, true).0).unwrap_or_default() + ".lock"
            }
        };
        self.classes.entry(name.clone()).or_insert_with(|| writer::name(&self.names.claim(&wanted))).clone()
    }
}
