//! The debug information of a unit: source positions, and types as the source has them.

use super::layout::{Field, Kind, Layout, Member, Parts};
use super::model::{Function, Location};
use super::tokens::unquote;
use crate::report::SourceLocation;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

/// Each node's text, by its name, such as `!12`.
#[derive(Default)]
pub struct Metadata<'a> {
    pub nodes: HashMap<&'a str, &'a str>,
    layouts: HashMap<&'a str, Rc<Layout>>,
    is_cpp: bool,
}

impl<'a> Metadata<'a> {
    pub fn new(is_cpp: bool) -> Self {
        Self { is_cpp, ..Self::default() }
    }

    fn get(&self, node: &str, key: &str) -> Option<&'a str> {
        let text = self.nodes.get(node)?;
        let is_key = |&(at, _): &(usize, &str)| {
            text[..at].ends_with(['(', ' ']) && text[at + key.len()..].starts_with(": ")
        };
        let value = &text[text.match_indices(key).find(is_key)?.0 + key.len() + 2..];
        let end = if let Some(quoted) = value.strip_prefix('"') {
            quoted.find('"')? + 2
        } else {
            value.find([',', ')'])?
        };
        Some(&value[..end])
    }

    fn number(&self, node: &str, key: &str) -> i64 {
        self.get(node, key).and_then(|number| number.parse().ok()).unwrap_or(0)
    }

    pub fn location(&self, node: &str) -> Location {
        Location { line: self.number(node, "line") as u32, column: self.number(node, "column") as u32 }
    }

    pub fn name(&self, node: &str) -> Option<String> {
        self.get(node, "name").map(unquote)
    }

    /// A function without its code.
    pub fn function(&self, node: &str) -> Function {
        let path = self.get(node, "file").and_then(|file| self.get(file, "filename")).map(unquote);
        let file = path.as_ref().and_then(|path| path.rsplit('/').next()).unwrap_or_default().into();
        let is_library = self.is_cpp
            && (path.is_none() || SourceLocation { file: path, ..Default::default() }.is_library_code());
        let (name, line) = (self.name(node).unwrap_or_default(), self.location(node).line);
        Function { name, file, line, is_cpp: self.is_cpp, is_library, ..Function::default() }
    }

    /// Reads a node such as `!{i64 16, !"_ZTS4Base"}`.
    pub fn class_in_table(&self, node: &str) -> Option<(i64, &'a str)> {
        let (offset, class) =
            self.nodes.get(node)?.strip_prefix("!{i64 ")?.strip_suffix('}')?.split_once(", ")?;
        Some((offset.parse().ok()?, class))
    }

    /// The name of a type with its namespaces and classes.
    fn qualified(&self, node: &'a str, name: &str) -> String {
        let scopes = std::iter::successors(self.get(node, "scope"), |scope| self.get(scope, "scope"));
        let is_named = |scope: &&str| {
            self.is_cpp
                && self
                    .nodes
                    .get(scope)
                    .is_some_and(|text| text.contains("!DINamespace(") || text.contains("!DICompositeType("))
        };
        scopes
            .take_while(is_named)
            .filter_map(|scope| self.name(scope))
            .fold(name.into(), |name, scope| format!("{scope}::{name}"))
    }

    fn kind(&self, node: &'a str, alias: Option<&'a str>) -> Kind {
        let name = self.get(node, "name").or(alias).map_or("anon".into(), unquote);
        Kind::of(&self.qualified(node, &name), self.is_cpp)
    }

    fn member(&mut self, node: &'a str) -> Option<Member> {
        let (offset, flags) = (self.number(node, "offset") / 8, self.get(node, "flags").unwrap_or_default());
        let name = match self.get(node, "tag")? {
            "DW_TAG_member" => Some(self.name(node).unwrap_or(offset.to_string())),
            "DW_TAG_inheritance" => None,
            _ => return None,
        };
        if ["StaticMember", "Virtual", "Artificial"].iter().any(|flag| flags.contains(flag)) {
            return None;
        }
        Some(Member { offset, name, layout: self.layout(self.get(node, "baseType")?, None) })
    }

    pub fn layout_of_global(&mut self, node: &str) -> Option<Rc<Layout>> {
        Some(self.layout(self.get(self.get(node, "var")?, "type")?, None))
    }

    fn elements(&self, node: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        let list =
            self.get(node, "elements").and_then(|list| self.nodes.get(list).copied()).unwrap_or_default();
        list.trim_start_matches("!{").trim_end_matches('}').split(", ").filter(|element| !element.is_empty())
    }

    /// `alias` names a structure that has no tag, as it does in clang's own types.
    fn layout(&mut self, node: &'a str, alias: Option<&'a str>) -> Rc<Layout> {
        if let Some(known) = self.layouts.get(node) {
            return known.clone();
        }
        let (size, base) = (self.number(node, "size") / 8, self.get(node, "baseType"));
        let parts = match (self.get(node, "tag").unwrap_or_default().trim_start_matches("DW_TAG_"), base) {
            ("typedef", Some(base)) => return self.layout(base, self.get(node, "name")),
            ("const_type" | "volatile_type" | "restrict_type" | "atomic_type", Some(base)) => {
                return self.layout(base, alias);
            }
            ("array_type", Some(base)) => Parts::Array(self.layout(base, None)),
            ("structure_type" | "class_type", _) => Parts::Structure(
                self.kind(node, alias),
                self.elements(node).filter_map(|it| self.member(it)).collect(),
            ),
            ("union_type", _) if self.is_cpp => {
                let members = self.elements(node).filter_map(|it| self.member(it));
                // The members of a lock are of no interest.
                let is_own =
                    |member: &Member| member.name.as_ref().is_none_or(|name| !name.starts_with("__data"));
                Parts::Structure(Kind::Transparent, members.filter(is_own).collect())
            }
            _ => Parts::None,
        };
        self.layouts.entry(node).or_insert(Rc::new(Layout { size, align: 1, parts })).clone()
    }

    /// Adds the names of all fields, and the structures that are members. This comes first, so that structures get the
    /// names of their typedefs.
    pub fn name_fields(&mut self, names: &mut HashMap<Field, String>, embedded: &mut HashSet<Rc<str>>) {
        let find = |tags: &[&str]| {
            let is_own = |node| matches!(self.kind(node, None), Kind::Named(_));
            let tagged = self
                .nodes
                .keys()
                .copied()
                .filter(|node| tags.iter().any(|tag| self.nodes[node].contains(tag)));
            let mut nodes: Vec<_> = tagged.filter(|node| is_own(node)).collect();
            nodes.sort_unstable();
            nodes
        };
        for node in
            [find(&["DW_TAG_typedef"]), find(&["DW_TAG_structure_type", "DW_TAG_class_type"])].concat()
        {
            let Parts::Structure(Kind::Named(structure), members) = &self.layout(node, None).parts else {
                continue;
            };
            for member in members {
                let Some(name) = &member.name else { continue };
                names
                    .entry(Field { structure: structure.clone(), offset: member.offset })
                    .or_insert_with(|| name.clone());
                if let Parts::Structure(Kind::Named(inner), _) = &member.layout.parts {
                    embedded.insert(inner.clone());
                }
            }
        }
    }
}
