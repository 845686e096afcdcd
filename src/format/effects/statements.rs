//! Parses the statements of a block into its control-flow graph. Nesting is limited, so the recursion is bounded.

use super::cursor::{ParseResult, truncated};
use super::model::{Action, Base, ENTRY, EXIT, Function, FunctionId, Located, Lock, Node};
use super::reader::Reader;
use crate::format::problem::{Position, suggestion};
use crate::format::relation::{MAX_RELATIONS, Relation};
use crate::sys::lock::Mode;
use std::collections::BTreeMap;

const MAX_NESTING: usize = 100;
/// The analysis has a bit for each.
const MAX_LOCATED: usize = u64::BITS as usize;
const WITH_USAGE: &str = "write `with VARIABLE = PLACE, ...`";
const KEYWORDS: [&str; 15] = [
    "lock",
    "read-lock",
    "write-lock",
    "spin-lock",
    "try",
    "unlock",
    "wait",
    "call",
    "choice",
    "loop",
    "let",
    "return",
    "stop",
    "label",
    "goto",
];

pub fn keyword(mode: Mode) -> &'static str {
    KEYWORDS[mode as usize]
}

#[derive(Default)]
struct Graph {
    nodes: Vec<Node>,
    /// The node that the next statement follows, if it can be reached.
    last: Option<usize>,
    /// For each label its node, and whether its `label` line has been read.
    labels: BTreeMap<String, (usize, bool)>,
    first_local: usize,
    function: FunctionId,
}

impl Graph {
    fn add(&mut self, action: Action, at: Position) -> usize {
        self.nodes.push(Node { action, next: Vec::new(), sites: Vec::new(), located: Vec::new(), at });
        self.nodes.len() - 1
    }

    fn jump(&mut self, to: usize) {
        self.last.take().inspect(|&last| self.nodes[last].next.push(to));
    }

    fn continue_at(&mut self, node: usize) -> usize {
        self.jump(node);
        *self.last.insert(node)
    }

    fn append(&mut self, action: Action, at: Position) -> usize {
        let node = self.add(action, at);
        self.continue_at(node)
    }

    fn label(&mut self, name: &str, at: Position) -> &mut (usize, bool) {
        let node = self.labels.get(name).map(|label| label.0).unwrap_or_else(|| self.add(Action::Pass, at));
        self.labels.entry(name.into()).or_insert((node, false))
    }
}

impl Reader<'_> {
    /// Parses the body of a function or site. Its parameters are the variables from `first_parameter` on.
    pub fn body(&mut self, function: FunctionId, first_parameter: usize) -> ParseResult<Function> {
        let (at, first_local) = (self.cursor.here(), self.effects.variables.len());
        let mut graph = Graph { last: Some(ENTRY), first_local, function, ..Graph::default() };
        (ENTRY..=EXIT).for_each(|_| _ = graph.add(Action::Pass, at));
        self.block(&mut graph, 0)?;
        graph.jump(EXIT);
        if graph.nodes[ENTRY].next.is_empty() {
            graph.last = Some(ENTRY);
            graph.append(Action::Pass, at);
        }
        if let Some((name, (node, _))) = graph.labels.iter().find(|(_, (_, is_defined))| !is_defined) {
            let name = truncated(name);
            return Err(graph.nodes[*node]
                .at
                .problem(format!("unknown label `{name}`"), format!("add `label {name}`")));
        }
        self.names.variables.clear();
        Ok(Function {
            binary: self.binary(),
            parameters: first_parameter..first_local,
            locals: first_local..self.effects.variables.len(),
            nodes: graph.nodes,
            ..Function::default()
        })
    }

    fn block(&mut self, graph: &mut Graph, depth: usize) -> ParseResult {
        self.cursor.skip_blank();
        let at = self.cursor.here();
        self.cursor.expect("{", "a block is written `{ ... }`")?;
        if depth == MAX_NESTING {
            return Err(at.problem("blocks are nested too deeply", "the limit is 100"));
        }
        while self.cursor.skip_blank() {
            if self.cursor.eat("}") {
                return Ok(());
            }
            self.statement(graph, depth + 1)?;
            self.end_statement()?;
        }
        Err(at.problem("this block has no end", "add `}`"))
    }

    fn choice(&mut self, graph: &mut Graph, at: Position, depth: usize) -> ParseResult {
        let (fork, join) = (graph.append(Action::Pass, at), graph.add(Action::Pass, at));
        for branch in 0.. {
            graph.last = Some(fork);
            self.block(graph, depth)?;
            graph.jump(join);
            let mut ahead = self.cursor.clone();
            if !(ahead.skip_blank() && ahead.eat_keyword("or")) {
                // A lone branch may also be left out.
                graph.last = Some(fork).filter(|_| branch == 0);
                break;
            }
            self.cursor = ahead;
        }
        graph.continue_at(join);
        Ok(())
    }

    fn statement(&mut self, graph: &mut Graph, depth: usize) -> ParseResult {
        let at = self.cursor.here();
        match &*self.cursor.keyword() {
            "choice" => self.choice(graph, at, depth)?,
            "loop" => {
                let head = graph.append(Action::Pass, at);
                self.block(graph, depth)?;
                graph.continue_at(head);
            }
            "return" => graph.jump(EXIT),
            "stop" => graph.last = None,
            word @ ("label" | "goto") => {
                let label = graph.label(&self.cursor.name("a label", "give it a name")?, at);
                let node = label.0;
                if word == "goto" {
                    graph.jump(node);
                } else if std::mem::replace(&mut label.1, true) {
                    return Err(at.problem("this label is used twice", "give it another name"));
                } else {
                    graph.continue_at(node);
                }
            }
            "let" => {
                let name = self.cursor.name("a name", "write `let NAME` or `let NAME in CLASS`")?;
                let variable = self.variable(name)?;
                if variable < graph.first_local {
                    return Err(at.problem("a parameter cannot change", "use another name"));
                }
                graph.append(Action::Let(variable), at);
            }
            word => {
                let node = graph.append(self.operation(word, at)?, at);
                self.with_clause(graph, node, None)?;
                while self.cursor.eat("@") {
                    self.require_build(at)?;
                    let site = self.cursor.number()? as u64;
                    graph.nodes[node].sites.push(site);
                    self.with_clause(graph, node, Some(site))?;
                }
            }
        }
        Ok(())
    }

    /// Reads `with VARIABLE = RELATION or RELATION, ...`, if that comes next.
    fn with_clause(&mut self, graph: &mut Graph, node: usize, site: Option<u64>) -> ParseResult {
        let node = &mut graph.nodes[node];
        let mut goes_on = self.cursor.eat_keyword("with");
        while goes_on {
            self.require_build(node.at)?;
            let name = self.cursor.name("a variable", WITH_USAGE)?;
            let variable = match self.names.variables.get(&name) {
                Some(&Lock { base: Base::Variable(known), .. }) => known,
                _ => self.variable(name)?,
            };
            self.cursor.expect("=", WITH_USAGE)?;
            let mut relations = vec![self.relation()?];
            while relations.len() < MAX_RELATIONS && self.cursor.eat_keyword("or") {
                relations.push(self.relation()?);
            }
            let all = &mut self.effects.located;
            match node.located.iter().find(|&&id| all[id].variable == variable) {
                Some(&id) => all[id].frames.push((site, relations)),
                None if node.located.len() == MAX_LOCATED => {
                    return Err(node.at.problem("`with` has too many variables", "the limit is 64"));
                }
                None => {
                    node.located.push(all.len());
                    all.push(Located { function: graph.function, variable, frames: vec![(site, relations)] });
                }
            }
            goes_on = self.cursor.eat(",");
        }
        Ok(())
    }

    fn relation(&mut self) -> ParseResult<Relation> {
        let mut ahead = self.cursor.clone();
        match Relation::parse(&ahead.formula().to_ascii_lowercase()) {
            Some(relation) if relation != Relation::Fixed => {
                self.cursor = ahead;
                Ok(relation)
            }
            _ => Err(self
                .cursor
                .unexpected("a place such as `r3+0`, `stack16-8`, `[held+40]+0` or `r3*48`", WITH_USAGE)),
        }
    }

    fn operation(&mut self, word: &str, at: Position) -> ParseResult<Action> {
        let can_block = word != "try";
        let (at, word) =
            if can_block { (at, word.into()) } else { (self.cursor.here(), self.cursor.keyword()) };
        let word = &*word;
        let mode = [Mode::Mutex, Mode::Read, Mode::Write, Mode::Spin]
            .into_iter()
            .find(|&mode| keyword(mode) == word);
        Ok(match (word, mode) {
            (_, Some(mode)) => Action::Lock { lock: self.lock()?, mode, can_block },
            _ if !can_block => return Err(at.problem("`try` needs a way to lock", "write `try lock NAME`")),
            ("unlock", _) => Action::Unlock(self.lock()?),
            ("wait", _) => Action::Wait(self.lock()?),
            ("call", _) => self.call()?,
            ("", _) => return Err(self.cursor.unexpected("a statement", "write one like `lock NAME`")),
            ("function" | "inline" | "site" | "class", _) => {
                return Err(at.problem(format!("`{word}` cannot stand inside a block"), "add `}` above it"));
            }
            _ => {
                let help = suggestion(word, KEYWORDS)
                    .unwrap_or(format!("the statements are {}", KEYWORDS.join(", ")));
                return Err(at.problem(format!("unknown statement `{}`", truncated(word)), help));
            }
        })
    }

    fn call(&mut self) -> ParseResult<Action> {
        const USAGE: &str = "write `call NAME` or `call NAME(LOCK, ...)`";
        let (at, name) = (self.cursor.here(), self.cursor.name("a function", USAGE)?);
        let mut arguments = Vec::new();
        if self.cursor.eat("(") && !self.cursor.eat(")") {
            while arguments.is_empty() || self.cursor.eat(",") {
                arguments.push(self.lock()?);
            }
            self.cursor.expect(")", USAGE)?;
        }
        Ok(Action::Call(self.function(&name, at), arguments))
    }
}
