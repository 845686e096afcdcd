//! Finds races in a trace: between threads, and between the events of one event loop.
//!
//! `scan` goes through the trace once. It checks threads against each other as it goes, and collects the
//! operations that order events. `graph` then computes happens-before from those, and `events` finds the
//! accesses that it leaves unordered. The analysis reads nothing but the trace: what needs debug information
//! is asked of a [`SourceInfo`].

mod access;
mod clock;
mod events;
mod graph;
mod memory;
mod merge;
mod messages;
mod operations;
mod progress;
mod scan;
#[cfg(test)]
mod tests;
mod threads;
mod verdict;

pub use access::{Access, AccessKind};
pub use memory::Origin;
pub use operations::{Message, MessageKind, Rules};
pub use scan::{Sites, scan};
pub use verdict::{Race, SourceInfo, Verdict};

use crate::format::trace::Trace;
use progress::ProgressCallback;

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

/// The limit on threads in a trace. Each thread's clock has an entry for every other, so memory grows with
/// the square.
pub const MAX_THREADS: usize = 20_000;

pub fn has_accesses(trace: &Trace) -> bool {
    !trace.modules.is_empty()
}

pub fn analyze(
    scanned: scan::Scanned,
    rules: Rules,
    source: &dyn SourceInfo,
    progress: ProgressCallback,
) -> Findings {
    let scan::Scanned { log, locations, accesses, mut races, creators, access_count } = scanned;
    let mut graph = graph::HappensBefore::build(&log, rules, progress);
    races.retain(|race| !matches!(race.accesses.map(|access| access.event), [Some(a), Some(b)] if a != b && graph.are_ordered(a, b)));
    for race in &mut races {
        // A data race is undefined behaviour, whatever its result would seem to be.
        race.verdict = source
            .dismissal(race.accesses.map(|access| access.site))
            .filter(|&dismissal| dismissal == Verdict::InsideLibraries)
            .unwrap_or(Verdict::Race);
    }
    let (events, (nodes, chains)) =
        (log.messages.iter().filter(|message| message.begin.is_some()).count(), graph.size());
    races.extend(events::find(&mut graph, &log.messages, &locations, &accesses, source, progress));
    drop(graph);
    Findings {
        races,
        messages: log.messages,
        creators,
        totals: Totals { events, nodes, chains, accesses: access_count },
    }
}
