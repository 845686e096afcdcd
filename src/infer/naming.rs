//! The names of locks in an inferred file: globals, neighbours and classes.
//!
//! Whatever one lock pointer can point to is put into one class. So two names can mean the same lock only
//! if they are equal, or if one is a global that the other's class lists.

use super::ir::{GlobalId, Operation, Value};
use super::names::UniqueNames;
use super::paths::{Anchor, Path};
use super::points_to::Target;
use super::sites::BinaryFile;
use super::steps::{Need, Steps};
use super::union_find::UnionFind;
use crate::format::effects::{Effects, writer};
use std::collections::{BTreeMap, BTreeSet};

struct Class {
    /// As it is written.
    name: String,
    offset: Option<i64>,
}

pub struct Naming<'a> {
    steps: &'a Steps<'a>,
    binary: &'a BinaryFile,
    annotations: &'a Effects,
    pub names: UniqueNames,
    sets: UnionFind<Target>,
    classes: BTreeMap<Target, Class>,
    symbols: BTreeMap<(u64, u64), String>,
    aliases: BTreeMap<(GlobalId, i64), String>,
    /// `class` and `let` lines.
    pub declarations: String,
    pub symbol_lines: String,
}

impl<'a> Naming<'a> {
    pub fn new(steps: &'a Steps<'a>, binary: &'a BinaryFile, annotations: &'a Effects) -> Self {
        let (classes, symbols, aliases, declarations, symbol_lines) = Default::default();
        let (names, sets) = (UniqueNames::beside(annotations), UnionFind::new());
        let mut naming = Self {
            steps,
            binary,
            annotations,
            names,
            sets,
            classes,
            symbols,
            aliases,
            declarations,
            symbol_lines,
        };
        for (&id, body) in &steps.bodies {
            let callees = body.steps.values().flat_map(|step| &step.callees);
            for (value, need) in callees.flat_map(|callee| steps.operands(callee)) {
                let targets = naming.class_targets(id, value, need).unwrap_or_default();
                targets.iter().for_each(|target| naming.sets.join(&targets[0], target));
            }
        }
        naming.join_first_members();
        naming
    }

    /// A pointer to a structure is also one to its first member.
    fn join_first_members(&mut self) {
        let (program, used) = (self.steps.program, BTreeSet::from_iter(self.sets.members().copied()));
        for (id, function) in program.functions() {
            for instruction in &function.instructions {
                if let Operation::Offset { base, distance: Some(0), field: Some(field) } =
                    instruction.operation
                    && used.contains(&Target::Field(field))
                {
                    let outer = self
                        .steps
                        .pointers
                        .targets(id, base)
                        .into_iter()
                        .filter(|target| used.contains(target));
                    outer.for_each(|target| self.sets.join(&target, &Target::Field(field)));
                }
            }
        }
    }

    /// The path of a pointer, as the file can name it. A global counts only if it can be found at run time.
    pub fn path(&self, id: GlobalId, value: Value) -> Path {
        let path = self.steps.bodies[&id].paths.of(value);
        let is_found = |global: GlobalId| match &self.binary.variables(&self.steps.program.globals[global])[..]
        {
            [range] => (0..(range.end - range.start) as i64).contains(&path.offset),
            found => found.is_empty() && self.is_annotated(global) && path.offset >= 0,
        };
        match path.anchor {
            Anchor::Global(global) if !is_found(global) => Path { anchor: Anchor::None, ..path },
            _ => path,
        }
    }

    pub fn is_taken(&self, name: &str) -> bool {
        self.names.has(name) || self.steps.program.globals.iter().any(|global| global.name == name)
    }

    fn is_annotated(&self, global: GlobalId) -> bool {
        let global = &self.steps.program.globals[global];
        global.unit.is_none()
            && self.annotations.symbols.iter().any(|symbol| symbol.is_variable && symbol.name == global.name)
    }

    /// What the class of an operand has to cover. `None` if it needs no class, or can have none.
    fn class_targets(&self, id: GlobalId, value: Value, need: Need) -> Option<Vec<Target>> {
        let path = (need == Need::Lock).then(|| self.path(id, value))?;
        let is_left_to_caller =
            matches!(path.anchor, Anchor::Parameter(_)) && !path.has_field && !self.steps.is_root(id);
        let mut targets = self.steps.pointers.targets(id, value);
        targets.retain(
            |target| !matches!(*target, Target::Global(id, _) if self.steps.program.globals[id].is_function),
        );
        let is_known = !targets.is_empty() && !targets.contains(&Target::Unknown);
        (is_known && !is_left_to_caller && !matches!(path.anchor, Anchor::Global(_))).then_some(targets)
    }

    /// The symbols that a variable may be, with their sizes.
    fn symbols(&mut self, id: GlobalId) -> Vec<(String, i64)> {
        let global = &self.steps.program.globals[id];
        if self.is_annotated(id) {
            return vec![(writer::name(&global.name), i64::MAX)];
        }
        let name = |range: std::ops::Range<u64>| {
            let name = self.symbols.entry((range.start, range.end)).or_insert_with(|| {
                let name = self.names.claim(&global.name);
                self.symbol_lines += &writer::symbol(&name, &range);
                writer::name(&name)
            });
            (name.clone(), (range.end - range.start) as i64)
        };
        self.binary.variables(global).into_iter().map(name).collect()
    }

    fn global(&mut self, id: GlobalId, offset: i64, need: Need) -> String {
        let symbol = self.symbols(id).pop().unwrap_or_default().0;
        let global = &self.steps.program.globals[id];
        let way = global.layout.as_ref().map(|layout| layout.field_at(offset).1).unwrap_or_default();
        if way.is_empty() || need == Need::Object {
            return writer::with_offset(&symbol, offset);
        }
        let alias = self.aliases.entry((id, offset)).or_insert_with(|| {
            let alias = writer::name(&self.names.claim(&format!("{}{way}", global.name)));
            self.declarations += &format!("let {alias} = {symbol}+{offset}\n");
            alias
        });
        alias.clone()
    }

    fn members(&mut self, targets: &[Target]) -> BTreeSet<String> {
        let program = self.steps.program;
        let mut places = Vec::new();
        for target in targets {
            match *target {
                Target::Global(id, offset) => places.push((id, offset)),
                Target::Field(field) => {
                    for (id, layout) in program
                        .globals
                        .iter()
                        .enumerate()
                        .filter_map(|(id, global)| Some((id, global.layout.as_ref()?)))
                    {
                        places.extend(
                            layout.offsets_of(&program.fields[field]).into_iter().map(|offset| (id, offset)),
                        );
                    }
                }
                _ => {}
            }
        }
        let mut members = BTreeSet::new();
        for &(id, offset) in
            places.iter().filter(|(id, offset)| offset.is_none() || !places.contains(&(*id, None)))
        {
            for (symbol, _) in
                self.symbols(id).into_iter().filter(|(_, size)| (0..*size).contains(&offset.unwrap_or(0)))
            {
                members.insert(
                    offset.map_or_else(
                        || format!("{symbol}[*]"),
                        |offset| writer::with_offset(&symbol, offset),
                    ),
                );
            }
        }
        members
    }

    fn new_class(&mut self, root: Target) -> Class {
        let program = self.steps.program;
        let targets: Vec<_> =
            self.sets.members().filter(|target| self.sets.find(target) == root).copied().collect();
        let members = Vec::from_iter(self.members(&targets));
        if let [array] = &members[..]
            && array.ends_with("[*]")
            && targets.iter().all(|target| matches!(target, Target::Global(..)))
        {
            return Class { name: array.clone(), offset: None };
        }
        let (wanted, offset) = match root {
            Target::Field(field) => {
                let field = &program.fields[field];
                let member = program.field_names.get(field).cloned().unwrap_or(field.offset.to_string());
                (format!("{}.{member}", field.structure), Some(field.offset))
            }
            Target::Stack(id, local) if let Some(function) = &program.globals[id].function => {
                (format!("{}.{}", program.globals[id].name, function.name_of(local)), None)
            }
            Target::Global(id, _) => (format!("{}.group", program.globals[id].name), None),
            Target::Heap(id, _) | Target::Stack(id, _) => {
                (format!("{}.heap", program.globals[id].name), None)
            }
            Target::Unknown => ("unknown".into(), None),
        };
        let name = writer::name(&self.names.claim(&wanted));
        let at = offset.map(|offset| format!(" at {offset}")).unwrap_or_default();
        let with = if members.is_empty() { String::new() } else { format!(" with {}", members.join(", ")) };
        self.declarations += &format!("class {name}{at}{with}\n");
        Class { name, offset }
    }

    /// An operand of the function `id`. `variable` gives the name of an anchor there.
    pub fn operand(
        &mut self,
        id: GlobalId,
        value: Value,
        need: Need,
        variable: &dyn Fn(Anchor) -> Option<String>,
    ) -> String {
        let path = self.path(id, value);
        if let Anchor::Global(global) = path.anchor {
            return self.global(global, path.offset, need);
        }
        let root = self.class_targets(id, value, need).map(|targets| self.sets.find(&targets[0]));
        if let Some(root) = root.filter(|root| !self.classes.contains_key(root)) {
            let class = self.new_class(root);
            self.classes.insert(root, class);
        }
        match (variable(path.anchor), root.map(|root| &self.classes[&root])) {
            (Some(base), Some(class)) if path.has_field && class.offset == Some(path.offset) => {
                format!("{base}->{}", class.name)
            }
            (Some(base), Some(class)) => {
                format!("{} in {}", writer::with_offset(&base, path.offset), class.name)
            }
            (Some(base), None) => writer::with_offset(&base, path.offset),
            (None, Some(class)) => class.name.clone(),
            (None, None) => if need == Need::Lock { "any" } else { "_" }.into(),
        }
    }
}
