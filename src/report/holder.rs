//! Finds the user's line that took a lock, where the library has recorded only a frame in a system header.
//!
//! That is the usual case in unoptimized C++, where every `std::mutex` is locked at one place. The next run learns the
//! caller, but the first report is the one that people read.

use super::symbols::{SourceLocation, Symbols};
use crate::format::signature::{Frame, Resource, Side};
use crate::sys::elf::ElfFile;
use crate::sys::machine_code::MachineCode;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// How many functions of a header may lie between the user's line and the site.
const MAX_WRAPPERS: usize = 10;

pub enum Acquisition {
    /// These stacks lead to the site.
    Known(Vec<Vec<Frame>>),
    /// This is the nearest line before the wait from which the site can be reached.
    Probable(Vec<Frame>),
    Unknown,
}

/// Where a side took what it holds. Nobody knows where a thread took Python's lock: that side's site is its wait.
pub fn acquisition(side: &Side, symbols: &Symbols) -> Acquisition {
    let Some(site) = side.site.as_ref().filter(|_| side.holds != Resource::Gil) else {
        return Acquisition::Unknown;
    };
    let stacks = if side.outers.is_empty() { vec![vec![site.clone()]] } else { side.outers.clone() };
    if stacks.iter().flatten().any(|frame| !symbols.is_library_code(frame)) {
        return Acquisition::Known(stacks);
    }
    // An initializer runs inside the call that began it.
    let running = side.inner.iter().rposition(|frame| frame == site);
    match running.filter(|&index| index != 0 && side.holds == Resource::Initialization) {
        Some(index) => Acquisition::Known(vec![side.inner[index..].into()]),
        None => earlier_call(side, site, symbols)
            .map_or(Acquisition::Unknown, |call| Acquisition::Probable(vec![site.clone(), call])),
    }
}

/// The calls in one module.
struct CallGraph<'a> {
    site: &'a Frame,
    symbols: &'a Symbols,
    code: MachineCode<'a>,
    /// The end of each function, by its start.
    ends: BTreeMap<u64, u64>,
    starts: HashMap<&'a [u8], u64>,
    reaches_site: HashMap<u64, bool>,
}

impl<'a> CallGraph<'a> {
    fn new(file: &'a ElfFile, site: &'a Frame, symbols: &'a Symbols) -> Option<Self> {
        let functions: Vec<_> = file.symbols().filter(|symbol| symbol.is_function).collect();
        Some(Self {
            site,
            symbols,
            code: MachineCode::new(file.bytes())?,
            ends: functions.iter().map(|symbol| (symbol.range.start, symbol.range.end)).collect(),
            starts: functions.iter().map(|symbol| (symbol.name, symbol.range.start)).collect(),
            reaches_site: HashMap::new(),
        })
    }

    fn function_at(&self, offset: u64) -> Option<Range<u64>> {
        self.ends
            .range(..offset)
            .next_back()
            .map(|(&start, &end)| start..end)
            .filter(|range| offset <= range.end)
    }

    /// The function's calls of others in the module, each as its frame and the callee's code.
    fn calls(&self, function: &Range<u64>) -> Vec<(Frame, Range<u64>)> {
        let callee = |target| {
            let imported = self.code.imports.get(&target).and_then(|name| self.starts.get(name.as_bytes()));
            let start = *imported.unwrap_or(&target);
            Some(start..*self.ends.get(&start)?)
        };
        let frame = |offset| Frame { offset, function: Some(function.start), ..self.site.clone() };
        let calls = self.code.calls(function).into_iter();
        calls.filter_map(|call| Some((frame(call.end), callee(call.target?)?))).collect()
    }

    /// Whether the function has the site, or gets there through the code of headers alone.
    fn leads_to_site(&mut self, function: Range<u64>, depth: usize) -> bool {
        if function.contains(&(self.site.offset - 1)) {
            return true;
        }
        if let Some(&known) = self.reaches_site.get(&function.start) {
            return known;
        }
        self.reaches_site.insert(function.start, false);
        let leads = depth < MAX_WRAPPERS
            && self.calls(&function).into_iter().any(|(call, callee)| {
                self.symbols.is_library_code(&call) && self.leads_to_site(callee, depth + 1)
            });
        self.reaches_site.insert(function.start, leads);
        leads
    }

    /// The calls that lead to the site from earlier lines of the user's functions at `frame`, the nearest first.
    fn calls_before(&mut self, frame: &Frame) -> Vec<Frame> {
        let symbols = self.symbols;
        let users =
            |frame: &Frame| symbols.places(frame).into_iter().filter(|place| !place.is_library_code());
        let mut calls =
            self.function_at(frame.offset).map(|function| self.calls(&function)).unwrap_or_default();
        calls.retain(|(call, callee)| call != frame && self.leads_to_site(callee.clone(), 0));
        let before = |now: SourceLocation| {
            let line = |call: &Frame| {
                let place = users(call).next()?;
                place.line.filter(|_| {
                    (&place.function, &place.file) == (&now.function, &now.file) && place.line < now.line
                })
            };
            let by_line: BTreeMap<_, _> =
                calls.iter().filter_map(|(call, _)| Some((line(call)?, call))).collect();
            by_line.into_values().rev().cloned().collect::<Vec<_>>()
        };
        users(frame).flat_map(before).collect()
    }
}

fn earlier_call(side: &Side, site: &Frame, symbols: &Symbols) -> Option<Frame> {
    let file = ElfFile::open(&site.module.path).filter(|file| file.identity() == site.module.identity)?;
    let mut graph = CallGraph::new(&file, site, symbols)?;
    let frames = side.inner.iter().filter(|frame| frame.module.key == site.module.key);
    // The thread has taken `above` locks since, which were most likely those on the nearer lines.
    frames.flat_map(|frame| graph.calls_before(frame)).take(side.above.saturating_add(1)).last()
}
