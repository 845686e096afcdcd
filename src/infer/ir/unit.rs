//! Reads one unit: its globals and its constants.

use super::layout::{Field, Kind, Parts, TypeTable};
use super::metadata::Metadata;
use super::model::{Global, GlobalId, Local, Operation, Program, Selection, TypeId, Value};
use super::tokens::{self, Tokens};
use std::collections::{HashMap, HashSet};
use std::path::Path;

pub struct UnitReader<'a, 'p> {
    pub program: &'p mut Program,
    pub is_cpp: bool,
    pub types: TypeTable<'a>,
    pub metadata: Metadata<'a>,
    pub globals: HashMap<&'a str, GlobalId>,
    /// The attribute groups, such as `#3`, that have `nounwind`.
    pub never_throwing: HashSet<&'a str>,
    /// Those of the function that is being read.
    pub locals: HashMap<&'a str, Local>,
    pub local_count: usize,
}

pub fn debug_node<'a>(tokens: Tokens<'a, '_>) -> &'a str {
    tokens
        .iter()
        .rposition(|&token| token == "!dbg")
        .and_then(|at| tokens.get(at + 1).copied())
        .unwrap_or_default()
}

impl Program {
    /// Comes after the last unit. A unit may have used a name that a later one has made an alias.
    pub fn link(&mut self) {
        if self.functions().any(|(_, function)| function.is_cpp) {
            self.add_unit(Path::new(""), include_str!("library.ll"), true);
        }
        let target = |(id, global): (GlobalId, &Global)| match global.unit {
            None => self.external[&global.name],
            Some(_) => id,
        };
        let targets: Vec<_> = self.globals.iter().enumerate().map(target).collect();
        let mut replace = |value: &mut Value| {
            if let Value::Global(id, _) = value {
                *id = targets[*id];
            }
        };
        for global in &mut self.globals {
            global.initial.iter_mut().for_each(|(_, value)| replace(value));
            global.function.iter_mut().for_each(|function| function.replace_values(&mut replace));
        }
    }

    pub fn add_unit(&mut self, file: &Path, text: &str, is_cpp: bool) {
        self.units += 1;
        let is_narrow =
            text.lines().any(|line| line.starts_with("target datalayout") && line.contains("-p:32:"));
        let types = TypeTable::new(if is_narrow { 4 } else { 8 }, is_cpp);
        let mut unit = UnitReader {
            program: self,
            types,
            is_cpp,
            metadata: Metadata::new(is_cpp),
            never_throwing: HashSet::new(),
            local_count: 0,
            globals: HashMap::new(),
            locals: HashMap::new(),
        };
        for line in text.lines().filter(|line| !line.starts_with(' ')) {
            unit.declare(line, &file.file_name().unwrap_or_default().to_string_lossy());
        }
        unit.metadata.name_fields(&mut unit.program.field_names, &mut unit.program.embedded);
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
        } else if let ["attributes", group, ..] = tokens[..] {
            self.never_throwing.extend(tokens.contains(&"nounwind").then_some(group));
        } else if let Some(&name) = tokens.iter().find(|token| token.starts_with('@')) {
            let is_static = tokens.iter().take(3).any(|&token| token == "internal" || token == "private");
            // Each unit has a copy of libstdc++'s static wrappers, and the linker decides which one is called.
            let is_wrapper =
                name.starts_with("@_Z") && (name.contains("__gthread_") || name.contains("__glibcxx_rwlock"));
            let is_static = is_static && !is_wrapper;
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
                if self.program.globals[id].unit.is_none() {
                    self.program.external.insert(tokens::unquote(line[0]), target);
                }
                self.program.globals[target].aliases.push(tokens::unquote(line[0]));
                self.globals.insert(line[0], target);
            }
        } else if let Some(definition) = operands.first() {
            let described = self.metadata.layout_of_global(debug_node(line));
            let layout = described.or(self.program.globals[id].layout.take());
            self.program.globals[id].layout =
                layout.or_else(|| Some(self.types.layout(tokens::split_type(definition).0)));
            if self.program.globals[id].initial.is_empty() {
                self.initializer(id, 0, definition);
            }
            for pair in line.windows(2).filter(|pair| pair[0] == "!type") {
                if let Some((offset, class)) = self.metadata.class_in_table(pair[1]) {
                    let entry = (offset, self.class(class));
                    let classes = &mut self.program.globals[id].classes;
                    classes.extend(Some(entry).filter(|entry| !classes.contains(entry)));
                }
            }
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
        *self.locals.entry(name).or_insert_with(|| {
            self.local_count += 1;
            self.local_count - 1
        })
    }

    pub fn temporary(&mut self) -> Local {
        self.local_count += 1;
        self.local_count - 1
    }

    /// A class that only this unit knows has a node in place of a name.
    pub fn class(&mut self, token: &str) -> TypeId {
        let name = if token.contains('"') { token.into() } else { format!("{token} {}", self.program.units) };
        let next = self.program.classes.len();
        *self.program.classes.entry(name).or_insert(next)
    }

    /// An operand ends with its value.
    pub fn value(&mut self, operand: Tokens<'a, '_>) -> Value {
        match operand.last().copied().unwrap_or_default() {
            ")" => match tokens::last_group(operand) {
                (before, inside) if before.contains(&"getelementptr") => {
                    match self.element(&tokens::operands(inside)) {
                        Operation::Offset {
                            base: Value::Global(id, offset), distance, index: None, ..
                        } => Value::Global(id, offset.saturating_add(distance)),
                        _ => Value::Other,
                    }
                }
                (_, inside) => self.cast(inside),
            },
            // A pointer to a member function is a structure.
            "}" => operand
                .iter()
                .find_map(|token| self.globals.get(token))
                .map_or(Value::Other, |&id| Value::Global(id, 0)),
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

    /// Reads a `getelementptr`.
    pub fn element(&mut self, operands: &[Tokens<'a, '_>]) -> Operation {
        let [kind, base, indices @ ..] = operands else { return Operation::Unknown(Vec::new()) };
        let mut layout = self.types.layout(tokens::without_words(kind, &["inbounds", "nuw", "nusw"]));
        let (mut distance, mut index, mut selection) = (0i64, None, Selection::Element);
        for (depth, operand) in indices.iter().take_while(|operand| !operand[0].starts_with('!')).enumerate()
        {
            let value = self.value(operand);
            layout = match (&layout.parts, value) {
                _ if depth == 0 => layout,
                (Parts::Array(element), _) => element.clone(),
                (Parts::Structure(kind, members), Value::Number(number))
                    if let Some(member) = members.get(number as usize) =>
                {
                    selection = match (kind, selection) {
                        (Kind::Named(structure), _) => Selection::Field(
                            self.program.field(Field { structure: structure.clone(), offset: member.offset }),
                        ),
                        (Kind::Transparent, Selection::Element) => Selection::Part,
                        _ => selection,
                    };
                    distance = distance.saturating_add(member.offset);
                    layout = member.layout.clone();
                    continue;
                }
                _ => {
                    index = Some((Value::Other, 1));
                    break;
                }
            };
            match value {
                Value::Number(number) => {
                    distance = distance.saturating_add(number.saturating_mul(layout.size))
                }
                _ => index = Some((if index.is_some() { Value::Other } else { value }, layout.size)),
            }
        }
        // C++ gets to a base class by a number of bytes.
        if self.is_cpp && kind.last() == Some(&"i8") && index.is_none() && distance % 8 == 0 {
            selection = Selection::Part;
        }
        Operation::Offset { base: self.value(base), distance, index, selection }
    }
}
