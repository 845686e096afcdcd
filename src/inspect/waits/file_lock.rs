//! A wait for a lock on a file. Its enders are the processes with a descriptor whose `fdinfo` lists a lock in the way.
//!
//! That finds every process which shares the holder's open file. /proc/locks names only the one that took the lock.

use super::scope::{Effort, Scope};
use super::wait::{Enders, Wait, WaitKind};
use crate::inspect::target::{Descriptor, LockRequest, ProcDir, Process};
use crate::sys::other_process::share_open_file;
use procfs::{FromBufRead, Lock, LockKind, LockType, Locks};
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;

struct Wanted {
    kind: LockType,
    is_exclusive: bool,
    bytes: RangeInclusive<u64>,
}

impl Wanted {
    fn read(process: &Process, directory: ProcDir, descriptor: i32, request: LockRequest) -> Option<Self> {
        let (address, is_per_process) = match request {
            LockRequest::Whole { is_exclusive } => {
                return Some(Self { kind: LockType::FLock, is_exclusive, bytes: 0..=u64::MAX });
            }
            LockRequest::Range { address, is_per_process } => (address, is_per_process),
        };
        // A `struct flock` starts with two 16-bit numbers, which the start and the length follow.
        let [head, start, length] = process.memory.words(address, 3)?.try_into().ok()?;
        let origin = match (head >> 16) as u16 as i32 {
            libc::SEEK_SET => 0,
            libc::SEEK_CUR => directory.descriptor_lines(descriptor, "pos:")?.pop()?.parse().ok()?,
            _ => directory.file_of(descriptor)?.size(),
        };
        let start = origin.checked_add_signed(start as i64)?;
        let bytes = match length as i64 {
            0 => start..=u64::MAX,
            length @ 1.. => start..=start.checked_add_signed(length - 1)?,
            length => start.checked_add_signed(length)?..=start.checked_sub(1)?,
        };
        let kind = if is_per_process { LockType::Posix } else { LockType::ODF };
        Some(Self { kind, is_exclusive: head as u16 as i32 == libc::F_WRLCK, bytes })
    }

    /// Whether a lock of another owner keeps this one from being granted.
    fn conflicts_with(&self, held: &Lock) -> bool {
        let is_same_system = match self.kind {
            LockType::FLock => held.lock_type == LockType::FLock,
            _ => [LockType::Posix, LockType::ODF].contains(&held.lock_type),
        };
        let overlaps = held.offset_first <= *self.bytes.end()
            && held.offset_last.is_none_or(|last| last >= *self.bytes.start());
        is_same_system && overlaps && (self.is_exclusive || matches!(held.kind, LockKind::Write))
    }
}

fn holders(
    scope: &Scope,
    waiter: ProcDir,
    descriptor: i32,
    wanted: &Wanted,
    effort: Effort,
) -> Option<Enders> {
    let identity = |owner: ProcDir, number| owner.file_of(number).map(|file| (file.dev(), file.ino()));
    let file = identity(waiter, descriptor)?;
    Some(scope.with_descriptor(effort, &|owner, other: &Descriptor| {
        let is_own = |held: &Lock| match wanted.kind {
            _ if held.lock_type != wanted.kind => false,
            LockType::Posix => owner.pid == waiter.pid,
            _ => {
                (owner.pid, other.number) == (waiter.pid, descriptor)
                    || share_open_file([waiter.tid, owner.tid], [descriptor, other.number])
            }
        };
        // The file is looked at last, since that can block on a network file system.
        let lines =
            other.target.starts_with('/').then(|| owner.descriptor_lines(other.number, "lock:")).flatten();
        let locks = lines.and_then(|lines| Locks::from_buf_read(lines.join("\n").as_bytes()).ok());
        locks.is_some_and(|locks| {
            locks.0.iter().any(|held| held.inode == file.1 && wanted.conflicts_with(held) && !is_own(held))
        }) && identity(owner, other.number) == Some(file)
    }))
}

/// `directory` is the waiting thread's. A core file has none, and says nothing about files.
pub fn wait(
    scope: &Scope,
    process: &Process,
    directory: Option<ProcDir>,
    descriptor: i32,
    request: LockRequest,
    effort: Effort,
) -> Wait {
    let enders = directory.and_then(|directory| {
        holders(scope, directory, descriptor, &Wanted::read(process, directory, descriptor, request)?, effort)
    });
    let name =
        directory.and_then(|directory| directory.descriptor(descriptor)).map(|descriptor| descriptor.target);
    Wait {
        descriptor: Some(descriptor),
        name: name.unwrap_or_else(|| format!("descriptor {descriptor}")),
        ..Wait::new(WaitKind::FileLock, enders.unwrap_or(Enders::Outside(None)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_conflict_needs_the_same_system_an_overlap_and_a_writer() {
        let wanted = Wanted { kind: LockType::ODF, is_exclusive: false, bytes: 10..=19 };
        let conflicts =
            |line: &str| wanted.conflicts_with(&Locks::from_buf_read(line.as_bytes()).unwrap().0[0]);
        assert!(conflicts("1: POSIX  ADVISORY  WRITE 7 fe:00:12 19 EOF"));
        assert!(!conflicts("1: POSIX  ADVISORY  WRITE 7 fe:00:12 0 9"));
        assert!(!conflicts("1: OFDLCK ADVISORY  READ -1 fe:00:12 0 EOF"));
        assert!(!conflicts("1: FLOCK  ADVISORY  WRITE 7 fe:00:12 0 EOF"));
    }
}
