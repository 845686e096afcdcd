//! The debug information of a unit: source positions, and types as the source has them.

use super::layout::{Layout, Member, Parts};
use super::tokens::unquote;
use super::{Field, Location};
use std::collections::HashMap;
use std::rc::Rc;

/// Each node's text, by its name, such as `!12`.
#[derive(Default)]
pub struct Metadata<'a> {
    pub nodes: HashMap<&'a str, &'a str>,
    layouts: HashMap<&'a str, Rc<Layout>>,
}

impl<'a> Metadata<'a> {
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

    pub fn file_name(&self, node: &str) -> Option<String> {
        unquote(self.get(self.get(node, "file")?, "filename")?).rsplit('/').next().map(String::from)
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
            ("structure_type", _) => {
                let name = self.get(node, "name").or(alias).map_or("anon".into(), unquote);
                let elements = self.elements(node);
                let member = |member| {
                    let (offset, name) =
                        (self.number(member, "offset") / 8, self.get(member, "name").map(unquote));
                    let layout = self.layout(self.get(member, "baseType")?, None);
                    Some(Member { offset, name: name.unwrap_or(offset.to_string()), layout })
                };
                Parts::Structure(Some(name.into()), elements.filter_map(member).collect())
            }
            _ => Parts::None,
        };
        self.layouts.entry(node).or_insert(Rc::new(Layout { size, align: 1, parts })).clone()
    }

    /// Adds the names of all fields. This comes first, so that structures get the names of their typedefs.
    pub fn name_fields(&mut self, names: &mut HashMap<Field, String>) {
        for tag in ["DW_TAG_typedef", "DW_TAG_structure_type"] {
            let mut nodes: Vec<_> =
                self.nodes.iter().filter(|(_, text)| text.contains(tag)).map(|(node, _)| *node).collect();
            nodes.sort_unstable();
            for node in nodes {
                if let Parts::Structure(Some(structure), members) = &self.layout(node, None).parts {
                    for member in members {
                        let field = Field { structure: structure.clone(), offset: member.offset };
                        names.entry(field).or_insert_with(|| member.name.clone());
                    }
                }
            }
        }
    }
}
