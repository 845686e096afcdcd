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
    /// `None` for a base class, which is no field.
    pub name: Option<String>,
    pub layout: Rc<Layout>,
}

#[derive(Debug)]
pub enum Kind {
    /// Its members are fields.
    Named(Rc<str>),
    /// Its members count as parts of whatever contains it. All instances of a library's template would else share them.
    Transparent,
    /// A union of C, and so a lock.
    Opaque,
}

/// The nodes that libstdc++.so links to each other. No pointer to them can be followed, so they need fields.
const LIBRARY_NODES: [&str; 2] = ["std::_Rb_tree_node", "std::_List_node"];

impl Kind {
    /// `name` has its scopes. Two compilers' spellings of it differ in what this leaves out.
    pub fn of(name: &str, is_cpp: bool) -> Self {
        let mut depth = 0;
        let is_outside = |&c: &char| {
            depth += i32::from(c == '<') - i32::from(c == '>');
            depth == 0 && c != '>'
        };
        let name: String = name.replace("(anonymous namespace)::", "").chars().filter(is_outside).collect();
        // clang numbers the types that share a name.
        let name = name.split('.').next().unwrap_or_default();
        let is_library = ["std::", "__gnu_cxx::"].iter().any(|start| name.starts_with(start));
        if is_cpp && (is_library && !LIBRARY_NODES.contains(&name) || name.rsplit(':').next() == Some("anon"))
        {
            Self::Transparent
        } else {
            Self::Named(name.into())
        }
    }

    pub fn unnamed(is_cpp: bool) -> Self {
        if is_cpp { Self::Transparent } else { Self::Opaque }
    }

    fn field(&self, member: &Member) -> Option<Field> {
        let Self::Named(structure) = self else { return None };
        member.name.as_ref().map(|_| Field { structure: structure.clone(), offset: member.offset })
    }
}

/// What lies at an offset in a type.
#[derive(Default)]
pub struct Position {
    /// The innermost field.
    pub field: Option<Field>,
    /// The offset in that, or else in the whole, as if each array had one element.
    pub offset: i64,
    /// As in `.accounts.2.lock`.
    pub way: String,
}

#[derive(Debug, Default)]
pub enum Parts {
    #[default]
    None,
    Array(Rc<Layout>),
    Structure(Kind, Vec<Member>),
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

    /// Only the fields that `counts` accepts are considered.
    pub fn position(&self, mut offset: i64, counts: &dyn Fn(&Field) -> bool) -> Position {
        let (mut layout, mut found, mut is_in_library) = (self, Position::default(), false);
        loop {
            let fit = |member: &&Member| {
                (offset < member.offset + member.layout.size, member.offset, member.layout.size)
            };
            match &layout.parts {
                Parts::Array(element) if element.size == 1 && is_in_library => {
                    return Position { offset: found.offset + offset, ..found };
                }
                Parts::Array(element) if element.size > 0 => {
                    found.way += &format!(".{}", offset / element.size);
                    (layout, offset) = (element, offset % element.size);
                }
                Parts::Structure(kind @ (Kind::Named(_) | Kind::Transparent), members)
                    if let Some(member) = members.iter().filter(|it| it.offset <= offset).max_by_key(fit) =>
                {
                    found.offset += member.offset;
                    is_in_library = matches!(kind, Kind::Transparent);
                    if let Some(field) = kind.field(member) {
                        found.way += &format!(".{}", member.name.as_deref().unwrap_or_default());
                        if counts(&field) {
                            (found.field, found.offset) = (Some(field), 0);
                        }
                    }
                    (layout, offset) = (&member.layout, offset - member.offset);
                }
                _ => return found,
            }
        }
    }

    /// Whether an array of more than one byte lies in it.
    fn has_array(&self) -> bool {
        match &self.parts {
            Parts::Array(element) => element.size > 1,
            Parts::Structure(Kind::Transparent, members) => {
                members.iter().any(|member| member.layout.has_array())
            }
            _ => false,
        }
    }

    /// The offsets at which it has a field. `None` stands for those that an array gives.
    pub fn offsets_of(&self, field: &Field) -> Vec<Option<i64>> {
        match &self.parts {
            Parts::Array(element) => element.offsets_of(field).first().map(|_| None).into_iter().collect(),
            Parts::Structure(kind, members) => {
                let of_member = |member: &Member| match kind.field(member) {
                    Some(own) if own == *field => vec![(!member.layout.has_array()).then_some(0)],
                    _ => member.layout.offsets_of(field),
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
    is_cpp: bool,
}

impl<'a> TypeTable<'a> {
    pub fn new(pointer_size: i64, is_cpp: bool) -> Self {
        Self {
            definitions: HashMap::new(),
            known: HashMap::new(),
            pointer: Layout::scalar(pointer_size),
            is_cpp,
        }
    }

    pub fn layout(&mut self, tokens: Tokens<'a, '_>) -> Rc<Layout> {
        match *tokens {
            ["ptr", ..] | [.., "*"] => self.pointer.clone(),
            [name] if name.starts_with('%') => self.known.get(name).cloned().unwrap_or_else(|| {
                let definition = self.definitions.remove(name).unwrap_or_default();
                let plain = tokens::unquote(name);
                let kind = match plain.strip_prefix("struct.").or(plain.strip_prefix("class.")) {
                    Some(plain) => Kind::of(plain, self.is_cpp),
                    None => Kind::unnamed(self.is_cpp),
                };
                let layout = self.structure(&definition, kind);
                self.known.entry(name).or_insert(layout).clone()
            }),
            ["{", ..] | ["<", "{", ..] => self.structure(tokens, Kind::unnamed(self.is_cpp)),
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

    fn structure(&mut self, tokens: Tokens<'a, '_>, kind: Kind) -> Rc<Layout> {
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
            members.push(Member { offset, name: Some(offset.to_string()), layout });
        }
        Rc::new(Layout { size: round(size, align), align, parts: Parts::Structure(kind, members) })
    }
}
