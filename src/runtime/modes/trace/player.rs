//! One thread's part of a replay: it makes each call only when the event before it on that object is done.

use super::objects::Object;
use super::replay::Replay;
use super::watchdog::{self, SLICE};
use crate::format::trace::{Class, Cursor, Ending, Event, EventId, INITIALIZE, Kind, Op};
use crate::replay::{EventStatus, ThreadProgress};
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::Lock;
use crate::sys::time::Expiry;
use crate::sys::{futex, mapped};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

const SPINS: u32 = 150;
const YIELDS: u32 = 20;
/// At the end of a trace, what was about to happen gets this long before other threads can change it.
const HEAD_START: Duration = Duration::from_secs(1);
/// A reader that was blocked behind a waiting writer must come after it.
const READER_DELAY: Duration = Duration::from_millis(100);

pub struct Player {
    replay: &'static Replay,
    progress: &'static ThreadProgress,
    thread: u32,
    cursor: Cursor<'static>,
    next: Option<Event>,
    /// The last event said that the thread waits to read.
    waits_to_read: bool,
    /// It has come to the end of the trace, and goes on without it.
    is_free: bool,
    /// The deadline that a wait has met, and the thread's clock right after it.
    clock_cap: Option<(Expiry, u64)>,
}

impl Player {
    pub fn new(replay: &'static Replay, thread: u32) -> Option<Self> {
        let mut cursor = replay.trace.threads.get(thread as usize)?.events();
        cursor.on_read = mapped::release;
        let (progress, next) = (&replay.progress[thread as usize], cursor.next());
        Some(Self {
            replay,
            progress,
            thread,
            cursor,
            next,
            waits_to_read: false,
            is_free: false,
            clock_cap: None,
        })
    }

    /// The thread's next reading of the time is to lie before `expiry`.
    pub fn cap_clock(&mut self, expiry: Expiry) {
        self.clock_cap = Some((expiry, self.progress.clock()));
    }

    /// It holds for one reading, and only until the thread's next event.
    pub fn take_clock_cap(&mut self) -> Option<Expiry> {
        self.clock_cap.take().filter(|&(_, clock)| clock == self.progress.clock()).map(|(expiry, _)| expiry)
    }

    pub fn replay(&self) -> &'static Replay {
        self.replay
    }

    /// In another binary a guard has another key.
    pub fn initializes_next(&self, key: u32) -> bool {
        self.next.is_some_and(|event| {
            event.kind == INITIALIZE && (event.outcome == key || self.replay.is_other_binary)
        })
    }

    pub fn has_more(&self) -> bool {
        self.next.is_some()
    }

    /// Whether the next event is this one, succeeds and needs no wait.
    #[inline(always)]
    pub fn is_due(&self, kind: Kind, lock: Lock) -> bool {
        self.next.as_ref().is_some_and(|event| {
            event.kind == kind
                && event.outcome == 0
                && event.after.is_none()
                && event.first_use.is_none()
                && lock.spare_word().is_some_and(|word| word.load(Relaxed) == event.object)
        }) && self.replay.stop_at.is_none()
            && self.replay.is_on.load(Relaxed) != 0
    }

    #[inline(always)]
    pub fn complete(&mut self) {
        let Some(event) = &self.next else { return };
        if self.progress.publish(event.clock) {
            futex::wake_all(&self.progress.futex_word);
        }
        self.next = self.cursor.next();
        if self.next.is_none() {
            self.close(false);
        }
    }

    #[cold]
    fn close(&mut self, is_early: bool) {
        self.next = None;
        Thread::current().inspect(|me| self.replay.close(me, self.thread, is_early));
    }

    /// False if it will never be done.
    #[cold]
    fn wait_for(&self, me: &'static Thread, moment: EventId) -> bool {
        let Some(progress) = self.replay.progress.get(moment.thread as usize) else { return false };
        for attempt in 0..SPINS + YIELDS {
            match progress.ask(moment.clock) {
                EventStatus::NotYet if attempt < SPINS => std::hint::spin_loop(),
                EventStatus::NotYet => std::thread::yield_now(),
                _ => break,
            }
        }
        while progress.ask(moment.clock) == EventStatus::NotYet {
            if let Some(futex_word) = progress.subscribe(moment.clock) {
                futex::wait(&progress.futex_word, futex_word, SLICE);
                watchdog::look(me);
            }
        }
        progress.ask(moment.clock) == EventStatus::Done
    }

    fn wait_for_all(&self, me: &'static Thread) {
        while let left @ 1.. = self.replay.unfinished.load(SeqCst) {
            futex::wait(&self.replay.unfinished, left, SLICE);
            watchdog::look(me);
        }
    }

    /// The thread has made a call that the recording did not see end. It waits until the others have come as far.
    #[cold]
    fn wait_at_end(&mut self, me: &'static Thread) {
        if std::mem::replace(&mut self.is_free, true) {
            return;
        }
        self.wait_for_all(me);
        let trace = &self.replay.trace;
        match trace.ending {
            Ending::Exit => loop {
                futex::sleep(SLICE);
                watchdog::look(me);
            },
            Ending::Deadlock if trace.deadlocked.contains(&self.thread) => {
                futex::sleep(if self.waits_to_read { READER_DELAY } else { Duration::ZERO });
            }
            Ending::Deadlock => futex::sleep(HEAD_START),
            Ending::Unknown | Ending::Cut => {
                futex::sleep(if trace.ending == Ending::Cut { Duration::ZERO } else { HEAD_START });
                watchdog::say_trace_ends(me);
            }
        }
    }

    /// Waits until the thread's next event may happen, which must be on an object like that of `kind`.
    #[inline(always)]
    pub fn await_next(&mut self, me: &'static Thread, kind: Kind) -> Option<Event> {
        if self.replay.is_on.load(Relaxed) == 0 {
            return None;
        }
        loop {
            let Some(event) = self.next else {
                self.wait_at_end(me);
                return None;
            };
            if event.kind != kind {
                // A static that this run does not reach is no divergence, unless its initializer had events.
                if event.kind == INITIALIZE
                    || event.kind.op() == Op::Block && event.kind.class() == kind.class()
                {
                    self.pass_over(me, &event);
                    continue;
                }
                if event.kind.class() != Class::Once || kind.class() != Class::Once {
                    self.diverge(me, &event, kind, None);
                }
            }
            let is_due = |after: EventId| {
                self.replay
                    .progress
                    .get(after.thread as usize)
                    .is_some_and(|other| other.clock() >= after.clock)
            };
            match event.after {
                Some(after) if !is_due(after) && !self.wait_for(me, after) => self.close(true),
                _ => return Some(event),
            }
        }
    }

    #[cold]
    fn pass_over(&mut self, me: &'static Thread, event: &Event) {
        self.stop_if_chosen(me, event);
        self.complete();
        self.waits_to_read = self.next.is_none() && event.kind.class() == Class::Read;
    }

    #[inline(always)]
    fn stop_if_chosen(&self, me: &'static Thread, event: &Event) {
        let moment = EventId { thread: self.thread, clock: event.clock };
        if self.replay.stop_at == Some(moment) {
            watchdog::stop(me, self.replay, moment, event);
        }
    }

    /// Waits until the call may be made, and returns its event. `None` past the end of the trace.
    #[inline(always)]
    pub fn turn(&mut self, me: &'static Thread, kind: Kind, object: Object) -> Option<Event> {
        let event = self.await_next(me, kind)?;
        let is_known = object.spare_word().is_some_and(|word| word.load(Relaxed) == event.object);
        if event.kind != kind || !is_known && !self.is_same_object(me, &event, object) {
            self.diverge(me, &event, kind, Some(object));
        }
        self.stop_if_chosen(me, &event);
        Some(event)
    }

    /// An object that has no room for its number and is no global may lie anywhere, and is not checked.
    #[inline(never)]
    fn is_same_object(&self, me: &'static Thread, event: &Event, object: Object) -> bool {
        if event.object == 0 || object.class == Class::Thread {
            return true;
        }
        if event.first_use.is_some_and(|place| place != object.place() && !self.replay.is_other_binary) {
            return false;
        }
        let word =
            object.spare_word().or_else(|| (object.place() != 0).then(|| Some(&object.node(me)?.number))?);
        // Threads that share an object can have raced for its first use.
        let must_be_known = event.first_use.is_none()
            && event.succeeded()
            && matches!(object.class, Class::Mutex | Class::Write);
        match word.map(|word| word.load(Relaxed)) {
            None => true,
            Some(0) if object.class.is_lock() && !event.succeeded() => true,
            Some(0) => {
                !must_be_known
                    && word.is_some_and(|word| [0, event.object].contains(&word.swap(event.object, Relaxed)))
            }
            Some(number) => number == event.object,
        }
    }

    #[cold]
    fn diverge(&self, me: &'static Thread, event: &Event, kind: Kind, object: Option<Object>) -> ! {
        watchdog::diverge(me, self.replay, self.thread, event, kind, object)
    }

    /// The new thread's player, and one more than its number.
    pub fn create(&mut self, me: &'static Thread) -> Option<(Self, u32)> {
        let event = self.turn(me, Kind::new(Class::Thread, Op::Begin), Object::new(Class::Thread, 0))?;
        self.complete();
        Some((Self::new(self.replay, event.object.checked_sub(1)?)?, event.object))
    }

    /// The process must not end before the other threads have done what they did.
    pub fn exit(&mut self, me: &'static Thread) {
        if self.next.is_none() && self.replay.is_on.load(Relaxed) != 0 {
            self.wait_for_all(me);
            self.is_free = true;
        }
    }
}
