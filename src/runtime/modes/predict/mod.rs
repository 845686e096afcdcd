//! Prediction: builds the lock-order graph as the program runs.
//!
//! A request that the thread has made before costs a hash and a look into a table. Only a new one reaches
//! the graph. Releases stay on the fast path, so a thread's holds are matched with its list when it locks.

mod finding;
mod identity;
mod seen;
mod stacks;
pub mod threads;

use crate::format::signature::Resource;
use crate::predict::clock::Clock;
use crate::predict::graph::Use;
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::arch::{self, Registers};
use crate::sys::hash::mix;
use crate::sys::lock::{Lock, Mode};
use seen::Seen;
use stacks::{Stack, Stacks};
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

/// A request under more locks than this is left out.
const MOST_HOLDS: usize = 32;
/// How many of the locks taken under a hold are remembered.
const MOST_SINCE: usize = 4;

#[derive(Clone, Copy)]
struct Hold {
    address: usize,
    usage: Use,
    mode: Mode,
    site: usize,
    /// Its outer stack, and the stack pointer from which that counts.
    stack: Option<(&'static Stack, usize)>,
    since: [Use; MOST_SINCE],
    since_count: usize,
    /// Stands for all of the above.
    hash: u64,
}

impl Hold {
    #[inline]
    fn new(
        address: usize,
        lock: u64,
        mode: Mode,
        site: usize,
        stack: Option<(&'static Stack, usize)>,
    ) -> Self {
        let usage = Use { lock, is_shared: mode == Mode::Read };
        let hash = mix(lock, stack.map_or(site as u64, |(stack, _)| stack.key));
        Self { address, usage, mode, site, stack, since: [Use::default(); MOST_SINCE], since_count: 0, hash }
    }

    #[inline(always)]
    fn note(&mut self, taken: Use) {
        if self.since_count < MOST_SINCE && !self.since[..self.since_count].contains(&taken) {
            self.since[self.since_count] = taken;
            self.since_count += 1;
            self.hash = self.hash.wrapping_add(taken.lock.rotate_left(taken.is_shared.into()));
        }
    }
}

/// A thread's own part.
pub struct Predictor {
    clock: Arc<Clock>,
    /// What it has asked for with this clock, and in this process.
    seen: Seen,
    holds: [Hold; MOST_HOLDS + 1],
    stacks: Stacks,
}

impl Predictor {
    #[cold]
    #[inline(never)]
    fn new(clock: Clock) -> Box<Self> {
        crate::sys::alt_stack::run(|| {
            let (holds, stacks) = ([Hold::new(0, 0, Mode::Mutex, 0, None); _], Stacks::default());
            Box::new(Self { clock: clock.into(), seen: Seen::default(), holds, stacks })
        })
    }

    fn set_clock(&mut self, clock: Clock) {
        (self.clock, self.seen) = (clock.into(), Seen::default());
    }

    /// Puts the holds in the order of the thread's list. Returns how many there are, and whether one is
    /// the lock at `address`. `None` if one is not known.
    #[inline]
    fn match_list(&mut self, me: &Thread, address: usize) -> Option<(usize, bool)> {
        let (mut count, mut is_held) = (0, false);
        for held in me.held.addresses() {
            if self.holds.get(count).filter(|_| count < MOST_HOLDS)?.address != held {
                let found = self.holds[count..].iter().position(|hold| hold.address == held)?;
                self.holds[count..=count + found].rotate_right(1);
            }
            (count, is_held) = (count + 1, is_held || held == address);
        }
        Some((count, is_held))
    }

    /// Does what [`before_acquisition`] would, if nothing about this acquisition is new.
    #[inline(always)]
    fn repeat(&mut self, me: &Thread, lock: Lock, site: usize, sp: usize, call: Call) -> Option<()> {
        let (holds, [hold, ..]) = self.holds.split_at_mut_checked(me.held.count())? else { return None };
        let (stack, id) = (self.stacks.known(site, sp)?, identity::known(lock)?);
        let (usage, hash) = (Use { lock: id, is_shared: lock.mode == Mode::Read }, mix(id, stack.key));
        let mut key = hash;
        for (position, other) in holds.iter().enumerate() {
            if me.held.address_at(position) != other.address || other.address == lock.address() {
                return None;
            }
            key = mix(key, other.hash);
        }
        if !holds.is_empty() && call.is_blocking() {
            self.seen.contains(key).then_some(())?;
            for other in holds {
                other.note(usage);
            }
        }
        (hold.address, hold.usage, hold.mode, hold.site) = (lock.address(), usage, lock.mode, site);
        (hold.stack, hold.since_count, hold.hash) = (Some((stack, sp)), 0, hash);
        Some(())
    }

    /// `holds` are the indices of what the thread keeps while it asks.
    #[inline(always)]
    fn request(
        &mut self,
        guarded: &Guarded,
        holds: impl Iterator<Item = usize> + Clone,
        wanted: &Hold,
        how: Resource,
    ) {
        let key = holds.clone().fold(wanted.hash, |hash, index| mix(hash, self.holds[index].hash));
        if self.seen.insert(key) {
            finding::add(
                guarded,
                key,
                &self.clock,
                &mut holds.clone().map(|index| &self.holds[index]),
                wanted,
                how,
            );
        }
        holds.for_each(|index| self.holds[index].note(wanted.usage));
    }
}

#[inline(always)]
fn with_predictor<T>(me: &'static Thread, body: impl FnOnce(&Guarded, &mut Predictor) -> T) -> Option<T> {
    guard(me, |guarded| {
        body(
            guarded,
            me.predictor.borrow_mut().get_or_insert_with(|| Predictor::new(threads::unrelated_clock())),
        )
    })
}

#[inline(always)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let (registers, mut is_known) = (arch::registers(), false);
    if !me.busy.replace(true) {
        compiler_fence(SeqCst);
        // SAFETY: while the thread is busy nothing else borrows its predictor.
        if let Some(predictor) = unsafe { &mut *me.predictor.as_ptr() } {
            is_known = predictor.repeat(me, lock, site, registers.sp, call).is_some();
        }
        compiler_fence(SeqCst);
        me.busy.set(false);
    }
    if !is_known {
        before_acquisition(me, lock, site, call.is_blocking(), registers);
    } else if acquire::take_at_once(me, lock, site, call, false) {
        return 0;
    }
    acquire::immune_apart(me, lock, site, call)
}

/// `registers` are those of a caller.
#[inline(never)]
fn before_acquisition(me: &'static Thread, lock: Lock, site: usize, is_blocking: bool, registers: Registers) {
    if threads::are_several() {
        with_predictor(me, |guarded, predictor| {
            let (count, is_held) = predictor.match_list(me, lock.address())?;
            let stack = predictor.stacks.current(guarded, site, registers);
            let hold = Hold::new(lock.address(), identity::of(lock), lock.mode, site, stack);
            // A call that can give up closes no deadlock.
            if count > 0 && !is_held && is_blocking {
                predictor.request(
                    guarded,
                    0..count,
                    &hold,
                    crate::runtime::detect::edges::resource(lock.mode),
                );
            }
            predictor.holds[count] = hold;
            Some(())
        });
    }
}

/// The wait ends with a request for its mutex, whether it has a time limit or not.
#[inline(never)]
pub fn before_condition_wait(me: &'static Thread, mutex: Lock, site: usize) {
    if me.held.count() < 2 || !threads::are_several() {
        return;
    }
    with_predictor(me, |guarded, predictor| {
        let (count, _) = predictor.match_list(me, 0)?;
        let mut own = (0..count).filter(|&index| predictor.holds[index].address == mutex.address());
        let own = own.next().filter(|_| own.next().is_none())?;
        let held = predictor.holds[own];
        let stack = predictor.stacks.current(guarded, site, arch::registers());
        let wanted = Hold::new(held.address, held.usage.lock, held.mode, site, stack);
        predictor.request(
            guarded,
            (0..count).filter(move |&index| index != own),
            &wanted,
            Resource::Reacquisition,
        );
        predictor.holds[own] = Hold::new(held.address, held.usage.lock, held.mode, held.site, held.stack);
        Some(())
    });
}
