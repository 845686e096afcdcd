//! Builds the log of operations that order events, from the notes that the program made about its event
//! loops.

use super::operations::{Message, MessageKind, Node, Operation, OperationKind, OperationLog, Timing};
use crate::format::trace::note::{Note, message};
use rustc_hash::{FxHashMap, FxHashSet};

#[derive(Default)]
struct ThreadEvents {
    event: Option<u32>,
    /// For each begin that has not ended: its name, whether it was an event, and the rest of the event around it.
    open: Vec<(u64, bool, Option<u32>)>,
    batch: u32,
    /// The ends of this thread's events that its code outside events is not ordered after yet.
    unseen_ends: Vec<Node>,
    /// The locks that it has taken since its last event ended.
    locks_between: Option<FxHashSet<u64>>,
    last_notify: Option<Node>,
    has_begun: bool,
    fork: Option<Node>,
    exit: Option<Node>,
}

#[derive(Default)]
pub struct OperationCollector {
    log: OperationLog,
    threads: Vec<ThreadEvents>,
    /// The latest message and callback with each name.
    messages: FxHashMap<u64, u32>,
    callbacks: FxHashMap<u64, u32>,
    callback_count: u32,
    /// Waits that went through a lock.
    through_locks: Vec<(Node, u64)>,
    /// The locks that a loop takes between its events. They guard its queue, so they add no order: the rules
    /// for messages give that.
    queue_locks: FxHashSet<u64>,
}

impl OperationCollector {
    pub fn new(threads: usize) -> Self {
        Self { threads: (0..threads).map(|_| ThreadEvents::default()).collect(), ..Self::default() }
    }

    pub fn event(&self, thread: u32) -> Option<u32> {
        self.threads[thread as usize].event
    }

    pub fn message(&self, event: u32) -> &Message {
        &self.log.messages[event as usize]
    }

    fn push(&mut self, thread: u32, what: OperationKind) -> Node {
        let state = &mut self.threads[thread as usize];
        if !std::mem::replace(&mut state.has_begun, true) {
            self.log.operations.push(Operation {
                thread,
                event: None,
                what: OperationKind::Init { fork: state.fork },
            });
        }
        self.log.operations.push(Operation { thread, event: state.event, what });
        self.log.operations.len() as Node - 1
    }

    pub fn fork(&mut self, thread: u32, child: u32) {
        self.threads[child as usize].fork = Some(self.push(thread, OperationKind::Fork));
    }

    pub fn exit(&mut self, thread: u32) {
        self.end_all(thread);
        self.threads[thread as usize].exit = Some(self.push(thread, OperationKind::Exit));
    }

    pub fn join(&mut self, thread: u32, other: u32) {
        self.threads[other as usize].exit.map(|exit| self.push(thread, OperationKind::Join { exit }));
    }

    /// Returns `None` before the first message, since nothing that early can order two events.
    pub fn notify(&mut self, thread: u32) -> Option<Node> {
        (!self.log.messages.is_empty()).then(|| self.push(thread, OperationKind::Notify))
    }

    /// Orders the thread after `notify`, unless that is its own. The order in which two events of one thread
    /// use a lock or an atomic is chance.
    pub fn wait(&mut self, thread: u32, notify: Option<Node>, lock: Option<u64>) {
        let is_from_other_thread = |&notify: &Node| self.log.operations[notify as usize].thread != thread;
        if let Some(notify) = notify
            .filter(is_from_other_thread)
            .filter(|&notify| self.threads[thread as usize].last_notify.replace(notify) != Some(notify))
        {
            let wait = self.push(thread, OperationKind::Wait { notify });
            self.through_locks.extend(lock.map(|lock| (wait, lock)));
        }
    }

    pub fn locking(&mut self, thread: u32, lock: u64) {
        self.threads[thread as usize].locks_between.as_mut().map(|locks| locks.insert(lock));
    }

    fn post(&mut self, thread: u32, timing: Timing, is_from_glib: bool, site: u32) -> u32 {
        let (number, state) = (self.log.messages.len() as u32, &self.threads[thread as usize]);
        let (poster, batch) = ((thread, state.event), state.batch);
        let enqueue = self.push(thread, OperationKind::Enqueue(number));
        self.log.messages.push(Message {
            timing,
            is_from_glib,
            enqueue,
            site,
            poster,
            batch,
            ..Message::default()
        });
        number
    }

    pub fn enqueue(&mut self, thread: u32, note: &Note, site: u32) -> u32 {
        use MessageKind::*;
        let kind = [Delayed, AtTime, Front, Idle, Input, Display, Ipc, Task][note.a as usize % 8];
        let has = |flag: u64| note.a & flag != 0;
        let value = if matches!(kind, Delayed | Ipc) { note.c } else { 0 };
        let timing = Timing {
            dispatcher: note.b,
            kind,
            value,
            priority: (note.a >> 32) as i32,
            is_barrier: has(message::BARRIER),
            is_synchronous: kind == Ipc && has(message::SYNC),
        };
        // This may be the callback of another kind of source, which any earlier event can have set up.
        if (has(message::GLIB) || kind == Task) && self.event(thread).is_none() {
            for notify in std::mem::take(&mut self.threads[thread as usize].unseen_ends) {
                self.push(thread, OperationKind::Wait { notify });
            }
        }
        // A source that repeats was posted where it was first.
        let site = self.event(thread).filter(|_| note.pc == 0).map_or(site, |event| self.message(event).site);
        let number = self.post(thread, timing, has(message::GLIB), site);
        self.messages.insert(note.address, number);
        number
    }

    fn start(&mut self, thread: u32, event: u32) {
        let state = &mut self.threads[thread as usize];
        self.queue_locks.extend(state.locks_between.take().into_iter().flatten());
        (state.event, state.batch, state.last_notify) = (Some(event), state.batch + 1, None);
        let begin = self.push(thread, OperationKind::Begin(event));
        let message = &mut self.log.messages[event as usize];
        (message.begin, message.thread) = (Some(begin), thread);
    }

    fn stop(&mut self, thread: u32) -> Option<Node> {
        let event = self.event(thread)?;
        let end = self.push(thread, OperationKind::End(event));
        self.log.messages[event as usize].end = Some(end);
        let (state, is_loopers) =
            (&mut self.threads[thread as usize], self.log.messages[event as usize].timing.looper().is_some());
        (state.event, state.batch, state.last_notify) = (None, state.batch + 1, None);
        state.locks_between = is_loopers.then(FxHashSet::default);
        state.unseen_ends.extend(is_loopers.then_some(end));
        Some(end)
    }

    /// Starts the event for the message `name`, and returns it. A name that was never enqueued starts no
    /// event. An event that starts inside another splits the outer one in two, and is ordered between the two
    /// parts.
    pub fn begin(&mut self, thread: u32, name: u64) -> Option<u32> {
        let event = self.messages.get(&name).copied().filter(|&event| self.message(event).begin.is_none());
        let rest = event.and(self.event(thread)).map(|outer| {
            let Message { timing, is_from_glib, site, .. } = *self.message(outer);
            let kind = if timing.looper().is_some() { MessageKind::AtTime } else { MessageKind::Task };
            self.post(thread, Timing { kind, ..timing }, is_from_glib, site)
        });
        self.threads[thread as usize].open.push((name, event.is_some(), rest));
        self.switch(thread, event?);
        event
    }

    fn switch(&mut self, thread: u32, event: u32) {
        let end = self.stop(thread);
        self.start(thread, event);
        end.map(|notify| self.push(thread, OperationKind::Wait { notify }));
    }

    /// Returns the event that has ended, if it was one. An end without a begin is ignored.
    pub fn end(&mut self, thread: u32, name: u64) -> Option<u32> {
        let depth = self.threads[thread as usize].open.iter().rposition(|(other, ..)| *other == name)?;
        let mut ended = None;
        for (.., rest) in self.threads[thread as usize]
            .open
            .split_off(depth)
            .into_iter()
            .rev()
            .filter(|(_, is_event, _)| *is_event)
        {
            ended = self.event(thread);
            match rest {
                Some(rest) => self.switch(thread, rest),
                None => _ = self.stop(thread),
            }
        }
        ended
    }

    fn end_all(&mut self, thread: u32) {
        self.threads[thread as usize].open.clear();
        self.stop(thread);
    }

    pub fn on_message(&mut self, thread: u32, name: u64, what: fn(u32) -> OperationKind) -> Option<u32> {
        self.messages.get(&name).copied().inspect(|&message| _ = self.push(thread, what(message)))
    }

    pub fn register(&mut self, thread: u32, name: u64) {
        self.callbacks.insert(name, self.callback_count);
        self.push(thread, OperationKind::Register(self.callback_count));
        self.callback_count += 1;
    }

    pub fn invoke(&mut self, thread: u32, name: u64, is_synchronous: bool) {
        self.callbacks
            .get(&name)
            .copied()
            .map(|callback| self.push(thread, OperationKind::Invoke { callback, is_synchronous }));
    }

    pub fn unregister(&mut self, thread: u32, name: u64) {
        self.callbacks.remove(&name).map(|callback| self.push(thread, OperationKind::Unregister(callback)));
    }

    pub fn finish(mut self) -> OperationLog {
        (0..self.threads.len() as u32).for_each(|thread| self.end_all(thread));
        let operations = &mut self.log.operations;
        for (wait, _) in self.through_locks.iter().filter(|(_, lock)| self.queue_locks.contains(lock)) {
            operations[*wait as usize].what = OperationKind::Nothing;
        }
        let awaited: FxHashSet<_> =
            operations
                .iter()
                .filter_map(|operation| {
                    if let OperationKind::Wait { notify } = operation.what { Some(notify) } else { None }
                })
                .collect();
        for (_, operation) in (0..)
            .zip(operations)
            .filter(|(node, operation)| operation.what == OperationKind::Notify && !awaited.contains(node))
        {
            operation.what = OperationKind::Nothing;
        }
        self.log
    }
}
