//! The sentences of a report, shared by the library and the command. All results are safe to print.

use super::incident::{Incident, Verdict};
use super::signature::{Cure, Kind, Resource, Side, Signature};
use super::text::{printable, printable_file_name};

pub fn summary(signature: &Signature) -> String {
    match signature.kind {
        Kind::Cycle => format!(
            "a cycle of {} threads, each waiting for a lock that the next holds",
            signature.sides.len()
        ),
        Kind::Upgrade => {
            "a read-to-write upgrade: a thread wants to write-lock what it has read-locked".into()
        }
        Kind::BehindWriter => "a reader waits behind a writer that cannot get the lock".into(),
        Kind::Join => "a join waits for a thread that cannot finish".into(),
        Kind::Relock => "a relock: a thread waits for a lock that it holds itself".into(),
        Kind::OwnerExited => "a thread waits for a lock whose owner exited or was cancelled".into(),
        Kind::LostInFork => "a forked child waits for a lock whose owner stayed in the parent".into(),
        Kind::Starvation => "starvation: a yielding thread held what the others needed".into(),
        Kind::Stall => "starvation: a yield lasted until its time limit".into(),
        Kind::EffectsStall => "starvation: a wait for a future lockset lasted until its time limit".into(),
        Kind::Retry => {
            "a cycle of locks, in which a thread keeps one while it tries for another again and again".into()
        }
        Kind::LostWakeup => "a condition wait that no thread is left to signal".into(),
        Kind::WaitUnderLock => {
            "a thread waits for an event while it holds a lock that another thread needs".into()
        }
        Kind::UntrackedLock => "threads are stuck, and one waits for a lock whose holder is not known".into(),
        Kind::Processes => "processes wait for each other".into(),
        Kind::Stuck => "threads wait for each other, and nothing else could wake them".into(),
        Kind::ClassInitialization => {
            "a cycle through class initialization: a thread waits for a static initializer that cannot finish"
                .into()
        }
    }
}

/// What a signature that has just been found promises for the next run. It claims only what is known.
pub fn prospect(signature: &Signature) -> String {
    let sentence = match (signature.kind, signature.cure) {
        _ if signature.disabled => {
            return format!("it is not avoided, because signature {} is disabled", signature.id);
        }
        (Kind::Cycle | Kind::BehindWriter | Kind::Join, _)
            if !signature.avoidable && signature.sides.iter().any(|side| side.lacks_java_code()) =>
        {
            "it cannot be avoided: this JVM does not show its methods' code, so a lock may have been taken before the \
             line that is given"
        }
        (Kind::Cycle | Kind::BehindWriter, _) if !signature.avoidable && signature.has_java() => {
            "it cannot be avoided: the place where one of the locks was taken is not known"
        }
        (Kind::Cycle | Kind::BehindWriter | Kind::Retry, _) if !signature.avoidable => {
            "it cannot be avoided: a lock was taken by code outside every module"
        }
        _ if !signature.avoidable => "it cannot be avoided by yielding: the program needs a fix",
        (_, Some(Cure::DeferCancellation)) => {
            "it will be avoided from now on: the thread is cancelled only after it has released the lock"
        }
        (_, Some(Cure::BlockSignals(_))) => {
            "it will be avoided from now on: the signal is blocked while a lock that was taken there is held"
        }
        (_, Some(Cure::KeepWakeups)) => {
            "if the wait has missed a signal, it ends by itself from now on; if none was sent, it hangs again"
        }
        (_, Some(Cure::ReleaseGil)) => {
            "it will be avoided from now on: where it would deadlock, the thread releases the GIL until its wait ends"
        }
        (Kind::Join, None) => {
            "next time the thread that joins waits for the other to end before it takes the lock; that helps only if \
             the other ends without being told to"
        }
        _ if signature.has_java() => "it will be avoided from now on, once the JVM has been started again",
        _ => "it will be avoided from now on",
    };
    sentence.into()
}

/// The change to the program that would remove the hang.
pub fn fix(signature: &Signature) -> Option<&'static str> {
    let any = |resource| signature.sides.iter().any(|side| side.holds == resource || side.wants == resource);
    Some(match (signature.kind, signature.cure) {
        (_, Some(Cure::DeferCancellation)) => {
            "release the lock in a cleanup handler or a destructor, so that cancellation does too"
        }
        (_, Some(Cure::BlockSignals(_))) => {
            "take no lock in a signal handler: set a flag there, or block the signal while the lock is held"
        }
        (Kind::Cycle, _) if any(Resource::Gil) => {
            "release the GIL before waiting for the lock, with Py_BEGIN_ALLOW_THREADS"
        }
        (Kind::Cycle, _) if any(Resource::Loader) => {
            "do not take that lock in a constructor or callback that the loader runs"
        }
        (Kind::Cycle, _) if any(Resource::Initialization) => {
            "do not take a lock in the initializer that a caller of it can hold"
        }
        (Kind::Cycle, _) if signature.has_java() => "take these locks in the same order everywhere",
        (Kind::ClassInitialization, _) => {
            "let no static initializer wait for another thread, or use a class whose initializer uses this one"
        }
        (Kind::Cycle, _) => {
            "take these locks in the same order everywhere, or together with std::scoped_lock"
        }
        (Kind::Retry, _) => "release the first lock after each failed try, as std::scoped_lock does",
        (Kind::Upgrade, _) => {
            "release the read lock before asking for the write lock, or take the write lock from the start"
        }
        (Kind::BehindWriter, _) => {
            "do not ask for a read lock again, or wait for another reader, while holding it"
        }
        (Kind::Join, _) if signature.sides.iter().all(|side| side.holds == Resource::Thread) => {
            "let only one of these threads join the other"
        }
        (Kind::Join, _) => "release the lock before the join",
        (Kind::Relock, _) => {
            "release the lock before the second call, or call a variant that expects it to be held"
        }
        (Kind::OwnerExited, _) => {
            "release the lock on every way out of the thread, with a destructor or pthread_cleanup_push"
        }
        (Kind::LostInFork, _) => {
            "take the lock around the fork with pthread_atfork, or call only exec in the child"
        }
        (Kind::LostWakeup, _) => {
            "change the awaited state under the mutex and then signal, and wait in a loop that checks that state"
        }
        (Kind::WaitUnderLock, _) => "release the lock before waiting for the event",
        (Kind::Processes, _) => {
            "take the locks in the same order in every process, and do not wait for a process that waits for this one"
        }
        (Kind::UntrackedLock, _) => {
            "take locks in the same order everywhere, and release them before waiting for another thread"
        }
        (Kind::Stuck, _) => {
            "make sure that whatever a thread waits for is provided by a thread that does not wait for it in turn"
        }
        (Kind::Starvation | Kind::Stall | Kind::EffectsStall, _) => return None,
    })
}

pub fn headline(incident: &Incident) -> String {
    format!(
        "{}deadlock in {} (pid {}): {}",
        match incident.verdict {
            Verdict::Suspected => "suspected ",
            Verdict::Predicted => "predicted ",
            _ => "",
        },
        printable_file_name(&incident.signature.program),
        incident.process,
        summary(&incident.signature),
    )
}

pub fn thread(name: &str) -> String {
    if name.is_empty() { "a thread".into() } else { format!("thread {}", printable(name)) }
}

fn lock(resource: Resource, name: &str) -> String {
    let (noun, way) = match resource {
        Resource::Read => ("rwlock", " for reading"),
        Resource::Write => ("rwlock", " for writing"),
        Resource::Queue => ("rwlock", ""),
        Resource::Spin => ("spin lock", ""),
        Resource::Loader => return "the loader's lock".into(),
        Resource::Gil => return "Python's GIL".into(),
        Resource::Initialization if name.is_empty() => return "an initializer".into(),
        Resource::Initialization => ("the initializer of", ""),
        Resource::Semaphore => ("semaphore", ""),
        Resource::LibraryLock | Resource::JavaLock | Resource::LockAfterAwait => ("lock", ""),
        Resource::LibraryRead | Resource::JavaRead => ("lock", " for reading"),
        Resource::Monitor | Resource::MonitorAfterWait => ("monitor", ""),
        Resource::Class => ("the static initializer of class", ""),
        Resource::Condition => ("condition variable", ""),
        Resource::Barrier => ("barrier", ""),
        Resource::Futex => ("futex", ""),
        Resource::Descriptor => ("descriptor", ""),
        Resource::FileLock => ("file lock", ""),
        Resource::Process => ("process", ""),
        _ => ("mutex", ""),
    };
    let article = if noun == "rwlock" { "an" } else { "a" };
    if name.is_empty() {
        format!("{article} {noun}{way}")
    } else {
        format!("{noun} {}{way}", printable(name))
    }
}

/// What the thread holds, as the rest of a sentence about it.
pub fn holds(side: &Side) -> Option<String> {
    match side.holds {
        Resource::Nothing | Resource::Fork => None,
        Resource::Thread => Some("has not finished".into()),
        Resource::Queue => Some(format!("keeps readers out of {}", lock(side.holds, &side.held_name))),
        Resource::Initialization | Resource::Class => {
            Some(format!("runs {}", lock(side.holds, &side.held_name)))
        }
        _ => Some(format!("holds {}", lock(side.holds, &side.held_name))),
    }
}

/// What the thread waits for, as the rest of a sentence about it.
pub fn wants(kind: Kind, side: &Side) -> String {
    match (side.wants, kind) {
        (Resource::Nothing, Kind::LostInFork) => "did not come along into the child".into(),
        (Resource::Nothing, Kind::Stall | Kind::EffectsStall) => "kept it for the whole yield".into(),
        (Resource::Nothing, _) => "is gone".into(),
        (Resource::Thread, _) => format!("waits to join {}", thread(&side.wanted_name)),
        (Resource::Turn, _) => "yields".into(),
        (Resource::Reacquisition, _) => {
            format!("needs {} back to leave a condition wait", lock(side.wants, &side.wanted_name))
        }
        (Resource::MonitorAfterWait, _) => {
            format!("needs {} back to leave Object.wait", lock(side.wants, &side.wanted_name))
        }
        (Resource::LockAfterAwait, _) => {
            format!("needs {} back to leave Condition.await", lock(side.wants, &side.wanted_name))
        }
        _ => format!("waits for {}", lock(side.wants, &side.wanted_name)),
    }
}

/// A report shows this many threads of a long cycle.
pub const MAX_THREADS_SHOWN: usize = 64;

pub fn threads_not_shown(signature: &Signature) -> Option<String> {
    let count = signature.sides.len().saturating_sub(MAX_THREADS_SHOWN);
    (count > 0).then(|| format!("and {count} more threads"))
}
