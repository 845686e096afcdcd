//! The one pass through the trace: calling contexts, memory accesses, and races between threads.

mod accesses;
mod objects;
mod sites;
mod state;
mod synchronization;

pub use sites::Sites;
pub use state::Scanned;

use super::access::AccessKind;
use super::memory::Origin;
use super::merge::{self, TraceItem};
use super::progress::ProgressCallback;
use crate::format::trace::Trace;
use crate::format::trace::note::{Note, Tag};
use state::Scan;

const MAX_CONTEXT_DEPTH: usize = 1024;

pub fn scan(trace: &Trace, progress: ProgressCallback) -> (Scanned, Sites) {
    let mut scan = Scan::new(trace.threads.len());
    merge::for_each(trace, progress, |thread, item| match item {
        TraceItem::Event(event) => scan.on_event(thread, &event),
        TraceItem::Note(note) => scan.on_note(thread, &note),
    });
    (Scanned { log: scan.collector.finish(), ..scan.result }, scan.sites)
}

impl Scan {
    #[inline]
    fn on_note(&mut self, thread: u32, note: &Note) {
        let (state, range) =
            (&mut self.threads[thread as usize], note.address..note.address.saturating_add(note.a));
        match note.tag {
            Tag::Read => self.access(thread, note.pc, range, AccessKind::Read),
            Tag::Write => self.access(thread, note.pc, range, AccessKind::Write),
            Tag::Push if state.contexts.len() < MAX_CONTEXT_DEPTH => {
                let context = self.site(thread, note.pc);
                self.threads[thread as usize].contexts.push(context);
            }
            Tag::Pop => {
                let depth = state.contexts.len().saturating_sub(note.a as usize);
                state.contexts.truncate(depth);
                state
                    .events
                    .iter_mut()
                    .rev()
                    .take_while(|(outside, _)| *outside > depth)
                    .for_each(|(outside, _)| *outside = depth);
            }
            Tag::Value => {
                let access = state.writes.get(&note.address).map(|&index| &mut self.result.accesses[index]);
                access
                    .into_iter()
                    .filter(|access| u64::from(access.mask.count_ones()) == note.a)
                    .for_each(|access| access.value = Some(note.b));
            }
            Tag::Name => state.name.extend(note.a.to_le_bytes().into_iter().filter(|&byte| byte != 0)),
            Tag::Logical => {
                let address = self.memory.logical(std::mem::take(&mut state.name));
                self.access(
                    thread,
                    note.pc,
                    address..address + 1,
                    if note.a == 0 { AccessKind::Read } else { AccessKind::Write },
                );
            }
            Tag::Commutative => {
                state.commutes = if note.a == 0 {
                    state.commutes.saturating_sub(1)
                } else {
                    state.commutes.saturating_add(1)
                }
            }
            Tag::Stack => {
                (state.stack, state.deepest) = (range.clone(), range.end);
                self.memory.allocate(range, Origin::Stack { thread });
            }
            Tag::Allocate => {
                let origin =
                    Origin::Heap { start: note.address, size: note.a, site: self.site(thread, note.pc) };
                self.objects.forget(range.clone());
                self.memory.allocate(range, origin);
            }
            Tag::Free => {
                _ = self
                    .memory
                    .block_end(note.address)
                    .map(|end| self.access(thread, note.pc, note.address..end, AccessKind::Free))
            }
            Tag::Begin => {
                state.events.push((state.contexts.len(), note.a));
                self.clear_stack(thread, note.a);
                self.on_operation(thread, note);
            }
            Tag::End => {
                state.events.pop().inspect(|&(_, pointer)| self.clear_stack(thread, pointer));
                self.on_operation(thread, note);
            }
            Tag::Push | Tag::Clock => {}
            _ => self.on_operation(thread, note),
        }
    }

    /// Each event has new locals in the old places, below its dispatcher's frame.
    fn clear_stack(&mut self, thread: u32, pointer: u64) {
        let state = &mut self.threads[thread as usize];
        state.writes.clear();
        if state.stack.contains(&pointer) && state.deepest < pointer {
            self.memory.clear(std::mem::replace(&mut state.deepest, pointer)..pointer);
        }
    }
}
