//! Reads the body of a function.

use super::model::{
    Access, Block, Call, Exit, Function, Instruction, Operation, Operator, Unwind, Value, Variable,
};
use super::simplify::simplify;
use super::tokens::{self, Tokens};
use super::unit::{UnitReader, debug_node};
use std::collections::HashMap;

const MODIFIERS: [&str; 14] = [
    "atomic",
    "volatile",
    "weak",
    "xchg",
    "unordered",
    "monotonic",
    "acquire",
    "release",
    "acq_rel",
    "seq_cst",
    "nneg",
    "samesign",
    "nuw",
    "nsw",
];
const GUARDS: [&str; 4] = ["std::unique_lock", "std::shared_lock", "std::lock_guard", "std::scoped_lock"];

/// A function while it is read.
#[derive(Default)]
struct Body<'a> {
    function: Function,
    labels: HashMap<&'a str, usize>,
    /// Each with its block.
    instructions: Vec<(usize, Instruction)>,
    /// The assignments that stand for `phi`, at the ends of their blocks.
    incoming: Vec<(usize, Instruction)>,
    block: usize,
}

impl Body<'_> {
    fn label(&self, token: &str) -> Option<usize> {
        self.labels.get(token.get(1..)?).copied()
    }

    fn targets(&self, line: Tokens) -> Vec<usize> {
        line.windows(2).filter(|pair| pair[0] == "label").filter_map(|pair| self.label(pair[1])).collect()
    }

    fn exit(&mut self, exit: Exit) {
        self.function.blocks[self.block].exit = exit;
    }

    fn push(&mut self, result: Option<usize>, operation: Operation) {
        self.instructions.push((self.block, Instruction { result, operation }));
    }

    fn finish(mut self) -> Function {
        self.instructions.append(&mut self.incoming);
        let is_invoke = |it: &Instruction| matches!(&it.operation, Operation::Call(call) if matches!(call.unwind, Unwind::To(_)));
        self.instructions.sort_by_key(|(block, instruction)| (*block, is_invoke(instruction)));
        for (number, block) in self.function.blocks.iter_mut().enumerate() {
            let start_of = |number| self.instructions.partition_point(|it| it.0 < number);
            block.instructions = start_of(number)..start_of(number + 1);
        }
        self.function.instructions = self.instructions.into_iter().map(|it| it.1).collect();
        simplify(&mut self.function);
        self.function
    }
}

impl<'a> UnitReader<'a, '_> {
    pub fn function(&mut self, head: Tokens<'a, '_>, lines: impl Iterator<Item = &'a str>) {
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
        let Some(at) = head.iter().position(|token| token.starts_with('@')) else { return };
        let (id, node) = (self.globals[head[at]], debug_node(head));
        if self.program.globals[id].function.is_some() {
            return;
        }
        self.locals.clear();
        self.local_count = 0;
        for parameter in
            tokens::operands(tokens::inside(&head[at + 1..][..tokens::group_length(&head[at + 1..])]))
        {
            self.value(parameter);
        }
        let function = Function {
            parameters: self.locals.len(),
            has_result: head[at - 1] != "void",
            ..self.metadata.function(node)
        };
        let (mut body, mut statements) =
            (Body { function, ..Body::default() }, Vec::<(usize, Vec<&str>)>::new());
        for line in lines {
            let (tokens, blocks) = (tokens::split(line), &mut body.function.blocks);
            let Some(first) = tokens.first() else { continue };
            if blocks.is_empty() || !line.starts_with(' ') {
                body.labels.insert(first.trim_end_matches(':'), blocks.len());
                blocks.push(Block::default());
            }
            match statements.last_mut() {
                Some(last) if line.starts_with("    ") && !first.starts_with('#') => last.1.extend(tokens),
                _ => statements.push((blocks.len() - 1, tokens)),
            }
        }
        for (block, line) in statements {
            body.block = block;
            self.statement(&line, &mut body);
        }
        body.function.locals = self.local_count;
        self.program.globals[id].function = Some(body.finish());
    }

    fn statement(&mut self, line: Tokens<'a, '_>, body: &mut Body) {
        let (result, line) = match line {
            [name, "=", rest @ ..] => (Some(self.local(name)), rest),
            _ => (None, line),
        };
        let [word, rest @ ..] = tokens::without_words(line, &["tail", "musttail", "notail"]) else { return };
        let operands: Vec<_> =
            tokens::operands(rest).iter().map(|operand| tokens::without_words(operand, &MODIFIERS)).collect();
        let is_volatile =
            matches!(rest.first(), Some(&("volatile" | "atomic"))) || !["load", "store"].contains(word);
        let operation = match (*word, &operands[..]) {
            ("alloca", _) => Operation::Allocate {
                is_guard: rest.iter().any(|token| GUARDS.iter().any(|guard| token.contains(guard))),
            },
            ("load", [kind, from, ..]) => {
                Operation::Load { from: self.value(from), access: self.access(kind, is_volatile) }
            }
            ("store", [value, to, ..]) => self.store(value, to, is_volatile),
            ("atomicrmw", [to, value, ..]) | ("cmpxchg", [to, _, value, ..]) => {
                body.push(None, self.store(value, to, true));
                Operation::Load { from: self.value(to), access: self.access(value, true) }
            }
            ("zext" | "sext" | "trunc", [cast @ [from, .., to], ..])
                if (*word == "sext") == (*from == "i1") && *to != "i1" =>
            {
                let width = to.get(1..).and_then(|bits| bits.parse().ok()).unwrap_or(0);
                Operation::Compute(Operator::Convert, self.cast(cast), Value::Number(width))
            }
            (
                "bitcast" | "addrspacecast" | "ptrtoint" | "inttoptr" | "zext" | "sext" | "trunc",
                [cast, ..],
            ) => Operation::Copy(self.cast(cast)),
            ("getelementptr", _) => self.element(&operands),
            ("extractvalue", [value, ..]) => Operation::OneOf(vec![self.value(value)]),
            ("select", [_, one, other, ..]) | ("insertvalue", [one, other, ..]) => {
                Operation::OneOf(vec![self.value(one), self.value(other)])
            }
            ("phi", _) => {
                let merged = self.temporary();
                for operand in &operands {
                    if let [value, [label]] = tokens::operands(tokens::last_group(operand).1)[..] {
                        let copy = Instruction {
                            result: Some(merged),
                            operation: Operation::Copy(self.value(value)),
                        };
                        body.incoming.extend(body.label(label).map(|block| (block, copy)));
                    }
                }
                Operation::Copy(Value::Local(merged))
            }
            ("icmp", [left @ [test, ..], right, ..]) => {
                let (left, right) = (self.value(left), self.value(right));
                let less = if test.starts_with('u') { Operator::Below } else { Operator::Less };
                let compare = match test.trim_start_matches(['s', 'u']) {
                    "eq" | "ne" => Operation::Compute(Operator::Equal, left, right),
                    "lt" | "ge" => Operation::Compute(less, left, right),
                    _ => Operation::Compute(less, right, left),
                };
                if test.ends_with('e') {
                    let opposite = self.temporary();
                    body.push(Some(opposite), compare);
                    Operation::Compute(Operator::Equal, Value::Local(opposite), Value::Number(0))
                } else {
                    compare
                }
            }
            ("xor", [value, ["true"], ..]) => {
                Operation::Compute(Operator::Equal, self.value(value), Value::Number(0))
            }
            (_, [left, right, ..]) if let Some(operator) = operator(word) => {
                Operation::Compute(operator, self.value(left), self.value(right))
            }
            ("#dbg_declare", _) => return self.declare_variable(tokens::inside(rest), body),
            ("call" | "invoke", [call, ..]) => {
                if *word == "invoke" {
                    body.exit(Exit::Branch {
                        value: Value::Other,
                        cases: Vec::new(),
                        others: body.targets(rest).into_iter().take(1).collect(),
                    });
                }
                let Some(operation) = self.call(call, rest, body) else { return };
                operation
            }
            ("br", [condition @ ["i1", ..], ..]) if let [yes, no] = body.targets(rest)[..] => {
                return body.exit(Exit::Branch {
                    value: self.value(condition),
                    cases: vec![(0, no)],
                    others: vec![yes],
                });
            }
            ("switch", [value, ..]) => {
                let case =
                    |it: Tokens| Some((it[0].parse().ok()?, body.label(it[3]).filter(|_| it[2] == "label")?));
                let (cases, others) = (
                    rest.windows(4).filter_map(case).collect(),
                    body.targets(rest).into_iter().take(1).collect(),
                );
                return body.exit(Exit::Branch { value: self.value(value), cases, others });
            }
            ("br" | "indirectbr" | "callbr", _) => {
                return body.exit(Exit::Branch {
                    value: Value::Other,
                    cases: Vec::new(),
                    others: body.targets(rest),
                });
            }
            ("ret", [value, ..]) => return body.exit(Exit::Return(self.value(value))),
            ("resume", _) => return body.exit(Exit::Resume),
            _ if result.is_some() => self.unknown(rest),
            _ => return,
        };
        body.push(result, operation);
    }

    /// `call` is the first operand of `line`.
    fn call(&mut self, call: Tokens<'a, '_>, line: Tokens<'a, '_>, body: &mut Body) -> Option<Operation> {
        let end = call.iter().rposition(|&token| token == ")").map_or(0, |last| last + 1);
        let (callee, arguments) = tokens::last_group(&call[..end]);
        let intrinsic = callee.last().and_then(|name| name.strip_prefix("@llvm."));
        match (intrinsic, &tokens::operands(arguments)[..]) {
            _ if line.contains(&"asm") => Some(self.unknown(line)),
            (Some("dbg.declare"), _) => {
                self.declare_variable(arguments, body);
                None
            }
            (Some("type.test" | "public.type.test"), [table, [.., class]]) => {
                Some(Operation::TypeTest(self.value(table), self.class(class)))
            }
            (Some(name), [value, ..]) if name.starts_with("expect") || name.starts_with("threadlocal") => {
                Some(Operation::Copy(self.value(value)))
            }
            (Some(name), _)
                if name.starts_with("dbg") || name.starts_with("lifetime") || name == "assume" =>
            {
                None
            }
            (Some(name), _) if !name.starts_with("mem") => Some(self.unknown(arguments)),
            (_, arguments) => {
                let never_throws =
                    intrinsic.is_some() || call[end..].iter().any(|it| self.never_throwing.contains(it));
                let unwind = match body.targets(&call[end..])[..] {
                    [_, pad] => Unwind::To(pad),
                    _ if never_throws || !self.is_cpp => Unwind::Never,
                    _ => Unwind::ToCaller,
                };
                Some(Operation::Call(Box::new(Call {
                    callee: self.value(callee),
                    arguments: arguments.iter().map(|argument| self.value(argument)).collect(),
                    location: self.metadata.location(debug_node(line)),
                    unwind,
                    dispatch: None,
                })))
            }
        }
    }

    fn declare_variable(&mut self, arguments: Tokens<'a, '_>, body: &mut Body) {
        if let [address, [.., node], ..] = tokens::operands(arguments)[..]
            && let (Value::Local(local), Some(name)) = (self.value(address), self.metadata.name(node))
        {
            let variable =
                Variable { name: name.into(), line: self.metadata.location(node).line, is_in_memory: true };
            body.function.variables.insert(local, variable);
        }
    }

    fn unknown(&self, line: Tokens) -> Operation {
        Operation::Unknown(
            line.iter().filter_map(|token| self.locals.get(token).map(|&it| Value::Local(it))).collect(),
        )
    }

    fn access(&mut self, operand: Tokens<'a, '_>, is_volatile: bool) -> Access {
        let kind = tokens::split_type(operand).0;
        let is_pointer = matches!(kind, ["ptr" | "i64", ..] | [.., "*"]);
        let is_aggregate =
            !is_pointer && kind.first().is_some_and(|first| first.starts_with(['%', '{', '[']));
        Access {
            size: self.types.layout(kind).size,
            may_be_pointer: is_pointer || is_aggregate,
            is_aggregate,
            is_volatile,
        }
    }

    fn store(&mut self, value: Tokens<'a, '_>, to: Tokens<'a, '_>, is_volatile: bool) -> Operation {
        Operation::Store {
            value: self.value(value),
            to: self.value(to),
            access: self.access(value, is_volatile),
        }
    }
}

fn operator(word: &str) -> Option<Operator> {
    Some(match word {
        "add" => Operator::Add,
        "sub" => Operator::Subtract,
        "mul" => Operator::Multiply,
        "srem" | "urem" => Operator::Remainder,
        "and" => Operator::And,
        "or" => Operator::Or,
        "lshr" => Operator::ShiftRight,
        _ => return None,
    })
}
