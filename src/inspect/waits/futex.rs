//! A wait on a word of memory. Whoever can write that word can end it, unless it is a lock that names its owner.

use super::glibc;
use super::scope::{Effort, Scope};
use super::wait::{Enders, Holder, Wait, WaitKind};
use crate::inspect::memory::Mapping;
use crate::inspect::target::{Futex, ProcDir, Process, Thread};
use std::path::Path;

/// `None` if only this process can wake a waiter.
fn shared_mapping(process: &Process, futex: Futex) -> Option<&Mapping> {
    let mapping = (!futex.is_private).then(|| process.mapping_at(futex.address))??;
    // A core file does not say which mappings are shared, but lists each of those as a file.
    let may_be_shared =
        || process.directory.is_none() && process.modules().containing(futex.address).is_none();
    (mapping.is_shared || may_be_shared()).then_some(mapping)
}

/// Any process could yet open memory that has a name or a descriptor. Anonymous memory is only inherited.
fn writers(scope: &Scope, process: &Process, futex: Futex, effort: Effort) -> Enders {
    if effort == Effort::Memory || futex.is_private {
        return Enders::OWN_PROCESS;
    }
    match shared_mapping(process, futex) {
        None if process.mappings().is_empty() => Enders::Outside(None),
        None => Enders::OWN_PROCESS,
        Some(mapping) if mapping.path == Path::new("/dev/zero") && process.directory.is_some() => {
            scope.with_mapping(effort, mapping.file)
        }
        Some(_) => Enders::Outside(None),
    }
}

/// The lock that the futex belongs to: its kind, its address and the id that it names.
fn owned_lock(process: &Process, thread: &Thread, futex: Futex) -> Option<(WaitKind, usize, i32)> {
    let mutex = || {
        let owner = glibc::mutex_owner(&process.memory, futex)?;
        let is_loaders = process
            .modules()
            .containing(futex.address)
            .is_some_and(|module| module.image().is_glibc_loader());
        Some((if is_loaders { WaitKind::LoaderLock } else { WaitKind::Mutex }, futex.address, owner))
    };
    let rwlock = || {
        let writer = glibc::rwlock_writer(&process.memory, futex)?;
        let kind = glibc::rwlock_side(&process.memory, futex)?;
        Some((kind, glibc::rwlock_of(futex), writer))
    };
    let join = || Some((WaitKind::Join, 0, glibc::joined(process, futex)?.inner_tid));
    let stream =
        || Some((WaitKind::StreamLock, futex.address, glibc::stream_owner(process, futex)?.inner_tid));
    join().or_else(stream).or_else(mutex).or_else(rwlock).filter(|_| glibc::has_made_call(process, thread))
}

/// The holder of a lock in shared memory, which is no thread of `process`.
fn foreign_holder(
    scope: &Scope,
    process: &Process,
    mapping: &Mapping,
    owner: i32,
) -> (Holder, Option<Enders>) {
    let has_lock = |other: &&&Process| other.namespace == process.namespace && other.maps(mapping.file);
    if let Some(thread) =
        scope.processes.iter().filter(has_lock).find_map(|other| other.thread_known_as(owner))
    {
        return (Holder::Threads(vec![thread.tid]), Some(Enders::Holder(thread.tid)));
    }
    if process.directory.is_none() || process.namespace.is_some() {
        return (Holder::Unknown, None);
    }
    match ProcDir::new(owner).status().filter(|status| !status.state.starts_with('Z')) {
        Some(status) => (Holder::Threads(vec![owner]), Some(Enders::Outside(Some(status.tgid)))),
        None => (Holder::Gone(owner), None),
    }
}

pub fn wait(scope: &Scope, process: &Process, thread: &Thread, futex: Futex, effort: Effort) -> Wait {
    let any_writer = || writers(scope, process, futex, effort);
    let Some((kind, address, owner)) = owned_lock(process, thread, futex) else {
        return Wait { address: futex.address, ..Wait::new(WaitKind::Futex, any_writer()) };
    };
    let (holder, enders) = match process.thread_known_as(owner) {
        // A program that locks a mutex twice may expect another thread to unlock it.
        Some(owner) => {
            (Holder::Threads(vec![owner.tid]), (owner.tid != thread.tid).then_some(Enders::Holder(owner.tid)))
        }
        None => match shared_mapping(process, futex) {
            Some(mapping) => foreign_holder(scope, process, mapping, owner),
            None => (Holder::Gone(owner), None),
        },
    };
    Wait { address, holder, ..Wait::new(kind, enders.unwrap_or_else(any_writer)) }
}
