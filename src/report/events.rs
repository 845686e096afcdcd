//! Iterates over the events of all threads of a trace, and names their objects and outcomes.
//!
//! Blocks are released from memory once they have been read, so a trace may be larger than the memory.

use super::demangle::demangle;
use crate::format::trace::{
    Class, Cursor, Ending, Event, EventId, INITIALIZE, LATE, SERIAL, SPURIOUS, ThreadLog, Trace,
};
use crate::sys::elf::ElfFile;
use crate::sys::mapped;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

fn cursors<'a>(trace: &'a Trace) -> impl Iterator<Item = (u32, Cursor<'a>)> {
    trace.threads.iter().map(ThreadLog::events).zip(0..).map(|(mut cursor, thread)| {
        cursor.on_read = mapped::release;
        (thread, cursor)
    })
}

/// Returns all events, one thread after another.
pub fn all<'a>(trace: &'a Trace) -> impl Iterator<Item = (EventId, Event)> + 'a {
    cursors(trace)
        .flat_map(|(thread, cursor)| cursor.map(move |event| (EventId { thread, clock: event.clock }, event)))
}

/// Returns all events in the order of their Lamport clocks, so each comes after all that happen before it.
pub fn in_order<'a>(trace: &'a Trace) -> impl Iterator<Item = (EventId, Event)> + 'a {
    let mut threads: Vec<_> = cursors(trace).map(|(_, cursor)| cursor.peekable()).collect();
    let first =
        (0..).zip(&mut threads).filter_map(|(thread, log)| Some(Reverse((log.peek()?.clock, thread))));
    let mut heap: BinaryHeap<Reverse<(u64, u32)>> = first.collect();
    std::iter::from_fn(move || {
        let Reverse((clock, thread)) = heap.pop()?;
        let log = &mut threads[thread as usize];
        let event = log.next()?;
        heap.extend(log.peek().map(|next| Reverse((next.clock, thread))));
        Some((EventId { thread, clock }, event))
    })
}

/// The names of a trace's locks and other objects. A global is named by its symbol, and any other object by its
/// first event.
pub struct ObjectNames<'a> {
    trace: &'a Trace<'a>,
    first_uses: HashMap<u32, (EventId, u64)>,
    globals: HashMap<u64, String>,
}

impl<'a> ObjectNames<'a> {
    pub fn new(trace: &'a Trace) -> Self {
        let first_uses: HashMap<_, _> =
            all(trace).filter_map(|(id, event)| Some((event.object, (id, event.first_use?)))).collect();
        let file =
            ElfFile::open(&trace.program.path).filter(|file| file.identity() == trace.program.identity);
        let mut symbols: Vec<_> =
            file.iter().flat_map(ElfFile::symbols).filter(|symbol| !symbol.range.is_empty()).collect();
        symbols.sort_by_key(|symbol| symbol.range.start);
        let name = |offset: u64| {
            let before = symbols[..symbols.partition_point(|symbol| symbol.range.start <= offset)].last();
            let Some(symbol) = before.filter(|symbol| symbol.range.contains(&offset)) else {
                return format!("global+{offset:#x}");
            };
            let name = demangle(&String::from_utf8_lossy(symbol.name));
            if offset == symbol.range.start {
                name
            } else {
                format!("{name}+{}", offset - symbol.range.start)
            }
        };
        let globals = first_uses
            .values()
            .filter_map(|&(_, place)| Some((place, name(place.checked_sub(1)?))))
            .collect();
        Self { trace, first_uses, globals }
    }

    /// Returns the name of the event's object. It is empty if the event has no object, or the object is not known.
    pub fn object(&self, event: &Event) -> String {
        match self.first_uses.get(&event.object) {
            _ if event.object == 0 => String::new(),
            _ if event.kind.class() == Class::Thread => self.trace.thread_name(event.object - 1),
            Some((first, place)) => self
                .globals
                .get(place)
                .cloned()
                .unwrap_or_else(|| format!("#{}", self.trace.event_name(*first))),
            None => String::new(),
        }
    }
}

pub fn outcome(event: &Event) -> String {
    match event.outcome {
        0 => "ok".into(),
        _ if event.kind == INITIALIZE => "ok".into(),
        SPURIOUS => "spurious".into(),
        SERIAL => "serial".into(),
        LATE => "late".into(),
        number => match number as i32 {
            libc::EBUSY | libc::EAGAIN => "busy".into(),
            libc::ETIMEDOUT => "timeout".into(),
            libc::EINTR => "interrupted".into(),
            libc::ECANCELED => "cancelled".into(),
            libc::EOWNERDEAD => "owner-died".into(),
            number => format!("error-{number}"),
        },
    }
}

pub fn ending(trace: &Trace) -> &'static str {
    match trace.ending {
        Ending::Unknown => "unknown",
        Ending::Exit => "exit",
        Ending::Deadlock => "deadlock",
        Ending::Cut => "cut",
    }
}
