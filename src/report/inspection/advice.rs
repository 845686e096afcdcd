//! The change to the program that would remove a hang. Its threads can tell more about that than its signature does.

use crate::format::signature::{Kind, Signature};
use crate::format::wording;
use crate::inspect::{Analysis, Hang, WaitKind};

pub fn fix(analysis: &Analysis, hang: &Hang, signature: &Signature) -> Option<&'static str> {
    let (first, wait) = (&analysis.members[hang.cause[0]], analysis.wait(hang.cause[0]));
    let kinds = || hang.cause.iter().map(|&index| analysis.wait(index).kind);
    let is_alone = hang.cause.len() == 1
        && [Kind::Relock, Kind::UntrackedLock, Kind::OwnerExited, Kind::Stuck].contains(&hang.kind);
    let is_forked_from_threads = || {
        let parent = analysis.scope.process(first.process.parent);
        first.process.threads.len() == 1
            && parent
                .is_some_and(|parent| parent.program == first.process.program && parent.threads.len() > 1)
    };
    let is_for_lock = wait.kind.is_lock() || wait.kind == WaitKind::Semaphore;
    let is_for_pipes =
        kinds().all(|kind| [WaitKind::PipeRead, WaitKind::PipeWrite, WaitKind::Child].contains(&kind));
    Some(match hang.kind {
        _ if is_alone && is_for_lock && first.stack().interrupted_from.is_some() => {
            "call nothing in a signal handler that takes a lock, as malloc and printf do: set a flag there instead"
        }
        _ if is_alone && hang.kind != Kind::Relock && wait.address != 0 && is_forked_from_threads() => {
            "call only exec or _exit in the child of a program with threads, since those stay in the parent"
        }
        Kind::Stuck | Kind::Processes if is_for_pipes && kinds().any(|kind| kind == WaitKind::PipeWrite) => {
            "keep reading the pipe while it is written to, with poll or in another thread"
        }
        Kind::Stuck | Kind::Processes if is_for_pipes && kinds().any(|kind| kind == WaitKind::PipeRead) => {
            "close every copy of the pipe's writing end that is not used, and flush before waiting for an answer"
        }
        Kind::Stuck if kinds().all(|kind| kind == WaitKind::Future) => {
            "do not wait in a task for another that needs the same pool of threads, or that waits for this one"
        }
        _ => return wording::fix(signature),
    })
}
