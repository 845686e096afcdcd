//! Writes the inferred effects file: the declarations, and an effect for each function that locks or leads to
//! a lock.

use super::binary::BinaryFile;
use super::frames::Frames;
use super::ir::GlobalId;
use super::naming::Naming;
use super::operands::{Need, Operands};
use super::primitives::Primitive;
use super::shape::{self, FlowGraph, line};
use super::sites::Located;
use super::steps::{Callee, Steps};
use super::threading::Threaded;
use super::threading::graph::{Anchor, Event, Graph, Position, Statement};
use super::variables::Variables;
use super::with;
use crate::format::effects::Effects;
use crate::format::effects::writer::{self, Effect};
use crate::report::dwarf::Sections;
use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

struct Emitter<'a> {
    steps: &'a Steps<'a>,
    located: &'a Located,
    operands: &'a Operands,
    naming: Naming<'a>,
    frames: Frames<'a>,
    debug: &'a dyn Fn() -> Option<&'a Variables<'a>>,
    /// Those of the function that is being written.
    variables: BTreeMap<Anchor, String>,
}

/// The functions that are in the binary, and those that they call. One that is always entered has only fragments.
fn written_functions(
    binary: &BinaryFile,
    steps: &Steps,
    threaded: &Threaded,
    located: &Located,
) -> BTreeSet<GlobalId> {
    let entered: BTreeSet<_> = threaded.graphs.values().flat_map(|graph| &graph.entered).collect();
    let is_start = |id: &GlobalId| {
        let is_only_called = steps.program.function(*id).is_library || entered.contains(id);
        (steps.pointers.is_root(*id) || !is_only_called)
            && !located.own_parts(binary, steps.program, *id).is_empty()
    };
    let mut work: Vec<_> = threaded.graphs.keys().copied().filter(is_start).collect();
    // A thread's first function may lie in a library.
    work.extend(
        steps
            .pointers
            .threads
            .iter()
            .filter(|id| threaded.graphs.contains_key(id) && steps.program.function(**id).is_library),
    );
    let mut found = BTreeSet::new();
    while let Some(id) = work.pop() {
        if let Some(graph) = threaded.graphs.get(&id).filter(|_| found.insert(id)) {
            let callees = graph.statements().flat_map(|(_, statement)| &statement.callees);
            work.extend(
                callees.filter_map(|callee| if let Callee::Function(id) = callee { Some(id) } else { None }),
            );
        }
    }
    found
}

pub fn file(
    binary: &BinaryFile,
    steps: &Steps,
    mut threaded: Threaded,
    located: &Located,
    (annotations, annotated): (&Effects, &str),
) -> String {
    let written = written_functions(binary, steps, &threaded, located);
    let operands = Operands::find(steps, &mut threaded, &written);
    let (mut naming, mut frames) = (
        Naming::new(steps, binary, annotations, &threaded.sets, &operands),
        Frames::new(binary, steps, located),
    );
    for &id in operands.parameters.keys() {
        let name = if written.contains(&id) {
            frames.declare(&mut naming, id)
        } else {
            writer::name(&steps.program.globals[id].name)
        };
        frames.functions.insert(id, name);
    }
    let sections = LazyCell::new(|| Sections::load(binary.debug.as_ref()?.bytes(), u64::MAX));
    let variables = LazyCell::new(|| Variables::read(sections.as_ref()?, binary.file.bytes()));
    let debug = &|| variables.as_ref();
    let mut emitter =
        Emitter { steps, located, operands: &operands, naming, frames, debug, variables: BTreeMap::new() };
    let mut order = Vec::from_iter(written);
    order.sort_by_key(|&id| Some(steps.program.function(id)).map(|it| (it.is_library, &it.file, it.line)));
    let blocks: String = order.into_iter().map(|id| emitter.function(id, &threaded.graphs[&id])).collect();
    let fragments = emitter.frames.fragments(&mut emitter.naming);

    let Naming { declarations, symbol_lines, .. } = emitter.naming;
    // The annotations may state an older version than what follows them.
    let head = if annotated.is_empty() { String::new() } else { annotated.trim_end().to_owned() + "\n\n" }
        + &writer::header();
    let section = writer::binary(&binary.module.path, &binary.module.identity);
    let declarations = if declarations.is_empty() { declarations } else { format!("\n{declarations}") };
    format!(
        "{head}\n# Inferred by `dimmunix effects infer`. It fits this build only.\n{section}{declarations}{blocks}{fragments}\n{symbol_lines}"
    )
}

impl Emitter<'_> {
    /// A variable is worth its lines only if it ties two operands together, or can be read.
    fn name_variables(&mut self, id: GlobalId, graph: &Graph, wanted: &BTreeMap<Position, BTreeSet<Anchor>>) {
        let mut uses = BTreeMap::<_, usize>::new();
        for routes in self.operands.routes[&id].values() {
            let anchors =
                routes.values().flat_map(|routes| routes.iter().map(|route| route.anchor).enumerate());
            BTreeSet::from_iter(anchors)
                .into_iter()
                .for_each(|(_, anchor)| *uses.entry(anchor).or_default() += 1);
        }
        let shared =
            uses.into_iter().filter(|it| it.1 > 1).map(|it| it.0).chain(wanted.values().flatten().copied());
        let parameters =
            self.operands.parameters[&id].iter().enumerate().filter(|it| it.1.need != Need::Nothing);
        self.variables.clear();
        let mut taken = BTreeSet::new();
        for anchor in BTreeSet::from_iter(shared.chain(parameters.map(|(index, _)| Anchor::Parameter(index))))
        {
            let name = match anchor {
                Anchor::Parameter(local) => self.steps.program.function(id).name_of(local),
                Anchor::Variable(_) => graph.names.get(&anchor).map_or("p", |name| name),
                _ => continue,
            };
            // A variable would hide a global or a class of its name, and those may get theirs later.
            let mut names =
                (1..).map(|number| if number == 1 { name.into() } else { format!("{name}_{number}") });
            let name = names.find(|name: &String| !self.naming.is_taken(name) && taken.insert(name.clone()));
            self.variables.insert(anchor, writer::name(&name.unwrap_or_default()));
        }
    }

    fn function(&mut self, id: GlobalId, graph: &Graph) -> String {
        let wanted = |statement: (Position, &Statement)| {
            (statement.0, with::wanted(id, graph, &self.operands.routes[&id], &self.naming, statement))
        };
        let wanted: BTreeMap<_, _> = graph.statements().map(wanted).collect();
        self.name_variables(id, graph, &wanted);
        let is_parameter =
            |anchor: &Anchor| matches!(anchor, Anchor::Parameter(_)) && !self.steps.pointers.is_root(id);
        let (parameters, locals): (Vec<_>, Vec<_>) = self.variables.iter().partition(|it| is_parameter(it.0));
        let head = self.frames.head(
            id,
            &self.frames.functions[&id],
            &parameters.iter().map(|it| it.1.as_str()).collect::<Vec<_>>(),
        );
        // Compaction can move a use of a variable above its assignment, so all are declared here.
        let mut effects: Vec<_> = locals.iter().map(|(_, name)| line(format!("let {name}"))).collect();

        let mut flow = FlowGraph::default();
        for (number, edge) in graph.edges.iter().enumerate() {
            let effect = |(index, event): (usize, &Event)| match event {
                Event::Statement(statement) => {
                    Some(self.statement((id, graph), ((number, index), statement), &wanted[&(number, index)]))
                }
                Event::Define(anchor) => self.variables.get(anchor).map(|name| line(format!("let {name}"))),
                _ => None,
            };
            flow.connect(
                edge.from,
                edge.to,
                shape::sequence(&edge.events.iter().enumerate().filter_map(effect).collect::<Vec<_>>()),
            );
        }
        effects.push(flow.into_effect());
        let function = self.steps.program.function(id);
        let note = if function.file.is_empty() {
            String::new()
        } else {
            format!("{}:{}", function.file, function.line)
        };
        writer::block(&head, &note, &shape::sequence(&effects))
    }

    fn statement(
        &mut self,
        (id, graph): (GlobalId, &Graph),
        (at, statement): (Position, &Statement),
        wanted: &BTreeSet<Anchor>,
    ) -> Effect {
        let sites = self.frames.sites(&statement.chain);
        let describe = |&anchor: &Anchor| {
            let (name, element) = (self.variables.get(&anchor)?, graph.elements.get(&anchor).copied());
            let twin_offset =
                with::twin_offset(graph, &self.operands.routes[&id], self.located, statement, anchor);
            Some((anchor, with::Wanted { name, element, twin_offset }))
        };
        let wanted: BTreeMap<_, _> = wanted.iter().filter_map(describe).collect();
        let variables = if wanted.is_empty() { None } else { (self.debug)() };
        let end = with::clauses(statement, &sites.addresses, &wanted, self.located, variables)
            + &self.frames.comment(statement.chain[0], false);
        let mut branches = Vec::new();
        for &callee in &statement.callees {
            let routes = self.operands.routes[&id]
                .get(&at)
                .and_then(|routes| routes.get(&callee))
                .into_iter()
                .flatten();
            let operands: Vec<_> = routes
                .map(|route| {
                    self.naming.operand(id, route, self.variables.get(&route.anchor).map(String::as_str))
                })
                .collect();
            let text = self.frames.statement(&mut self.naming, (&statement.chain, &sites), callee, &operands);
            branches.push(line(if callee == Callee::Primitive(Primitive::Unlock) {
                text
            } else {
                text + &end
            }));
        }
        branches.extend(statement.may_do_nothing.then(Effect::empty));
        if statement.repeats { shape::repeat(&shape::choice(&branches)) } else { shape::choice(&branches) }
    }
}
