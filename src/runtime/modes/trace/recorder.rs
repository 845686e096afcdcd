//! One thread's part of a recording. It writes to blocks of its own, and takes no lock.

// Only glibc has the companion library, whose notes these are.
#![cfg_attr(not(target_env = "gnu"), allow(dead_code))]

use super::objects::Object;
use super::output::{OpenBlock, Output};
use crate::format::trace::note::{Note, Tag};
use crate::format::trace::{
    Block, Class, Coder, Event, EventId, Field, Kind, MAX_EVENT_SIZE, MAX_PAYLOAD_SIZE, MAX_THREADS,
    MIN_EVENT_SIZE, Op, Position, Prelude, has_sequence,
};
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::{Lock, MutexLock};
use crate::sys::{futex, time};
use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// Most threads have few events, so blocks start small and double.
const FIRST_PAYLOAD: usize = 112;
/// After this many blocks, about 512 KiB, a thread claims runs of them.
const BLOCKS_BEFORE_RUNS: u32 = 16;
/// Reading the clock costs more than an event. While events come quickly, this many share a reading at most.
const MAX_PER_READING: u32 = 256;
const THREAD_BITS: u32 = MAX_THREADS.ilog2();

static THREADS: AtomicU32 = AtomicU32::new(1);
static OBJECTS: AtomicU32 = AtomicU32::new(1);
/// A hash of the seed for delays, or 0.
static DELAYS: AtomicU64 = AtomicU64::new(0);

pub fn set_delays(seed: Option<u64>) {
    DELAYS.store(seed.map_or(0, |seed| mix(mix(1, seed), 0) | 1), Relaxed);
}

#[inline(always)]
pub fn has_delays() -> bool {
    DELAYS.load(Relaxed) != 0
}

/// How an event relates to the others on its object.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    /// It follows the last and becomes the last, under a lock that keeps others out.
    Exclusive,
    /// The same without a lock.
    Shared,
    /// It follows the last, and none follows it.
    Observed,
    Unordered,
}

/// Where the thread's notes go.
#[derive(Default)]
struct AccessLog {
    block: OpenBlock,
    coder: Coder,
    sequence: u32,
    /// The last clock that it has noted.
    clock: u64,
}

pub struct Recorder {
    output: &'static Output,
    /// The output's, kept here to save a load.
    is_on: &'static AtomicU64,
    block: OpenBlock,
    position: Position,
    prelude: Prelude,
    per_reading: u32,
    /// Events share the last reading until the block has this many bytes. Up to there, any event fits.
    reading_due: usize,
    children: u32,
    random: u64,
    delays: u32,
    access_log: AccessLog,
}

impl Recorder {
    fn new(output: &'static Output, prelude: Prelude, position: Position, random: u64) -> Self {
        Self {
            output,
            is_on: output.is_on,
            block: OpenBlock::default(),
            position,
            prelude,
            per_reading: 1,
            reading_due: 0,
            children: 0,
            random,
            delays: 0,
            access_log: AccessLog::default(),
        }
    }

    /// The caller has signals blocked.
    pub fn first(output: &'static Output) -> io::Result<Self> {
        let mut first = Self::new(output, Prelude::default(), Position::default(), DELAYS.load(Relaxed));
        first.claim_block().map(|()| first)
    }

    fn claim_block(&mut self) -> io::Result<()> {
        let block = match self.prelude.sequence {
            BLOCKS_BEFORE_RUNS.. => self.output.claim_run(),
            _ => self
                .output
                .claim(Block::Events, (self.block.capacity * 2).clamp(FIRST_PAYLOAD, MAX_PAYLOAD_SIZE)),
        };
        block.map(|block| self.begin_block(block))
    }

    fn begin_block(&mut self, block: OpenBlock) {
        self.block = block;
        self.block.add(|out| self.prelude.encode(&self.position, out));
        self.prelude.sequence += 1;
        (self.position.object, self.reading_due) = (0, 0);
    }

    #[cold]
    fn renew_block(&mut self, me: &'static Thread) -> Option<()> {
        let output = self.output;
        self.block.retire();
        self.block.next_of_run().map(|block| self.begin_block(block)).or_else(|| {
            guard_on_alt_stack(me, |_| self.claim_block().inspect_err(|error| output.stop(error)).ok())?
        })
    }

    #[inline(always)]
    fn is_ready(&mut self, me: &'static Thread) -> bool {
        self.is_on.load(Relaxed) != 0
            && (self.block.left() >= MAX_EVENT_SIZE || self.renew_block(me).is_some())
    }

    #[inline(never)]
    fn read_clock(&mut self, kind: Kind) -> u64 {
        let now = (time::now().saturating_sub(self.output.began).as_micros() as u64).max(self.position.time);
        let is_quick = now - self.position.time <= self.per_reading.into() && kind.op() != Op::Block;
        self.per_reading = if is_quick { (self.per_reading * 2).min(MAX_PER_READING) } else { 1 };
        self.reading_due = self.block.mark_after(self.per_reading as usize * MIN_EVENT_SIZE);
        now
    }

    /// Only an event that becomes an object's last gives the object a number.
    #[inline(always)]
    fn number(object: Object, word: &AtomicU32, order: Order) -> (u32, Option<u64>) {
        #[cold]
        fn anew(object: Object, word: &AtomicU32) -> (u32, Option<u64>) {
            let number = OBJECTS.fetch_add(1, Relaxed).max(1);
            word.compare_exchange(0, number, Relaxed, Relaxed)
                .map_or_else(|other| (other, None), |_| (number, Some(object.place())))
        }
        match word.load(Relaxed) {
            0 if matches!(order, Order::Exclusive | Order::Shared) || !object.class.is_lock() => {
                anew(object, word)
            }
            number => (number, None),
        }
    }

    #[inline(always)]
    pub fn log(
        &mut self,
        me: &'static Thread,
        kind: Kind,
        object: Object,
        outcome: u32,
        order: Order,
    ) -> Option<Event> {
        let (word, latest) = self.is_ready(me).then(|| object.words(me))??;
        let (number, first_use) = match object.class {
            Class::Thread => (self.thread_number(kind, outcome, word), None),
            _ => Self::number(object, word, order),
        };
        let stamp = |last: u64| {
            self.position.clock_after(last >> THREAD_BITS) << THREAD_BITS | u64::from(self.prelude.thread)
        };
        let last = match order {
            Order::Exclusive => {
                let last = latest.load(Acquire);
                latest.store(stamp(last), Release);
                last
            }
            Order::Shared => {
                latest.fetch_update(SeqCst, SeqCst, |last| Some(stamp(last))).unwrap_or_default()
            }
            Order::Observed => latest.load(SeqCst),
            Order::Unordered => 0,
        };
        let after = self.predecessor(last);
        Some(self.write(
            kind,
            number,
            first_use,
            after,
            outcome,
            object.class.is_lock() && order != Order::Unordered,
        ))
    }

    /// An object's last event, unless that is the thread's own.
    #[inline(always)]
    fn predecessor(&self, last: u64) -> Option<EventId> {
        let last = EventId { thread: last as u32 % MAX_THREADS, clock: last >> THREAD_BITS };
        Some(last).filter(|last| last.thread != self.prelude.thread && last.clock != 0)
    }

    /// The word by which an object remembers the thread's newest event.
    #[inline(always)]
    fn stamp(&self) -> u64 {
        self.position.clock << THREAD_BITS | u64::from(self.prelude.thread)
    }

    /// Does what `log` would for a mutex that the thread holds, if that has its number and the block has room.
    #[inline(always)]
    pub fn log_held(&mut self, kind: Kind, mutex: Lock) -> Option<()> {
        let (word, latest) = mutex.spare_words()?;
        let object = word.load(Relaxed);
        (object != 0 && self.is_on.load(Relaxed) != 0 && self.block.left() >= MAX_EVENT_SIZE).then_some(())?;
        self.write(kind, object, None, self.predecessor(latest.load(Acquire)), 0, true);
        latest.store(self.stamp(), Release);
        Some(())
    }

    /// The same for a usual mutex, if the event is of the shortest form. So the mutex's last was the thread's own.
    #[inline(always)]
    pub fn log_short(&mut self, kind: Kind, mutex: MutexLock) -> Option<()> {
        let (word, latest) = mutex.usual_spare_words()?;
        if latest.load(Acquire) as u32 % MAX_THREADS != self.prelude.thread || self.is_on.load(Relaxed) == 0 {
            return None;
        }
        (self.block.used() < self.reading_due).then_some(())?;
        let object = Some(word.load(Relaxed)).filter(|&object| object != 0)?;
        let bytes = self.position.encode_short(kind, object)?;
        let stamp = self.stamp();
        // SAFETY: see `reading_due`.
        unsafe { self.block.add_short(bytes) };
        latest.store(stamp, Release);
        Some(())
    }

    /// A thread's end leaves its number under its `pthread_t`, for the join.
    fn thread_number(&self, kind: Kind, outcome: u32, word: &AtomicU32) -> u32 {
        match kind.op() {
            Op::Release => word.store(self.prelude.thread + 1, Relaxed),
            Op::Acquire | Op::Try | Op::Timed if outcome == 0 => return word.swap(0, Relaxed),
            _ => {}
        }
        0
    }

    #[inline(always)]
    fn write(
        &mut self,
        kind: Kind,
        object: u32,
        first_use: Option<u64>,
        after: Option<EventId>,
        outcome: u32,
        is_plain: bool,
    ) -> Event {
        let time = if is_plain && self.block.used() < self.reading_due {
            self.position.time
        } else {
            self.read_clock(kind)
        };
        let clock = self.position.clock_after(after.map_or(0, |after| after.clock));
        let event = Event { kind, object, first_use, clock, after, outcome, time };
        self.block.add(
            #[inline(always)]
            |writer| self.position.encode(&event, writer),
        );
        event
    }

    /// Changes with each of the thread's events.
    pub fn clock_word(&self) -> *const u64 {
        &raw const self.position.clock
    }

    #[cold]
    fn next_access_block(&mut self, me: &'static Thread) -> Option<()> {
        let (output, log) = (self.output, &mut self.access_log);
        let claim = || {
            log.block.retire();
            output
                .claim(Block::Notes, (log.block.capacity * 4).clamp(2 * FIRST_PAYLOAD, MAX_PAYLOAD_SIZE))
                .inspect_err(|error| output.stop(error))
                .ok()
        };
        log.block = guard_on_alt_stack(me, |_| claim())??;
        let prelude = Prelude { sequence: log.sequence, ..self.prelude };
        log.block.add(|out| prelude.encode(&self.position, out));
        (log.coder, log.sequence) = (Coder::default(), log.sequence + 1);
        Some(())
    }

    #[inline(always)]
    pub fn note(&mut self, me: &'static Thread, note: &Note) -> Option<()> {
        static PLACES: AtomicU64 = AtomicU64::new(0);
        if self.is_on.load(Relaxed) == 0 {
            return None;
        }
        if self.access_log.block.left() < 2 * MAX_EVENT_SIZE {
            self.next_access_block(me)?;
        }
        let AccessLog { block, coder, clock, .. } = &mut self.access_log;
        if std::mem::replace(clock, self.position.clock) != *clock {
            block.add(|out| coder.encode(&Note::new(Tag::Clock, 0, 0, *clock), 0, out));
        }
        let place = if has_sequence(note.tag) { PLACES.fetch_add(1, SeqCst) } else { 0 };
        block.add(
            #[inline(always)]
            |out| coder.encode(note, place, out),
        );
        Some(())
    }

    /// The new thread's recorder, and one more than its number.
    pub fn create(&mut self, me: &'static Thread) -> Option<(Self, u32)> {
        self.maybe_delay();
        let thread = self.is_ready(me).then(|| THREADS.fetch_add(1, Relaxed))?;
        if thread >= MAX_THREADS {
            guard_on_alt_stack(me, |_| {
                self.output.stop(&io::Error::other("it has the most threads that it can"))
            });
            return None;
        }
        self.output.field(Field::IsKept).store(1, Relaxed);
        self.children += 1;
        self.write(Kind::new(Class::Thread, Op::Begin), thread + 1, None, None, 0, false);
        let prelude = Prelude { thread, sequence: 0, parent: self.prelude.thread, ordinal: self.children };
        let mut child =
            Self::new(self.output, prelude, self.position, mix(self.random, self.children.into()));
        child.renew_block(me).map(|()| (child, thread + 1))
    }

    #[inline(always)]
    pub fn maybe_delay(&mut self) {
        if has_delays() {
            self.maybe_sleep();
        }
    }

    /// The seed sets how often threads sleep and for how long at most. Each thread does so ever more rarely,
    /// so that a long run does not crawl.
    #[cold]
    fn maybe_sleep(&mut self) {
        let seed = DELAYS.load(Relaxed);
        let (rarity, longest) =
            (1 + (seed >> 8) % 4 + u64::from(self.delays / 16), 100 << ((seed >> 16) % 8));
        self.random = mix(self.random, seed);
        if u64::from(self.random.leading_zeros()) >= rarity {
            self.delays += 1;
            futex::sleep(Duration::from_micros(self.random % longest));
        }
    }
}
