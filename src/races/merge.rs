//! Puts the events and notes of all threads into one order that the run could have had.

use super::progress::ProgressCallback;
use crate::format::trace::note::{Note, Tag};
use crate::format::trace::{Cursor, Event, EventId, Notes, Trace, has_sequence};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub enum TraceItem {
    Event(Event),
    Note(Note),
}

struct ThreadCursor<'a> {
    events: Cursor<'a>,
    notes: Notes<'a>,
    event: Option<Event>,
    note: Option<(Note, u64)>,
    /// The event that creates the thread, until that has been visited.
    creation: Option<EventId>,
    done: u64,
    /// Threads that wait for a clock of this one.
    waiters: BinaryHeap<Reverse<(u64, u32)>>,
}

/// Calls `visit` with each item and its thread. A thread goes on until it needs another thread's event, or
/// comes to a note that has a place in the global order of notes. When no thread can go on, the note with the
/// lowest place is next.
pub fn for_each(trace: &Trace, progress: ProgressCallback, mut visit: impl FnMut(u32, TraceItem)) {
    let lane = |(thread, lane): (usize, _)| {
        let lane: &crate::format::trace::ThreadLog = lane;
        let (mut events, mut notes) = (lane.events(), lane.notes());
        let creation = (thread != 0).then_some(EventId { thread: lane.parent, clock: lane.start });
        ThreadCursor {
            event: events.next(),
            note: notes.next(),
            events,
            notes,
            creation,
            done: 0,
            waiters: BinaryHeap::new(),
        }
    };
    let mut lanes: Vec<_> = trace.threads.iter().enumerate().map(lane).collect();
    let left = |lanes: &[ThreadCursor]| lanes.iter().map(|lane| lane.notes.blocks_left()).sum::<usize>();
    let (mut ready, mut placed) = (Vec::from_iter((0..lanes.len() as u32).rev()), BinaryHeap::new());
    let (total, mut steps) = (left(&lanes), 0u64);
    while let Some((thread, mut has_turn)) = ready
        .pop()
        .map(|thread| (thread, false))
        .or_else(|| placed.pop().map(|Reverse((_, thread))| (thread, true)))
    {
        loop {
            steps += 1;
            if steps.is_multiple_of(1 << 18) {
                progress("reading", total - left(&lanes), total);
            }
            let lane = &lanes[thread as usize];
            let event = lane.event.filter(|event| {
                lane.note.is_none_or(|(note, _)| note.tag == Tag::Clock && event.clock <= note.a)
            });
            // A trace that was cut short can lack the event.
            let is_to_come = |needed: &EventId| {
                needed.thread != thread
                    && lanes
                        .get(needed.thread as usize)
                        .is_some_and(|other| other.done < needed.clock && other.event.is_some())
            };
            if let Some(needed) =
                lane.creation.filter(is_to_come).or(event.and_then(|event| event.after).filter(is_to_come))
            {
                lanes[needed.thread as usize].waiters.push(Reverse((needed.clock, thread)));
                break;
            }
            let lane = &mut lanes[thread as usize];
            lane.creation = None;
            if let Some(event) = event {
                visit(thread, TraceItem::Event(event));
                (lane.done, lane.event) = (event.clock, lane.events.next());
                while lane
                    .waiters
                    .peek()
                    .is_some_and(|Reverse((clock, _))| *clock <= lane.done || lane.event.is_none())
                {
                    ready.extend(lane.waiters.pop().map(|Reverse((_, waiter))| waiter));
                }
                continue;
            }
            let Some((note, place)) = lane.note else { break };
            if has_sequence(note.tag) && !std::mem::take(&mut has_turn) {
                placed.push(Reverse((place, thread)));
                break;
            }
            visit(thread, TraceItem::Note(note));
            lane.note = lane.notes.next();
        }
    }
}
