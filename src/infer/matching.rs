//! Tells which of the source's functions a symbol or an inlined frame of the binary is.
//!
//! Mostly the name says so. But g++ and clang name a lambda differently, and with it every template that is given one,
//! and g++ leaves the scope out of a static function's debug information. Those are matched by their lines.

use super::binary::{BinaryFile, BinarySymbol};
use super::ir::GlobalId;
use super::steps::{Callee, Steps};
use crate::format::effects::link::origin;
use crate::report::{self, SourceLocation};
use std::collections::{BTreeSet, HashMap, HashSet};

/// Only functions with an effect are found.
pub struct Matcher<'a> {
    steps: &'a Steps<'a>,
    binary: &'a BinaryFile,
    by_symbol: HashMap<&'a str, Vec<GlobalId>>,
    /// By the demangled name.
    by_name: HashMap<String, Vec<GlobalId>>,
    /// Those of C++.
    by_file: HashMap<&'a str, Vec<GlobalId>>,
    /// The symbols of all the source's functions.
    defined: HashSet<&'a str>,
}

fn may_have_lambda(symbol: &str) -> bool {
    symbol.starts_with("_Z") && (symbol.contains("$_") || symbol.contains("Ul"))
}

/// The outermost scope in a mangled name.
fn first_word(symbol: &str) -> Option<&str> {
    let rest = &symbol[symbol.find(|c: char| c.is_ascii_digit())?..];
    let (length, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
    rest.get(..length.parse().ok()?)
}

pub fn file_name(place: &SourceLocation) -> Option<&str> {
    place.file.as_deref()?.rsplit('/').next()
}

impl<'a> Matcher<'a> {
    pub fn new(binary: &'a BinaryFile, steps: &'a Steps<'a>) -> Self {
        let (by_symbol, by_name, by_file, defined) = Default::default();
        let mut matcher = Self { steps, binary, by_symbol, by_name, by_file, defined };
        let symbols = |id: GlobalId| {
            [&steps.program.globals[id].name].into_iter().chain(&steps.program.globals[id].aliases)
        };
        for &id in steps.bodies.keys().chain(steps.annotated.keys()) {
            let global = &steps.program.globals[id];
            symbols(id).for_each(|symbol| matcher.by_symbol.entry(symbol).or_default().push(id));
            if !may_have_lambda(&global.name) {
                matcher.by_name.entry(origin(&report::demangle(&global.name)).into()).or_default().push(id);
            }
            if let Some(function) =
                global.function.as_ref().filter(|it| it.is_cpp && steps.bodies.contains_key(&id))
            {
                matcher.by_file.entry(&function.file).or_default().push(id);
            }
        }
        matcher.defined =
            steps.program.functions().flat_map(|(id, _)| symbols(id)).map(String::as_str).collect();
        matcher
    }

    pub fn by_symbol(&self, name: &str) -> &[GlobalId] {
        self.by_symbol.get(origin(name)).map(Vec::as_slice).unwrap_or_default()
    }

    /// Whether the symbol's name does not tell which function it is. Only g++ calls a local lambda `Ul`.
    pub fn is_unclear(&self, symbol: &BinarySymbol) -> bool {
        let name = origin(&symbol.name);
        !self.by_file.is_empty()
            && name.starts_with("_Z")
            && (name.contains("Ul") || !self.defined.contains(name))
    }

    fn has_step_at(&self, id: GlobalId, place: &SourceLocation) -> bool {
        self.steps.bodies[&id].values().any(|step| Some(step.location.line) == place.line)
    }

    fn around(&self, place: &SourceLocation) -> Vec<GlobalId> {
        let contains = |&id: &GlobalId| {
            let function = self.steps.program.function(id);
            let last = function.calls().map(|(_, call)| call.location.line).max().unwrap_or(0);
            // g++ may give a call the line of its last argument.
            place.line.is_some_and(|line| (function.line..=last + 1).contains(&line))
        };
        file_name(place)
            .and_then(|file| self.by_file.get(file))
            .into_iter()
            .flatten()
            .copied()
            .filter(contains)
            .collect()
    }

    pub fn at(&self, place: &SourceLocation) -> Vec<GlobalId> {
        let is_here = |id: &GlobalId| {
            self.steps.program.globals[*id]
                .function
                .as_ref()
                .is_none_or(|it| !it.is_cpp || Some(it.file.as_str()) == file_name(place))
        };
        match place.function.as_deref().and_then(|name| self.by_name.get(origin(name))) {
            Some(ids) if ids.iter().any(is_here) => ids.clone(),
            named => [self.around(place), named.cloned().unwrap_or_default()].concat(),
        }
    }

    fn directly_reached(&self, id: GlobalId) -> BTreeSet<GlobalId> {
        let (mut found, mut work) = (BTreeSet::new(), vec![id]);
        while let Some(id) = work.pop() {
            let steps = self
                .steps
                .bodies
                .get(&id)
                .into_iter()
                .flat_map(|body| body.values())
                .filter(|step| step.is_direct);
            for callee in steps.flat_map(|step| &step.callees) {
                if let Callee::Function(callee) = *callee
                    && found.insert(callee)
                {
                    work.push(callee);
                }
            }
        }
        found
    }

    /// The functions that an unclear symbol may be. `calls` has the frames of each call in it, the innermost first.
    pub fn guess(&self, symbol: &BinarySymbol, calls: &[Vec<SourceLocation>]) -> Vec<GlobalId> {
        let globals = &self.steps.program.globals;
        let is_free = |&id: &GlobalId| {
            let is_elsewhere = globals[id].unit.as_ref().is_some_and(|unit| {
                !symbol.file.is_empty() && symbol.file.contains('.') && *unit != symbol.file
            });
            !is_elsewhere
                && (may_have_lambda(&globals[id].name) || self.binary.parts(&globals[id]).is_empty())
        };
        let outermost =
            || calls.iter().filter_map(|places| places.last()).filter(|place| place.file.is_some());
        if outermost().next().is_none() {
            let is_alike = |id: &GlobalId| {
                may_have_lambda(&globals[*id].name)
                    && first_word(&globals[*id].name) == first_word(&symbol.name)
            };
            let alike = self
                .steps
                .bodies
                .keys()
                .copied()
                .filter(|_| may_have_lambda(&symbol.name))
                .filter(is_alike)
                .filter(is_free);
            return Vec::from_iter(BTreeSet::from_iter(
                alike.chain(self.by_symbol(&symbol.name).iter().copied()),
            ));
        }
        let candidates: BTreeSet<_> =
            outermost().flat_map(|place| self.around(place)).filter(is_free).collect();
        let inlined =
            calls.iter().take_while(|_| candidates.len() > 1).flat_map(|places| places.iter().rev().skip(1));
        let inlined: Vec<_> = inlined.map(|place| self.at(place)).collect();
        let score = |&id: &GlobalId| {
            let reached = self.directly_reached(id);
            let lines = outermost().filter(|place| self.has_step_at(id, place)).count();
            (lines, inlined.iter().filter(|ids| ids.iter().any(|id| reached.contains(id))).count())
        };
        let best = candidates.iter().map(score).max();
        let found: Vec<_> = candidates.into_iter().filter(|id| Some(score(id)) == best).collect();
        if found.is_empty() { self.by_symbol(&symbol.name).to_vec() } else { found }
    }
}
