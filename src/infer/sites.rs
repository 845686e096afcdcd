//! Finds the source's calls in the binary.

use super::binary::BinaryFile;
use super::ir::{CallSite, GlobalId, Program};
use super::matching::{Matcher, file_name};
use super::primitives::Primitive;
use super::steps::{Callee, Step, Steps};
use crate::format::effects::link::origin;
use crate::format::signature::Frame;
use crate::report::{SourceLocation, Symbols};
use crate::sys::machine_code::MachineCode;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

/// Return addresses. Each has how many functions lie around the call's own there, unless that is ambiguous.
pub type Sites = BTreeMap<u64, Option<usize>>;

#[derive(Default)]
pub struct Located {
    sites: BTreeMap<CallSite, Sites>,
    pub uncovered: Vec<(String, usize)>,
    pub has_line_numbers: bool,
    /// The code of the symbols that were not matched by name.
    guessed: BTreeMap<GlobalId, Vec<Range<u64>>>,
    /// Each function, and one with equal code that the compiler calls in its place.
    folded: BTreeSet<(GlobalId, GlobalId)>,
}

impl Located {
    pub fn sites(&self, call: CallSite) -> &Sites {
        static NONE: Sites = Sites::new();
        self.sites.get(&call).unwrap_or(&NONE)
    }

    pub fn own_parts(&self, binary: &BinaryFile, program: &Program, id: GlobalId) -> Vec<Range<u64>> {
        self.guessed.get(&id).cloned().unwrap_or_else(|| binary.parts(&program.globals[id]))
    }

    /// The code that runs for a function.
    pub fn parts(&self, binary: &BinaryFile, program: &Program, id: GlobalId) -> Vec<Range<u64>> {
        let others = self.folded.range((id, 0)..(id + 1, 0)).map(|pair| pair.1);
        let mut parts: Vec<_> =
            [id].into_iter().chain(others).flat_map(|id| self.own_parts(binary, program, id)).collect();
        let mut seen = BTreeSet::new();
        parts.retain(|part| seen.insert(part.start));
        parts
    }

    /// Notes that the compiler calls `kept` in place of `gone`. The functions that those two call may have
    /// been folded as well.
    fn fold(&mut self, steps: &Steps, gone: GlobalId, kept: GlobalId) {
        let callees = |id| steps.bodies.get(&id).into_iter().flat_map(BTreeMap::values).map(direct_callee);
        let mut work = vec![(gone, kept)];
        while let Some((gone, kept)) = work.pop() {
            if gone != kept && steps.bodies.contains_key(&gone) && self.folded.insert((gone, kept)) {
                work.extend(callees(gone).zip(callees(kept)).filter_map(|(a, b)| a.zip(b)));
            }
        }
    }

    /// A function without a symbol may have been folded into any that makes the same calls.
    fn guess_folds(&mut self, binary: &BinaryFile, steps: &Steps) {
        let mut alike = BTreeMap::<Vec<_>, (Vec<_>, Vec<_>)>::new();
        for (&id, body) in &steps.bodies {
            let (gone, kept) =
                alike.entry(body.values().flat_map(|step| &step.callees).collect()).or_default();
            if self.own_parts(binary, steps.program, id).is_empty() { gone.push(id) } else { kept.push(id) }
        }
        for (gone, kept) in alike.values() {
            self.folded.extend(gone.iter().flat_map(|&gone| kept.iter().map(move |&kept| (gone, kept))));
        }
    }

    /// Gives a return address to the steps that it can mean, in each of its frames. `callees` is what the instruction
    /// calls, and with `is_sure` that has an effect.
    fn add(
        &mut self,
        steps: &Steps,
        matcher: &Matcher,
        (site, places): (u64, &[SourceLocation]),
        mut callees: Vec<Callee>,
        is_sure: bool,
    ) {
        for (depth, place) in places.iter().enumerate().filter(|(_, place)| place.file.is_some()) {
            let (ids, is_target) =
                (matcher.at(place), |step: &Step| callees.iter().any(|it| step.callees.contains(it)));
            let found = steps_at(steps, &ids, place, &is_target, is_sure || depth > 0);
            if found.is_empty() && !is_sure {
                return;
            }
            let meant = || found.iter().map(|(id, index)| &steps.bodies[id][index]);
            if let (0, &[Callee::Function(kept)]) = (depth, &callees[..])
                && meant().all(|step| Some(step.location.line) == place.line && !is_target(step))
            {
                meant().filter_map(direct_callee).for_each(|gone| self.fold(steps, gone, kept));
            }
            for step in found {
                let around = Some(places.len() - 1 - depth);
                self.sites
                    .entry(step)
                    .or_default()
                    .entry(site)
                    .and_modify(|it| *it = around.filter(|_| *it == around))
                    .or_insert(around);
            }
            callees = ids.into_iter().map(Callee::Function).collect();
        }
    }
}

fn direct_callee(step: &Step) -> Option<GlobalId> {
    if let (Some(&Callee::Function(id)), true) = (step.callees.first(), step.is_direct) {
        Some(id)
    } else {
        None
    }
}

pub fn locate(binary: &BinaryFile, steps: &Steps) -> Located {
    let mut located = Located::default();
    let Some(code) = MachineCode::new(binary.file.bytes()) else { return located };
    let (matcher, debug) = (Matcher::new(binary, steps), Symbols::default());
    let places = |offset| debug.places(&Frame { module: binary.module.clone(), offset, function: None });
    // By address. One function can have several names.
    let mut targets = HashMap::<u64, BTreeSet<Callee>>::new();
    let named = |name: &str| match Primitive::named(origin(name)) {
        Some(primitive) => vec![Callee::Primitive(primitive)],
        None => matcher.by_symbol(name).iter().copied().map(Callee::Function).collect(),
    };
    code.imports.iter().for_each(|(&address, name)| targets.entry(address).or_default().extend(named(name)));
    binary.functions().for_each(|symbol| {
        targets
            .entry(symbol.range.start)
            .or_default()
            .extend(named(&symbol.name).into_iter().filter(|_| !matcher.is_unclear(symbol)))
    });
    for symbol in binary.functions().filter(|symbol| matcher.is_unclear(symbol)) {
        let calls = code
            .calls(&symbol.range)
            .into_iter()
            .filter(|call| call.target.is_none_or(|it| targets.contains_key(&it)));
        for id in matcher.guess(symbol, &calls.map(|call| places(call.end)).collect::<Vec<_>>()) {
            located.guessed.entry(id).or_default().push(symbol.range.clone());
            targets.entry(symbol.range.start).or_default().insert(Callee::Function(id));
        }
    }
    let mut seen = BTreeSet::new();
    for symbol in binary.functions().filter(|symbol| seen.insert(symbol.range.start)) {
        let (own, mut locks) = (&targets[&symbol.range.start], 0);
        for call in code.calls(&symbol.range) {
            let callees = match call.target.map(|target| targets.get(&target)) {
                Some(None) => continue,
                callees => Vec::from_iter(callees.flatten().into_iter().flatten().copied()),
            };
            if callees == [Callee::Primitive(Primitive::Unlock)] {
                continue;
            }
            locks += usize::from(matches!(callees[..], [Callee::Primitive(_)]));
            if !own.is_empty() {
                // A jump between the parts of one function is no call.
                let (is_sure, places) = (!callees.is_empty() && !callees.iter().eq(own), places(call.end));
                located.has_line_numbers |= places[0].file.is_some();
                located.add(steps, &matcher, (call.end, &places), callees, is_sure);
            }
        }
        located.uncovered.extend((own.is_empty() && locks > 0).then(|| (symbol.name.clone(), locks)));
    }
    if !located.has_line_numbers {
        located.guess_folds(binary, steps);
    }
    located
}

/// The steps that a source position can mean in some functions. With `is_sure` one of them is meant, so a position that
/// has none means them all.
fn steps_at(
    steps: &Steps,
    ids: &[GlobalId],
    place: &SourceLocation,
    is_target: &dyn Fn(&Step) -> bool,
    is_sure: bool,
) -> Vec<CallSite> {
    let bodies = ids.iter().filter_map(|id| Some((*id, steps.bodies.get(id)?)));
    let mut found: Vec<_> =
        bodies.flat_map(|(id, body)| body.iter().map(move |(&index, step)| (id, index, step))).collect();
    let is_on_line = |step: &Step| Some(step.location.line) == place.line;
    found.retain(|(.., step)| is_sure || is_on_line(step) && (!step.is_direct || is_target(step)));
    let mut narrow = |agrees: &dyn Fn(GlobalId, &Step) -> bool| {
        if found.iter().any(|it| agrees(it.0, it.2)) {
            found.retain(|it| agrees(it.0, it.2));
        }
    };
    let function = |id| steps.program.function(id);
    narrow(&|id, _| Some(function(id).file.as_str()) == file_name(place));
    // In C++ the two compilers never agree on the column, and not always on the line.
    narrow(&|id, step| is_on_line(step) || function(id).is_cpp && is_target(step));
    narrow(&|id, step| is_on_line(step) && function(id).is_cpp && is_target(step));
    narrow(&|_, step| is_on_line(step) && Some(step.location.column) == place.column);
    found.into_iter().map(|(id, index, _)| (id, index)).collect()
}
