//! Writes what has been learned as `site` blocks, with the declarations that they need.

use super::model::{Acquisition, Model, ModuleOffset, Name, Nesting, Want};
use super::modules::Modules;
use super::notes;
use crate::format::effects::writer;
use crate::format::observation::NestingId;
use crate::format::relation::{Relation, Relations};
use crate::infer::names::UniqueNames;
use crate::infer::shape;
use crate::lockset::grant::Objects;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The library finds no more objects for one acquisition.
const MAX_VARIABLES: usize = size_of::<Objects>() / size_of::<usize>();

struct Writer<'a> {
    model: &'a Model,
    modules: &'a Modules,
    names: UniqueNames,
    symbols: BTreeMap<ModuleOffset, String>,
    /// By the identity of their module.
    symbol_lines: BTreeMap<String, String>,
    classes: BTreeMap<Name, String>,
    /// All blocks use the same names.
    variables: Vec<String>,
}

impl<'a> Writer<'a> {
    /// Without a symbol, code is counted from its module's start, and a lock is a symbol of its own.
    fn covering(&self, (identity, offset): &ModuleOffset, is_code: bool) -> (String, Range<u64>) {
        let module = || self.modules.path(identity).file_name().unwrap_or_default().to_string_lossy().into();
        match self.modules.symbol_at(identity, offset.saturating_sub(is_code.into())) {
            Some((name, range)) => (name.into(), range),
            None if is_code => (module(), 0..0),
            None => (format!("{}.{offset:#x}", module()), *offset..offset + 1),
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

    /// A new class is named after its array, or after the function on `path` that holds it.
    fn lock(&mut self, name: &Name, path: &[ModuleOffset]) -> String {
        let wanted = match name {
            Name::Any => return "any".into(),
            Name::Array(place) => return self.symbol(place, false).0 + "[*]",
            Name::Global(place) => {
                let (name, distance) = self.symbol(place, false);
                return writer::with_offset(&name, distance as i64);
            }
            Name::Class(name) => name.clone(),
            Name::NewClass(_) => match self.model.members.get(name).and_then(BTreeSet::last) {
                Some(Name::Array(array)) => self.covering(array, false).0 + ".lock",
                _ => path.last().map(|place| self.covering(place, true).0).unwrap_or_default() + ".lock",
            },
        };
        self.classes.entry(name.clone()).or_insert_with(|| writer::name(&self.names.claim(&wanted))).clone()
    }

    /// The nestings that want one lock or class. `None` if it can never be narrowed, so that they no longer matter.
    fn nestings(&self, wants: &[&Want]) -> Option<Vec<(NestingId, &'a Nesting)>> {
        let nesting = |want: &&Want| {
            let id = want.nesting.filter(|_| !want.is_constant)?;
            Some((id, self.model.nestings.get(&id).filter(|it| it.relations != Relations::Dropped)?))
        };
        wants.iter().map(nesting).collect()
    }

    /// The lines for one lock or class. `located` has the relations of the block's variables.
    fn future(
        &mut self,
        site: &Acquisition,
        wants: &[&Want],
        located: &mut Vec<&'a [Relation]>,
    ) -> Vec<String> {
        let (class, keyword) = (self.lock(&wants[0].lock, &site.path), writer::keyword(wants[0].mode));
        let pair = |lock: &str| format!("{keyword} {lock}; unlock {lock}");
        let Some(nestings) = self.nestings(wants) else { return vec![pair(&class)] };
        let mut by_variable = BTreeMap::<_, Vec<_>>::new();
        for (id, nesting) in nestings {
            let index = match (&nesting.relations, &wants[0].lock) {
                (Relations::Known(relations), Name::Class(_) | Name::NewClass(_)) => {
                    if !located.contains(&&relations[..]) && located.len() < MAX_VARIABLES {
                        located.push(relations);
                    }
                    if self.variables.len() < located.len() {
                        self.variables.push(self.names.claim("next"));
                    }
                    located.iter().position(|other| other == relations)
                }
                _ => None,
            };
            by_variable.entry(index).or_default().push((id, nesting));
        }
        let line = |(index, nestings): (Option<usize>, Vec<_>)| {
            let lock = index.map_or(class.clone(), |index| format!("{} in {class}", self.variables[index]));
            pair(&lock) + &notes::write(&nestings)
        };
        by_variable.into_iter().map(line).collect()
    }

    fn block(&mut self, site: &Acquisition, wants: &BTreeSet<Want>) -> String {
        let (own, mut located, mut lines) = (self.lock(&site.lock, &site.path), Vec::new(), Vec::new());
        for alike in Vec::from_iter(wants).chunk_by(|a, b| (&a.lock, a.mode) == (&b.lock, b.mode)) {
            lines.extend(self.future(site, alike, &mut located));
        }
        let mut opening = format!("{} {own}", if site.is_wait { "wait" } else { writer::keyword(site.mode) });
        for (index, relations) in located.into_iter().enumerate() {
            let relations = Vec::from_iter(relations.iter().map(Relation::to_string)).join(" or ");
            opening += &format!(
                "{} {} = {relations}",
                if index == 0 { " with" } else { "," },
                self.variables[index]
            );
        }
        let lines = Vec::from_iter(
            [opening].into_iter().chain(lines).chain([format!("unlock {own}")]).map(shape::line),
        );
        let path = Vec::from_iter(site.path.iter().map(|place| self.frame(place))).join(", ");
        let note = site.path.last().map(|place| self.modules.describe(place)).unwrap_or_default();
        writer::block(&format!("site {path}"), &note, &shape::sequence(&lines))
    }

    fn class_line(&mut self, class: &Name, name: &str) -> String {
        let members = self.model.members.get(class).into_iter().flatten();
        let members = Vec::from_iter(members.map(|member| self.lock(member, &[]))).join(", ");
        format!("class {name}{}{members}\n", if members.is_empty() { "" } else { " with " })
    }
}

/// Uses none of `names`. Also returns whether the text needs version 2 of the format.
pub fn write(model: &Model, modules: &Modules, names: UniqueNames) -> (String, bool) {
    let (symbols, symbol_lines, classes, variables) = Default::default();
    let mut writer = Writer { model, modules, names, symbols, symbol_lines, classes, variables };
    let blocks = String::from_iter(model.sites.iter().map(|(site, wants)| writer.block(site, wants)));
    let classes =
        String::from_iter(writer.classes.clone().iter().map(|(class, name)| writer.class_line(class, name)));
    let section = |(identity, lines): (&String, &String)| {
        format!("\n{}{lines}", writer::binary(&modules.path(identity), identity))
    };
    let sections = String::from_iter(writer.symbol_lines.iter().map(section));
    (sections + &classes + &blocks, !writer.variables.is_empty())
}
