//! Reads one unit: its globals and its constants.

use super::layout::{Parts, TypeTable};
use super::metadata::Metadata;
use super::tokens::{self, Tokens};
use super::{Field, FieldId, Global, GlobalId, Local, Program, Value};
use std::collections::HashMap;
use std::path::Path;

pub struct UnitReader<'a, 'p> {
    pub program: &'p mut Program,
    pub types: TypeTable<'a>,
    pub metadata: Metadata<'a>,
    pub globals: HashMap<&'a str, GlobalId>,
    /// Those of the function that is being read.
    pub locals: HashMap<&'a str, Local>,
}

pub fn debug_node<'a>(tokens: Tokens<'a, '_>) -> &'a str {
    tokens
        .iter()
        .rposition(|&token| token == "!dbg")
        .and_then(|at| tokens.get(at + 1).copied())
        .unwrap_or_default()
}

impl Program {
    pub fn add_unit(&mut self, file: &Path, text: &str) {
        let is_narrow =
            text.lines().any(|line| line.starts_with("target datalayout") && line.contains("-p:32:"));
        let types = TypeTable::new(if is_narrow { 4 } else { 8 });
        let mut unit = UnitReader {
            program: self,
            types,
            metadata: Metadata::default(),
            globals: HashMap::new(),
            locals: HashMap::new(),
        };
        for line in text.lines().filter(|line| !line.starts_with(' ')) {
            unit.declare(line, &file.file_name().unwrap_or_default().to_string_lossy());
        }
        unit.metadata.name_fields(&mut unit.program.field_names);
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            if line.starts_with('@') {
                unit.variable(&tokens::split(line));
            } else if line.starts_with("define ") {
                unit.function(&tokens::split(line), lines.by_ref().take_while(|&line| line != "}"));
            }
        }
    }
}

impl<'a> UnitReader<'a, '_> {
    fn declare(&mut self, line: &'a str, file: &str) {
        if line.starts_with('!') {
            return self.metadata.nodes.extend(line.split_once(" = "));
        }
        let tokens = tokens::split(line);
        if let [name, "=", "type", ref definition @ ..] = tokens[..] {
            self.types.definitions.insert(name, definition.into());
        } else if let Some(&name) = tokens.iter().find(|token| token.starts_with('@')) {
            let is_static = tokens.iter().take(3).any(|&token| token == "internal" || token == "private");
            let (plain, program) = (tokens::unquote(name), &mut *self.program);
            let id = if is_static {
                program.globals.len()
            } else {
                *program.external.entry(plain.clone()).or_insert(program.globals.len())
            };
            if id == program.globals.len() {
                let (unit, is_function) = (is_static.then(|| file.into()), !line.starts_with('@'));
                program.globals.push(Global { name: plain, unit, is_function, ..Global::default() });
            }
            self.globals.insert(name, id);
        }
    }

    fn variable(&mut self, line: Tokens<'a, '_>) {
        let Some(start) = line.iter().position(|token| ["global", "constant", "alias"].contains(token))
        else {
            return;
        };
        let (id, operands) = (self.globals[line[0]], tokens::operands(&line[start + 1..]));
        if line[start] == "alias" {
            if let Some(Value::Global(target, 0)) = operands.get(1).map(|operand| self.value(operand)) {
                self.program.external.insert(tokens::unquote(line[0]), target);
                self.globals.insert(line[0], target);
            }
        } else if let Some(definition) = operands.first() {
            let described = self.metadata.layout_of_global(debug_node(line));
            let layout = described.or(self.program.globals[id].layout.take());
            self.program.globals[id].layout =
                layout.or_else(|| Some(self.types.layout(tokens::split_type(definition).0)));
            self.initializer(id, 0, definition);
        }
    }

    fn initializer(&mut self, id: GlobalId, offset: i64, constant: Tokens<'a, '_>) {
        let (kind, content) = tokens::split_type(constant);
        if !content.iter().any(|token| token.starts_with('@')) {
            return;
        }
        let content =
            if content[0] == "<" && content.get(1) == Some(&"{") { tokens::inside(content) } else { content };
        let (layout, parts) = (self.types.layout(kind), tokens::operands(tokens::inside(content)));
        match &layout.parts {
            Parts::Array(element) => {
                (0..).zip(parts).for_each(|(n, part)| self.initializer(id, offset + n * element.size, part))
            }
            Parts::Structure(_, members) => members
                .iter()
                .zip(parts)
                .for_each(|(member, part)| self.initializer(id, offset + member.offset, part)),
            Parts::None => {
                let value = self.value(content);
                self.program.globals[id].initial.push((offset, value));
            }
        }
    }

    pub fn local(&mut self, name: &'a str) -> Local {
        let next = self.locals.len();
        *self.locals.entry(name).or_insert(next)
    }

    /// An operand ends with its value.
    pub fn value(&mut self, operand: Tokens<'a, '_>) -> Value {
        match operand.last().copied().unwrap_or_default() {
            ")" => match tokens::last_group(operand) {
                (before, inside) if before.contains(&"getelementptr") => {
                    match self.element(&tokens::operands(inside)) {
                        (Value::Global(id, offset), Some(distance), _) => {
                            Value::Global(id, offset.saturating_add(distance))
                        }
                        _ => Value::Other,
                    }
                }
                (_, inside) => self.cast(inside),
            },
            name if name.starts_with('%') => Value::Local(self.local(name)),
            name if name.starts_with('@') => {
                self.globals.get(name).map_or(Value::Other, |&id| Value::Global(id, 0))
            }
            "null" | "false" => Value::Number(0),
            "true" => Value::Number(1),
            word => word.parse().map_or(Value::Other, Value::Number),
        }
    }

    /// The operand of `VALUE to TYPE`.
    pub fn cast(&mut self, tokens: Tokens<'a, '_>) -> Value {
        tokens.iter().rposition(|&token| token == "to").map_or(Value::Other, |end| self.value(&tokens[..end]))
    }

    /// The base, distance and field of a `getelementptr`.
    pub fn element(&mut self, operands: &[Tokens<'a, '_>]) -> (Value, Option<i64>, Option<FieldId>) {
        let [kind, base, indices @ ..] = operands else { return (Value::Other, None, None) };
        let mut layout = self.types.layout(tokens::without_words(kind, &["inbounds", "nuw", "nusw"]));
        let (mut distance, mut field) = (Some(0i64), None);
        for (depth, index) in indices.iter().take_while(|operand| !operand[0].starts_with('!')).enumerate() {
            let index = if let Value::Number(index) = self.value(index) { Some(index) } else { None };
            let (step, inner) = match &layout.parts {
                _ if depth == 0 => (index.and_then(|index| index.checked_mul(layout.size)), layout.clone()),
                Parts::Array(element) => {
                    (index.and_then(|index| index.checked_mul(element.size)), element.clone())
                }
                Parts::Structure(name, members)
                    if let Some(member) = index.and_then(|index| members.get(index as usize)) =>
                {
                    let named = name
                        .clone()
                        .map(|structure| self.program.field(Field { structure, offset: member.offset }));
                    field = named.or(field);
                    (Some(member.offset), member.layout.clone())
                }
                _ => (None, layout.clone()),
            };
            (distance, layout) = (distance.zip(step).and_then(|(sum, step)| sum.checked_add(step)), inner);
        }
        (self.value(base), distance, field)
    }
}
