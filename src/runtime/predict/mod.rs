//! Prediction: builds the lock-order graph as the program runs.
//!
//! A request that the thread has made before costs a hash and a look into a table. Only a new one reaches
//! the graph. Releases stay on the fast path, so a thread's holds are matched with its list when it locks.

mod finding;
mod identity;
mod stacks;
pub mod threads;

use super::acquire::{self, Call};
use super::filter;
use super::guard::{Inside, guard};
use super::memo::Memo;
use super::thread::Thread;
use crate::format::signature::Resource;
use crate::predict::clock::Clock;
use crate::predict::graph::Use;
use crate::sys::arch;
use crate::sys::hash::mix;
use crate::sys::lock::{Lock, Mode};
use stacks::{Stack, Stacks};
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

/// A request under more locks than this is left out.
const MOST_HOLDS: usize = 32;
/// How many of the locks taken under a hold are remembered.
const MOST_SINCE: usize = 4;

static SEEN: Memo<{ 1 << 17 }> = Memo::new();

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
    /// What `hash` was when the lock was taken.
    first_hash: u64,
    /// Stands for the site, the depth of the stack and the modules, as [`lock_again`] saw them.
    place: u64,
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
        Self {
            address,
            usage,
            mode,
            site,
            stack,
            since: [Use::default(); MOST_SINCE],
            since_count: 0,
            hash,
            first_hash: hash,
            place: 0,
        }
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
    /// Stands for the clock and the process.
    epoch: u64,
    holds: [Hold; MOST_HOLDS + 1],
    stacks: Stacks,
    /// The place of the acquisition that [`lock_again`] has left to the slow path.
    next_place: u64,
}

impl Predictor {
    #[cold]
    #[inline(never)]
    fn new(clock: Clock) -> Box<Self> {
        crate::sys::shelter::run(|| {
            let (holds, stacks) = ([Hold::new(0, 0, Mode::Mutex, 0, None); _], Stacks::default());
            let mut predictor =
                Box::new(Self { clock: Arc::default(), epoch: 0, holds, stacks, next_place: 0 });
            predictor.set_clock(clock);
            predictor
        })
    }

    fn set_clock(&mut self, clock: Clock) {
        self.epoch = mix(mix(std::process::id().into(), clock.stamp().0), clock.stamp().1);
        self.clock = clock.into();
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

    /// Makes the request that the thread last made with as many locks, if this is that one and is no news.
    #[inline(always)]
    fn repeat(&mut self, me: &Thread, lock: Lock, place: u64) -> Option<()> {
        self.next_place = place;
        let (holds, [hold, ..]) = self.holds.split_at_mut_checked(me.held.count())? else { return None };
        let is_same =
            hold.place == place && hold.address == lock.address() && hold.usage.lock == identity::of(lock);
        hold.stack.filter(|(stack, base)| is_same && stack.is_current(*base))?;
        if !holds.is_empty() {
            let mut key = hold.first_hash;
            for (position, other) in holds.iter().enumerate() {
                if me.held.address_at(position) != other.address || other.address == hold.address {
                    return None;
                }
                key = mix(key, other.hash);
            }
            SEEN.contains(mix(key, self.epoch)).then_some(())?;
            for other in holds {
                other.note(hold.usage);
            }
        }
        (hold.hash, hold.since_count, self.next_place) = (hold.first_hash, 0, 0);
        Some(())
    }

    /// `holds` are the indices of what the thread keeps while it asks.
    #[inline(always)]
    fn request(
        &mut self,
        inside: &Inside,
        holds: impl Iterator<Item = usize> + Clone,
        wanted: &Hold,
        how: Resource,
    ) {
        let key = holds.clone().fold(wanted.hash, |hash, index| mix(hash, self.holds[index].hash));
        if SEEN.insert(mix(key, self.epoch)) {
            finding::add(
                inside,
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
fn with_predictor<T>(me: &'static Thread, body: impl FnOnce(&Inside, &mut Predictor) -> T) -> Option<T> {
    guard(me, |inside| {
        body(
            inside,
            me.predictor.borrow_mut().get_or_insert_with(|| Predictor::new(threads::unrelated_clock())),
        )
    })
}

/// Loops take the same mutex on the same call path. False if the slow path is needed.
///
/// # Safety
/// `address` holds a mutex.
#[inline(never)]
pub unsafe fn lock_again(me: &'static Thread, address: usize, site: usize) -> bool {
    if me.busy.replace(true) {
        return false;
    }
    compiler_fence(SeqCst);
    // SAFETY: the caller's promise. While the thread is busy nothing else borrows its predictor.
    let (lock, predictor) = unsafe { (Lock::new(address, Mode::Mutex), &mut *me.predictor.as_ptr()) };
    let place = (arch::registers().sp as u64).rotate_left(32) ^ site as u64 ^ filter::generation() << 48;
    let is_known = predictor.as_mut().is_some_and(
        #[inline(always)]
        |predictor| predictor.repeat(me, lock, place).is_some(),
    );
    compiler_fence(SeqCst);
    me.busy.set(false);
    is_known && acquire::take_at_once(me, lock, site, false)
}

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    if threads::are_several() {
        with_predictor(me, |inside, predictor| {
            let (count, is_held) = predictor.match_list(me, lock.address())?;
            let hold = Hold::new(
                lock.address(),
                identity::of(lock),
                lock.mode,
                site,
                predictor.stacks.current(inside, site),
            );
            // A call that can give up closes no deadlock.
            if count > 0 && !is_held && matches!(call, Call::Blocking) {
                predictor.request(inside, 0..count, &hold, super::detect::resource(lock.mode));
            }
            predictor.holds[count] = hold;
            predictor.holds[count].place = std::mem::take(&mut predictor.next_place);
            Some(())
        });
    }
    acquire::immune(me, lock, site, call)
}

/// The wait ends with a request for its mutex, whether it has a time limit or not.
#[inline(never)]
pub fn before_condition_wait(me: &'static Thread, mutex: Lock, site: usize) {
    if me.held.count() < 2 || !threads::are_several() {
        return;
    }
    with_predictor(me, |inside, predictor| {
        let (count, _) = predictor.match_list(me, 0)?;
        let mut own = (0..count).filter(|&index| predictor.holds[index].address == mutex.address());
        let own = own.next().filter(|_| own.next().is_none())?;
        let held = predictor.holds[own];
        let wanted =
            Hold::new(held.address, held.usage.lock, held.mode, site, predictor.stacks.current(inside, site));
        predictor.request(
            inside,
            (0..count).filter(move |&index| index != own),
            &wanted,
            Resource::Reacquisition,
        );
        predictor.holds[own] = Hold::new(held.address, held.usage.lock, held.mode, held.site, held.stack);
        Some(())
    });
}
