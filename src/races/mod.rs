//! Finds races in a trace: between threads, and between the events of one loop.
//!
//! `scan` goes through the trace once. It checks threads against each other as it goes, and collects the
//! operations that order events. `graph` then works out that order, and `events` finds the races in it.

mod clock;
mod events;
mod graph;
mod memory;
mod merge;
mod messages;
mod operations;
mod scan;
#[cfg(test)]
mod tests;
mod threads;

pub use memory::{Location, Origin};
pub use operations::{Message, MessageKind, Rules};
pub use scan::{Sites, scan};

use crate::format::trace::Trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum How {
    Read,
    Write,
    Free,
}

#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// A place in the code with its calling context.
    pub site: u32,
    pub thread: u32,
    pub event: Option<u32>,
    pub how: How,
    pub holds_lock: bool,
}

/// The first two are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Verdict {
    Race,
    Synchronization,
    Covered,
    SameValue,
    LazyInitialization,
    LocalReads,
    Commutative,
    InsideLibraries,
    Suppressed,
}

pub struct Race {
    pub location: Location,
    /// In the order in which they happened.
    pub accesses: [Access; 2],
    pub is_between_threads: bool,
    pub verdict: Verdict,
    pub count: u64,
}

/// What only the source can tell.
pub trait Judge {
    /// `Commutative` or `InsideLibraries`, if a race of these sites is.
    fn excuse(&self, sites: [u32; 2]) -> Option<Verdict>;
    fn is_same_line(&self, sites: [u32; 2]) -> bool;
    /// Whether it is the user's own line that makes the access.
    fn is_users(&self, site: u32) -> bool;
}

/// Is told a stage and how much of it is done, of how much.
pub type Progress<'a> = &'a dyn Fn(&'static str, usize, usize);

#[derive(Default)]
pub struct Totals {
    pub events: usize,
    pub nodes: usize,
    pub chains: usize,
    pub accesses: u64,
}

pub struct Findings {
    pub races: Vec<Race>,
    pub messages: Vec<Message>,
    /// For each thread, the thread and event that created it.
    pub creators: Vec<Option<(u32, Option<u32>)>>,
    pub totals: Totals,
}

/// Each thread's clock has a place for every other.
pub const MOST_THREADS: usize = 20_000;

pub fn has_accesses(trace: &Trace) -> bool {
    !trace.modules.is_empty()
}

pub fn analyze(scanned: scan::Scanned, rules: Rules, judge: &dyn Judge, progress: Progress) -> Findings {
    let scan::Scanned { program, locations, accesses, mut races, creators, access_count } = scanned;
    let mut graph = graph::Graph::build(&program, rules, progress);
    races.retain(|race| !matches!(race.accesses.map(|access| access.event), [Some(a), Some(b)] if a != b && graph.are_ordered(a, b)));
    for race in &mut races {
        // A data race is undefined behaviour, whatever its result would seem to be.
        race.verdict = judge
            .excuse(race.accesses.map(|access| access.site))
            .filter(|&excuse| excuse == Verdict::InsideLibraries)
            .unwrap_or(Verdict::Race);
    }
    let (events, (nodes, chains)) =
        (program.messages.iter().filter(|message| message.begin.is_some()).count(), graph.size());
    races.extend(events::find(&mut graph, &program.messages, &locations, &accesses, judge, progress));
    drop(graph);
    Findings {
        races,
        messages: program.messages,
        creators,
        totals: Totals { events, nodes, chains, accesses: access_count },
    }
}
