//! Races between the events of one loop, the filters for benign ones, and race coverage.

use super::access::{Access, AccessKind};
use super::graph::HappensBefore;
use super::memory::Location;
use super::operations::Message;
use super::progress::ProgressCallback;
use super::verdict::{Race, SourceInfo, Verdict};
use rustc_hash::{FxHashMap, FxHashSet};

pub struct EventAccess {
    pub location: u32,
    pub event: u32,
    pub site: u32,
    pub how: AccessKind,
    /// A bit for each byte.
    pub mask: u8,
    pub commutes: bool,
    /// The value that the location had when the event ended.
    pub value: Option<u64>,
}

/// Two accesses to one byte by unordered events, of which at least one writes.
struct Conflict {
    /// Indices of accesses, which are in trace order.
    first: u32,
    second: u32,
    byte: u8,
    verdict: Verdict,
    /// One event only reads what the other writes, so it may be testing a flag.
    may_guard: bool,
}

struct RaceFinder<'a> {
    messages: &'a [Message],
    accesses: &'a [EventAccess],
    source: &'a dyn SourceInfo,
    pairs: Vec<Conflict>,
}

/// The accesses of one byte, in trace order.
struct ByteAccesses<'a> {
    indices: &'a [u32],
    byte: u8,
    has_only_local_reads: bool,
    /// The read after which an event made the only write.
    initializing_read: Option<u32>,
}

impl<'a> RaceFinder<'a> {
    fn at(&self, index: u32) -> &'a EventAccess {
        &self.accesses[index as usize]
    }

    /// The accesses of one event lie together.
    fn in_event_of(
        &self,
        indices: &'a [u32],
        position: usize,
    ) -> impl Iterator<Item = &'a EventAccess> + use<'a> {
        let (accesses, event) = (self.accesses, self.at(indices[position]).event);
        let near = indices[position.saturating_sub(3)..].iter().take(7);
        near.map(move |&index| &accesses[index as usize]).filter(move |access| access.event == event)
    }

    fn describe(&self, indices: &'a [u32], byte: u8, location: &Location) -> ByteAccesses<'a> {
        let how = |position: usize| self.at(indices[position]).how;
        let follows = |position: usize, kind: AccessKind| {
            position > 0
                && how(position - 1) == kind
                && self.at(indices[position - 1]).event == self.at(indices[position]).event
        };
        let has_only_local_reads = !location.is_read_elsewhere
            && (0..indices.len())
                .all(|position| how(position) != AccessKind::Read || follows(position, AccessKind::Write));
        let writes = (0..indices.len()).filter(|&position| how(position) == AccessKind::Write);
        let initializing_read = (writes.take(2).eq([1]) && follows(1, AccessKind::Read)).then(|| indices[0]);
        ByteAccesses { indices, byte, has_only_local_reads, initializing_read }
    }

    /// `before` is what the location held before the later of the writes.
    fn consider(
        &mut self,
        graph: &HappensBefore,
        variable: &ByteAccesses<'a>,
        positions: [usize; 2],
        before: Option<&EventAccess>,
    ) {
        let [first, second] = positions.map(|position| variable.indices[position]);
        let (a, b) = (self.at(first), self.at(second));
        let looper = |access: &EventAccess| self.messages[access.event as usize].timing.looper();
        if a.event == b.event
            || (a.mask & b.mask).trailing_zeros() != u32::from(variable.byte)
            || graph.are_ordered(a.event, b.event)
            || looper(a) != looper(b)
        {
            return;
        }
        let does = |side: usize, how: AccessKind| {
            self.in_event_of(variable.indices, positions[side]).any(|access| access.how == how)
        };
        let reader = [a, b].iter().position(|access| access.how == AccessKind::Read);
        let (write, is_free) = (
            if b.how == AccessKind::Read { a } else { b },
            a.how == AccessKind::Free || b.how == AccessKind::Free,
        );
        let changes_nothing = write.value.is_some()
            && before.is_some_and(|before| (before.value, before.mask) == (write.value, write.mask));
        let verdict = match self.source.dismissal([a.site, b.site]) {
            _ if a.commutes || b.commutes => Verdict::Commutative,
            Some(dismissal) => dismissal,
            _ if is_free => Verdict::Race,
            _ if changes_nothing => Verdict::SameValue,
            _ if b.how == AccessKind::Read
                && variable
                    .initializing_read
                    .is_some_and(|read| self.source.is_same_line([self.at(read).site, b.site])) =>
            {
                Verdict::LazyInitialization
            }
            _ if variable.has_only_local_reads && does(0, AccessKind::Read) && does(1, AccessKind::Read) => {
                Verdict::LocalReads
            }
            _ => Verdict::Race,
        };
        let only_tests = reader
            .is_some_and(|side| !does(side, AccessKind::Write) && self.source.is_users([a, b][side].site));
        let may_guard =
            verdict == Verdict::LazyInitialization || verdict == Verdict::Race && only_tests && !is_free;
        self.pairs.push(Conflict { first, second, byte: variable.byte, verdict, may_guard });
    }

    /// Each access is compared with the last write, and a write also with the reads since.
    fn check(&mut self, graph: &HappensBefore, variable: &ByteAccesses<'a>) {
        let (mut writes, mut reads) = ([None::<usize>; 2], Vec::new());
        for (position, &index) in variable.indices.iter().enumerate() {
            let [last, earlier] =
                writes.map(|write| write.map(|position| self.at(variable.indices[position])));
            let is_read = self.at(index).how == AccessKind::Read;
            // A read of the event's own write is local.
            writes[0].inspect(|&write| {
                self.consider(graph, variable, [write, position], if is_read { earlier } else { last })
            });
            if is_read {
                reads.extend(last.is_none_or(|last| last.event != self.at(index).event).then_some(position));
                continue;
            }
            reads.iter().for_each(|&read| self.consider(graph, variable, [read, position], last));
            // An event that writes and then frees is in a race with the same reads twice.
            let frees_next = variable.indices.get(position + 1).is_some_and(|&next| {
                (self.at(next).how, self.at(next).event) == (AccessKind::Free, self.at(index).event)
            });
            if !frees_next {
                reads.clear();
            }
            writes = [Some(position), writes[0]];
        }
    }

    /// A race is covered if the order of a race that may be a guard would order it too. Events are atomic, so it
    /// does not matter where in its event a guard is written. It must be read before the access that it guards.
    fn cover(&mut self, graph: &mut HappensBefore, progress: ProgressCallback) {
        let accesses = self.accesses;
        let at = |index: u32| &accesses[index as usize];
        let is_early = |pair: &Conflict| pair.may_guard && at(pair.first).how == AccessKind::Read;
        self.pairs.sort_unstable_by_key(|pair| {
            (at(pair.second).event, !is_early(pair), if is_early(pair) { pair.first } else { pair.second })
        });
        // For each event, the accesses from here on are guarded.
        let mut guarded_from: FxHashMap<u32, u32> = FxHashMap::default();
        let (mut guards, mut events_with_covered) = (Vec::new(), FxHashMap::<u32, (u32, u8)>::default());
        graph.extend(progress, |event, event_start| {
            let start = self.pairs.partition_point(|pair| at(pair.second).event < event);
            for (index, pair) in self
                .pairs
                .iter_mut()
                .enumerate()
                .skip(start)
                .take_while(|(_, pair)| at(pair.second).event == event)
            {
                let other = at(pair.first).event;
                if event_start.follows(other)
                    && guarded_from.get(&other).is_none_or(|&from| pair.first >= from)
                {
                    if pair.verdict == Verdict::Race {
                        pair.verdict = Verdict::Covered;
                        events_with_covered.extend(
                            [other, event].map(|event| (event, (at(pair.first).location, pair.byte))),
                        );
                    }
                } else if pair.may_guard {
                    event_start.put_after(other);
                    let from = if is_early(pair) { pair.first + 1 } else { 0 };
                    guarded_from.entry(other).and_modify(|known| *known = from.min(*known)).or_insert(from);
                    guards.push(index);
                }
            }
        });
        let read_and_write = |pair: &Conflict| {
            if at(pair.first).how == AccessKind::Read {
                (at(pair.first), at(pair.second))
            } else {
                (at(pair.second), at(pair.first))
            }
        };
        let covers_another = |pair: &&Conflict| {
            let (read, write) = read_and_write(pair);
            // A pointer that becomes null is more often a crash than a flag.
            (write.mask, write.value) != (0xff, Some(0))
                && events_with_covered
                    .get(&read.event)
                    .is_some_and(|&other| other != (read.location, pair.byte))
        };
        let flags: FxHashSet<_> = guards
            .iter()
            .map(|&index| &self.pairs[index])
            .filter(covers_another)
            .map(|pair| read_and_write(pair).0.site)
            .collect();
        for pair in self.pairs.iter_mut().filter(|pair| {
            pair.verdict == Verdict::Race && pair.may_guard && flags.contains(&read_and_write(pair).0.site)
        }) {
            pair.verdict = Verdict::Synchronization;
        }
    }
}

pub fn find(
    graph: &mut HappensBefore,
    messages: &[Message],
    locations: &[Location],
    accesses: &[EventAccess],
    source: &dyn SourceInfo,
    progress: ProgressCallback,
) -> Vec<Race> {
    let mut order: Vec<u64> =
        (0..).zip(accesses).map(|(index, access)| u64::from(access.location) << 32 | index).collect();
    order.sort_unstable();
    let mut pairs = Vec::new();
    for (number, group) in order.chunk_by(|a, b| a >> 32 == b >> 32).enumerate() {
        if number % 4096 == 0 {
            progress("comparing", number, locations.len());
        }
        let mask = |key: &u64| accesses[*key as u32 as usize].mask;
        let starts = group.iter().fold(0u8, |starts, key| starts | 1 << mask(key).trailing_zeros());
        for byte in (0..8).filter(|byte| group.len() > 1 && starts >> byte & 1 != 0) {
            let indices: Vec<u32> =
                group.iter().filter(|key| mask(key) >> byte & 1 != 0).map(|&key| key as u32).collect();
            let mut finder = RaceFinder { messages, accesses, source, pairs };
            finder.check(graph, &finder.describe(&indices, byte, &locations[(group[0] >> 32) as usize]));
            pairs = finder.pairs;
        }
    }
    let mut finder = RaceFinder { messages, accesses, source, pairs };
    if finder.pairs.iter().any(|pair| pair.may_guard) {
        finder.cover(graph, progress);
    }

    let (mut races, mut known) = (Vec::<Race>::new(), FxHashMap::default());
    for pair in &finder.pairs {
        let [a, b] = [pair.first, pair.second].map(|index| finder.at(index));
        let kinds = [a, b].map(|access| messages[access.event as usize].timing.kind);
        let index = *known.entry((a.site, b.site, kinds, pair.verdict)).or_insert_with(|| {
            let access = |access: &EventAccess| Access {
                site: access.site,
                thread: messages[access.event as usize].thread,
                event: Some(access.event),
                how: access.how,
                holds_lock: false,
            };
            let location = &locations[a.location as usize];
            let location = Location { address: location.address + u64::from(pair.byte), ..location.clone() };
            races.push(Race {
                location,
                accesses: [access(a), access(b)],
                is_between_threads: false,
                verdict: pair.verdict,
                count: 0,
            });
            races.len() - 1
        });
        races[index].count += 1;
    }
    races
}
