//! Sorts stuck threads into separate hangs, and picks the threads that cause each.
//!
//! A hang is a set of threads that need only each other. Threads that merely wait for it, and workers that merely get
//! no work, are stuck too, but say little about the bug.

use super::analysis::Analysis;
use super::graph;
use super::waits::{Enders, Holder, WaitKind};
use crate::format::signature::Kind;
use rustc_hash::{FxHashMap, FxHashSet};
use std::time::Duration;

/// All numbers are indices of an analysis's members.
pub struct Hang {
    /// False for a suspicion: something could still end it.
    pub is_certain: bool,
    pub kind: Kind,
    /// In a cycle, each waits for the next.
    pub cause: Vec<usize>,
    /// The cause, and the other threads on whose being blocked the verdict rests.
    pub members: Vec<usize>,
    /// The threads that are stuck only because of those.
    pub dependents: Vec<usize>,
}

impl Hang {
    /// The ids of the processes that its members are in.
    pub fn processes(&self, analysis: &Analysis) -> Vec<i32> {
        let mut seen = FxHashSet::default();
        let pids = self.cause.iter().chain(&self.members).map(|&index| analysis.members[index].process.pid);
        pids.filter(|&pid| seen.insert(pid)).collect()
    }

    /// Whether the library has reported it.
    pub fn is_reported(&self, analysis: &Analysis) -> bool {
        self.members.iter().any(|&index| analysis.wait(index).enders == Enders::Nobody)
    }
}

/// The members and the dependents of each hang. This unwinds only the stacks of threads that the library has reported.
pub fn stuck_sets(analysis: &Analysis) -> Vec<(Vec<usize>, Vec<usize>)> {
    if !analysis.members.iter().any(|member| member.is_stuck) {
        return Vec::new();
    }
    let stuck = |nodes: Vec<usize>| {
        Vec::from_iter(
            nodes
                .into_iter()
                .filter(|&node| analysis.members.get(node).is_some_and(|member| member.is_stuck)),
        )
    };
    let sets =
        graph::knots(&analysis.edges()).into_iter().map(|knot| (stuck(knot.nodes), stuck(knot.dependents)));
    sets.filter(|(members, _)| !members.is_empty()).collect()
}

/// How long a set of threads must stay as it is, for the library to have had its chance to report it.
pub fn time_for_library(analysis: &Analysis, members: &[usize]) -> Duration {
    let is_checking = |&index: &usize| {
        let member = &analysis.members[index];
        let wait = member.record().filter(|record| !record.is_reported).and_then(|record| record.wait);
        wait.is_some_and(|wait| {
            member.thread.is_polling()
                || wait.target.wanted_address() != 0 && wait.target.released_lock().is_none()
        })
    };
    if members.iter().any(is_checking) { Duration::from_millis(1400) } else { Duration::ZERO }
}

/// The same for ending them. On a busy machine, the cure for a lost wake-up may end a wait only at the limit for yields,
/// which is 5 seconds.
pub fn time_before_ending(analysis: &Analysis, members: &[usize]) -> Duration {
    let is_under_cure = |&index: &usize| {
        let record = analysis.members[index].record();
        record.is_some_and(|record| record.is_polled && record.released_lock().is_some())
    };
    if members.iter().any(is_under_cure) {
        Duration::from_secs(6)
    } else {
        time_for_library(analysis, members)
    }
}

/// Some threads of which each waits for the next, and the last for the first.
pub fn cycle_among(analysis: &Analysis, threads: &[usize]) -> Option<Vec<usize>> {
    let (among, mut seen) = (FxHashSet::from_iter(threads.iter().copied()), FxHashSet::default());
    threads.iter().find_map(|&start| {
        let next =
            |&thread: &usize| analysis.holders(thread).into_iter().find(|holder| among.contains(holder));
        let path = Vec::from_iter(
            std::iter::successors(Some(start), next).take_while(|&thread| seen.insert(thread)),
        );
        let closing = next(path.last()?)?;
        Some(path[path.iter().position(|&thread| thread == closing)?..].to_vec())
    })
}

/// Drops the threads that wait at one place for one object together with others, while nobody waits for them.
fn without_idle(analysis: &Analysis, threads: &[usize]) -> Vec<usize> {
    let key = |index: usize| {
        let wait = analysis.wait(index);
        (wait.kind, wait.address, wait.descriptor, analysis.members[index].stack().key())
    };
    let mut groups = FxHashMap::<_, (usize, bool)>::default();
    for &index in threads {
        let (count, is_awaited) = groups.entry(key(index)).or_default();
        (*count, *is_awaited) = (*count + 1, *is_awaited || !analysis.waiters(index).is_empty());
    }
    let is_idle = |index: usize| {
        let kind = analysis.wait(index).kind;
        !kind.is_lock()
            && ![WaitKind::Barrier, WaitKind::Future].contains(&kind)
            && matches!(groups[&key(index)], (2.., false))
    };
    threads.iter().copied().filter(|&index| !is_idle(index)).collect()
}

fn cause_of(analysis: &Analysis, members: &[usize]) -> Vec<usize> {
    if let Some(cycle) = cycle_among(analysis, members) {
        return cycle;
    }
    let awaits_lock = |&index: &usize| analysis.wait(index).kind.is_lock();
    // Every chain of holders ends in one of these.
    let ends = Vec::from_iter(members.iter().copied().filter(|&index| analysis.holders(index).is_empty()));
    let unheld = Vec::from_iter(ends.iter().copied().filter(awaits_lock));
    let mut cause = Vec::new();
    // A thread that blocks while it holds a lock, the threads that it waits for, and those that want the lock.
    for &holder in members.iter().filter(|&&index| analysis.waiters(index).iter().any(awaits_lock)) {
        cause.extend(
            std::iter::successors(Some(holder), |&thread| analysis.holders(thread).pop()).take(members.len()),
        );
        cause.extend(analysis.waiters(holder).iter().copied().filter(awaits_lock));
    }
    cause.extend(&unheld);
    // Any thread could be the holder that is not known.
    if cause.is_empty() || unheld.iter().any(|&index| analysis.wait(index).holder == Holder::Unknown) {
        let joiners = unheld.iter().filter(|_| unheld.len() == 1).flat_map(|&index| analysis.waiters(index));
        cause.extend(without_idle(analysis, &ends).iter().chain(joiners));
    }
    if cause.is_empty() {
        cause = if ends.is_empty() { members.to_vec() } else { ends };
    }
    let mut seen = FxHashSet::default();
    cause.retain(|&index| seen.insert(index));
    cause
}

/// What kind of hang these threads cause. `members` includes them.
pub fn kind_of(analysis: &Analysis, cause: &[usize], members: &[usize]) -> Kind {
    let waits = || cause.iter().map(|&index| analysis.wait(index));
    let (first, is_cycle) = (&analysis.members[cause[0]], cycle_among(analysis, cause).is_some());
    let is_alone = first.process.threads.len() == 1;
    let is_in_handler = first.stack().interrupted_from.is_some();
    let blocks_under_lock = |&index: &usize| {
        let is_lock = |index: usize| analysis.wait(index).kind.is_lock();
        !is_lock(index) && analysis.waiters(index).iter().any(|&waiter| is_lock(waiter))
    };
    let semaphores = FxHashSet::from_iter(
        waits().filter(|wait| wait.kind == WaitKind::Semaphore).map(|wait| wait.address),
    );
    match cause {
        _ if cause.iter().any(|&index| analysis.members[index].process.pid != first.process.pid) => {
            Kind::Processes
        }
        _ if is_cycle && waits().any(|wait| wait.kind == WaitKind::Join) => Kind::Join,
        [_] if is_cycle => Kind::Relock,
        _ if is_cycle => Kind::Cycle,
        _ if waits().any(|wait| matches!(wait.holder, Holder::Gone(_))) => Kind::OwnerExited,
        _ if cause.iter().any(blocks_under_lock) => Kind::WaitUnderLock,
        [_] if is_alone && is_in_handler && !semaphores.is_empty() => Kind::Relock,
        _ if waits().any(|wait| wait.kind.is_lock()) => Kind::UntrackedLock,
        _ if members.iter().any(|&index| analysis.wait(index).kind == WaitKind::Condition) => {
            Kind::LostWakeup
        }
        _ => Kind::Stuck,
    }
}

pub fn explain(analysis: &Analysis, members: Vec<usize>, dependents: Vec<usize>) -> Hang {
    let cause = cause_of(analysis, &members);
    Hang { is_certain: true, kind: kind_of(analysis, &cause, &members), cause, members, dependents }
}
