//! The sentences of a report, shared by the library and the command. All results are safe to print.

use super::incident::{Incident, Verdict};
use super::signature::{Kind, Resource, Side, Signature};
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
    }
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
        _ => format!("waits for {}", lock(side.wants, &side.wanted_name)),
    }
}

/// A report shows this many threads of a long cycle.
pub const MAX_THREADS_SHOWN: usize = 64;

pub fn threads_not_shown(signature: &Signature) -> Option<String> {
    let count = signature.sides.len().saturating_sub(MAX_THREADS_SHOWN);
    (count > 0).then(|| format!("and {count} more threads"))
}
