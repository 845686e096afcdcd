//! A wait for one descriptor or for several.
//!
//! Only a pipe, an eventfd and a connected Unix socket have another end that can be found. Any other descriptor could
//! become ready at any time.

use super::scope::{Effort, Scope};
use super::wait::{Enders, Wait, WaitKind};
use crate::inspect::memory::Memory;
use crate::inspect::target::{Awaited, Descriptor, ProcDir, Process};
use crate::sys::other_process::{duplicate, share_open_file, unix_peer};
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::time::TimeVal;
use std::os::unix::fs::MetadataExt;

/// A larger set counts as able to become ready.
const MAX_AWAITED: usize = 256;
const EVENTFD: &str = "anon_inode:[eventfd]";
const EPOLL: &str = "anon_inode:[eventpoll]";

/// An eventfd can be handed to the kernel or to a device, which then writes to it. All of those leave a trace.
fn could_kernel_write(process: &Process) -> bool {
    const HARMLESS: [&str; 7] =
        [EVENTFD, EPOLL, "/dev/null", "/dev/tty", "/dev/pts/", "/dev/shm/", "/dev/urandom"];
    let is_driver = |Descriptor { target, .. }: &Descriptor| {
        ["anon_inode:", "/dev/", "/sys/"].iter().any(|start| target.starts_with(start))
            && !HARMLESS.iter().any(|start| target.starts_with(start))
    };
    process.descriptors().is_none_or(|all| all.iter().any(is_driver))
}

/// `None` if the socket cannot be asked.
fn has_time_limit(process: &Process, descriptor: i32, is_writing: bool) -> Option<bool> {
    let socket = duplicate(process.pid, descriptor)?;
    let limit = if is_writing {
        getsockopt(&socket, sockopt::SendTimeout)
    } else {
        getsockopt(&socket, sockopt::ReceiveTimeout)
    };
    Some(limit.ok()? != TimeVal::new(0, 0))
}

struct Search<'a> {
    scope: &'a Scope<'a>,
    process: &'a Process,
    directory: ProcDir,
    effort: Effort,
}

impl Search<'_> {
    /// Who has the other end. `None` if there is no such end.
    fn other_end(&self, descriptor: &Descriptor, is_writing: bool) -> Option<Enders> {
        let Descriptor { number, target } = descriptor;
        let with =
            |fits: &dyn Fn(ProcDir, &Descriptor) -> bool| self.scope.with_descriptor(self.effort, fits);
        if descriptor.inode("pipe").is_some() {
            return Some(with(&|owner, other| {
                other.target == *target && owner.is_open_for(other.number, !is_writing)
            }));
        }
        if target == EVENTFD {
            let id = |owner: ProcDir, number| owner.descriptor_lines(number, "eventfd-id:")?.pop();
            let own = id(self.directory, *number).filter(|_| !could_kernel_write(self.process))?;
            return Some(with(&|owner, other| {
                other.target == EVENTFD && id(owner, other.number).is_none_or(|id| id == own)
            }));
        }
        // A datagram socket can be connected to one that anybody may use.
        let own = descriptor.inode("socket")?;
        let peer = unix_peer(own).filter(|&peer| unix_peer(peer) == Some(own))?;
        // Whoever has this end can shut it down.
        let [peers, owners] = [peer, own].map(|end| with(&|_, other| other.inode("socket") == Some(end)));
        Some(peers.or(owners))
    }

    fn transfer(&self, number: i32, is_writing: bool) -> Option<Wait> {
        let descriptor = self.directory.descriptor(number)?;
        let enders = self.other_end(&descriptor, is_writing);
        let kind = match &descriptor.target {
            _ if descriptor.inode("pipe").is_some() => {
                [WaitKind::PipeRead, WaitKind::PipeWrite][usize::from(is_writing)]
            }
            target if target == EVENTFD => WaitKind::EventFd,
            _ if enders.is_some() => WaitKind::Socket,
            _ => [WaitKind::Input, WaitKind::Output][usize::from(is_writing)],
        };
        let is_timed = if kind == WaitKind::Socket {
            has_time_limit(self.process, number, is_writing)
        } else {
            Some(false)
        };
        let enders = if is_timed == Some(true) { Some(Enders::Itself) } else { is_timed.and(enders) };
        let wait = Wait::new(kind, enders.unwrap_or(Enders::Outside(None)));
        Some(Wait {
            descriptor: Some(number),
            name: descriptor.target,
            is_timed: is_timed == Some(true),
            ..wait
        })
    }

    /// The descriptors that an epoll instance watches. `None` if a number now stands for another file.
    fn epoll_set(&self, epoll: i32) -> Option<Vec<i32>> {
        let watched = |line: &String| {
            let number = line.split_whitespace().next()?.parse().ok()?;
            let inode =
                u64::from_str_radix(line.split_once(" ino:")?.1.split_whitespace().next()?, 16).ok()?;
            (self.directory.file_of(number)?.ino() == inode).then_some(number)
        };
        Some(self.directory.descriptor_lines(epoll, "tfd:")?)
            .filter(|lines| lines.len() <= MAX_AWAITED)?
            .iter()
            .map(watched)
            .collect()
    }

    /// Who could make any of these ready. With none, the wait is for a signal.
    fn any_of(&self, numbers: &[i32]) -> Option<Enders> {
        let descriptors: Vec<_> =
            numbers.iter().map(|&number| self.directory.descriptor(number)).collect::<Option<_>>()?;
        let add = |enders: Enders, descriptor: &Descriptor| match enders {
            Enders::Processes(_) => Some(
                enders.or(self.other_end(descriptor, !self.directory.is_open_for(descriptor.number, false))?),
            ),
            open => Some(open),
        };
        descriptors.iter().try_fold(Enders::OWN_PROCESS, add).filter(|_| !descriptors.is_empty())
    }

    /// The processes that share an epoll instance, and so could add to it.
    fn sharers(&self, epoll: i32) -> Enders {
        self.scope.with_descriptor(self.effort, &|owner, other| {
            let is_same = || share_open_file([self.directory.tid, owner.tid], [epoll, other.number]);
            other.target == EPOLL && (owner.pid == self.process.pid || is_same())
        })
    }
}

fn poll_set(memory: &Memory, list: usize, count: usize) -> Option<Vec<i32>> {
    let number =
        |index: usize| Some(memory.int(list.wrapping_add(index * size_of::<libc::pollfd>()))? as i32);
    let all: Vec<_> = (count <= MAX_AWAITED).then(|| (0..count).map(number).collect::<Option<_>>())??;
    Some(all.into_iter().filter(|&number| number >= 0).collect())
}

fn select_set(memory: &Memory, count: usize, sets: [usize; 3]) -> Option<Vec<i32>> {
    let mut all = Vec::new();
    for set in sets.into_iter().filter(|&set| set != 0) {
        let words =
            memory.words(set, Some(count).filter(|&count| count <= libc::FD_SETSIZE)?.div_ceil(64))?;
        all.extend(
            (0..count)
                .filter(|number| words[number / 64] >> (number % 64) & 1 != 0)
                .map(|number| number as i32),
        );
    }
    Some(all).filter(|all| all.len() <= MAX_AWAITED)
}

/// `directory` is the waiting thread's. A core file has none, and says nothing about descriptors.
pub fn wait(
    scope: &Scope,
    process: &Process,
    directory: Option<ProcDir>,
    awaited: Awaited,
    effort: Effort,
) -> Wait {
    let search = directory.map(|directory| Search { scope, process, directory, effort });
    let numbers = match awaited {
        Awaited::Transfer { descriptor, is_writing } => {
            let unknown =
                Wait::new(if is_writing { WaitKind::Output } else { WaitKind::Input }, Enders::Outside(None));
            return search
                .and_then(|search| search.transfer(descriptor, is_writing))
                .unwrap_or(Wait { descriptor: Some(descriptor), ..unknown });
        }
        Awaited::Poll { list, count } => poll_set(&process.memory, list, count),
        Awaited::Select { count, sets } => select_set(&process.memory, count, sets),
        Awaited::Epoll(epoll) => search.as_ref().and_then(|search| search.epoll_set(epoll)),
    };
    let enders =
        search.zip(numbers).and_then(|(search, numbers)| match (search.any_of(&numbers)?, awaited) {
            (enders @ Enders::Processes(_), Awaited::Epoll(epoll)) => Some(enders.or(search.sharers(epoll))),
            (enders, _) => Some(enders),
        });
    Wait::new(WaitKind::Poll, enders.unwrap_or(Enders::Outside(None)))
}
