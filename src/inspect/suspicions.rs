//! Finds long waits for locks that look like a hang, although something could still end them.
//!
//! There are two kinds. In the first, the chain of holders from a lock ends in a thread that is blocked too, or comes
//! back to its start. In the second, threads wait for two or more different locks, and a holder is not known.

use super::analysis::{Analysis, Member};
use super::graph;
use super::hangs::{self, Hang};
use super::waits::{Enders, WaitKind};
use crate::format::signature::Kind;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeMap;
use std::time::Duration;

struct Search<'a> {
    analysis: &'a Analysis<'a>,
    min_age: Duration,
}

impl Search<'_> {
    fn is_long_blocked(&self, index: usize) -> bool {
        let member = &self.analysis.members[index];
        let age = member.process.last_look.saturating_duration_since(member.thread.since);
        !member.is_active() && !member.is_stuck && age >= self.min_age
    }

    fn awaits_lock(&self, index: usize) -> bool {
        self.is_long_blocked(index)
            && self.analysis.awaits_lock(index)
            && !matches!(self.analysis.wait(index).enders, Enders::Itself | Enders::Nobody)
    }

    /// A file lock is held by a process. Its holder is taken to be a thread there that waits for a lock too.
    fn holder(&self, index: usize) -> Option<usize> {
        let wait = self.analysis.wait(index);
        let (WaitKind::FileLock, Enders::Processes(pids)) = (wait.kind, &wait.enders) else {
            return self.analysis.holders(index).pop();
        };
        let members = self.analysis.members.iter().enumerate();
        members
            .filter(|&(other, member)| other != index && pids.contains(&member.process.pid))
            .map(|(other, _)| other)
            .find(|&other| self.awaits_lock(other))
    }

    /// The thread at which the chain of holders ends, or the lowest one of the cycle that it runs into. `None` if a
    /// thread on the way is busy. `known` has the answers for earlier chains.
    fn end_of_chain(&self, start: usize, known: &mut FxHashMap<usize, Option<usize>>) -> Option<usize> {
        let (mut path, mut places, mut thread) = (Vec::new(), FxHashMap::default(), start);
        let end = loop {
            if let Some(&end) = known.get(&thread) {
                break end;
            }
            if let Some(first) = places.insert(thread, path.len()) {
                break path[first..].iter().copied().min();
            }
            path.push(thread);
            let wait = self.is_long_blocked(thread).then(|| self.analysis.wait(thread));
            let Some(wait) = wait.filter(|wait| !matches!(wait.enders, Enders::Itself | Enders::Nobody))
            else {
                break None;
            };
            match self.holder(thread) {
                Some(holder) => thread = holder,
                // The work is being done in another process.
                None if [WaitKind::Child, WaitKind::FileLock].contains(&wait.kind) => break None,
                None => break Some(thread),
            }
        };
        known.extend(path.into_iter().map(|thread| (thread, end)));
        end
    }

    /// Whether it is an idle worker of a pool in which one thread waits for work under a lock, and the others wait for
    /// that lock. The two stacks then part within one function.
    fn awaits_its_turn(&self, index: usize) -> bool {
        let Member { process, .. } = &self.analysis.members[index];
        let outermost_first = |index: usize| self.analysis.members[index].stack().frames.iter().rev();
        let is_leader = |&other: &usize| {
            let parting = || {
                outermost_first(index)
                    .zip(outermost_first(other))
                    .find(|(own, its)| own.address != its.address)
            };
            !self.analysis.awaits_lock(other)
                && parting().is_some_and(|(own, its)| {
                    own.frame().function_key().is_some_and(|key| Some(key) == its.frame().function_key())
                })
        };
        process
            .threads
            .iter()
            .filter_map(|thread| self.analysis.position(thread.tid))
            .any(|other| is_leader(&other))
    }

    fn suspicion(&self, threads: Vec<usize>) -> Hang {
        let mut seen = FxHashSet::default();
        let cause = Vec::from_iter(threads.into_iter().filter(|&thread| seen.insert(thread)));
        let kind = hangs::kind_of(self.analysis, &cause, &cause);
        Hang { is_certain: false, kind, members: cause.clone(), cause, dependents: Vec::new() }
    }
}

/// Only waits that have lasted for `min_age` count.
pub fn find(analysis: &Analysis, min_age: Duration) -> Vec<Hang> {
    let (search, mut known, mut waiters) =
        (Search { analysis, min_age }, FxHashMap::default(), BTreeMap::<_, Vec<_>>::new());
    for waiter in (0..analysis.members.len()).filter(|&index| search.awaits_lock(index)) {
        search.end_of_chain(waiter, &mut known).inspect(|&end| waiters.entry(end).or_default().push(waiter));
    }
    let (mut found, mut unheld) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    let mut idle = FxHashMap::default();
    let mut is_idle = |index: usize| {
        let member = &analysis.members[index];
        *idle
            .entry((member.process.pid, member.stack().key()))
            .or_insert_with(|| search.awaits_its_turn(index))
    };
    for (end, waiters) in waiters {
        let chain = |start| {
            let mut seen = FxHashSet::default();
            std::iter::successors(Some(start), |&thread| search.holder(thread))
                .take_while(move |&thread| seen.insert(thread))
        };
        match search.holder(end) {
            Some(_) => found.push(search.suspicion(chain(end).collect())),
            None if search.awaits_lock(end) && waiters == [end] && is_idle(end) => {}
            None if search.awaits_lock(end) => {
                unheld.entry(analysis.members[end].process.pid).or_default().extend(waiters)
            }
            None => found
                .push(search.suspicion([end].into_iter().chain(chain(waiters[0])).chain(waiters).collect())),
        }
    }
    // Threads that all want one lock are just in a queue, as the idle workers of many pools are.
    let wants_several = |threads: &Vec<usize>| {
        threads.iter().any(|&other| analysis.wait(other).address != analysis.wait(threads[0]).address)
    };
    found.extend(unheld.into_values().filter(wants_several).map(|threads| search.suspicion(threads)));
    found
}

/// The cycles of locks in which, by the library's records, a thread keeps trying for the next one's lock.
pub fn retry_cycles(analysis: &Analysis) -> Vec<Hang> {
    let retried_holder = |index: usize| {
        let member = &analysis.members[index];
        let holder = member.process.records()?.holders_of(member.record()?.retried?).next()?;
        analysis.position(member.process.thread_known_as(holder.tid)?.tid)
    };
    let next = |index: usize| {
        retried_holder(index)
            .or_else(|| analysis.awaits_lock(index).then(|| analysis.holders(index).pop())?)
    };
    let edges = Vec::from_iter((0..analysis.members.len()).map(|index| Vec::from_iter(next(index))));
    let cycles = graph::knots(&edges).into_iter().map(|knot| knot.nodes);
    let retrying =
        cycles.filter(|cycle| cycle.len() > 1 && cycle.iter().any(|&index| retried_holder(index).is_some()));
    retrying
        .map(|cause| Hang {
            is_certain: false,
            kind: Kind::Retry,
            members: cause.clone(),
            cause,
            dependents: Vec::new(),
        })
        .collect()
}

/// Whether the library can see this suspicion, and so reports it itself if that is right.
pub fn is_left_to_library(analysis: &Analysis, suspicion: &Hang) -> bool {
    suspicion.processes(analysis).len() == 1
        && suspicion.cause.iter().all(|&index| analysis.wait(index).is_published)
        && (hangs::cycle_among(analysis, &suspicion.cause).is_some() || suspicion.kind == Kind::OwnerExited)
}
