//! Gives each thread its [`Wait`], by the call that it is in.

use super::scope::{Effort, Scope};
use super::wait::{Enders, Holder, Wait, WaitKind};
use super::{descriptors, file_lock, futex, published};
use crate::inspect::target::{Activity, Blocked, Call, Process, Progress, Thread};

fn for_child(scope: &Scope, process: &Process, wanted: Option<i32>) -> Wait {
    let mut children = scope.children(process);
    // In another namespace, the id in the call is not the one that the command sees.
    children.retain(|&child| process.namespace.is_some() || wanted.is_none_or(|wanted| wanted == child));
    // A tracer can wait for a process that is not its child.
    Wait::new(
        WaitKind::Child,
        if children.is_empty() { Enders::Outside(None) } else { Enders::Processes(children) },
    )
}

fn in_call(scope: &Scope, process: &Process, thread: &Thread, call: Call, effort: Effort) -> Wait {
    let directory = process.directory.map(|directory| directory.of_thread(thread.tid));
    match (call.blocked, thread.progress) {
        (_, Progress::Gil { condition, holder, .. }) => Wait {
            address: condition,
            holder: Holder::Threads(vec![holder]),
            ..Wait::new(WaitKind::Gil, Enders::Holder(holder))
        },
        (Blocked::Futex(word), _) => futex::wait(scope, process, thread, word, effort),
        (Blocked::Child(wanted), _) => for_child(scope, process, wanted),
        (Blocked::Signal, _) => Wait::new(WaitKind::Signal, Enders::Outside(None)),
        (Blocked::Sleep, _) => Wait::new(WaitKind::Sleep, Enders::Itself),
        (Blocked::Other, _) if call.name.starts_with("accept") => {
            Wait::new(WaitKind::Input, Enders::Outside(None))
        }
        (Blocked::Other, _) => {
            let function =
                if call.name.is_empty() { format!("system call {}", call.number) } else { call.name.into() };
            Wait { function, ..Wait::new(WaitKind::SystemCall, Enders::Outside(None)) }
        }
        _ if effort == Effort::Memory => Wait::new(WaitKind::Poll, Enders::OWN_PROCESS),
        (Blocked::FileLock { descriptor, request }, _) => {
            file_lock::wait(scope, process, directory, descriptor, request, effort)
        }
        (Blocked::Descriptors(awaited), _) => descriptors::wait(scope, process, directory, awaited, effort),
    }
}

/// It has no names yet, and a futex that is not one of glibc's locks is just a futex.
pub fn wait_of(scope: &Scope, process: &Process, thread: &Thread, effort: Effort) -> Wait {
    let wait = match thread.activity {
        Activity::Running => Wait::new(WaitKind::Running, Enders::Itself),
        Activity::Stopped => Wait::new(WaitKind::Stopped, Enders::Outside(None)),
        Activity::Unreadable => Wait::new(WaitKind::Unreadable, Enders::Outside(None)),
        Activity::InCall(call) if call.is_timed && !thread.is_polling() => match effort {
            Effort::Machine => Wait {
                is_timed: true,
                enders: Enders::Itself,
                ..in_call(scope, process, thread, call, effort)
            },
            _ => Wait::new(WaitKind::Sleep, Enders::Itself),
        },
        Activity::InCall(call) => in_call(scope, process, thread, call, effort),
    };
    if effort == Effort::Memory { wait } else { published::with_record(wait, process, thread) }
}
