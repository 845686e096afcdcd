//! Watches which locks are taken under which, for `dimmunix effects learn`.
//!
//! Each new fact is written at once, and before the thread waits. So a run that deadlocks or is killed
//! has told all that it saw.

use crate::format::observation::{Observation, Taking};
use crate::format::signature::{Frame, OUTER_DEPTH};
use crate::runtime::avoid::learn::Backtrace;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{log, settings};
use crate::runtime::ops::acquire::{self, Call};
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;
use crate::sys::lock::{Lock, Mode, is_acquired};
use crate::sys::{alt_stack, arena};
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const MOST_OPEN: usize = 64;
const LOCKS: usize = 1 << 16;

/// How a lock is named: by its place in a module, or by the first call path that took it.
struct Name {
    key: u64,
    frames: Vec<Frame>,
    is_global: bool,
}

static NAMES: [AppendList<Name>; 1024] = [const { AppendList::new() }; 1024];
/// A lock that loses its slot is named again, and the two names meet at a site that takes both.
// SAFETY: zeros are an unused slot.
static NAMED: LazyTable<[(AtomicUsize, AtomicRef<Name>); LOCKS]> = unsafe { LazyTable::zeroed() };
// SAFETY: zeros are an empty set.
static TOLD: LazyTable<LossySet<{ 1 << 16 }>> = unsafe { LazyTable::zeroed() };

#[derive(Clone, Copy)]
struct Taken {
    name: &'static Name,
    mode: Mode,
    is_wait: bool,
}

struct Open {
    /// 0 once it is released. It stays while a lock that was taken under it is held.
    lock: usize,
    taken: Taken,
    backtrace: Backtrace,
}

/// A thread's acquisitions whose future lockset can still grow.
#[derive(Default)]
pub struct Observed(Vec<Open>);

impl Taken {
    fn key(self) -> u64 {
        mix(self.name.key, self.mode as u64 * 2 + u64::from(self.is_wait))
    }

    fn taking(self) -> Taking {
        Taking {
            lock: self.name.frames.clone(),
            is_global: self.name.is_global,
            mode: self.mode,
            is_wait: self.is_wait,
        }
    }
}

fn frames(backtrace: &Backtrace, depth: usize) -> Vec<Frame> {
    backtrace.frames().take(depth.min(OUTER_DEPTH)).map_while(FrameInfo::frame).collect()
}

fn name(lock: usize, backtrace: &Backtrace) -> &'static Name {
    let (address, name) =
        &NAMED.get().unwrap_or_else(|| arena::give_up())[mix(0, lock as u64) as usize % LOCKS];
    name.get().filter(|_| address.load(Relaxed) == lock).unwrap_or_else(|| {
        let found = alt_stack::run(|| {
            let place = frames::module_at(lock).map(|(mapped, _)| Frame {
                module: mapped.module.clone(),
                offset: lock.wrapping_sub(mapped.bias) as u64,
                function: None,
            });
            let (is_global, frames) =
                (place.is_some(), place.map_or_else(|| frames(backtrace, OUTER_DEPTH), |place| vec![place]));
            let key = frames.iter().fold(is_global.into(), |hash, frame| mix(hash, frame.key()));
            let bucket = &NAMES[key as usize % NAMES.len()];
            bucket
                .iter()
                .find(|name| name.key == key)
                .unwrap_or_else(|| bucket.push(Name { key, frames, is_global }))
        });
        address.store(lock, Relaxed);
        name.set(Some(found));
        found
    })
}

/// `later` is a stack of the same thread. The path ends at the call that has lasted since `open`.
fn tell(open: &Open, later: &Backtrace, need: Option<Taken>) {
    let depth = open.backtrace.depth_shared_with(later);
    let path = open
        .backtrace
        .frames()
        .take(depth)
        .fold(open.taken.key(), |hash, frame_info| mix(hash, frame_info.key));
    if TOLD.get().unwrap_or_else(|| arena::give_up()).insert(mix(path, need.map_or(0, Taken::key))) {
        alt_stack::run(|| {
            let (path, taking) = (frames(&open.backtrace, depth), open.taken.taking());
            let line = Observation { path, taking, need: need.map(Taken::taking) }.encode();
            let file = settings::get().and_then(|settings| settings.observations.as_ref());
            if file.is_some_and(|file| log::to_file(file, &line).is_err()) {
                static WARNED: LossySet<1> = LossySet::new();
                WARNED
                    .insert(1)
                    .then(|| log::warn("cannot write what is learned; the effects will be incomplete"));
            }
        });
    }
}

/// The lock counts as held from here on, until it turns out not to be in the thread's list.
#[inline(never)]
fn ask(guarded: &Guarded, lock: Lock, is_wait: bool, can_block: bool) {
    let Observed(all) = &mut *guarded.me.observed.borrow_mut();
    drop_finished(guarded.me, all);
    if all.len() == MOST_OPEN {
        let oldest = all.iter().position(|open| open.lock == 0).unwrap_or(0);
        all.drain(oldest..=oldest);
    }
    let mut backtrace = Backtrace::new();
    backtrace.fill(guarded, usize::MAX);
    let taken = Taken { name: name(lock.address(), &backtrace), mode: lock.mode, is_wait };
    all.iter().filter(|_| can_block).for_each(|open| tell(open, &backtrace, Some(taken)));
    all.push(Open { lock: lock.address(), taken, backtrace });
}

fn drop_finished(me: &Thread, all: &mut Vec<Open>) {
    let last = all.iter().rposition(|open| open.lock != 0 && me.held.find_recent(open.lock).is_some());
    all.truncate(last.map_or(0, |last| last + 1));
}

#[inline(never)]
pub fn acquire(me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
    let is_new = me.held.find_recent(lock.address()).is_none();
    guard(me, |guarded| is_new.then(|| ask(guarded, lock, false, !matches!(call, Call::Try))));
    let status = acquire::immune(me, lock, site, call);
    if is_acquired(status) {
        me.held.mark_own(lock.address());
    }
    status
}

#[inline(never)]
fn close(guarded: &Guarded, lock: usize) {
    let Observed(all) = &mut *guarded.me.observed.borrow_mut();
    if let Some(open) = all.iter_mut().rfind(|open| open.lock == lock) {
        let mut backtrace = Backtrace::new();
        backtrace.fill(guarded, usize::MAX);
        tell(open, &backtrace, None);
        open.lock = 0;
    }
}

pub fn released(me: &'static Thread, lock: usize) {
    if me.held.find_recent(lock).is_none() {
        guard(me, |guarded| close(guarded, lock));
    }
}

#[inline(never)]
pub fn condition_wait(
    me: &'static Thread,
    mutex: Lock,
    _site: usize,
    wait: &mut dyn FnMut() -> c_int,
) -> c_int {
    guard(me, |guarded| {
        close(guarded, mutex.address());
        ask(guarded, mutex, true, true)
    });
    wait()
}

pub fn forget(me: &Thread) {
    let _ = me.observed.try_borrow_mut().map(|mut observed| observed.0.clear());
}
