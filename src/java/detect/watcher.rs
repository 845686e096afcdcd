//! The agent's thread, which looks for threads that have come to rest in a wait.
//!
//! JVMTI has no event for the retake after `Object.wait`, for a parked thread or for a class's initialization. So this
//! polls. A look at threads that run or are idle stops none of them.
//!
//! The facts about a cycle are read one after the other while the program runs. So they are read once more, after the
//! processor time of each thread. If those times have not changed at the end, all facts were true at one moment.

use super::look::{Blocked, JavaThread, Look, MAX_DEPTH};
use super::{outer_site, shutdown, waits};
use crate::interface::{Holder, Resource, ThreadFacts, Wait};
use crate::jvm::{Field, Jvm};
use crate::library::{contained, library};
use crate::locks::Synchronizer;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

const PERIOD: Duration = Duration::from_millis(200);
/// The pause after facts that were out of date.
const RETRY: Duration = Duration::from_millis(20);
/// A thread that waits for a monitor wakes now and then, and uses less than this in a period.
const AT_REST: Duration = Duration::from_micros(500);
/// In a long cycle some thread has always woken. After so many tries, it is enough that the facts stay the same.
const EXACT_TRIES: u32 = 8;
/// With hundreds of threads the period grows, so that polling takes one part in so many of a processor.
const POLL_SHARE: u32 = 400;
/// A cycle is seen by the second poll after it has closed, and is to be reported within a second.
const MAX_PERIOD: Duration = Duration::from_millis(400);

#[derive(Default)]
struct Watcher {
    park_blocker: Option<Field>,
    /// The processor times of the threads that may have been waiting at the last poll, by their ids.
    times_used: BTreeMap<i32, Duration>,
    /// What [`waits::standstill`] gave at the last poll that needed it, and whether the one before had the same.
    standstill: (Option<u64>, bool),
    /// The threads of the cycles whose facts were out of date, and how often in a row.
    undecided: (Vec<i32>, u32),
}

type Waits = Vec<(JavaThread, Option<Blocked>)>;

/// The waits of `threads`, and of all that they wait for. `stuck` are others that are known to wait.
fn follow(look: &Look, mut threads: Vec<JavaThread>, mut stuck: Vec<JavaThread>) -> Waits {
    let (mut found, mut seen) = (Waits::new(), BTreeSet::new());
    while let Some(thread) = threads.pop() {
        if seen.insert(thread.tid) {
            let wait = waits::of(look, thread, &stuck);
            threads.extend(wait.iter().flat_map(|wait| &wait.holders).map(|&(holder, _)| holder));
            stuck.extend(wait.as_ref().map(|_| thread));
            found.push((thread, wait));
        }
    }
    found
}

fn name(look: &Look, blocked: &Blocked) -> String {
    match blocked.resource {
        Resource::Lock | Resource::ReadLock | Resource::LockAfterAwait => {
            Synchronizer(blocked.object).describe(look.jvm)
        }
        Resource::Initialization => look.jvm.ti.class_name(blocked.object).replace('/', "."),
        _ => look.jvm.describe(blocked.object),
    }
}

fn is_same(look: &Look, a: Option<&Blocked>, b: Option<&Blocked>) -> bool {
    let holders =
        |it: &Blocked| Vec::from_iter(it.holders.iter().map(|(holder, resource)| (holder.tid, *resource)));
    match a.zip(b) {
        Some((a, b)) => {
            a.resource == b.resource && look.jvm.is_same(a.object, b.object) && holders(a) == holders(b)
        }
        None => a.is_none() && b.is_none(),
    }
}

impl Watcher {
    /// Returns the threads that have hardly run since the last poll, in what may be a wait.
    fn poll(&mut self, look: &Look) -> Vec<JavaThread> {
        let before = core::mem::take(&mut self.times_used);
        let is_at_rest = |thread: &JavaThread| {
            let time_used = library().time_used(thread.tid).unwrap_or_default();
            self.times_used.insert(thread.tid, time_used);
            before.get(&thread.tid).is_some_and(|&earlier| time_used.saturating_sub(earlier) < AT_REST)
        };
        look.threads
            .iter()
            .copied()
            .filter(|&thread| waits::may_wait(look, thread))
            .filter(is_at_rest)
            .collect()
    }

    /// Without names, stacks and sites.
    fn outline(&self, look: &Look, (thread, blocked): &(JavaThread, Option<Blocked>)) -> ThreadFacts {
        let holder =
            |&(holder, resource): &(JavaThread, Resource)| Holder { tid: holder.tid, resource, site: None };
        let wait = |blocked: &Blocked| Wait {
            resource: blocked.resource,
            lock: look.jvm.ti.identity_hash(blocked.object),
            name: String::new(),
            holders: blocked.holders.iter().map(holder).collect(),
            is_timed: blocked.is_timed,
            is_interruptible: blocked.is_interruptible && !self.standstill.1,
        };
        ThreadFacts {
            tid: thread.tid,
            time_used: None,
            name: String::new(),
            stack: Vec::new(),
            wait: blocked.as_ref().map(wait),
        }
    }

    /// `waits` are those of the threads on cycles. False if their facts were out of date.
    fn conclude(&self, look: &Look, waits: &Waits, is_exact: bool) -> bool {
        let stack_of = |thread: JavaThread| look.jvm.ti.stack(thread.object, MAX_DEPTH);
        let stacks = BTreeMap::from_iter(waits.iter().map(|&(thread, _)| (thread.tid, stack_of(thread))));
        let describe = |entry @ (thread, blocked): &(JavaThread, Option<Blocked>)| {
            let mut facts = self.outline(look, entry);
            (facts.name, facts.stack) =
                (look.jvm.ti.thread_name(thread.object), look.inner_stack(*thread, &stacks[&thread.tid]));
            if let Some((wait, blocked)) = facts.wait.as_mut().zip(blocked.as_ref()) {
                wait.name = name(look, blocked);
                for (described, &(holder, resource)) in wait.holders.iter_mut().zip(&blocked.holders) {
                    let site =
                        |stack: &Vec<_>| outer_site::find(look, holder, stack, resource, blocked.object);
                    described.site = stacks.get(&holder.tid).and_then(site);
                }
            }
            facts
        };
        let mut all = Vec::from_iter(waits.iter().map(describe));
        all.iter_mut()
            .filter(|_| is_exact)
            .for_each(|facts| facts.time_used = library().time_used(facts.tid));
        let threads = Vec::from_iter(waits.iter().map(|&(thread, _)| thread));
        let stands = |(thread, before): &(JavaThread, Option<Blocked>)| {
            is_same(look, before.as_ref(), waits::of(look, *thread, &threads).as_ref())
                && stack_of(*thread) == stacks[&thread.tid]
        };
        waits.iter().all(stands) && library().conclude(&all)
    }

    /// Without `is_poll`, it looks only at the threads that others wait for in native code. False if it should look
    /// again soon.
    fn look(&mut self, look: &Look, is_poll: bool) -> bool {
        let (native, (undecided, tries)) = (library().native_waits(), core::mem::take(&mut self.undecided));
        let awaited = native.iter().map(|&(_, holder)| holder).chain(undecided.iter().copied());
        let mut threads = Vec::from_iter(awaited.filter_map(|tid| look.with_tid(tid)));
        let waiters = Vec::from_iter(native.iter().filter_map(|&(waiter, _)| look.with_tid(waiter)));
        if is_poll {
            threads.extend(self.poll(look));
        }
        let mut waits = follow(look, threads, waiters.clone());
        if is_poll {
            let is_needed = waits.iter().any(|(_, wait)| wait.as_ref().is_some_and(|it| it.is_interruptible));
            let standstill = is_needed.then(|| waits::standstill(look, &waiters)).flatten();
            self.standstill = (standstill, standstill.is_some() && standstill == self.standstill.0);
        }
        if waits.iter().all(|(_, wait)| wait.is_none()) {
            return true;
        }
        let on_cycles = library().on_cycles(&Vec::from_iter(waits.iter().map(|it| self.outline(look, it))));
        let unseen =
            waiters.into_iter().filter(|waiter| waits.iter().all(|(other, _)| other.tid != waiter.tid));
        waits.extend(Vec::from_iter(unseen.map(|waiter| (waiter, None))));
        waits.retain(|(thread, _)| on_cycles.contains(&thread.tid));
        let tries = if on_cycles == undecided { tries } else { 0 };
        let is_decided = waits.is_empty() || self.conclude(look, &waits, tries < EXACT_TRIES);
        if !is_decided {
            self.undecided = (on_cycles, tries + 1);
        }
        is_decided
    }
}

/// It returns only if the library is turned off.
pub fn run(jvm: Jvm, park_blocker: Option<Field>) {
    let (mut watcher, library) = (Watcher { park_blocker, ..Watcher::default() }, library());
    let (mut next_poll, mut pause) = (library.now() + PERIOD, PERIOD);
    let time_used = || library.time_used(0).unwrap_or_default();
    while !library.is_off() {
        library.sleep(pause);
        shutdown::rest_if_begun(jvm.ti);
        let (used_before, is_poll) = (time_used(), library.now() >= next_poll);
        let look = || jvm.in_frame(|| watcher.look(&Look::new(jvm, watcher.park_blocker), is_poll));
        let Some(is_decided) = contained(look) else { return };
        let now = library.now();
        if is_poll {
            next_poll =
                now + (time_used().saturating_sub(used_before) * POLL_SHARE).clamp(PERIOD, MAX_PERIOD);
        }
        pause = if is_decided == Some(false) { RETRY } else { next_poll.saturating_sub(now) };
    }
}
