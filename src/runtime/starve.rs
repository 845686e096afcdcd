//! Ending yields that would last forever.
//!
//! A yield that closes a cycle of visible waits ends at once, and the cycle is saved as a signature to
//! avoid. A yield for a thread that waits on something invisible, such as a pipe, ends at a time
//! limit. What that thread was doing is saved as a stall, and a yield that meets it again ends early.

use super::detect::{self, Edge};
use super::guard::{Inside, guard};
use super::known::{self, Known};
use super::thread::Thread;
use super::wait::Target;
use super::{capture, code, fork, log, persist, settings};
use crate::format::signature::{Kind, Side, Signature, Stall};
use crate::immunity::graph;
use crate::immunity::protocol::Next;
use crate::sys::{procfs, shelter, time};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, fence};
use std::time::Duration;

/// Longer than almost any time between two acquisitions, and short enough to sit through once.
pub const DEFAULT_LIMIT: Duration = Duration::from_secs(5);
/// How long a yield waits for a thread that is in a known stall. Halves each time that happens.
const KNOWN_STALL: Duration = Duration::from_millis(100);
/// The same for a thread that is in the same system call at another place.
const SIMILAR_STALL: Duration = Duration::from_millis(500);
const FIRST_WINDOW: Duration = Duration::from_millis(10);
const LONGEST_SLICE: Duration = Duration::from_millis(200);
/// Together, all yielding threads make about one timed check in this span.
const CHECK_SPACING: Duration = Duration::from_millis(1);
const LONGEST_CROWDED_SLICE: Duration = Duration::from_secs(1);
/// Most critical sections end sooner than a sleeping thread wakes. Where many threads yield, the ones
/// in the way are probably not running.
const SPIN: Duration = Duration::from_micros(25);
const MOST_SPINNERS: u32 = 2;
const STALL_DEPTH: usize = 3;
/// How many of the threads in the way are looked at.
const MOST_SAMPLED: usize = 8;

/// How many threads yield while they hold locks.
static IN_THE_WAY: AtomicUsize = AtomicUsize::new(0);

static YIELDING: AtomicU32 = AtomicU32::new(0);

pub fn after_fork() {
    YIELDING.store(0, Relaxed);
}

#[inline]
pub fn any_in_the_way() -> bool {
    IN_THE_WAY.load(Relaxed) != 0
}

/// One thread's yield at one gate.
pub struct Episode {
    known: &'static Known,
    started: Duration,
    next_check: Duration,
    /// The claims up to this serial have kept the thread out since that time.
    blocked_by: Option<(u64, Duration)>,
}

impl Episode {
    pub fn new(known: &'static Known) -> Self {
        let mut episode = Self { known, started: time::now(), next_check: Duration::ZERO, blocked_by: None };
        episode.schedule(episode.started);
        episode
    }

    fn limit(&self) -> Duration {
        let learned = Duration::from_millis(self.known.patience_ms.load(Relaxed));
        settings::get().and_then(|settings| settings.max_yield).unwrap_or(DEFAULT_LIMIT.max(learned))
    }

    fn schedule(&mut self, now: Duration) {
        let shortest =
            if self.known.has_stalls.load(Relaxed) { Duration::from_millis(1) } else { FIRST_WINDOW };
        let crowded = (CHECK_SPACING * YIELDING.load(Relaxed)).min(LONGEST_CROWDED_SLICE);
        let slice = ((now - self.started) / 4).clamp(shortest, LONGEST_SLICE).max(crowded);
        self.next_check = now + slice.min(self.limit());
    }

    pub fn pause(&mut self, me: &'static Thread) -> Next {
        let spins = time::now() - self.started < SPIN && YIELDING.load(Relaxed) < MOST_SPINNERS;
        if spins && me.parker.spin(SPIN) {
            return Next::Wait { reserve: false };
        }
        YIELDING.fetch_add(1, Relaxed);
        let next = self.sleep(me);
        let _ = YIELDING.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        next
    }

    fn sleep(&mut self, me: &'static Thread) -> Next {
        let holds = me.held.count() != 0;
        let starving = me.wait.during(Target::Yield(self.known), me.held.count(), || {
            if holds {
                me.in_the_way.store(true, Relaxed);
                IN_THE_WAY.fetch_add(1, Relaxed);
                fence(SeqCst);
            }
            let check = |episode: &mut Self, timed| {
                guard(me, |inside| shelter::run(|| episode.is_starving(inside, timed))) != Some(false)
            };
            let starving = holds && check(self, false) || {
                me.parker.park(self.next_check.saturating_sub(time::now()));
                time::now() >= self.next_check && (fork::is_unnoticed() || check(self, true))
            };
            if holds {
                IN_THE_WAY.fetch_sub(1, Relaxed);
                me.in_the_way.store(false, Relaxed);
            }
            starving
        });
        // A reservation can itself keep out the thread that the others wait for. So it comes and goes,
        // in windows that double until one is long enough.
        let windows = (time::now() - self.started).as_micros() / FIRST_WINDOW.as_micros();
        if starving {
            Next::Force
        } else {
            Next::Wait { reserve: windows.checked_ilog2().is_some_and(|n| n % 2 == 0) }
        }
    }

    fn is_starving(&mut self, inside: &Inside, timed: bool) -> bool {
        let obstacles =
            inside.me.wait.inspect(|wait| detect::edges_of(inside, inside.me, wait)).unwrap_or_default();
        if self.closes_cycle(inside, &obstacles) {
            self.known.overrun.store(0, Relaxed);
            return true;
        }
        timed && self.is_overdue(inside, &obstacles)
    }

    /// Whether threads that wait for this one are enough to keep it out.
    fn closes_cycle(&self, inside: &Inside, obstacles: &[Edge]) -> bool {
        let me = inside.me;
        let path_back = |edge: &Edge| {
            let back =
                graph::shortest_path(edge.holder.id(), me.id(), |id| detect::successors(inside, id, true))?;
            Some([vec![*edge], back].concat()).filter(|cycle| detect::still_stands(inside, cycle))
        };
        let cycles: Vec<_> = obstacles.iter().filter_map(path_back).collect();
        let waits_for_me = |thread: usize| cycles.iter().any(|cycle| cycle[0].holder.id() == thread);
        let stuck = self.known.with_gate(inside, |gate, pattern| {
            gate.keeps_out(pattern, me.id(), |claim, _| waits_for_me(claim.thread))
        });
        let Some(cycle) = cycles.first().filter(|_| stuck == Some(true)) else { return false };
        self.known.starved.fetch_or(remember(inside, capture::cycle(inside, cycle, false).saved()), Relaxed);
        true
    }

    fn is_overdue(&mut self, inside: &Inside, obstacles: &[Edge]) -> bool {
        let now = time::now();
        self.schedule(now);
        let before = self.blocked_by;
        self.blocked_by = self
            .known
            .with_gate(inside, |gate, pattern| match before {
                Some((newest, _))
                    if gate.keeps_out(pattern, inside.me.id(), |_, serial| serial <= newest) =>
                {
                    before
                }
                _ => Some((gate.serial(), now)),
            })
            .flatten();
        let (newest, since) = self.blocked_by.unwrap_or((0, now));
        let old = || obstacles.iter().filter(|edge| edge.hold.serial <= newest).take(MOST_SAMPLED);

        let (waited, limit) = (now - since, self.limit());
        let stall = if waited >= limit {
            old().next().map(|edge| self.sample(inside, edge))
        } else if self.known.has_stalls.load(Relaxed) && waited >= self.grace(KNOWN_STALL) {
            let stall = old()
                .map(|edge| self.sample(inside, edge))
                .find(|stall| self.is_known(inside, stall, waited));
            stall.inspect(|_| _ = self.known.stalls_met.fetch_add(1, Relaxed))
        } else {
            None
        };
        // Threads that pass a gate hand over hand never let it drain.
        let Some(stall) = stall else { return now - self.started >= limit * 4 };
        self.known.overrun.store(stall.id.0, Relaxed);
        if remember(inside, stall) && waited >= limit {
            log::write(&format!(
                "dimmunix: note: a thread starved for {} ms behind signature {} and went on; this stall is remembered\n",
                waited.as_millis(),
                self.known.id
            ));
        }
        true
    }

    fn grace(&self, first: Duration) -> Duration {
        first / (1 << self.known.stalls_met.load(Relaxed).min(7))
    }

    fn is_known(&self, inside: &Inside, stall: &Signature, waited: Duration) -> bool {
        let call = stall.stall.and_then(|stall| stall.call);
        let verdict = known::with_book(inside, |book| match book.get(stall.id) {
            // A running thread shows no place, and may just be at work.
            Some(same) => !same.disabled && (call.is_some() || waited >= KNOWN_STALL / 4),
            None => {
                call.is_some_and(|call| !procfs::is_sleep(call))
                    && waited >= self.grace(SIMILAR_STALL)
                    && book
                        .stalls_of(self.known.id)
                        .any(|other| !other.disabled && other.stall == stall.stall)
            }
        });
        verdict == Some(true)
    }

    /// What a thread that is in the way is doing.
    fn sample(&self, inside: &Inside, edge: &Edge) -> Signature {
        // A thread that polls is caught running now and then.
        let call = (0..3).find_map(|_| procfs::system_call(edge.holder.tid()));
        let frames = call
            .into_iter()
            .flat_map(|(_, registers)| code::walk(inside, registers, procfs::memory_reader()));
        let own = frames
            .map(|(spot, _)| spot)
            .skip_while(|spot| spot.is_system())
            .take_while(|spot| !spot.is_system());
        let side = Side {
            thread: edge.holder.name(),
            holds: edge.hold.resource,
            site: code::spot(inside, edge.hold.site).and_then(code::Spot::frame),
            inner: own.take(STALL_DEPTH).map_while(code::Spot::frame).collect(),
            ..Side::default()
        };
        let stall = Stall { of: self.known.id, call: call.map(|(number, _)| number) };
        capture::signature(Signature {
            kind: Kind::Stall,
            stall: Some(stall),
            sides: vec![side],
            ..Signature::default()
        })
    }
}

/// Applies and saves a starvation signature. False if it was known.
fn remember(inside: &Inside, signature: Signature) -> bool {
    let added = known::with_book(inside, |book| {
        book.equivalent(&signature).is_none().then(|| book.put(signature.clone().into()))
    });
    let is_new = added.flatten().is_some();
    if is_new {
        super::filter::invalidate();
        persist::update_quietly(|history| {
            if !history.signatures().any(|other| other.is_equivalent(&signature)) {
                history.add(signature);
            }
        });
    }
    is_new
}
