//! Names the memory of a race: a global, a member of a heap block, a thread's local or a logical location.
//!
//! A heap block has no recorded type, so its member is named only if exactly one type fits.

use super::resolver::SiteResolver;
use crate::format::trace::Trace;
use crate::races::{Origin, Race};
use crate::report::source::source_line;
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Variable {
    pub description: String,
    /// The name of a global or a logical location, or nothing.
    pub global: String,
    /// Such as `window.title`, or nothing.
    pub member: String,
    /// The site that allocated it.
    pub allocation: Option<u32>,
}

pub struct VariableNamer<'a> {
    trace: &'a Trace<'a>,
    resolver: &'a SiteResolver<'a>,
    /// Caches [`heap_member`] by its arguments.
    members: FxHashMap<([u32; 3], u64, u64), Option<String>>,
}

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with(|c: char| !c.is_ascii_digit()))
}

impl<'a> VariableNamer<'a> {
    pub fn new(trace: &'a Trace, resolver: &'a SiteResolver) -> Self {
        Self { trace, resolver, members: FxHashMap::default() }
    }

    pub fn variable(&mut self, race: &Race) -> Variable {
        let (resolver, address, unnamed) = (self.resolver, race.location.address, Variable::default());
        match &race.location.origin {
            Origin::Logical(name) => {
                Variable { description: format!("\"{name}\""), global: name.to_string(), ..unnamed }
            }
            Origin::Stack { thread } => Variable {
                description: format!("a local of thread {}", self.trace.thread_name(*thread)),
                ..unnamed
            },
            &Origin::Heap { start, size, site } => {
                let (sites, offset) =
                    ([site, race.accesses[0].site, race.accesses[1].site], address.saturating_sub(start));
                let member = self
                    .members
                    .entry((sites, size, offset))
                    .or_insert_with(|| heap_member(resolver, sites, size, offset));
                let name = member.as_ref().map(|member| format!("{member} at ")).unwrap_or_default();
                let place =
                    resolver.line(site).map(|call| format!(" from {}", call.position())).unwrap_or_default();
                Variable {
                    description: format!("{name}offset {offset} of a heap block of {size} bytes{place}"),
                    member: member.clone().unwrap_or_default(),
                    allocation: Some(site),
                    ..unnamed
                }
            }
            Origin::Unknown => {
                match resolver.frame(address).and_then(|frame| resolver.symbols.variable(&frame)) {
                    Some(global) => {
                        let member = format!("{}{}", global.name, global.part);
                        let description = if global.within == 0 {
                            member.clone()
                        } else {
                            format!("{member}+{}", global.within)
                        };
                        Variable { description, global: global.name, member, allocation: None }
                    }
                    None => Variable { description: format!("{address:#x}"), ..unnamed },
                }
            }
        }
    }
}

/// Guesses the member at `offset` of a heap block. `sites` are the allocation and the two accesses.
///
/// A type fits if it has the block's size, and the source line of an access mentions its member at that offset. If
/// several fit, the source line of the allocation must mention the type.
fn heap_member(resolver: &SiteResolver, sites: [u32; 3], size: u64, offset: u64) -> Option<String> {
    let calls = sites.map(|site| resolver.line(site));
    let [allocation, accesses @ ..] = calls
        .each_ref()
        .map(|call| call.as_ref().and_then(|call| source_line(&call.place)).unwrap_or_default());
    let has = |line: &str, word: Option<&str>| words(line).any(|other| Some(other) == word);
    let mut found =
        resolver.symbols.heap_members(&calls.iter().flatten().next_back()?.frame.module, size, offset);
    found.retain(|(_, part)| accesses.iter().any(|line| has(line, words(part).next_back())));
    if found.len() > 1 {
        found.retain(|(name, _)| has(&allocation, words(name).next()));
    }
    <[_; 1]>::try_from(found).ok().map(|[(name, part)]| name + &part)
}
