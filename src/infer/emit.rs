//! Writes the inferred effects file: the declarations, and an effect for each function that locks or leads to
//! a lock.

use super::ir::{Block, GlobalId, Operation, Value};
use super::naming::Naming;
use super::paths::Anchor;
use super::shape::{self, END, FlowGraph, START, line};
use super::sites::{BinaryFile, Located};
use super::steps::{Body, Callee, Need, Primitive, Step, Steps};
use crate::format::effects::Effects;
use crate::format::effects::writer::{self, Effect};
use std::collections::{BTreeMap, BTreeSet};

struct Emitter<'a> {
    steps: &'a Steps<'a>,
    located: &'a Located,
    naming: Naming<'a>,
    /// As they are written.
    functions: BTreeMap<GlobalId, String>,
    /// Those of the function that is being written.
    variables: BTreeMap<Anchor, String>,
}

/// The functions that are in the binary, and those that they call.
fn reachable_functions(binary: &BinaryFile, steps: &Steps) -> BTreeSet<GlobalId> {
    let mut work: Vec<_> = steps
        .bodies
        .keys()
        .copied()
        .filter(|&id| !binary.parts(&steps.program.globals[id]).is_empty())
        .collect();
    let mut found = BTreeSet::new();
    while let Some(id) = work.pop() {
        if let Some(body) = steps.bodies.get(&id).filter(|_| found.insert(id)) {
            let callees = body.steps.values().flat_map(|step| &step.callees);
            work.extend(
                callees
                    .filter_map(|callee| if let Callee::Function(id, _) = callee { Some(id) } else { None }),
            );
        }
    }
    found
}

pub fn file(
    binary: &BinaryFile,
    steps: &Steps,
    located: &Located,
    (annotations, annotated): (&Effects, &str),
) -> String {
    let naming = Naming::new(steps, binary, annotations);
    let mut emitter =
        Emitter { steps, located, naming, functions: BTreeMap::new(), variables: BTreeMap::new() };
    let (reachable_functions, globals) = (reachable_functions(binary, steps), &steps.program.globals);
    for &id in
        steps.needs.keys().filter(|id| reachable_functions.contains(id) || !steps.bodies.contains_key(id))
    {
        let name = if reachable_functions.contains(&id) {
            emitter.naming.names.claim(&globals[id].name)
        } else {
            globals[id].name.clone()
        };
        for part in
            located.parts(binary, steps.program, id).iter().filter(|_| reachable_functions.contains(&id))
        {
            emitter.naming.symbol_lines += &writer::symbol(&name, part);
        }
        emitter.functions.insert(id, writer::name(&name));
    }
    let mut order = Vec::from_iter(reachable_functions);
    order.sort_by_key(|id| (&steps.bodies[id].paths.function.file, steps.bodies[id].paths.function.line));
    let blocks: String =
        order.into_iter().map(|id| emitter.function(id, binary.parts(&globals[id]).is_empty())).collect();

    let Naming { declarations, symbol_lines, .. } = emitter.naming;
    let head = if annotated.is_empty() { writer::header() } else { annotated.trim_end().to_owned() + "\n" };
    let section = writer::binary(&binary.module.path, &binary.module.identity);
    let declarations = if declarations.is_empty() { declarations } else { format!("\n{declarations}") };
    format!(
        "{head}\n# Inferred by `dimmunix effects infer`. It fits this build only.\n{section}{declarations}{blocks}\n{symbol_lines}"
    )
}

impl Emitter<'_> {
    fn name_variables(&mut self, id: GlobalId, body: &Body) {
        let operands =
            body.steps.values().flat_map(|step| &step.callees).flat_map(|callee| self.steps.operands(callee));
        let needed =
            operands.filter(|(_, need)| *need != Need::Nothing).map(|(value, _)| body.paths.of(value).anchor);
        let parameters = self.steps.needs[&id].iter().enumerate().filter(|(_, need)| **need != Need::Nothing);
        self.variables.clear();
        for anchor in BTreeSet::from_iter(needed.chain(parameters.map(|(index, _)| Anchor::Parameter(index))))
        {
            if let Anchor::Parameter(local) | Anchor::Object(local) | Anchor::Variable(local) = anchor {
                // A variable would hide a global or a class of its name, and those may get theirs later.
                let mut name = body.paths.function.name_of(local).replace('.', "_");
                while self.naming.is_taken(&name)
                    || self.variables.values().any(|other| *other == writer::name(&name))
                {
                    name.push('_');
                }
                self.variables.insert(anchor, writer::name(&name));
            }
        }
    }

    fn function(&mut self, id: GlobalId, is_inline: bool) -> String {
        let body = &self.steps.bodies[&id];
        self.name_variables(id, body);
        let is_parameter =
            |anchor: &Anchor| matches!(anchor, Anchor::Parameter(_)) && !self.steps.is_root(id);
        let parameters: Vec<_> = self
            .variables
            .iter()
            .filter(|(anchor, _)| is_parameter(anchor))
            .map(|(_, name)| name.as_str())
            .collect();
        let parameters =
            if parameters.is_empty() { String::new() } else { format!("({})", parameters.join(", ")) };
        // Compaction can move a use of a variable above its assignment, so all are declared here.
        let locals = self.variables.iter().filter(|(anchor, _)| !is_parameter(anchor));
        let opening =
            shape::sequence(&locals.map(|(_, name)| line(format!("let {name}"))).collect::<Vec<_>>());

        let (mut graph, function) = (FlowGraph::default(), body.paths.function);
        graph.connect(START, entry_node(0), opening);
        for (number, block) in function.blocks.iter().enumerate() {
            self.block(id, body, number, block, &mut graph);
        }
        let head =
            format!("{}function {}{parameters}", if is_inline { "inline " } else { "" }, self.functions[&id]);
        writer::block(&head, &format!("{}:{}", function.file, function.line), &graph.into_effect())
    }

    fn block(&mut self, id: GlobalId, body: &Body, number: usize, block: &Block, graph: &mut FlowGraph) {
        // A lock whose result is tested at once is held only on the branch for success.
        let last = body.steps.range(block.instructions.clone()).next_back();
        let tested = last
            .filter(|(_, step)| matches!(step.callees[..], [Callee::Primitive(Primitive::Lock { .. }, _)]));
        let tested =
            tested.and_then(|(&index, _)| Some((index, body.paths.successor_on_zero(block, index)?)));
        let (mut effects, mut on_success) = (Vec::new(), Vec::new());
        for index in block.instructions.clone() {
            let effects =
                if tested.is_some_and(|(call, _)| index >= call) { &mut on_success } else { &mut effects };
            if let Some(step) = body.steps.get(&index) {
                effects.push(self.step(id, index, step));
            } else if let Operation::Store { to: Value::Local(variable), .. } =
                body.paths.function.instructions[index].operation
            {
                effects.extend(
                    self.variables.get(&Anchor::Variable(variable)).map(|name| line(format!("let {name}"))),
                );
            }
        }
        let exit = entry_node(number) + 1;
        graph.connect(entry_node(number), exit, shape::sequence(&effects));
        for (position, &successor) in block.successors.iter().enumerate() {
            let skipped = usize::from(tested.is_some_and(|(_, success)| success != position));
            graph.connect(exit, entry_node(successor), shape::sequence(&on_success[skipped..]));
        }
        if block.returns {
            graph.connect(exit, END, Effect::empty());
        }
    }

    fn step(&mut self, id: GlobalId, index: usize, step: &Step) -> Effect {
        let sites: String = self
            .located
            .sites
            .get(&(id, index))
            .into_iter()
            .flatten()
            .map(|site| format!(" @{site:#x}"))
            .collect();
        let file = &self.steps.bodies[&id].paths.function.file;
        let comment = writer::comment(&format!("{file}:{}:{}", step.location.line, step.location.column));
        let mut branches = Vec::new();
        for callee in &step.callees {
            let is_annotated =
                matches!(callee, Callee::Function(callee, _) if !self.steps.bodies.contains_key(callee));
            let operands = self
                .steps
                .operands(callee)
                .into_iter()
                .filter(|(_, need)| *need != Need::Nothing || is_annotated);
            let name = |(value, need)| match need {
                Need::Nothing => "_".into(),
                _ => self.naming.operand(id, value, need, &|anchor| self.variables.get(&anchor).cloned()),
            };
            let operands = operands.map(name).collect::<Vec<String>>().join(", ");
            branches.push(line(match *callee {
                Callee::Primitive(Primitive::Lock { mode, can_block }, _) => {
                    format!(
                        "{}{} {operands}{sites}{comment}",
                        if can_block { "" } else { "try " },
                        writer::keyword(mode)
                    )
                }
                Callee::Primitive(Primitive::Wait, _) => format!("wait {operands}{sites}{comment}"),
                Callee::Primitive(Primitive::Unlock, _) => format!("unlock {operands}"),
                Callee::Function(callee, _) if operands.is_empty() => {
                    format!("call {}{sites}{comment}", self.functions[&callee])
                }
                Callee::Function(callee, _) => {
                    format!("call {}({operands}){sites}{comment}", self.functions[&callee])
                }
            }));
        }
        branches.extend(step.may_do_nothing.then(Effect::empty));
        if step.repeats { shape::repeat(&shape::choice(&branches)) } else { shape::choice(&branches) }
    }
}

/// The node at which a block starts. The next one is where it ends.
fn entry_node(block: usize) -> usize {
    END + 1 + 2 * block
}
