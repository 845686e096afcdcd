//! Keeps the frames of the functions that `threading` has entered.
//!
//! Their statements stand in the caller's effect, but the real stack may still have their frames. So such a statement
//! becomes a call of a *fragment*: a function with the code of the entered one and only that statement. Where the compiler
//! has inlined the function as well, no fragment is needed.

use super::binary::BinaryFile;
use super::ir::{CallSite, GlobalId};
use super::naming::Naming;
use super::primitives::Primitive;
use super::shape::{self, line};
use super::sites::Located;
use super::steps::{Callee, Steps};
use crate::format::effects::writer;
use std::collections::{BTreeMap, BTreeSet};

/// Ends the comment in a fragment of a function from the system's headers. The user knows such a statement by its callers.
pub const IN_WRAPPER: &str = ", for its caller";

/// A chain of calls, and what the last one calls.
type Fragment = (Vec<CallSite>, Callee);

pub struct Frames<'a> {
    binary: &'a BinaryFile,
    steps: &'a Steps<'a>,
    located: &'a Located,
    /// As they are written.
    pub functions: BTreeMap<GlobalId, String>,
    /// Each with its name, and how many parameters it has.
    fragments: BTreeMap<Fragment, (String, usize)>,
}

/// Where a chain of calls is in the binary.
pub struct Sites {
    pub addresses: BTreeSet<u64>,
    /// How many of the functions that it enters are inlined at all of them.
    inlined: usize,
}

pub fn at_sites<'s>(sites: impl IntoIterator<Item = &'s u64>) -> String {
    sites.into_iter().map(|site| format!(" @{site:#x}")).collect()
}

impl<'a> Frames<'a> {
    pub fn new(binary: &'a BinaryFile, steps: &'a Steps<'a>, located: &'a Located) -> Self {
        Self { binary, steps, located, functions: BTreeMap::new(), fragments: BTreeMap::new() }
    }

    /// Gives a function or one of its fragments a name, and the function's code.
    pub fn declare(&self, naming: &mut Naming, id: GlobalId) -> String {
        let name = naming.names.claim(&self.steps.program.globals[id].name);
        naming.symbol_lines.extend(
            self.located
                .parts(self.binary, self.steps.program, id)
                .iter()
                .map(|part| writer::symbol(&name, part)),
        );
        writer::name(&name)
    }

    /// What stands before the brace.
    pub fn head(&self, id: GlobalId, name: &str, parameters: &[&str]) -> String {
        let is_inline = self.located.own_parts(self.binary, self.steps.program, id).is_empty();
        format!(
            "{}function {name}{}",
            if is_inline { "inline " } else { "" },
            arguments(&parameters.join(", "))
        )
    }

    pub fn sites(&self, chain: &[CallSite]) -> Sites {
        let all: BTreeSet<_> = self.located.sites(chain[0]).keys().copied().collect();
        let mut addresses = all.clone();
        for &(id, index) in &chain[1..] {
            // An address of another step of an inlined function is not this statement's.
            let is_others = |site: &u64| {
                self.steps
                    .bodies
                    .get(&id)
                    .into_iter()
                    .flat_map(BTreeMap::keys)
                    .any(|&it| self.located.sites((id, it)).contains_key(site))
            };
            addresses.retain(|site| self.located.sites((id, index)).contains_key(site) || !is_others(site));
        }
        if addresses.is_empty() {
            return Sites { addresses: all, inlined: 0 };
        }
        // A function of libstdc++.so has no source file, and jumps to libc.
        let is_missing = |id| {
            self.steps.program.function(id).file.is_empty()
                && self.located.own_parts(self.binary, self.steps.program, id).is_empty()
        };
        let is_inlined = |call: &&CallSite| {
            addresses.iter().all(|site| self.located.sites(**call).contains_key(site)) || is_missing(call.0)
        };
        Sites { inlined: chain[1..].iter().take_while(is_inlined).count(), addresses }
    }

    pub fn comment(&self, (id, index): CallSite, is_in_wrapper: bool) -> String {
        let note = if is_in_wrapper { IN_WRAPPER } else { "" };
        let function = self.steps.program.function(id);
        let location = function.call(index).map(|call| call.location).filter(|it| it.line != 0);
        location
            .map(|it| writer::comment(&format!("{}:{}:{}{note}", function.file, it.line, it.column)))
            .unwrap_or_default()
    }

    /// The statement that stands for a chain, without its sites.
    pub fn statement(
        &mut self,
        naming: &mut Naming,
        (chain, sites): (&[CallSite], &Sites),
        callee: Callee,
        operands: &[String],
    ) -> String {
        let (rest, count, operands) = (&chain[1 + sites.inlined..], operands.len(), operands.join(", "));
        match callee {
            Callee::Primitive(Primitive::Unlock) => format!("unlock {operands}"),
            _ if !rest.is_empty() => {
                let fragment = (rest.to_vec(), callee);
                if !self.fragments.contains_key(&fragment) {
                    self.fragments.insert(fragment.clone(), (self.declare(naming, rest[0].0), count));
                }
                format!("call {}{}", self.fragments[&fragment].0, arguments(&operands))
            }
            Callee::Primitive(Primitive::Wait) => format!("wait {operands}"),
            Callee::Primitive(Primitive::Lock { mode, can_block }) => {
                format!("{}{} {operands}", if can_block { "" } else { "try " }, writer::keyword(mode))
            }
            Callee::Function(id) => format!("call {}{}", self.functions[&id], arguments(&operands)),
        }
    }

    /// The blocks of all fragments that statements have called.
    pub fn fragments(&mut self, naming: &mut Naming) -> String {
        let mut written = BTreeMap::<Fragment, (String, BTreeSet<u64>, String)>::new();
        while let due = Vec::from_iter(
            self.fragments
                .iter()
                .filter(|it| !written.contains_key(it.0))
                .map(|(key, it)| (key.clone(), it.clone())),
        ) && !due.is_empty()
        {
            for ((chain, callee), (name, count)) in due {
                let parameters: Vec<_> = (1..=count)
                    .map(|number| if count == 1 { "p".into() } else { format!("p{number}") })
                    .collect();
                let (mut sites, id) = (self.sites(&chain), chain[0].0);
                let parts = self.located.parts(self.binary, self.steps.program, id);
                sites.addresses.retain(|site| parts.iter().any(|part| part.contains(&(site - 1))));
                let statement = self.statement(naming, (&chain, &sites), callee, &parameters)
                    + &at_sites(&sites.addresses)
                    + &self.comment(chain[0], self.steps.program.function(id).is_library);
                let head = self.head(id, &name, &parameters.iter().map(String::as_str).collect::<Vec<_>>());
                written.insert((chain, callee), (head, sites.addresses, statement));
            }
        }
        let mut all = BTreeMap::<GlobalId, BTreeSet<u64>>::new();
        written.iter().for_each(|((chain, _), it)| all.entry(chain[0].0).or_default().extend(&it.1));
        let block = |((chain, _), (head, own, statement)): (Fragment, (String, BTreeSet<u64>, String))| {
            let (mut lines, others) = (vec![line(statement)], at_sites(all[&chain[0].0].difference(&own)));
            // The library would take a frame at an address that a function does not list to be at any statement.
            if !others.is_empty() && !own.is_empty() {
                lines.extend([
                    line("return"),
                    line(format!("unlock _{others}{}", writer::comment("the function's other calls"))),
                ]);
            }
            writer::block(&head, "", &shape::sequence(&lines))
        };
        written.into_iter().map(block).collect()
    }
}

fn arguments(list: &str) -> String {
    if list.is_empty() { String::new() } else { format!("({list})") }
}
