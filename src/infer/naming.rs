//! The names of locks in an inferred file: globals, neighbours and classes.
//!
//! Whatever one lock pointer can point to is put into one class. So two names can mean the same lock only
//! if they are equal, or if one is a global that the other's class lists.

use super::binary::BinaryFile;
use super::ir::{GlobalId, Operation, Selection};
use super::names::UniqueNames;
use super::operands::{Need, Operands, Route};
use super::steps::Steps;
use super::targets::{Object, Target, TargetSets};
use super::threading::graph::Anchor;
use super::union_find::UnionFind;
use crate::format::effects::{Effects, writer};
use crate::report;
use std::collections::{BTreeMap, BTreeSet, HashSet};

struct Class {
    /// As it is written.
    name: String,
    offset: Option<i64>,
}

pub struct Naming<'a> {
    steps: &'a Steps<'a>,
    binary: &'a BinaryFile,
    annotations: &'a Effects,
    targets: &'a TargetSets,
    globals: HashSet<&'a str>,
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
    pub fn new(
        steps: &'a Steps<'a>,
        binary: &'a BinaryFile,
        annotations: &'a Effects,
        targets: &'a TargetSets,
        operands: &Operands,
    ) -> Self {
        let (classes, symbols, aliases, declarations, symbol_lines) = Default::default();
        let (names, sets) = (UniqueNames::beside(annotations), UnionFind::new());
        let mut naming = Self {
            steps,
            binary,
            annotations,
            targets,
            globals: steps.program.globals.iter().map(|global| global.name.as_str()).collect(),
            names,
            sets,
            classes,
            symbols,
            aliases,
            declarations,
            symbol_lines,
        };
        let routes = operands.routes.iter().flat_map(|(&id, all)| {
            all.values().flat_map(BTreeMap::values).flatten().map(move |route| (id, route))
        });
        let lists: BTreeSet<_> = routes.filter_map(|(id, route)| naming.class_targets(id, route)).collect();
        for targets in lists {
            for target in &targets {
                naming.sets.join(&targets[0], target);
                // A mutex may lie further into its wrapper, and a caller names the wrapper.
                if !matches!(target.object, Object::Global(_)) {
                    naming.sets.join(target, &Target::at(target.object));
                }
            }
        }
        naming.join_first_members();
        naming
    }

    /// A pointer to a structure is also one to its first member.
    fn join_first_members(&mut self) {
        let (program, used) = (self.steps.program, BTreeSet::from_iter(self.sets.members().copied()));
        for (id, instance) in self.steps.pointers.instances.iter().enumerate() {
            for instruction in &program.function(instance.function).instructions {
                if let Operation::Offset {
                    base,
                    distance: 0,
                    index: None,
                    selection: Selection::Field(field),
                } = instruction.operation
                    && let field = Target::at(Object::Field(field))
                    && used.contains(&field)
                {
                    let outer = self
                        .steps
                        .pointers
                        .targets(id, base)
                        .into_iter()
                        .filter(|target| used.contains(target));
                    outer.for_each(|target| self.sets.join(&target, &field));
                }
            }
        }
    }

    /// The global that a route names. It counts only if it can be found at run time.
    fn found_global(&self, route: &Route) -> Option<GlobalId> {
        let Anchor::Global(global) = route.anchor else { return None };
        let is_found = match &self.binary.variables(&self.steps.program.globals[global])[..] {
            [range] => (0..(range.end - range.start) as i64).contains(&route.offset),
            found => found.is_empty() && self.is_annotated(global) && route.offset >= 0,
        };
        is_found.then_some(global)
    }

    pub fn has_class(&self, id: GlobalId, route: &Route) -> bool {
        self.class_targets(id, route).is_some()
    }

    pub fn is_taken(&self, name: &str) -> bool {
        self.names.has(name) || self.globals.contains(name)
    }

    fn is_annotated(&self, global: GlobalId) -> bool {
        let global = &self.steps.program.globals[global];
        global.unit.is_none()
            && self.annotations.symbols.iter().any(|symbol| symbol.is_variable && symbol.name == global.name)
    }

    /// What the class of an operand has to cover. `None` if it needs no class, or can have none.
    fn class_targets(&self, id: GlobalId, route: &Route) -> Option<Vec<Target>> {
        let is_left_to_caller = route.is_left_to_caller() && !self.steps.pointers.is_root(id);
        if route.need != Need::Lock
            || is_left_to_caller
            || !self.targets.is_known(route.targets)
            || self.found_global(route).is_some()
        {
            return None;
        }
        let targets = self.targets[route.targets]
            .iter()
            .copied()
            .filter(|target| target.function(self.steps.program).is_none());
        Some(Vec::from_iter(targets)).filter(|targets| !targets.is_empty())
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
        let way =
            global.layout.as_ref().map(|layout| layout.position(offset, &|_| true).way).unwrap_or_default();
        if way.is_empty() || need == Need::Object {
            return writer::with_offset(&symbol, offset);
        }
        let alias = self.aliases.entry((id, offset)).or_insert_with(|| {
            let alias = writer::name(&self.names.claim(&format!("{}{way}", report::demangle(&global.name))));
            self.declarations += &format!("let {alias} = {symbol}+{offset}\n");
            alias
        });
        alias.clone()
    }

    fn members(&mut self, targets: &[Target]) -> BTreeSet<String> {
        let program = self.steps.program;
        let mut places = Vec::new();
        for target in targets {
            match target.object {
                Object::Global(id) => places.push((id, Some(target.offset))),
                Object::Element(id) => places.push((id, None)),
                Object::Field(field) => {
                    for (id, layout) in program
                        .globals
                        .iter()
                        .enumerate()
                        .filter_map(|(id, global)| Some((id, global.layout.as_ref()?)))
                    {
                        places.extend(
                            layout
                                .offsets_of(&program.fields[field])
                                .into_iter()
                                .map(|offset| (id, offset.map(|it| it + target.offset))),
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
            && targets.iter().all(|target| matches!(target.object, Object::Global(_) | Object::Element(_)))
        {
            return Class { name: array.clone(), offset: None };
        }
        let instances = &self.steps.pointers.instances;
        let owner = |instance: usize| match &program.globals[instances[instance].owner] {
            global
                if let Some(function) =
                    global.function.as_ref().filter(|it| it.is_cpp && !it.name.is_empty()) =>
            {
                function.name.split('<').next().unwrap_or_default()
            }
            global => &global.name,
        };
        let (wanted, offset) = match root.object {
            Object::Field(field) => {
                let field = &program.fields[field];
                let member = program.field_names.get(field).cloned().unwrap_or(field.offset.to_string());
                (format!("{}.{member}", field.structure), Some(field.offset))
            }
            Object::Stack(instance, local) => (
                format!(
                    "{}.{}",
                    owner(instance),
                    program.function(instances[instance].function).name_of(local)
                ),
                None,
            ),
            Object::Global(id) | Object::Element(id) => {
                (format!("{}.group", report::demangle(&program.globals[id].name)), None)
            }
            Object::Heap(instance, _) => (format!("{}.heap", owner(instance)), None),
            Object::Unknown => ("unknown".into(), None),
        };
        let name = writer::name(&self.names.claim(&wanted));
        let at = offset.map(|offset| format!(" at {offset}")).unwrap_or_default();
        let with = if members.is_empty() { String::new() } else { format!(" with {}", members.join(", ")) };
        self.declarations += &format!("class {name}{at}{with}\n");
        Class { name, offset }
    }

    /// An operand of the function `id`. `variable` is the name of its anchor there.
    pub fn operand(&mut self, id: GlobalId, route: &Route, variable: Option<&str>) -> String {
        if let Some(global) = self.found_global(route) {
            return self.global(global, route.offset, route.need);
        }
        let root = self.class_targets(id, route).map(|targets| self.sets.find(&targets[0]));
        if let Some(root) = root.filter(|root| !self.classes.contains_key(root)) {
            let class = self.new_class(root);
            self.classes.insert(root, class);
        }
        let at = |base, offset| writer::behind(base, &route.loads, offset);
        let is_given = matches!(route.anchor, Anchor::Parameter(_)) && route.loads.is_empty();
        match (variable, root.map(|root| &self.classes[&root])) {
            (Some(base), Some(class)) if route.has_field && class.offset == Some(route.offset) => {
                format!("{}->{}", at(base, 0), class.name)
            }
            (Some(base), Some(class)) => format!("{} in {}", at(base, route.offset), class.name),
            // Two variables without a class would never match each other in an unlock.
            (Some(base), None) if is_given || route.need == Need::Object => at(base, route.offset),
            (None, Some(class)) => class.name.clone(),
            (_, None) => if route.need == Need::Lock { "any" } else { "_" }.into(),
        }
    }
}
