//! What a system call's number and arguments say about the wait in it.
//!
//! A call that is not known here may end at any time, so nothing is ever concluded from it.

use crate::inspect::processor::{Processor, SystemCall};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Futex {
    pub address: usize,
    /// The value that the word had when the wait began.
    pub value: u32,
    pub is_private: bool,
    /// The operation is `FUTEX_WAIT_BITSET`, which glibc uses for all but mutexes, barriers and `pthread_once`.
    pub has_bitset: bool,
    /// The word is a lock with priority inheritance, and so has its owner's id.
    pub inherits_priority: bool,
}

/// The descriptors that a call waits for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Awaited {
    Transfer {
        descriptor: i32,
        is_writing: bool,
    },
    Poll {
        list: usize,
        count: usize,
    },
    /// The addresses of the sets to read and to write, and of the one for exceptions. Each may be 0.
    Select {
        count: usize,
        sets: [usize; 3],
    },
    Epoll(i32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LockRequest {
    /// Of `flock`.
    Whole { is_exclusive: bool },
    /// Of `fcntl`. The address is that of a `struct flock`.
    Range { address: usize, is_per_process: bool },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blocked {
    Futex(Futex),
    Descriptors(Awaited),
    FileLock {
        descriptor: i32,
        request: LockRequest,
    },
    /// For the child with this id, or for any.
    Child(Option<i32>),
    Signal,
    Sleep,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Call {
    pub number: i64,
    /// Empty if it is not known.
    pub name: &'static str,
    pub blocked: Blocked,
    pub is_timed: bool,
}

fn futex([address, operation, value, ..]: [usize; 6]) -> Blocked {
    const LOCK_PI2: i32 = 13;
    let flags = operation as i32;
    let (has_bitset, inherits_priority) =
        match flags & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME) {
            libc::FUTEX_WAIT => (false, false),
            libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAIT_REQUEUE_PI => (true, false),
            libc::FUTEX_LOCK_PI | LOCK_PI2 => (false, true),
            _ => return Blocked::Other,
        };
    let is_private = flags & libc::FUTEX_PRIVATE_FLAG != 0;
    let address = crate::sys::arch::untagged(address);
    Blocked::Futex(Futex { address, value: value as u32, is_private, has_bitset, inherits_priority })
}

impl Call {
    pub fn decode(processor: &dyn Processor, SystemCall { number, arguments }: SystemCall) -> Self {
        let known = processor.facts().system_calls.iter().find(|(other, _)| *other == number);
        let name = known.map_or("", |&(_, name)| name);
        let [first, second, third, fourth, fifth, _] = arguments;
        let descriptor = first as i32;
        let poll = match second as u32 {
            0 => Blocked::Signal,
            count => Blocked::Descriptors(Awaited::Poll { list: first, count: count as usize }),
        };
        let transfer = |is_writing| Blocked::Descriptors(Awaited::Transfer { descriptor, is_writing });
        let epoll = Blocked::Descriptors(Awaited::Epoll(descriptor));
        let file_lock = |request| Blocked::FileLock { descriptor, request };
        let (blocked, is_timed) = match name {
            "futex" => (futex(arguments), fourth != 0),
            "read" | "readv" | "recvfrom" | "recvmsg" => (transfer(false), false),
            "write" | "writev" | "sendto" | "sendmsg" => (transfer(true), false),
            "poll" => (poll, third as i32 >= 0),
            "ppoll" => (poll, third != 0),
            "select" | "pselect6" if descriptor <= 0 => (Blocked::Signal, fifth != 0),
            "select" | "pselect6" => (
                Blocked::Descriptors(Awaited::Select {
                    count: descriptor as usize,
                    sets: [second, third, fourth],
                }),
                fifth != 0,
            ),
            "epoll_wait" | "epoll_pwait" => (epoll, fourth as i32 >= 0),
            "epoll_pwait2" => (epoll, fourth != 0),
            "flock" => {
                (file_lock(LockRequest::Whole { is_exclusive: second as i32 & libc::LOCK_EX != 0 }), false)
            }
            "fcntl" if [libc::F_SETLKW, libc::F_OFD_SETLKW].contains(&(second as i32)) => (
                file_lock(LockRequest::Range {
                    address: third,
                    is_per_process: second as i32 == libc::F_SETLKW,
                }),
                false,
            ),
            "wait4" => (Blocked::Child(Some(first as i32).filter(|&child| child > 0)), false),
            "waitid" => (Blocked::Child((first as u32 == libc::P_PID).then_some(second as i32)), false),
            "pause" | "rt_sigsuspend" => (Blocked::Signal, false),
            "rt_sigtimedwait" => (Blocked::Signal, third != 0),
            "nanosleep" | "clock_nanosleep" | "restart_syscall" => (Blocked::Sleep, true),
            _ => (Blocked::Other, false),
        };
        // A wait for nothing but the time limit is a way to sleep.
        let is_sleep = blocked == Blocked::Signal && is_timed && name != "rt_sigtimedwait";
        Self { number, name, blocked: if is_sleep { Blocked::Sleep } else { blocked }, is_timed }
    }
}
