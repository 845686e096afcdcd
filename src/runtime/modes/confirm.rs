//! Steers the program into a predicted deadlock. No signature is avoided meanwhile.
//!
//! A thread is held twice. First before its outer lock, until every side has a thread there, so that none
//! is in another's way. Then before its inner lock, until that lock's holder has come as far.

use super::effects;
use crate::format::signature::{Evidence, Frame, INNER_DEPTH, Signature};
use crate::runtime::avoid::learn::Backtrace;
use crate::runtime::base::settings;
use crate::runtime::history::table;
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::lock::{Lock, is_acquired};
use crate::sys::{alt_stack, clib, futex, time};
use once_cell::race::OnceBox;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

const SLICE: Duration = Duration::from_micros(500);
/// How long nothing may move before a thread is let go.
const STANDSTILL: Duration = Duration::from_millis(30);
/// After the first hold, the other threads are close.
const LONGEST_SECOND_HOLD: Duration = Duration::from_secs(3);

struct Part {
    outers: Vec<Vec<u64>>,
    /// The inner stack, as far as the function that holds the outer lock.
    inner: Vec<u64>,
}

struct Goal {
    signature: Signature,
    parts: Vec<Part>,
}

static GOALS: OnceBox<Vec<Goal>> = OnceBox::new();
/// The microseconds of holding that are left. One hold may use half of them.
static BUDGET: AtomicU64 = AtomicU64::new(0);

/// Where a thread stands on the way to a deadlock.
#[derive(Default)]
pub struct Steering {
    /// Its outer lock, or 0.
    lock: AtomicUsize,
    /// For each of the first goals, eight bits for the parts that it can play.
    parts: AtomicU64,
    is_at_inner: AtomicBool,
}

const PARTS: usize = 8;

/// The caller is on the alternate stack.
pub fn start(guarded: &Guarded, chosen: &str, budget: Duration) {
    let is_chosen = |signature: &&Signature| {
        signature.evidence != Evidence::Hung
            && !signature.disabled
            && signature.id.to_string().starts_with(chosen)
    };
    let mut signatures: Vec<_> =
        table::with_table(guarded, |book| book.signatures().filter(is_chosen).cloned().collect())
            .unwrap_or_default();
    let loaded: Vec<_> = crate::sys::module::Loaded::all().iter().map(|module| module.identity()).collect();
    let is_here =
        |signature: &Signature| signature.modules().iter().all(|module| loaded.contains(&module.identity));
    // Those that are proven already get their turn only when no other is left.
    signatures.sort_by_key(|signature| (!is_here(signature), signature.evidence == Evidence::Confirmed));
    let first = signatures.first().map(|signature| signature.evidence);
    let goal = |signature: Signature| {
        let keys = |frames: &[Frame]| frames.iter().map(Frame::key).collect::<Vec<_>>();
        let part = |side: &crate::format::signature::Side| {
            let outers = if side.outers.is_empty() {
                vec![Vec::from_iter(side.site.clone())]
            } else {
                side.outers.clone()
            };
            let holder = outers[0].last().and_then(Frame::function_key);
            let depth = side
                .inner
                .iter()
                .position(|frame| holder.is_some() && frame.function_key() == holder)
                .map_or(1, |index| index + 1);
            Part {
                outers: outers.iter().map(|outer| keys(outer)).collect(),
                inner: keys(&side.inner[..depth.min(side.inner.len())]),
            }
        };
        Goal { parts: signature.sides.iter().take(PARTS).map(part).collect(), signature }
    };
    let goals = signatures
        .into_iter()
        .filter(|signature| Some(signature.evidence) == first)
        .take(64 / PARTS)
        .map(goal)
        .collect();
    GOALS.get_or_init(|| Box::new(goals));
    BUDGET.store(budget.as_micros() as u64, Relaxed);
}

fn goals() -> &'static [Goal] {
    GOALS.get().map_or(&[], |goals| goals)
}

/// The parts whose outer stack, and those whose inner stack, the calling thread is at.
fn fitting(me: &'static Thread, site: usize) -> (u64, u64) {
    let found = guard(me, |guarded| {
        let key = crate::runtime::stacks::frames::frame_info(guarded, site)?.key;
        let (mut backtrace, mut found) = (Backtrace::<INNER_DEPTH>::new(), (0, 0));
        let mut fits = |stack: &Vec<u64>| {
            stack.first() == Some(&key) && {
                if backtrace.frames().next().is_none() {
                    backtrace.fill(guarded, INNER_DEPTH);
                }
                backtrace.starts_with(stack)
            }
        };
        for (number, goal) in goals().iter().enumerate() {
            for (index, part) in goal.parts.iter().enumerate() {
                found.0 |= u64::from(part.outers.iter().any(&mut fits)) << (number * PARTS + index);
                found.1 |= u64::from(fits(&part.inner)) << (number * PARTS + index);
            }
        }
        Some(found)
    });
    found.flatten().unwrap_or_default()
}

fn parts_of(thread: &Thread, goal: usize) -> u64 {
    thread.steering.parts.load(SeqCst) >> (goal * PARTS) & ((1 << PARTS) - 1)
}

/// Whether every part of one of this thread's goals has a thread of its own, with a lock of its own.
fn all_have_come(me: &Thread) -> bool {
    goals().iter().enumerate().filter(|(number, _)| parts_of(me, *number) != 0).any(|(number, goal)| {
        let players = || registry::live().filter(|thread| parts_of(thread, number) != 0);
        let lock = |thread: &Thread| thread.steering.lock.load(SeqCst);
        let distinct = players()
            .filter(|thread| !players().any(|other| other.id() < thread.id() && lock(other) == lock(thread)));
        players().fold(0, |all, thread| all | parts_of(thread, number)).count_ones() as usize
            == goal.parts.len()
            && distinct.count() >= goal.parts.len()
    })
}

/// Holds the thread until `is_ready`, until nothing else moves, or until its time is up.
fn hold(me: &'static Thread, longest: Duration, is_ready: impl Fn() -> bool) {
    let (start, limit) = (time::now(), Duration::from_micros(BUDGET.load(Relaxed) / 2).min(longest));
    let (mut waits, mut still_since) = (None, start);
    clib::without_cancellation(|| {
        me.wait.during(Target::Future { holder: me, lock: 0 }, me.held.count(), || {
            while !is_ready() && time::now() - start < limit && time::now() - still_since < STANDSTILL {
                futex::sleep(SLICE);
                let now = guard(me, |_| alt_stack::run(|| effects::all_waits(me))).flatten();
                if now.is_none() || std::mem::replace(&mut waits, now) != now {
                    still_since = time::now();
                }
            }
        })
    });
    // Holds that overlap count once.
    static PAID_UNTIL: AtomicU64 = AtomicU64::new(0);
    let now = time::now().as_micros() as u64;
    let spent = now.saturating_sub(PAID_UNTIL.fetch_max(now, Relaxed).max(start.as_micros() as u64));
    let _ = BUDGET.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(spent)));
}

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let ((outer, inner), steering) = (fitting(me, site), &me.steering);
    if steering.parts.load(SeqCst) & inner != 0 && me.held.find_recent(lock.address()).is_none() {
        steering.is_at_inner.store(true, SeqCst);
        let is_there = |thread: &Thread| {
            let holds = thread.held.find_recent(lock.address()).is_some();
            thread.id() != me.id()
                && thread.steering.is_at_inner.load(SeqCst)
                && holds
                && thread.steering.lock.load(SeqCst) == lock.address()
        };
        hold(me, LONGEST_SECOND_HOLD, || registry::live().any(is_there));
        let status = acquire::take(me, lock, site, call);
        steering.is_at_inner.store(false, SeqCst);
        return status;
    }
    let is_start = outer != 0 && steering.lock.load(SeqCst) == 0;
    if is_start {
        steering.lock.store(lock.address(), SeqCst);
        steering.parts.store(outer, SeqCst);
        hold(me, Duration::MAX, || all_have_come(me));
    }
    let status = acquire::take(me, lock, site, call);
    match is_start {
        true if is_acquired(status) => me.held.mark_own(lock.address()),
        true => released(me, lock.address()),
        false => {}
    }
    status
}

pub fn released(holder: &Thread, lock: usize) {
    if holder.steering.lock.load(SeqCst) == lock {
        holder.steering.parts.store(0, SeqCst);
        holder.steering.lock.store(0, SeqCst);
    }
}

pub fn forget(me: &Thread) {
    released(me, me.steering.lock.load(SeqCst));
}

/// The wait's request for its mutex cannot be held back, but the other side can count on it.
pub fn condition_wait(me: &'static Thread, site: usize, wait: &mut dyn FnMut() -> c_int) -> c_int {
    me.steering.is_at_inner.store(me.steering.parts.load(SeqCst) & fitting(me, site).1 != 0, SeqCst);
    let status = wait();
    me.steering.is_at_inner.store(false, SeqCst);
    status
}

/// The signature that these deadlocked threads were steered into.
pub fn proven(waits: &[(&'static Thread, Wait)]) -> Option<Signature> {
    settings::get()?.confirm.as_ref()?;
    let is_proven = |&(number, goal): &(usize, &Goal)| {
        let is_player = |(thread, _): &(&Thread, Wait)| {
            parts_of(thread, number) != 0 && thread.steering.is_at_inner.load(SeqCst)
        };
        let played = waits.iter().fold(0, |all, (thread, _)| all | parts_of(thread, number));
        waits.iter().all(is_player) && played.count_ones() as usize == goal.parts.len()
    };
    let (_, goal) = goals().iter().enumerate().find(is_proven)?;
    Some(Signature { evidence: Evidence::Confirmed, ..goal.signature.clone() })
}
