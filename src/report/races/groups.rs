//! Groups the races that have the same variable and calling contexts, and applies the suppressions.
//!
//! Groups are sorted by verdict, and within a verdict those in the user's own code come first.

use super::resolver::SiteResolver;
use super::variable::VariableNamer;
use crate::format::suppressions::Subject;
use crate::format::trace::Trace;
use crate::races::{Access, AccessKind, Findings, MessageKind, Race, SourceInfo, Verdict};
use std::collections::HashMap;

/// How many posters and creators are followed back from an access.
const MAX_ANCESTRY: usize = 8;

pub struct Group<'a> {
    /// The first race of the group, which the report shows.
    pub race: &'a Race,
    pub verdict: Verdict,
    pub variable: String,
    /// Where the variable was allocated.
    pub allocation: Option<u32>,
    pub count: u64,
    /// How many of the two accesses a library makes.
    pub in_libraries: usize,
}

pub struct Report<'a> {
    pub trace: &'a Trace<'a>,
    pub resolver: &'a SiteResolver<'a>,
    pub findings: &'a Findings,
    pub groups: Vec<Group<'a>>,
    pub shows_all: bool,
}

/// A thread, or an event on it.
pub type Actor = (u32, Option<u32>);

pub fn verdict_word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Race => "race",
        Verdict::Synchronization => "synchronization",
        Verdict::Covered => "covered",
        Verdict::SameValue => "same value",
        Verdict::LazyInitialization => "lazy initialization",
        Verdict::LocalReads => "only local reads",
        Verdict::Commutative => "commutative",
        Verdict::InsideLibraries => "inside libraries",
        Verdict::Suppressed => "suppressed",
    }
}

pub fn verb(how: AccessKind) -> &'static str {
    ["reads", "writes", "frees"][how as usize]
}

impl Group<'_> {
    pub fn is_reported(&self) -> bool {
        self.verdict <= Verdict::Synchronization
    }

    pub fn title(&self) -> String {
        let between = if self.race.is_between_threads { "two threads" } else { "two events of one loop" };
        let mark = if self.verdict == Verdict::Race {
            String::new()
        } else {
            format!(" ({})", verdict_word(self.verdict))
        };
        format!("race on {} between {between}{mark}", self.variable)
    }

    pub fn advice(&self) -> &'static str {
        match self.verdict {
            Verdict::Synchronization => {
                "this looks like a guard: its order decides other races, which count as covered"
            }
            _ if self.race.is_between_threads => "nothing orders these accesses, and no lock is held at both",
            _ => "the loop could run these events in the other order",
        }
    }
}

impl<'a> Report<'a> {
    pub fn new(
        trace: &'a Trace,
        resolver: &'a SiteResolver,
        findings: &'a Findings,
        shows_all: bool,
    ) -> Self {
        let mut report = Self { trace, resolver, findings, groups: Vec::new(), shows_all };
        let (mut indices, mut namer) = (HashMap::new(), VariableNamer::new(trace, resolver));
        for race in &findings.races {
            let mut sides =
                race.accesses.map(|access| (report.source(&access), resolver.context(access.site)));
            sides.sort();
            let variable = namer.variable(race);
            let names: Vec<_> = race
                .accesses
                .iter()
                .flat_map(|access| resolver.names(access.site))
                .chain([variable.global.clone(), variable.member])
                .collect();
            let verdict = if resolver.suppressions.covers(Subject::Race, &names) {
                Verdict::Suppressed
            } else {
                race.verdict
            };
            let index = *indices
                .entry((sides, variable.global, race.is_between_threads, verdict))
                .or_insert(report.groups.len());
            let in_libraries = race.accesses.iter().filter(|access| !resolver.is_users(access.site)).count();
            match report.groups.get_mut(index) {
                Some(group) => group.count += race.count,
                None => report.groups.push(Group {
                    race,
                    verdict,
                    variable: variable.description,
                    allocation: variable.allocation,
                    count: race.count,
                    in_libraries,
                }),
            }
        }
        report.groups.sort_by_key(|group| (group.verdict, group.in_libraries));
        report
    }

    pub fn shown(&self) -> impl Iterator<Item = &Group<'a>> {
        self.groups.iter().filter(|group| self.shows_all || group.is_reported())
    }

    /// Returns the kind of event in which an access happened, or "thread" if it was in none.
    pub fn source(&self, access: &Access) -> &'static str {
        access.event.map_or("thread", |event| {
            let message = &self.findings.messages[event as usize];
            match message.timing.kind {
                MessageKind::Delayed if message.is_from_glib && message.timing.value == 0 => "idle",
                MessageKind::Delayed | MessageKind::AtTime if message.is_from_glib => "timeout",
                kind => {
                    ["delayed", "at-time", "front", "idle", "input", "display", "IPC", "task"][kind as usize]
                }
            }
        })
    }

    pub fn actor_name(&self, (thread, event): Actor) -> String {
        let name = self.trace.thread_name(thread);
        let source =
            self.source(&Access { site: 0, thread, event, how: AccessKind::Read, holds_lock: false });
        event.map_or(format!("thread {name}"), |event| format!("{source} event {} on {name}", event + 1))
    }

    /// The access's own actor, then the one that posted or created that, and so on.
    pub fn ancestry(&self, access: &Access) -> Vec<Actor> {
        let parent = |&(thread, event): &Actor| {
            event.map_or(self.findings.creators[thread as usize], |event| {
                Some(self.findings.messages[event as usize].poster)
            })
        };
        std::iter::successors(Some((access.thread, access.event)), parent).take(MAX_ANCESTRY).collect()
    }

    /// Returns the site that posted an event. GIO itself posts the completion of a task, so for that the result is the
    /// site that started the task.
    pub fn posting_site(&self, event: u32) -> u32 {
        let message = &self.findings.messages[event as usize];
        let task = message
            .poster
            .1
            .map(|poster| &self.findings.messages[poster as usize])
            .filter(|poster| poster.timing.kind == MessageKind::Task);
        task.filter(|_| self.resolver.line(message.site).is_none()).unwrap_or(message).site
    }

    pub fn summary(&self) -> String {
        let counts =
            self.groups.chunk_by(|a, b| a.verdict == b.verdict).map(|same| (same[0].verdict, same.len()));
        let races = self.groups.iter().filter(|group| group.verdict == Verdict::Race).count();
        let others: String = counts
            .filter(|(verdict, _)| *verdict != Verdict::Race)
            .map(|(verdict, count)| format!("; {}: {count}", verdict_word(verdict)))
            .collect();
        let found = match races {
            0 => "no races".into(),
            1 => "1 race".into(),
            races => format!("{races} races"),
        };
        format!(
            "{found} in {} accesses and {} events{others}",
            self.findings.totals.accesses, self.findings.totals.events
        )
    }
}
