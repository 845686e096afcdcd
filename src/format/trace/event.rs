//! A synchronization event, and its encoding as a difference from the thread's previous event.
//!
//! The recorder encodes inside every lock call, so encoding is inlined and does not allocate. The shortest event takes
//! two bytes. Decoding returns `None` for bytes that are no event.

/// No encoded event or note is longer.
pub const MAX_EVENT_SIZE: usize = 64;
pub const MIN_EVENT_SIZE: usize = 2;
/// The outcome of a condition wait that returned although nobody had signalled.
pub const SPURIOUS: u32 = 1000;
/// The outcome for the one thread that a barrier singles out.
pub const SERIAL: u32 = 1001;
/// The outcome of a condition wait that was woken, but had its mutex back only after the deadline.
pub const LATE: u32 = 1002;

/// The thread runs the initializer of a local static. The outcome is a hash of the guard's module and offset.
pub const INITIALIZE: Kind = Kind::new(Class::Once, Op::Try);

const HAS_PREDECESSOR: u8 = 64;
const HAS_MORE: u8 = 128;
const OPS: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Mutex,
    Read,
    Write,
    Spin,
    Semaphore,
    Thread,
    Condition,
    Barrier,
    Once,
}

/// [`Kind::word`] says what each means for each class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Acquire,
    Try,
    Timed,
    Release,
    /// The call that follows has to wait.
    Block,
    Begin,
    End,
}

impl Class {
    pub fn noun(self) -> &'static str {
        ["mutex", "rwlock", "rwlock", "spinlock", "semaphore", "thread", "condition", "barrier", "once"]
            [self as usize]
    }

    #[inline(always)]
    pub fn is_lock(self) -> bool {
        self as u8 <= Self::Spin as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(u8);

impl Kind {
    #[inline(always)]
    pub const fn new(class: Class, op: Op) -> Self {
        Self(class as u8 * OPS + op as u8)
    }

    #[inline(always)]
    pub fn class(self) -> Class {
        use Class::*;
        [Mutex, Read, Write, Spin, Semaphore, Thread, Condition, Barrier, Once][usize::from(self.0 / OPS)]
    }

    #[inline(always)]
    pub fn op(self) -> Op {
        use Op::*;
        [Acquire, Try, Timed, Release, Block, Begin, End][usize::from(self.0 % OPS)]
    }

    /// Returns the name that listings show, which is empty if the class has no such operation.
    pub fn word(self) -> &'static str {
        const WORDS: [[&str; OPS as usize]; 9] = [
            ["lock", "trylock", "timedlock", "unlock", "block", "", ""],
            ["rdlock", "tryrdlock", "timedrdlock", "", "block", "", ""],
            ["wrlock", "trywrlock", "timedwrlock", "unlock", "block", "", ""],
            ["lock", "trylock", "", "unlock", "block", "", ""],
            ["take", "trytake", "timedtake", "post", "block", "", ""],
            ["join", "tryjoin", "timedjoin", "end", "block", "create", "exit"],
            ["wake", "", "timedwake", "signal", "", "wait", "broadcast"],
            ["leave", "", "", "", "", "arrive", ""],
            ["pass", "initialize", "", "finish", "", "run", ""],
        ];
        WORDS[self.class() as usize][self.op() as usize]
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..9 * OPS).map(Self).filter(|kind| !kind.word().is_empty())
    }
}

/// Identifies an event. The clock is a Lamport clock, and no thread has two events with the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EventId {
    pub thread: u32,
    pub clock: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event {
    pub kind: Kind,
    /// 0 if it is not known. For a thread, one more than its number.
    pub object: u32,
    /// Set at an object's first use: one more than its offset in the executable, or 0 if it lies elsewhere.
    pub first_use: Option<u64>,
    pub clock: u64,
    /// The object's previous event, if that was another thread's.
    pub after: Option<EventId>,
    /// 0, an error number, `SPURIOUS`, `SERIAL` or `LATE`.
    pub outcome: u32,
    /// Microseconds since the recording began. Events in quick succession share one reading.
    pub time: u64,
}

impl Event {
    /// Whether a call that can fail did what it is for.
    #[inline(always)]
    pub fn succeeded(&self) -> bool {
        self.outcome == 0 || self.outcome == libc::EOWNERDEAD as u32 || self.outcome == LATE
    }
}

/// The fields of a thread's previous event, against which the next one is encoded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    pub clock: u64,
    pub time: u64,
    pub object: u32,
}

/// Where encoded bytes go.
pub trait Sink {
    fn put(&mut self, byte: u8);

    /// Writes a number as unsigned LEB128.
    #[inline(always)]
    fn put_number(&mut self, mut number: u64) {
        while number >= 128 {
            std::hint::cold_path();
            self.put(number as u8 | 128);
            number >>= 7;
        }
        self.put(number as u8);
    }
}

#[cfg(test)]
impl Sink for Vec<u8> {
    fn put(&mut self, byte: u8) {
        self.push(byte);
    }
}

#[inline(always)]
pub(super) fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 127).checked_shl(shift)?;
        if byte < 128 {
            return Some(number);
        }
        shift += 7;
    }
}

#[inline(always)]
pub(super) fn zigzag(difference: i64) -> u64 {
    (difference << 1 ^ difference >> 63) as u64
}

#[inline(always)]
pub(super) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

impl Position {
    /// Returns the Lamport clock of the thread's next event, if that follows an event with the clock `other`.
    #[inline(always)]
    pub fn clock_after(&self, other: u64) -> u64 {
        self.clock.max(other) + 1
    }

    /// Does what [`Self::encode`] would for the shortest events: those on a near object, with no predecessor, no
    /// outcome and the last event's time. `None` if the object is too far from the last.
    #[inline(always)]
    pub fn encode_short(&mut self, kind: Kind, object: u32) -> Option<[u8; MIN_EVENT_SIZE]> {
        let difference = object.wrapping_sub(self.object) as i32;
        let number = (difference << 1 ^ difference >> 31) as u32;
        (number < 128).then(|| {
            (self.clock, self.object) = (self.clock + 1, object);
            [kind.0, number as u8]
        })
    }

    #[inline(always)]
    pub fn encode(&mut self, event: &Event, out: &mut impl Sink) {
        let more = (event.time - self.time) << 2
            | u64::from(event.outcome != 0) << 1
            | u64::from(event.first_use.is_some());
        let (before, has_more) = (*self, if more != 0 { HAS_MORE } else { 0 });
        *self = Self { clock: event.clock, time: event.time, object: event.object };
        out.put(event.kind.0 | if event.after.is_some() { HAS_PREDECESSOR } else { 0 } | has_more);
        out.put_number(zigzag((event.object.wrapping_sub(before.object) as i32).into()));
        if let Some(after) = event.after {
            out.put_number(after.thread.into());
            out.put_number(zigzag(after.clock.wrapping_sub(before.clock) as i64));
        }
        if more != 0 {
            out.put_number(more);
            if event.outcome != 0 {
                out.put_number(event.outcome.into());
            }
            if let Some(first_use) = event.first_use {
                out.put_number(first_use);
            }
        }
    }

    #[inline(always)]
    pub fn decode(&mut self, bytes: &mut &[u8]) -> Option<Event> {
        let first = *bytes.split_off_first()?;
        let kind = Some(Kind(first % HAS_PREDECESSOR)).filter(|kind| kind.0 < 9 * OPS)?;
        let object = self.object.wrapping_add(unzigzag(take_number(bytes)?) as u32);
        let mut event = Event {
            kind,
            object,
            first_use: None,
            clock: self.clock,
            after: None,
            outcome: 0,
            time: self.time,
        };
        if first & HAS_PREDECESSOR != 0 {
            let thread = take_number(bytes)?.try_into().ok()?;
            let clock = self.clock.checked_add_signed(unzigzag(take_number(bytes)?))?;
            (event.after, event.clock) = (Some(EventId { thread, clock }), clock.max(self.clock));
        }
        event.clock = event.clock.checked_add(1)?;
        if first & HAS_MORE != 0 {
            let more = take_number(bytes)?;
            event.time = self.time.checked_add(more >> 2)?;
            if more & 2 != 0 {
                event.outcome = take_number(bytes)?.try_into().ok()?;
            }
            if more & 1 != 0 {
                event.first_use = Some(take_number(bytes)?);
            }
        }
        *self = Self { clock: event.clock, time: event.time, object };
        Some(event)
    }
}
