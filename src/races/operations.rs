//! The operations that order events, and the rules of Figures 4 and 5 and Table 2 of the paper.

/// An operation's index.
pub type Node = u32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OperationKind {
    Init {
        fork: Option<Node>,
    },
    Exit,
    Fork,
    Join {
        exit: Node,
    },
    Notify,
    Wait {
        notify: Node,
    },
    Enqueue(u32),
    EnqueueEnd(u32),
    Begin(u32),
    End(u32),
    Remove(u32),
    Register(u32),
    Invoke {
        callback: u32,
        is_synchronous: bool,
    },
    Unregister(u32),
    /// An operation that turned out to order nothing. It stays so that the indices do not change.
    Nothing,
}

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub thread: u32,
    /// An event has the number of its message.
    pub event: Option<u32>,
    pub what: OperationKind,
}

/// In the order of their numbers in dimmunix.h.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum MessageKind {
    #[default]
    Delayed,
    AtTime,
    Front,
    Idle,
    Input,
    Display,
    Ipc,
    Task,
}

/// The properties of a message that decide its place in its loop's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    pub dispatcher: u64,
    pub kind: MessageKind,
    /// The delay, or for IPC the sending process.
    pub value: u64,
    /// GLib's. A lower one comes first.
    pub priority: i32,
    pub is_barrier: bool,
    pub is_synchronous: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub timing: Timing,
    pub is_from_glib: bool,
    pub enqueue: Node,
    pub begin: Option<Node>,
    pub end: Option<Node>,
    pub site: u32,
    /// The thread and event that posted it.
    pub poster: (u32, Option<u32>),
    /// Messages have the same batch if one thread posted them with no event beginning or ending in between.
    pub batch: u32,
    /// The thread that ran it.
    pub thread: u32,
}

#[derive(Default)]
pub struct OperationLog {
    pub operations: Vec<Operation>,
    pub messages: Vec<Message>,
}

impl Timing {
    /// The loop that runs it, if that runs one message at a time.
    pub fn looper(&self) -> Option<u64> {
        (self.kind < MessageKind::Ipc).then_some(self.dispatcher)
    }

    /// Whether this one is dispatched before one that is enqueued after it.
    pub fn stays_ahead_of(&self, later: &Self) -> bool {
        use MessageKind::*;
        let by_table = match (self.kind, later.kind) {
            (Delayed, Delayed) => self.value <= later.value,
            (Delayed, Idle) => self.value == 0,
            (Front, Delayed | AtTime | Idle) | (Idle, Idle) => true,
            _ => false,
        };
        by_table
            && self.dispatcher == later.dispatcher
            && (self.is_barrier || !later.is_barrier)
            && self.priority <= later.priority
    }

    /// Whether this one is dispatched before one that is waiting when it is enqueued.
    pub fn overtakes(&self, earlier: &Self) -> bool {
        self.kind == MessageKind::Front
            && earlier.kind <= MessageKind::Idle
            && self.dispatcher == earlier.dispatcher
            && (self.is_barrier || !earlier.is_barrier)
    }

    /// Like [`Self::overtakes`], for GLib's priorities. The caller checks that the loop has not polled its
    /// sources between the two enqueues.
    pub fn outranks(&self, earlier: &Self) -> bool {
        (self.kind, self.value, self.dispatcher) == (MessageKind::Delayed, 0, earlier.dispatcher)
            && self.priority < earlier.priority
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    EventOp,
    LooperAtomic,
    CallbackReg1,
    CallbackReg2,
    CallbackUnreg,
    CallbackInv,
    MsgEnqueue,
    MsgBegin1,
    MsgBegin2,
    MsgRemove,
    MsgBlocking,
    ThreadFork,
    ThreadJoin,
    ThreadInit,
    ThreadExit,
    NotifyWait,
    /// Not in the paper: GLib's priorities.
    Priority,
    Native,
    IpcHandle,
    ThreadOp,
    IpcAsync,
}

#[derive(Clone, Copy)]
pub struct Rules(u32);

impl Rules {
    pub const ALL: Self = Self(u32::MAX);

    pub fn without(self, rule: Rule) -> Self {
        Self(self.0 & !(1 << rule as u32))
    }

    pub fn without_speculation(self) -> Self {
        [Rule::Native, Rule::IpcHandle, Rule::ThreadOp, Rule::IpcAsync].into_iter().fold(self, Self::without)
    }

    pub fn has(self, rule: Rule) -> bool {
        self.0 >> rule as u32 & 1 != 0
    }
}
