//! What a blocked thread does between slices: it decides whether it can still be woken.
//!
//! A cycle is a deadlock at once. A relock, or a lock without a live owner, is only a doubt, because
//! some programs unlock from another thread. It becomes a deadlock when every thread is stuck, and is
//! otherwise reported as suspected.

use super::capture::{self, Capture};
use super::detect::{self, Edge};
use super::guard::{Inside, guard};
use super::memo::Memo;
use super::thread::Thread;
use super::wait::{Target, Wait};
use super::{fork, registry, release, report};
use crate::format::signature::Resource;
use crate::sys::clib::Holding;
use crate::sys::hash::mix;
use crate::sys::lock::Lock;
use crate::sys::{os, procfs, shelter, time};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub const FIRST_SLICE: Duration = Duration::from_millis(20);
const LONGEST_SLICE: Duration = Duration::from_secs(1);
const SUSPECT_AFTER: Duration = Duration::from_secs(5);
/// How far a chain of waits is followed to a condition waiter.
const LONGEST_CHAIN: usize = 64;

enum Doubt {
    /// A relock, or a cycle through a lock that has served as a semaphore.
    Cycle(Vec<Edge>),
    OwnerGone(Edge),
    /// No thread lists the lock. A signal may have come between taking it and listing it.
    Unlisted(&'static Thread, Wait, Holding),
}

impl Doubt {
    fn waits(&self) -> Vec<(&'static Thread, Wait)> {
        match self {
            Self::Cycle(edges) => edges.iter().map(|edge| (edge.waiter, edge.wait)).collect(),
            Self::OwnerGone(edge) => vec![(edge.waiter, edge.wait)],
            Self::Unlisted(waiter, wait, _) => vec![(waiter, *wait)],
        }
    }

    /// A busy lock can be caught between two owners at every look, but then not with the same one.
    fn owner(&self) -> Option<i32> {
        match *self {
            Self::OwnerGone(edge) => Some(edge.holder.tid()),
            Self::Unlisted(_, _, Holding::Exclusive(tid)) => tid,
            _ => None,
        }
    }

    /// Whether `test` holds for a lock that is waited for.
    fn any_lock(&self, test: impl Fn(Lock) -> bool) -> bool {
        let test = |wait: Wait| wait.target.lock().is_some_and(&test);
        self.waits().iter().any(|(waiter, _)| waiter.wait.inspect(test) == Some(true))
    }

    /// Whether the wait is odd enough to report while somebody could still end it.
    fn is_suspicious(&self) -> bool {
        let handed_off = |edge: &Edge| release::was_handed_off(edge.hold.lock, edge.hold.site);
        match self {
            Self::Cycle(edges) => !edges.iter().any(handed_off),
            Self::OwnerGone(edge) => !handed_off(edge),
            Self::Unlisted(..) => self.any_lock(|lock| {
                let exists = if is_shared(lock) { os::task_exists } else { os::thread_exists };
                // The owner may have released it and ended meanwhile, so the lock is read last.
                self.owner()
                    .is_some_and(|tid| !exists(tid) && lock.holding() == Holding::Exclusive(Some(tid)))
            }),
        }
    }

    fn capture(&self, inside: &Inside) -> Capture {
        match self {
            Self::Cycle(edges) => capture::cycle(inside, edges, true),
            Self::OwnerGone(edge) => capture::orphan(inside, edge.waiter, edge.wait, Some(edge)),
            Self::Unlisted(waiter, wait, _) => capture::orphan(inside, waiter, *wait, None),
        }
    }
}

enum Finding {
    Nothing,
    /// Every thread was stuck. The next look decides.
    Imminent,
    Deadlock,
}

#[derive(Default)]
pub struct Vigil {
    looks: u32,
    doubted_since: Option<Duration>,
    doubted_owner: Option<i32>,
    /// A hash of all waits, if every thread was stuck at the last look.
    standstill: Option<u64>,
    suspected: bool,
}

impl Vigil {
    /// Looks at the wait of `subject`. Returns how long to wait before the next look, or `None` if
    /// looking again is of no use.
    #[cold]
    pub fn look(&mut self, me: &'static Thread, subject: &'static Thread) -> Option<Duration> {
        let finding = guard(me, |inside| {
            #[cfg(dimmunix_inject_fault)]
            assert!(self.looks > 0, "injected fault");
            let alarm = self.standstill.is_some() && os::alarm_is_coming();
            (!fork::is_unnoticed()).then(|| shelter::run(|| self.examine(inside, subject, alarm)))
        })??;
        self.looks += 1;
        match finding {
            Finding::Nothing => Some((FIRST_SLICE * (1 << self.looks.min(8))).min(LONGEST_SLICE)),
            Finding::Imminent => Some(FIRST_SLICE),
            Finding::Deadlock => {
                report::carry_out_action(me);
                None
            }
        }
    }

    fn examine(&mut self, inside: &Inside, subject: &'static Thread, alarm: bool) -> Finding {
        let doubt = match detect::cycle(inside, subject) {
            Some(cycle) if is_beyond_doubt(&cycle) => {
                let waits: Vec<_> = cycle.iter().map(|edge| (edge.waiter, edge.wait)).collect();
                report::deadlock(inside, &waits, || capture::cycle(inside, &cycle, true));
                return Finding::Deadlock;
            }
            Some(cycle) => Some(Doubt::Cycle(cycle)),
            None => abandoned(inside, subject),
        };
        let earlier = self.standstill.take();
        let Some(doubt) = doubt else {
            self.doubted_since = None;
            return Finding::Nothing;
        };
        self.standstill = standstill(inside);
        match self.standstill {
            Some(_) if earlier == self.standstill && !alarm => {
                report::deadlock(inside, &doubt.waits(), || doubt.capture(inside));
                return Finding::Deadlock;
            }
            Some(_) if earlier != self.standstill => return Finding::Imminent,
            _ => {}
        }
        let now = time::now();
        if std::mem::replace(&mut self.doubted_owner, doubt.owner()) != self.doubted_owner {
            self.doubted_since = None;
        }
        if !self.suspected
            && now - *self.doubted_since.get_or_insert(now) >= SUSPECT_AFTER
            && doubt.is_suspicious()
        {
            static REPORTED: Memo<256> = Memo::new();
            self.suspected = true;
            let capture = doubt.capture(inside);
            if REPORTED.insert(capture.id().0) {
                report::suspicion(capture);
            }
        }
        Finding::Nothing
    }
}

fn is_beyond_doubt(cycle: &[Edge]) -> bool {
    (cycle.len() > 1 || cycle[0].hold.resource == Resource::Read)
        && !cycle.iter().any(|edge| release::was_handed_off(edge.hold.lock, edge.hold.site))
}

/// The kernel passes a robust mutex on when its owner dies.
fn is_robust(lock: Lock) -> bool {
    lock.as_mutex().is_some_and(|mutex| mutex.is_robust())
}

/// Whether another process could release the lock.
fn is_shared(lock: Lock) -> bool {
    lock.is_marked_shared() || procfs::region_at(lock.address()).is_none_or(|region| region.shared)
}

/// A lock without a live owner that `subject` waits for, itself or through a condition waiter, which
/// cannot look for itself.
fn abandoned(inside: &Inside, subject: &'static Thread) -> Option<Doubt> {
    let mut thread = subject;
    for _ in 0..LONGEST_CHAIN {
        let step = thread.wait.inspect(|wait| {
            let edges = detect::edges_of(inside, thread, wait);
            let ours = thread.id() == subject.id() || matches!(wait.target, Target::Condition { .. });
            let lock = wait
                .target
                .lock()
                .filter(|&lock| ours && !is_robust(lock) && lock.holding() != Holding::Free);
            match (edges.iter().find(|edge| !edge.holder.is_live()), edges.first()) {
                _ if wait.target.can_give_up() => Break(None),
                (Some(edge), _) => Break(lock.map(|_| Doubt::OwnerGone(*edge))),
                (None, Some(edge)) => Continue(edge.holder),
                (None, None) => Break(
                    lock.filter(|_| matches!(wait.target, Target::Lock(_)))
                        .map(|lock| Doubt::Unlisted(thread, wait, lock.holding())),
                ),
            }
        });
        match step? {
            Continue(holder) => thread = holder,
            Break(doubt) => return doubt,
        }
    }
    None
}

/// A hash of every thread's wait, if no thread of this or another process could end any of them.
fn standstill(inside: &Inside) -> Option<u64> {
    let mut stuck = Vec::new();
    for thread in registry::live() {
        let (serial, must_sleep) = thread.wait.inspect(|wait| {
            let is_blocked = !detect::edges_of(inside, thread, wait).is_empty();
            let may_end = match wait.target {
                Target::Lock(lock) => lock.is_marked_shared() || lock.holding() == Holding::Free,
                Target::Condition { mutex, timed } => mutex.is_marked_shared() || timed && !is_blocked,
                Target::Join(_) => !is_blocked,
                Target::TimedLock(_) | Target::Yield(_) | Target::Future { .. } => true,
            };
            // A signal handler that has taken locks is running, or has jumped out of the wait.
            (!may_end && wait.held == thread.held.count()).then_some((wait.serial, !is_blocked))
        })??;
        stuck.push((thread, serial, must_sleep));
    }
    // Only now is it worth asking the kernel, which also knows threads that never locked.
    stuck.sort_unstable_by_key(|(thread, ..)| thread.tid());
    let mut hash = 0;
    for tid in procfs::threads()? {
        let record =
            stuck.binary_search_by_key(&tid, |(thread, ..)| thread.tid()).ok().map(|index| stuck[index]);
        let is_me = tid == inside.me.tid();
        match record {
            Some((_, _, true)) if !is_me && procfs::thread_state(tid) != Some(b'S') => return None,
            Some((_, serial, _)) => hash = mix(mix(hash, tid as u64), serial),
            None if is_me || procfs::thread_state(tid) == Some(b'Z') => {}
            None => return None,
        }
    }
    // A spin lock does not say whether it is shared.
    let spins_on_shared =
        |wait: Wait| wait.target.lock().is_some_and(|lock| lock.as_mutex().is_none() && is_shared(lock));
    let reported = |thread: &Thread, serial| thread.reported.load(Relaxed) == serial;
    let open = |&(thread, serial, _): &(&Thread, u64, bool)| {
        !reported(thread, serial) && thread.wait.inspect(spins_on_shared) != Some(false)
    };
    (!stuck.iter().any(open)).then_some(hash)
}
