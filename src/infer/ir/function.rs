//! Reads the body of a function.

use super::tokens::{self, Tokens};
use super::unit::{UnitReader, debug_node};
use super::{Block, Function, Instruction, Operation, Value};
use std::collections::HashMap;

const MODIFIERS: [&str; 12] = [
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
];

fn may_be_pointer(operand: Tokens) -> bool {
    matches!(tokens::split_type(operand).0, ["ptr" | "i64", ..] | [.., "*"])
}

impl<'a> UnitReader<'a, '_> {
    pub fn function(&mut self, head: Tokens<'a, '_>, body: impl Iterator<Item = &'a str>) {
        let Some(at) = head.iter().position(|token| token.starts_with('@')) else { return };
        let (id, node) = (self.globals[head[at]], debug_node(head));
        self.locals.clear();
        for parameter in
            tokens::operands(tokens::inside(&head[at + 1..][..tokens::group_length(&head[at + 1..])]))
        {
            self.value(parameter);
        }
        let (file, line) =
            (self.metadata.file_name(node).unwrap_or_default(), self.metadata.location(node).line);
        let mut function = Function { file, line, parameters: self.locals.len(), ..Function::default() };
        let (mut labels, mut jumps) = (HashMap::new(), Vec::new());
        for line in body {
            let tokens = tokens::split(line);
            let Some(first) = tokens.first() else { continue };
            if function.blocks.is_empty() || !line.starts_with(' ') {
                labels.insert(first.trim_end_matches(':'), function.blocks.len());
                let start = function.instructions.len();
                function.blocks.push(Block { instructions: start..start, ..Block::default() });
            }
            let block = function.blocks.len() - 1;
            jumps.extend(
                tokens.windows(2).filter(|pair| pair[0] == "label").map(|pair| (block, &pair[1][1..])),
            );
            self.statement(&tokens, &mut function);
            function.blocks[block].instructions.end = function.instructions.len();
        }
        for (block, label) in jumps {
            function.blocks[block].successors.extend(labels.get(label));
        }
        function.locals = vec![String::new(); self.locals.len()];
        self.locals.iter().for_each(|(name, &local)| function.locals[local] = tokens::unquote(name));
        self.program.globals[id].function.get_or_insert(function);
    }

    fn statement(&mut self, line: Tokens<'a, '_>, function: &mut Function) {
        let (result, line) = match line {
            [name, "=", rest @ ..] => (Some(self.local(name)), rest),
            _ => (None, line),
        };
        let [word, rest @ ..] = tokens::without_words(line, &["tail", "musttail", "notail"]) else { return };
        let operands: Vec<_> =
            tokens::operands(rest).iter().map(|operand| tokens::without_words(operand, &MODIFIERS)).collect();
        let Some(block) = function.blocks.last_mut() else { return };
        let operation = match (*word, &operands[..]) {
            ("alloca", _) => Operation::Allocate,
            ("load", [kind, from, ..]) => {
                Operation::Load { from: self.value(from), may_be_pointer: may_be_pointer(kind) }
            }
            ("store", [value, to, ..]) => self.store(value, to),
            ("atomicrmw", [to, value, ..]) | ("cmpxchg", [to, _, value, ..]) => {
                function.instructions.push(Instruction { result: None, operation: self.store(value, to) });
                Operation::Load { from: self.value(to), may_be_pointer: may_be_pointer(value) }
            }
            (
                "bitcast" | "addrspacecast" | "ptrtoint" | "inttoptr" | "zext" | "sext" | "trunc",
                [cast, ..],
            ) => Operation::Copy(self.cast(cast)),
            ("extractvalue", [value, ["0"], ..]) => Operation::Copy(self.value(value)),
            ("getelementptr", _) => {
                let (base, distance, field) = self.element(&operands);
                Operation::Offset { base, distance, field }
            }
            ("select", [_, one, other, ..]) => Operation::OneOf(vec![self.value(one), self.value(other)]),
            ("phi", _) => {
                let incoming = operands
                    .iter()
                    .filter_map(|operand| tokens::operands(tokens::last_group(operand).1).first().copied());
                Operation::OneOf(incoming.map(|value| self.value(value)).collect())
            }
            ("icmp", [left @ [test, ..], right, ..]) if let Value::Number(constant) = self.value(right) => {
                let holds = |tests: [&str; 3]| tests.iter().any(|end| test.ends_with(end));
                Operation::Compare(
                    self.value(left),
                    constant,
                    [["ne", "lt", "le"], ["eq", "le", "ge"], ["ne", "gt", "ge"]].map(holds),
                )
            }
            ("xor", [value, ["true"], ..]) => Operation::Compare(self.value(value), 0, [false, true, false]),
            ("call", [call, ..]) if !call.contains(&"asm") => {
                let end = call.iter().rposition(|&token| token == ")").map_or(0, |last| last + 1);
                let (callee, arguments) = tokens::last_group(&call[..end]);
                if callee
                    .last()
                    .is_some_and(|name| name.starts_with("@llvm.") && !name.starts_with("@llvm.mem"))
                {
                    return;
                }
                let arguments =
                    tokens::operands(arguments).iter().map(|argument| self.value(argument)).collect();
                Operation::Call {
                    callee: self.value(callee),
                    arguments,
                    location: self.metadata.location(debug_node(rest)),
                }
            }
            ("br", [condition @ ["i1", ..], ..]) => return block.condition = Some(self.value(condition)),
            ("ret", [value, ..]) => {
                block.returns = true;
                Operation::Return(self.value(value))
            }
            _ => return,
        };
        function.instructions.push(Instruction { result, operation });
    }

    fn store(&mut self, value: Tokens<'a, '_>, to: Tokens<'a, '_>) -> Operation {
        Operation::Store {
            value: self.value(value),
            to: self.value(to),
            may_be_pointer: may_be_pointer(value),
        }
    }
}
