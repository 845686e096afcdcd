//! Exports a trace as Chrome's trace JSON: each thread's holds and waits, with happens-before arrows.
//!
//! Recorded times are coarse, so events are moved later where needed. Every arrow then points forward in time.

use super::events::{self, ObjectNames};
use crate::format::trace::{Class, Event, EventId, Op, Trace};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::io::{self, Write};

/// Nanoseconds between events that share a reading of the clock.
const STEP: u64 = 10;

#[derive(PartialEq)]
enum Span {
    Hold(u32),
    Wait,
}

/// The state of one thread's row: the time of its last event, and the slices that have begun and not ended.
#[derive(Default)]
struct Track {
    time: u64,
    has_begun: bool,
    open: Vec<(Span, String)>,
}

struct Writer<'a> {
    out: &'a mut dyn Write,
    is_first: bool,
}

impl Writer<'_> {
    fn emit(&mut self, phase: &str, thread: u32, time: u64, mut fields: Value) -> io::Result<()> {
        (fields["ph"], fields["pid"], fields["tid"]) =
            (phase.into(), 1.into(), (u64::from(thread) + 1).into());
        fields["ts"] = (time as f64 / 1000.0).into();
        write!(self.out, "{}\n{fields}", if std::mem::take(&mut self.is_first) { "" } else { "," })
    }

    fn begin(&mut self, thread: u32, time: u64, (span, name): &(Span, String)) -> io::Result<()> {
        self.emit(
            "B",
            thread,
            time,
            json!({ "name": name, "cat": if *span == Span::Wait { "wait" } else { "hold" } }),
        )
    }

    /// A thread's slices must nest, so those above the one that ends are ended and begun again.
    fn end(&mut self, thread: u32, time: u64, track: &mut Track, span: &Span) -> io::Result<()> {
        const MAX_REOPENED: usize = 64;
        let Some(depth) = track.open.iter().rev().take(MAX_REOPENED).position(|(other, _)| other == span)
        else {
            return Ok(());
        };
        let index = track.open.len() - 1 - depth;
        (0..=depth).try_for_each(|_| self.emit("E", thread, time, json!({})))?;
        track.open.remove(index);
        track.open[index..].iter().try_for_each(|open| self.begin(thread, time, open))
    }
}

/// Returns the slice that the event begins, if any.
fn opens(event: &Event) -> Option<Span> {
    match (event.kind.class(), event.kind.op()) {
        (_, Op::Block) | (Class::Condition | Class::Barrier, Op::Begin) => Some(Span::Wait),
        (Class::Once, Op::Begin) => Some(Span::Hold(event.object)),
        (class, Op::Acquire | Op::Try | Op::Timed) if class.is_lock() && event.succeeded() => {
            Some(Span::Hold(event.object))
        }
        _ => None,
    }
}

pub fn export(trace: &Trace, out: &mut dyn Write) -> io::Result<()> {
    let names = ObjectNames::new(trace);
    let creation = |thread: u32| {
        trace
            .threads
            .get(thread as usize)
            .filter(|_| thread != 0)
            .map(|log| EventId { thread: log.parent, clock: log.start })
    };
    let sources = events::all(trace)
        .filter_map(|(_, event)| event.after)
        .chain((0..trace.threads.len() as u32).filter_map(creation));
    let mut times: HashMap<EventId, Option<u64>> = sources.map(|source| (source, None)).collect();
    let mut tracks: Vec<_> = trace.threads.iter().map(|_| Track::default()).collect();

    write!(out, "{{\"displayTimeUnit\":\"ns\",\"traceEvents\":[")?;
    let (mut writer, mut arrows) = (Writer { out, is_first: true }, 0u64);
    writer.emit(
        "M",
        0,
        0,
        json!({ "name": "process_name", "args": { "name": trace.program.path.to_string_lossy() } }),
    )?;
    for thread in 0..tracks.len() as u32 {
        writer.emit(
            "M",
            thread,
            0,
            json!({ "name": "thread_name", "args": { "name": trace.thread_name(thread) } }),
        )?;
    }
    for (id, event) in events::in_order(trace) {
        let (thread, track) = (id.thread, &mut tracks[id.thread as usize]);
        let created_by = creation(thread).filter(|_| !std::mem::replace(&mut track.has_begun, true));
        let causes: Vec<_> = created_by
            .into_iter()
            .chain(event.after)
            .filter_map(|cause| Some((cause.thread, (*times.get(&cause)?)?)))
            .collect();
        let earliest = causes.iter().map(|&(_, time)| time).fold(track.time, u64::max) + STEP;
        let time = earliest.max(event.time.min(1 << 50) * 1000);
        track.time = time;
        let (noun, object) = (event.kind.class().noun(), names.object(&event));
        if matches!(event.kind.op(), Op::Acquire | Op::Try | Op::Timed) {
            writer.end(thread, time, track, &Span::Wait)?;
        }
        if let Some(span) = opens(&event) {
            let verb = match (&span, event.kind.class()) {
                (Span::Wait, _) => "waits for",
                (_, Class::Read) => "reads",
                (_, Class::Once) => "runs",
                _ => "holds",
            };
            let open = (span, format!("{verb} {noun} {object}").trim_end().to_owned());
            writer.begin(thread, time + 1, &open)?;
            track.open.push(open);
        }
        // An arrow needs a slice at each end.
        let details = json!({ "event": trace.event_name(id), "outcome": events::outcome(&event) });
        let name = format!("{} {object}", event.kind.word());
        writer.emit(
            "X",
            thread,
            time + 2,
            json!({ "name": name.trim_end(), "cat": noun, "dur": 0.003, "args": details }),
        )?;
        times.entry(id).and_modify(|known| *known = Some(time));
        for (source, source_time) in causes {
            arrows += 1;
            writer.emit(
                "s",
                source,
                source_time + 3,
                json!({ "name": "happens-before", "cat": "order", "id": arrows }),
            )?;
            writer.emit(
                "f",
                thread,
                time + 3,
                json!({ "name": "happens-before", "cat": "order", "id": arrows, "bp": "e" }),
            )?;
        }
        if event.kind.op() == Op::Release && event.kind.class() != Class::Thread {
            writer.end(thread, time + 7, track, &Span::Hold(event.object))?;
        }
    }
    // What is still held or waited for, as in a deadlock, stays in view for a while after the last event.
    let last = tracks.iter().map(|track| track.time).max().unwrap_or(0);
    for (thread, track) in (0..).zip(&tracks) {
        track.open.iter().try_for_each(|_| writer.emit("E", thread, last + last / 20 + STEP, json!({})))?;
    }
    writeln!(out, "\n]}}")
}
