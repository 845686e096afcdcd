//! Sorts the locks that runs have seen into classes.
//!
//! The locks that reach one call path are one class. So are two nested locks that a caller could pass the other way
//! round, although no run has shown that. All others stay apart, since a needless class makes a false cycle in the
//! lock-order graph. A global keeps its own name wherever the code has its address.

use super::evidence::Evidence;
use super::model::{Acquisition, CallPath, Model, ModuleOffset, Name, Want};
use super::modules::Modules;
use crate::format::observation::{MAX_LOCKS_APART, NestingId};
use crate::infer::union_find::UnionFind;
use crate::sys::lock::Mode;
use std::collections::{BTreeMap, BTreeSet};

/// Two classes that so many functions each lock, without any path in common, are of different types.
const FUNCTIONS_OF_DISTINCT_CLASS: usize = 3;

/// An outer and an inner call path of this run, with the locks that each has taken.
pub struct Nested {
    pub id: Option<NestingId>,
    pub paths: [CallPath; 2],
    pub modes: [Mode; 2],
    pub locks: [BTreeSet<Name>; 2],
}

struct Classes<'a> {
    modules: &'a Modules,
    sets: UnionFind<Name>,
    /// The call paths and the nestings that can take other locks than those that they were seen to take.
    variable_paths: BTreeSet<CallPath>,
    variable_nestings: BTreeSet<NestingId>,
    /// Each global with several locks of one class, and the lowest offset of such a lock.
    arrays: BTreeMap<ModuleOffset, u64>,
}

fn global(name: &Name) -> Option<&ModuleOffset> {
    if let Name::Global(place) = name { Some(place) } else { None }
}

fn lock_type(mode: Mode) -> Mode {
    if mode == Mode::Read { Mode::Write } else { mode }
}

impl Classes<'_> {
    fn join<'a>(&mut self, names: impl IntoIterator<Item = &'a Name>) {
        let mut names = names.into_iter().filter(|name| **name != Name::Any);
        if let Some(first) = names.next() {
            [first].into_iter().chain(names).for_each(|name| self.sets.join(first, name));
        }
    }

    fn are_constants<'a>(&self, path: &CallPath, locks: impl IntoIterator<Item = &'a Name>) -> bool {
        let is_constant = |name| global(name).is_some_and(|place| self.modules.is_constant(path, place));
        locks.into_iter().enumerate().all(|(index, name)| index < MAX_LOCKS_APART && is_constant(name))
    }

    fn join_by_path(&mut self, model: &Model) {
        let (mut by_path, mut by_nesting) = (BTreeMap::<_, BTreeSet<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        for (site, wants) in &model.sites {
            by_path.entry(&site.path).or_default().insert(&site.lock);
            wants.iter().for_each(|want| by_nesting.entry(want.nesting).or_default().push(want));
        }
        for (path, locks) in by_path {
            if !self.are_constants(path, locks.iter().copied()) {
                self.join(locks);
                self.variable_paths.insert(path.clone());
            }
        }
        for (id, wants) in by_nesting {
            if let Some(id) = id.filter(|_| wants.iter().any(|want| !want.is_constant)) {
                self.join(wants.iter().map(|want| &want.lock));
                self.variable_nestings.insert(id);
            }
        }
    }

    /// Whether both locks lie in one global, and an index or a pointer chooses at least one of them.
    fn are_elements(&self, nested: &Nested) -> bool {
        let wholes = |side: usize| {
            let whole = |place| {
                self.modules.variable(place).or_else(|| self.modules.base(&nested.paths[side], place))
            };
            BTreeSet::from_iter(nested.locks[side].iter().filter_map(global).filter_map(whole))
        };
        !wholes(0).is_disjoint(&wholes(1))
    }

    /// How far these locks can lie in their objects.
    fn max_offset(&self, locks: &BTreeSet<Name>) -> u64 {
        let offset = |name| global(name).and_then(|place| Some(place.1 - self.modules.variable(place)?.1));
        locks.iter().map(|name| offset(name).unwrap_or(u64::MAX)).max().unwrap_or(0)
    }

    /// Whether the program could take the two locks the other way round at the same paths. `is_well_known` tells of
    /// a lock whose class is locked in many functions.
    fn can_be_swapped(
        &self,
        nested: &Nested,
        evidence: &Evidence,
        is_well_known: impl Fn(&Name) -> bool,
    ) -> bool {
        let Nested { paths, modes, locks, .. } = nested;
        let constants = [0, 1].map(|side| self.are_constants(&paths[side], &locks[side]));
        if lock_type(modes[0]) != lock_type(modes[1]) || constants == [true; 2] {
            return false;
        }
        // The first element of an array looks like a constant.
        if self.are_elements(nested) {
            return true;
        }
        let are_taken_alike = || {
            !evidence.are_members(modes[1])
                && !locks.iter().flatten().all(is_well_known)
                && self.modules.functions(&paths[0]) == self.modules.functions(&paths[1])
        };
        constants == [false; 2]
            && (evidence.has_ring()
                || evidence.has_pointers_to_both(locks.each_ref().map(|locks| self.max_offset(locks)))
                || are_taken_alike())
    }

    fn join_swappable(&mut self, model: &Model, nested: &[Nested], evidence: &BTreeMap<NestingId, Evidence>) {
        let mut functions = BTreeMap::<_, BTreeSet<_>>::new();
        for Acquisition { path, lock, .. } in model.sites.keys() {
            let known = functions.entry(self.sets.find(lock)).or_default();
            if known.len() < FUNCTIONS_OF_DISTINCT_CLASS {
                known.insert(self.modules.functions(path));
            }
        }
        let is_well_known = |name: &Name| {
            functions.get(&self.sets.find(name)).is_some_and(|it| it.len() >= FUNCTIONS_OF_DISTINCT_CLASS)
        };
        let none = Evidence::default();
        let swappable = Vec::from_iter(nested.iter().filter(|nested| {
            let evidence = nested.id.and_then(|id| evidence.get(&id)).unwrap_or(&none);
            self.can_be_swapped(nested, evidence, is_well_known)
        }));
        for Nested { id, paths: [outer, _], locks, .. } in swappable {
            self.join(locks.iter().flatten());
            self.variable_paths.insert(outer.clone());
            self.variable_nestings.extend(id);
        }
    }

    /// A class with two locks of one global gets all of that global's locks.
    fn join_arrays(&mut self) {
        loop {
            let mut by_class = BTreeMap::<_, Vec<_>>::new();
            for name in self.sets.members() {
                let whole = match name {
                    Name::Array(start) => Some(start.clone()),
                    _ => global(name).and_then(|place| self.modules.variable(place)),
                };
                if let Some(whole) = whole {
                    by_class.entry((whole, self.sets.find(name))).or_default().push(name.clone());
                }
            }
            let is_array = |names: &[Name]| names.len() > 1 || matches!(names, [Name::Array(_)]);
            for ((whole, _), names) in by_class.iter().filter(|(_, names)| is_array(names)) {
                let lowest = self.arrays.entry(whole.clone()).or_insert(u64::MAX);
                *lowest = names.iter().filter_map(global).map(|place| place.1).fold(*lowest, u64::min);
            }
            let mut has_joined = false;
            for ((whole, _), names) in by_class {
                let array = Name::Array(whole.clone());
                if self.arrays.contains_key(&whole) && self.sets.find(&array) != self.sets.find(&names[0]) {
                    self.sets.join(&array, &names[0]);
                    has_joined = true;
                }
            }
            if !has_joined {
                return;
            }
        }
    }

    /// The array that a lock lies in, and whether it may be that array's first.
    fn array_of(&self, name: &Name) -> Option<(Name, bool)> {
        let (place, whole) = global(name).and_then(|place| Some((place, self.modules.variable(place)?)))?;
        let lowest = *self.arrays.get(&whole)?;
        Some((Name::Array(whole), place.1 <= lowest))
    }

    fn rename(&self, model: &mut Model) {
        let mut sets = BTreeMap::<_, Vec<_>>::new();
        self.sets.members().for_each(|name| sets.entry(self.sets.find(name)).or_default().push(name));
        sets.retain(|_, names| !matches!(names[..], [Name::Global(_)]));
        let mut classes = BTreeMap::new();
        model.members.clear();
        // The library's own numbers have 32 bits.
        for ((root, names), number) in sets.into_iter().zip(1 << 32..) {
            let class = if matches!(root, Name::Class(_)) { root.clone() } else { Name::NewClass(number) };
            let is_listed = |name: &&Name| {
                matches!(name, Name::Array(_) | Name::Global(_)) && self.array_of(name).is_none()
            };
            model.members.insert(class.clone(), names.into_iter().filter(is_listed).cloned().collect());
            classes.insert(root, class);
        }
        let general = |name: Name, is_constant: bool| {
            let array = self.array_of(&name).filter(|&(_, is_first)| is_first || !is_constant);
            let member = array.map(|(array, _)| array).or((!is_constant).then(|| name.clone()));
            member.and_then(|member| classes.get(&self.sets.find(&member)).cloned()).unwrap_or(name)
        };
        let general_want = |want: Want| {
            let is_variable = want.nesting.is_some_and(|id| self.variable_nestings.contains(&id));
            let lock = general(want.lock, want.is_constant && !is_variable);
            Want { is_constant: want.is_constant && !is_variable && global(&lock).is_some(), lock, ..want }
        };
        for (site, wants) in std::mem::take(&mut model.sites) {
            let lock = general(site.lock, !self.variable_paths.contains(&site.path));
            let general = model.sites.entry(Acquisition { lock, ..site }).or_default();
            general.extend(wants.into_iter().map(general_want));
        }
    }
}

/// Names each lock in `model` by its class, unless it is a global that stands alone.
pub fn generalize(
    model: &mut Model,
    modules: &Modules,
    nested: &[Nested],
    evidence: &BTreeMap<NestingId, Evidence>,
) {
    let (variable_paths, variable_nestings, arrays) = Default::default();
    let mut classes = Classes { modules, sets: UnionFind::new(), variable_paths, variable_nestings, arrays };
    for (class, members) in &model.members {
        classes.join([class].into_iter().chain(members));
    }
    for want in model.sites.values().flatten().filter(|want| !want.is_constant) {
        classes.join([&want.lock]);
    }
    classes.join_by_path(model);
    classes.join_swappable(model, nested, evidence);
    classes.join_arrays();
    classes.rename(model);
}
