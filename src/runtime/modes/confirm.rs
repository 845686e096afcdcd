//! Steers the program into the deadlock of a signature, to see whether it is there. No signature is avoided meanwhile.
//!
//! A thread is delayed twice. First before its outer lock, until every side has a thread there, so that none is in
//! another's way. Then before its inner lock, until that lock's holder has come as far. All delays together keep to
//! a budget, so a program whose deadlock cannot be reached still ends.

use crate::format::signature::{Evidence, Frame, INNER_DEPTH, Side, Signature};
use crate::immunity::wait_graph::kinds::delay::Delay;
use crate::rebuild::frames::holder_depth;
use crate::runtime::base::settings::Settings;
use crate::runtime::detect::report::Treatment;
use crate::runtime::detect::standstill;
use crate::runtime::history::{builds, table};
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::{ConditionCall, Observer};
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::stacks::frames;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard, guard_on_alt_stack};
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::lock::{Call, Lock, is_acquired};
use crate::sys::module::LoadedModule;
use crate::sys::sort::SortRarely;
use crate::sys::{clib, futex, time};
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

const SLICE: Duration = Duration::from_micros(500);
/// How long nothing may move before a thread is let go.
const STANDSTILL: Duration = Duration::from_millis(30);
/// After the first delay, the other threads are close.
const LONGEST_SECOND_DELAY: Duration = Duration::from_secs(3);
/// How many sides of a signature are steered.
const MAX_SIDES: usize = 8;

/// The stacks of one side, as the keys of their frames.
struct SideStacks {
    outers: Vec<Vec<u64>>,
    /// As far as the function that holds the outer lock.
    inner: Vec<u64>,
}

/// A signature to confirm.
struct Goal {
    /// With the evidence that it has once it is confirmed.
    signature: Signature,
    sides: Vec<SideStacks>,
}

struct Confirm {
    goals: Vec<Goal>,
    /// The microseconds of delay that are left. One delay may use half of them.
    budget: AtomicU64,
    /// The time up to which delays have been taken off the budget. Delays that overlap count once.
    paid_until: AtomicU64,
}

/// Where a thread stands on the way to a deadlock.
#[derive(Default)]
struct Steering {
    /// Its outer lock, or 0.
    lock: AtomicUsize,
    /// For each goal a byte, with a bit for each side whose outer stack it took that lock at.
    sides: AtomicU64,
    is_at_inner: AtomicBool,
}

impl Extension for Steering {}

impl Steering {
    fn of_all() -> impl Iterator<Item = (&'static Thread, &'static Self)> {
        registry::live().filter_map(|thread| Some((thread, thread.mode.get()?)))
    }

    fn sides_of(&self, goal: usize) -> u64 {
        self.sides.load(SeqCst) >> (goal * MAX_SIDES) & ((1 << MAX_SIDES) - 1)
    }

    fn clear(&self) {
        self.sides.store(0, SeqCst);
        self.lock.store(0, SeqCst);
    }
}

impl SideStacks {
    fn of(signature: &Signature, side: &Side) -> Self {
        let keys = |frames: &[Frame]| frames.iter().map(Frame::key).collect::<Vec<_>>();
        let outers =
            if side.outers.is_empty() { &vec![Vec::from_iter(side.site.clone())] } else { &side.outers };
        let depth = holder_depth(signature, side);
        Self { outers: outers.iter().map(|outer| keys(outer)).collect(), inner: keys(&side.inner[..depth]) }
    }
}

pub fn start(guarded: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    let (budget, chosen) = settings.confirm.as_ref()?;
    let is_chosen = |signature: &&Signature| {
        signature.stall.is_none()
            && (!signature.disabled || !chosen.is_empty())
            && builds::stored_id(signature.id).to_string().starts_with(chosen)
    };
    let mut signatures: Vec<_> =
        table::with_table(guarded, |table| table.signatures().filter(is_chosen).cloned().collect())
            .unwrap_or_default();
    let loaded: Vec<_> = LoadedModule::all().iter().map(LoadedModule::identity).collect();
    let is_here =
        |signature: &Signature| signature.modules().iter().all(|module| loaded.contains(&module.identity));
    // Those that are proven already get their turn only when no other is left.
    let is_proven = |signature: &Signature| signature.evidence != Evidence::Predicted;
    signatures.sort_rarely(|signature| (!is_here(signature), is_proven(signature)));
    let first = signatures.first().map(is_proven);
    let goal = |signature: Signature| Goal {
        sides: signature.sides.iter().take(MAX_SIDES).map(|side| SideStacks::of(&signature, side)).collect(),
        signature: match signature.evidence {
            Evidence::Hung => signature,
            _ => Signature { evidence: Evidence::Confirmed, ..signature },
        },
    };
    let goals =
        signatures.into_iter().filter(|signature| Some(is_proven(signature)) == first).take(64 / MAX_SIDES);
    let budget = (budget.as_micros() as u64).into();
    Some(Box::leak(Box::new(Confirm { goals: goals.map(goal).collect(), budget, paid_until: 0.into() })))
}

impl Confirm {
    /// The sides whose outer stack, and those whose inner stack, the calling thread is at.
    fn sides_at(&self, me: &'static Thread, site: usize) -> (u64, u64) {
        let found = guard(me, |guarded| {
            let key = frames::info(guarded, site)?.key;
            let (mut backtrace, mut found) = (Backtrace::<INNER_DEPTH>::new(), (0, 0));
            let mut fits = |stack: &Vec<u64>| {
                stack.first() == Some(&key) && {
                    backtrace.fill(guarded, INNER_DEPTH);
                    backtrace.starts_with(stack)
                }
            };
            for (number, goal) in self.goals.iter().enumerate() {
                for (index, side) in goal.sides.iter().enumerate() {
                    found.0 |= u64::from(side.outers.iter().any(&mut fits)) << (number * MAX_SIDES + index);
                    found.1 |= u64::from(fits(&side.inner)) << (number * MAX_SIDES + index);
                }
            }
            Some(found)
        });
        found.flatten().unwrap_or_default()
    }

    /// Whether every side of one of this thread's goals has a thread of its own, with a lock of its own.
    fn have_all_arrived(&self, own: &Steering) -> bool {
        self.goals.iter().enumerate().filter(|&(number, _)| own.sides_of(number) != 0).any(
            |(number, goal)| {
                let arrived = || Steering::of_all().filter(|(_, steering)| steering.sides_of(number) != 0);
                let locks = || arrived().map(|(thread, steering)| (thread, steering.lock.load(SeqCst)));
                let distinct = locks()
                    .filter(|&(thread, lock)| !locks().any(|other| other.0 < thread && other.1 == lock));
                let sides = arrived().fold(0, |all, (_, steering)| all | steering.sides_of(number));
                sides.count_ones() as usize == goal.sides.len() && distinct.count() >= goal.sides.len()
            },
        )
    }

    /// Delays the thread until `is_ready`, until nothing else moves, or until its time is up.
    fn delay(&self, me: &'static Thread, longest: Duration, is_ready: impl Fn() -> bool) {
        let (start, limit) = (time::now(), Duration::from_micros(self.budget.load(Relaxed) / 2).min(longest));
        let (mut waits, mut still_since) = (None, start);
        clib::without_cancellation(|| {
            me.wait.during(Delay::target(), me.held.count(), || {
                while !is_ready() && time::now() - start < limit && time::now() - still_since < STANDSTILL {
                    futex::sleep(SLICE);
                    let now = guard_on_alt_stack(me, |_| standstill::of_others(me)).flatten();
                    if now.is_none() || std::mem::replace(&mut waits, now) != now {
                        still_since = time::now();
                    }
                }
            })
        });
        let now = time::now().as_micros() as u64;
        let spent = now.saturating_sub(self.paid_until.fetch_max(now, Relaxed).max(start.as_micros() as u64));
        let _ = self.budget.fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(spent)));
    }
}

impl Observer for Confirm {
    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        let Some(own) = me.mode.get_or_create::<Steering>() else {
            return acquire::tracked(me, lock, site, call);
        };
        let ((outer, inner), address) = (self.sides_at(me, site), lock.address());
        if own.sides.load(SeqCst) & inner != 0 && me.held.find_recent(address).is_none() {
            let is_holder_there = |(thread, theirs): (&Thread, &Steering)| {
                thread != me
                    && theirs.is_at_inner.load(SeqCst)
                    && theirs.lock.load(SeqCst) == address
                    && thread.held.find_recent(address).is_some()
            };
            own.is_at_inner.store(true, SeqCst);
            self.delay(me, LONGEST_SECOND_DELAY, || Steering::of_all().any(is_holder_there));
            let status = acquire::tracked(me, lock, site, call);
            own.is_at_inner.store(false, SeqCst);
            return status;
        }
        if outer == 0 || own.lock.load(SeqCst) != 0 {
            return acquire::tracked(me, lock, site, call);
        }
        own.lock.store(address, SeqCst);
        own.sides.store(outer, SeqCst);
        self.delay(me, Duration::MAX, || self.have_all_arrived(own));
        let status = acquire::tracked(me, lock, site, call);
        if is_acquired(status) {
            me.held.mark_own(address)
        } else {
            own.clear()
        }
        status
    }

    /// The wait's request for its mutex cannot be delayed, but the other side can count on it.
    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        let Some(own) = me.mode.get::<Steering>() else { return wait() };
        own.is_at_inner.store(own.sides.load(SeqCst) & self.sides_at(me, call.site).1 != 0, SeqCst);
        let status = wait();
        own.is_at_inner.store(false, SeqCst);
        status
    }

    fn after_unlock(&self, _: &'static Thread, holder: &Thread, lock: usize) {
        holder.mode.get::<Steering>().filter(|theirs| theirs.lock.load(SeqCst) == lock).map(Steering::clear);
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        me.mode.get().map(Steering::clear);
    }

    /// A deadlock proves a goal if each of its threads was steered there, and they cover all sides.
    fn on_deadlock(&self, threads: &[&'static Thread]) -> Treatment {
        let is_proven = |&(number, goal): &(usize, &Goal)| {
            let sides = threads.iter().try_fold(0, |all, thread| {
                let theirs =
                    thread.mode.get::<Steering>().filter(|theirs| theirs.is_at_inner.load(SeqCst))?;
                Some(theirs.sides_of(number)).filter(|&sides| sides != 0).map(|sides| all | sides)
            });
            sides.is_some_and(|sides| sides.count_ones() as usize == goal.sides.len())
        };
        match self.goals.iter().enumerate().find(is_proven) {
            Some((_, goal)) => Treatment::Confirm(goal.signature.clone().into()),
            // A hang that is not a cycle of locks cannot be steered, but it may happen by itself.
            None => Treatment::ConfirmAnyOf(self.goals.iter().map(|goal| goal.signature.clone()).collect()),
        }
    }
}
