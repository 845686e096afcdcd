//! A thread's wait as plain data. Threads and processes have the ids under which the command sees them.

use crate::format::signature::Resource;
use crate::immunity::lock_families::Family;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WaitKind {
    Running,
    Stopped,
    Unreadable,
    Mutex,
    ReadLock,
    WriteLock,
    SpinLock,
    LoaderLock,
    /// The lock of a `FILE`.
    StreamLock,
    Gil,
    Initialization,
    /// Any other lock: a library's own, or one inside libc.
    Lock,
    FileLock,
    Condition,
    Semaphore,
    Barrier,
    Join,
    Future,
    Channel,
    Futex,
    PipeRead,
    PipeWrite,
    EventFd,
    Socket,
    Poll,
    Input,
    Output,
    Child,
    Signal,
    Sleep,
    Yield,
    SystemCall,
}

/// How signatures name each kind. Where several pairs fit, the first counts.
const RESOURCES: [(WaitKind, Resource); 19] = [
    (WaitKind::Mutex, Resource::Mutex),
    (WaitKind::Mutex, Resource::Reacquisition),
    (WaitKind::ReadLock, Resource::Read),
    (WaitKind::ReadLock, Resource::LibraryRead),
    (WaitKind::WriteLock, Resource::Write),
    (WaitKind::SpinLock, Resource::Spin),
    (WaitKind::LoaderLock, Resource::Loader),
    (WaitKind::Gil, Resource::Gil),
    (WaitKind::Initialization, Resource::Initialization),
    (WaitKind::Lock, Resource::LibraryLock),
    (WaitKind::StreamLock, Resource::LibraryLock),
    (WaitKind::FileLock, Resource::FileLock),
    (WaitKind::Condition, Resource::Condition),
    (WaitKind::Semaphore, Resource::Semaphore),
    (WaitKind::Barrier, Resource::Barrier),
    (WaitKind::Join, Resource::Thread),
    (WaitKind::Child, Resource::Process),
    (WaitKind::Yield, Resource::Turn),
    (WaitKind::Futex, Resource::Futex),
];

impl WaitKind {
    /// Whether some thread or process holds what it is for. A semaphore need not have a holder.
    pub fn is_lock(self) -> bool {
        use WaitKind::*;
        [Mutex, ReadLock, WriteLock, SpinLock, LoaderLock, StreamLock, Gil, Initialization, Lock, FileLock]
            .contains(&self)
    }

    pub fn is_on_descriptors(self) -> bool {
        use WaitKind::*;
        [PipeRead, PipeWrite, EventFd, Socket, Poll, Input, Output].contains(&self)
    }

    pub fn of_resource(resource: Resource) -> Self {
        RESOURCES.iter().find(|pair| pair.1 == resource).map_or(Self::Futex, |pair| pair.0)
    }

    pub fn resource(self) -> Resource {
        let other = if self.is_on_descriptors() { Resource::Descriptor } else { Resource::Futex };
        RESOURCES.iter().find(|pair| pair.0 == self).map_or(other, |pair| pair.1)
    }
}

/// Who has the lock, or which thread is joined.
#[derive(Clone, Debug, PartialEq)]
pub enum Holder {
    Unknown,
    Threads(Vec<i32>),
    /// The id that the lock names is no thread's any more.
    Gone(i32),
}

/// Who could end a wait.
#[derive(Clone, Debug, PartialEq)]
pub enum Enders {
    /// The thread runs, or its wait has a time limit.
    Itself,
    /// A device, the network, a signal, or a process that is not judged. That is named if it is known.
    Outside(Option<i32>),
    /// Only this thread.
    Holder(i32),
    /// Any thread or signal handler of these processes. Those of the waiter's own always count too.
    Processes(Vec<i32>),
    /// The library has reported the wait as a deadlock.
    Nobody,
}

impl Enders {
    pub const OWN_PROCESS: Self = Self::Processes(Vec::new());

    /// For a wait that ends when either of two does.
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Processes(mut all), Self::Processes(more)) => {
                all.extend(more);
                all.sort_unstable();
                all.dedup();
                Self::Processes(all)
            }
            (Self::Processes(_), open) | (open, _) => open,
        }
    }
}

#[derive(Clone)]
pub struct Wait {
    pub kind: WaitKind,
    pub holder: Holder,
    pub enders: Enders,
    /// The program has set a time limit.
    pub is_timed: bool,
    /// Of the object, or 0.
    pub address: usize,
    pub descriptor: Option<i32>,
    /// The object's variable, or what the descriptor leads to. It may be empty.
    pub name: String,
    /// The library knows of this wait.
    pub is_published: bool,
    /// The symbol of the function that the program has called. It may be empty.
    pub function: String,
    /// The index in the thread's stack of the frame that has called it.
    pub caller: usize,
    /// The family that the library would have to track to see this lock.
    pub family: Option<&'static Family>,
    /// It is a `pthread_cond_wait` whose early return would reach the program.
    pub is_libc_condition: bool,
}

impl Wait {
    pub fn new(kind: WaitKind, enders: Enders) -> Self {
        Self {
            kind,
            holder: Holder::Unknown,
            enders,
            is_timed: false,
            address: 0,
            descriptor: None,
            name: String::new(),
            is_published: false,
            function: String::new(),
            caller: 0,
            family: None,
            is_libc_condition: false,
        }
    }

    pub fn holders(&self) -> &[i32] {
        if let Holder::Threads(threads) = &self.holder { threads } else { &[] }
    }
}
