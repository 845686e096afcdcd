//! Watches which locks are taken under which, for `dimmunix effects learn`. Immunity runs beneath it.
//!
//! Each new fact is written at once, and before the thread waits. So a run that deadlocks or is killed has written
//! all that it saw.

mod names;
mod nesting;
mod output;
mod paths;

use crate::format::observation::{Hold, NestingId, ObservedLock};
use crate::format::signature::OUTER_DEPTH;
use crate::immunity::wrapper::{self, LiveFrame};
use crate::runtime::base::settings::Settings;
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::{ConditionCall, Observer};
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::{Call, Lock, Mode, is_acquired};
use names::Name;
use nesting::Outset;
use paths::PathRecord;
use std::cell::RefCell;
use std::ffi::c_int;

/// How many acquisitions of one thread are followed at a time.
const MAX_PENDING: usize = 64;

/// An acquisition whose future lockset can still grow.
struct Pending {
    name: Name,
    mode: Mode,
    /// The lock is taken back at the end of a condition wait.
    is_wait: bool,
    /// It stays pending while a lock that was taken under it is held.
    is_released: bool,
    backtrace: Backtrace,
    outset: Outset,
}

fn path_key(start: u64, frames: &[LiveFrame]) -> u64 {
    frames.iter().fold(start, |hash, frame| mix(hash, frame.key))
}

impl Pending {
    fn unused() -> Self {
        Self {
            name: Name::FirstTakenAt(0),
            mode: Mode::Mutex,
            is_wait: false,
            is_released: false,
            backtrace: Backtrace::new(),
            outset: Outset::default(),
        }
    }

    /// Stands for how the lock is taken.
    fn manner(&self) -> u64 {
        self.mode as u64 * 2 + u64::from(self.is_wait)
    }

    fn key(&self, depth: usize) -> u64 {
        path_key(self.manner(), &self.backtrace.live_frames()[..depth])
    }

    fn to_observed(&self, depth: usize) -> ObservedLock {
        let (path, lock) = (self.backtrace.outer_stack(depth), self.name.to_observed());
        ObservedLock { path, lock, mode: self.mode, is_wait: self.is_wait }
    }

    /// Writes that the thread has gone on to `need`. The path ends at the call that has lasted in between.
    fn on_need(&mut self, guarded: &Guarded, need: &Self) {
        let (frames, later) = (self.backtrace.live_frames(), need.backtrace.live_frames());
        // Equal stacks do not show which frames are wrappers.
        let is_loop = frames == later;
        let holder = wrapper::holder(frames, later).filter(|_| !is_loop);
        let callers = self.backtrace.infos().skip(1).take_while(|frame| !frame.is_system());
        let (depth, inner) = match holder {
            Some((index, inner)) => (index + 1, inner.max(1)),
            None if is_loop => ((1 + callers.count()).min(frames.len()), later.len()),
            None => (frames.len(), later.len()),
        };
        let record = PathRecord::find_or_add(self.key(depth));
        let id = path_key(mix(self.key(depth), need.manner()), &later[..inner]) as NestingId | 1;
        let is_in_path = |&(index, _): &(usize, usize)| index < OUTER_DEPTH;
        let last = holder.filter(is_in_path).and_then(|(index, _)| self.backtrace.infos().nth(index));
        let nesting = last.and_then(|frame| record.nesting(id, frame.address));

        // Writing every pair of locks would take the square of their number.
        let (path, id) = (self.key(depth), nesting.map(|nesting| nesting.id));
        let (own, needed) = (self.name.key(), mix(need.name.key(), need.manner()));
        let fact = |own| mix(mix(mix(path, id.unwrap_or(0).into()), own), needed);
        let is_new = match record.keeps_apart(self.name) {
            true => output::is_new(fact(own)),
            false => output::is_new(fact(0)) | output::is_new(mix(!path, own)),
        };
        if is_new {
            output::rarely(&mut || {
                let (held, need) = (self.to_observed(depth), Some(need.to_observed(inner)));
                output::write(&Hold { held, need, nesting: id, is_loop }.encode());
            });
        }
        nesting.inspect(|nesting| nesting.on_request(guarded, &mut self.outset, need.outset.lock));
    }
}

/// A thread's acquisitions, oldest first. Those from `count` on are unused, and keep their memory.
#[derive(Default)]
struct PendingList {
    all: Vec<&'static mut Pending>,
    count: usize,
}

impl Extension for RefCell<PendingList> {}

impl PendingList {
    /// Returns the acquisitions that are still pending, and room for a new one.
    fn push(&mut self, me: &Thread) -> (&mut [&'static mut Pending], &mut Pending) {
        let is_held = |it: &&mut Pending| !it.is_released && me.held.find_recent(it.outset.lock).is_some();
        let mut count = self.all[..self.count].iter().rposition(is_held).map_or(0, |last| last + 1);
        if count == MAX_PENDING {
            let oldest = self.all.remove(self.all.iter().position(|it| it.is_released).unwrap_or(0));
            self.all.push(oldest);
            count -= 1;
        } else if count == self.all.len() {
            output::rarely(&mut || self.all.push(Box::leak(Box::new(Pending::unused()))));
        }
        self.count = count + 1;
        let (earlier, unused) = self.all.split_at_mut(count);
        (earlier, unused[0])
    }

    fn find(&mut self, lock: usize) -> Option<&mut Pending> {
        let mut used = self.all[..self.count].iter_mut();
        used.rfind(|it| it.outset.lock == lock && !it.is_released).map(|it| &mut **it)
    }
}

/// The lock counts as held from here on, until it turns out not to be in the thread's list.
#[inline(never)]
fn on_request(guarded: &Guarded, lock: Lock, is_wait: bool, can_block: bool) {
    let Some(list) = guarded.me.mode.get_or_create::<RefCell<PendingList>>() else { return };
    let mut list = list.borrow_mut();
    let (earlier, new) = list.push(guarded.me);
    new.backtrace.clear();
    new.backtrace.fill(guarded, usize::MAX);
    (new.name, new.mode) = (Name::of(lock, &new.backtrace), lock.mode);
    (new.is_wait, new.is_released, new.outset.lock) = (is_wait, false, lock.address());
    new.outset.predictions.clear();
    let frames = new.backtrace.live_frames();
    new.outset.stack.take(guarded, &frames[..frames.len().min(OUTER_DEPTH + 1)]);
    earlier.iter_mut().filter(|_| can_block).for_each(|pending| pending.on_need(guarded, new));
}

#[inline(never)]
fn on_acquired(guarded: &Guarded, lock: usize) -> Option<()> {
    let mut list = guarded.me.mode.get::<RefCell<PendingList>>()?.borrow_mut();
    let pending = list.find(lock)?;
    let mut key = pending.manner();
    for frame in pending.backtrace.live_frames().iter().take(OUTER_DEPTH) {
        key = mix(key, frame.key);
        for nesting in PathRecord::find(key).iter().flat_map(|record| record.nestings.iter()) {
            nesting.predict(guarded, &mut pending.outset);
        }
    }
    Some(())
}

#[inline(never)]
fn on_release(guarded: &Guarded, lock: usize) -> Option<()> {
    let mut list = guarded.me.mode.get::<RefCell<PendingList>>()?.borrow_mut();
    let (pending, mut later) = (list.find(lock)?, Backtrace::new());
    later.fill(guarded, usize::MAX);
    pending.is_released = true;
    let depth = pending.backtrace.depth_shared_with(&later);
    output::is_new(mix(pending.key(depth), pending.name.key())).then(|| {
        output::rarely(&mut || {
            let held = pending.to_observed(depth);
            output::write(&Hold { held, need: None, nesting: None, is_loop: false }.encode());
        })
    })
}

struct Observe;

pub fn start(_: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    nesting::read_earlier_verdicts(settings.observations.as_ref()?);
    Some(&Observe)
}

impl Observer for Observe {
    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        let is_first = me.held.find_recent(lock.address()).is_none();
        if is_first {
            guard(me, |guarded| on_request(guarded, lock, false, !matches!(call, Call::Try)));
        }
        let status = acquire::with_immunity(me, lock, site, call);
        if is_acquired(status) {
            me.held.mark_own(lock.address());
            is_first.then(|| guard(me, |guarded| on_acquired(guarded, lock.address())));
        }
        status
    }

    fn condition_wait(
        &self,
        me: &'static Thread,
        call: ConditionCall,
        wait: &mut dyn FnMut() -> c_int,
    ) -> c_int {
        guard(me, |guarded| {
            on_release(guarded, call.mutex.address());
            on_request(guarded, call.mutex, true, true)
        });
        let status = wait();
        guard(me, |guarded| on_acquired(guarded, call.mutex.address()));
        status
    }

    fn after_unlock(&self, me: &'static Thread, _: &Thread, lock: usize) {
        if me.held.find_recent(lock).is_none() {
            guard(me, |guarded| on_release(guarded, lock));
        }
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        me.mode
            .get::<RefCell<PendingList>>()
            .map(|list| list.try_borrow_mut().map(|mut list| list.count = 0));
    }
}
