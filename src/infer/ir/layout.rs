//! Where the parts of a type lie.

use super::tokens::{self, Tokens};
use std::collections::HashMap;
use std::rc::Rc;

/// A member of a named structure type.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    pub structure: Rc<str>,
    pub offset: i64,
}

#[derive(Debug)]
pub struct Member {
    pub offset: i64,
    pub name: String,
    pub layout: Rc<Layout>,
}

#[derive(Debug, Default)]
pub enum Parts {
    #[default]
    None,
    Array(Rc<Layout>),
    /// A union, and so a lock, has no name here, and its members are no fields.
    Structure(Option<Rc<str>>, Vec<Member>),
}

#[derive(Debug, Default)]
pub struct Layout {
    pub size: i64,
    pub align: i64,
    pub parts: Parts,
}

impl Layout {
    pub fn scalar(size: i64) -> Rc<Self> {
        Rc::new(Self { size, align: size.clamp(1, 16), parts: Parts::None })
    }

    /// The innermost field at an offset, and the way there, as in `.accounts.2.lock`.
    pub fn field_at(&self, mut offset: i64) -> (Option<Field>, String) {
        let (mut layout, mut field, mut path) = (self, None, String::new());
        loop {
            match &layout.parts {
                Parts::Array(element) if element.size > 0 => {
                    path += &format!(".{}", offset / element.size);
                    (layout, offset) = (element, offset % element.size);
                }
                Parts::Structure(Some(name), members)
                    if let Some(member) = members.iter().rfind(|m| m.offset <= offset) =>
                {
                    field = Some(Field { structure: name.clone(), offset: member.offset });
                    path += &format!(".{}", member.name);
                    (layout, offset) = (&member.layout, offset - member.offset);
                }
                _ => return (field, path),
            }
        }
    }

    /// The offsets at which it has a field. `None` stands for those that an array gives.
    pub fn offsets_of(&self, field: &Field) -> Vec<Option<i64>> {
        match &self.parts {
            Parts::Array(element) => element.offsets_of(field).first().map(|_| None).into_iter().collect(),
            Parts::Structure(name, members) => {
                let of_member = |member: &Member| match member.layout.parts {
                    _ if name.as_ref() != Some(&field.structure) || member.offset != field.offset => {
                        member.layout.offsets_of(field)
                    }
                    Parts::Array(_) => vec![None],
                    _ => vec![Some(0)],
                };
                members
                    .iter()
                    .flat_map(|member| of_member(member).into_iter().map(|at| Some(at? + member.offset)))
                    .collect()
            }
            Parts::None => Vec::new(),
        }
    }
}

/// The types of one unit.
pub struct TypeTable<'a> {
    pub definitions: HashMap<&'a str, Vec<&'a str>>,
    known: HashMap<&'a str, Rc<Layout>>,
    pub pointer: Rc<Layout>,
}

impl<'a> TypeTable<'a> {
    pub fn new(pointer_size: i64) -> Self {
        Self { definitions: HashMap::new(), known: HashMap::new(), pointer: Layout::scalar(pointer_size) }
    }

    pub fn layout(&mut self, tokens: Tokens<'a, '_>) -> Rc<Layout> {
        match *tokens {
            ["ptr", ..] | [.., "*"] => self.pointer.clone(),
            [name] if name.starts_with('%') => self.known.get(name).cloned().unwrap_or_else(|| {
                let definition = self.definitions.remove(name).unwrap_or_default();
                // clang numbers the types that share a name.
                let plain = tokens::unquote(name);
                let plain = plain.strip_prefix("struct.").and_then(|plain| plain.split('.').next());
                let layout = self.structure(&definition, plain.map(Rc::from));
                self.known.entry(name).or_insert(layout).clone()
            }),
            ["{", ..] | ["<", "{", ..] => self.structure(tokens, None),
            [bracket @ ("[" | "<"), count, "x", ref element @ .., _] => {
                let element = self.layout(element);
                let size = element.size.saturating_mul(count.parse().unwrap_or(0));
                Rc::new(Layout {
                    size,
                    align: if bracket == "<" { size.max(1) } else { element.align },
                    parts: Parts::Array(element),
                })
            }
            ["half" | "bfloat"] => Layout::scalar(2),
            ["float"] => Layout::scalar(4),
            ["double"] => Layout::scalar(8),
            ["x86_fp80" | "fp128"] => Layout::scalar(16),
            [word] => {
                let bits: u32 = word.get(1..).and_then(|bits| bits.parse().ok()).unwrap_or(8);
                Layout::scalar(bits.div_ceil(8).next_power_of_two().into())
            }
            _ => Layout::scalar(1),
        }
    }

    fn structure(&mut self, tokens: Tokens<'a, '_>, name: Option<Rc<str>>) -> Rc<Layout> {
        let is_packed = tokens.first() == Some(&"<");
        let round = |offset: i64, align: i64| (offset + align - 1) / align * align;
        let (mut members, mut size, mut align) = (Vec::new(), 0, 1);
        for member in
            tokens::operands(tokens::inside(if is_packed { tokens::inside(tokens) } else { tokens }))
        {
            let layout = self.layout(member);
            let own = if is_packed { 1 } else { layout.align.max(1) };
            let offset = round(size, own);
            (size, align) = (offset + layout.size, align.max(own));
            members.push(Member { offset, name: offset.to_string(), layout });
        }
        Rc::new(Layout { size: round(size, align), align, parts: Parts::Structure(name, members) })
    }
}
