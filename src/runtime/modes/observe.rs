//! Watches which locks are taken under which, for `dimmunix effects learn`. Immunity runs beneath it.
//!
//! Each new fact is written at once, and before the thread waits. So a run that deadlocks or is killed has written
//! all that it saw.

use crate::format::observation::{Observation, ObservedLock};
use crate::format::signature::{Frame, OUTER_DEPTH};
use crate::runtime::base::log;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::settings::Settings;
use crate::runtime::ops::acquire;
use crate::runtime::ops::observer::{ConditionCall, Observer};
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::stacks::modules;
use crate::runtime::threads::extensions::Extension;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;
use crate::sys::lock::{Call, Lock, Mode, is_acquired};
use crate::sys::{alt_stack, arena};
use std::cell::RefCell;
use std::ffi::c_int;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// How many acquisitions of one thread are followed at a time.
const MAX_PENDING: usize = 64;
const LOCKS: usize = 1 << 16;

/// How a lock is named: by its place in a module, or by the first call path that took it.
struct Name {
    key: u64,
    frames: Vec<Frame>,
    is_global: bool,
}

static NAMES: [AppendList<Name>; 1024] = [const { AppendList::new() }; 1024];
/// The names by the locks' addresses. A lock that loses its slot is named again, and the two names meet at a site
/// that takes both.
// SAFETY: zeros are an unused slot.
static NAMED: LazyTable<[(AtomicUsize, AtomicRef<Name>); LOCKS]> = unsafe { LazyTable::zeroed() };
/// Hashes of the facts that are in the file.
// SAFETY: zeros are an empty set.
static WRITTEN: LazyTable<LossySet<{ 1 << 16 }>> = unsafe { LazyTable::zeroed() };

/// Which lock is taken, and how.
#[derive(Clone, Copy)]
struct LockUse {
    name: &'static Name,
    mode: Mode,
    /// It is taken back at the end of a condition wait.
    is_wait: bool,
}

impl LockUse {
    fn key(self) -> u64 {
        mix(self.name.key, self.mode as u64 * 2 + u64::from(self.is_wait))
    }

    fn acquisition(self) -> ObservedLock {
        ObservedLock {
            lock: self.name.frames.clone(),
            is_global: self.name.is_global,
            mode: self.mode,
            is_wait: self.is_wait,
        }
    }
}

/// An acquisition whose future lockset can still grow.
struct Pending {
    /// 0 once it is released. The acquisition stays pending while a lock that was taken under it is held.
    lock: usize,
    usage: LockUse,
    backtrace: Backtrace,
}

/// A thread's, oldest first.
#[derive(Default)]
struct PendingList(RefCell<Vec<Pending>>);

impl Extension for PendingList {}

struct Observe {
    file: &'static Path,
    has_warned: AtomicBool,
}

pub fn start(_: &Guarded, settings: &'static Settings) -> Option<&'static dyn Observer> {
    Some(Box::leak(Box::new(Observe { file: settings.observations.as_ref()?, has_warned: false.into() })))
}

fn name(lock: usize, backtrace: &Backtrace) -> &'static Name {
    let (address, name) =
        &NAMED.get().unwrap_or_else(|| arena::give_up())[mix(0, lock as u64) as usize % LOCKS];
    name.get().filter(|_| address.load(Relaxed) == lock).unwrap_or_else(|| {
        let found = alt_stack::run(|| {
            let place = modules::with_variable_at(lock).map(|mapped| mapped.frame(lock, None));
            let is_global = place.is_some();
            let frames = place.map_or_else(|| backtrace.outer_stack(OUTER_DEPTH), |place| vec![place]);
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

impl Observe {
    /// Writes that `pending` went on to `need` a lock, or to its own release. `later` is the stack at that point.
    /// The path ends at the call that has lasted in between.
    fn write(&self, pending: &Pending, later: &Backtrace, need: Option<LockUse>) {
        let depth = pending.backtrace.depth_shared_with(later);
        let path = pending
            .backtrace
            .infos()
            .take(depth)
            .fold(pending.usage.key(), |hash, frame| mix(hash, frame.key));
        if WRITTEN.get().unwrap_or_else(|| arena::give_up()).insert(mix(path, need.map_or(0, LockUse::key))) {
            alt_stack::run(|| {
                let (path, acquisition) = (pending.backtrace.outer_stack(depth), pending.usage.acquisition());
                let line = Observation { path, acquisition, need: need.map(LockUse::acquisition) }.encode();
                if log::to_file(self.file, &line).is_err() && !self.has_warned.swap(true, Relaxed) {
                    log::warn("cannot write what is learned; the effects will be incomplete");
                }
            });
        }
    }

    /// The lock counts as held from here on, until it turns out not to be in the thread's list.
    #[inline(never)]
    fn on_request(&self, guarded: &Guarded, lock: Lock, is_wait: bool, can_block: bool) {
        let Some(PendingList(all)) = guarded.me.mode.get_or_create() else { return };
        let mut all = all.borrow_mut();
        let is_held =
            |pending: &Pending| pending.lock != 0 && guarded.me.held.find_recent(pending.lock).is_some();
        let unfinished = all.iter().rposition(is_held).map_or(0, |last| last + 1);
        all.truncate(unfinished);
        if all.len() == MAX_PENDING {
            let oldest = all.iter().position(|pending| pending.lock == 0).unwrap_or(0);
            all.drain(oldest..=oldest);
        }
        let mut backtrace = Backtrace::new();
        backtrace.fill(guarded, usize::MAX);
        let usage = LockUse { name: name(lock.address(), &backtrace), mode: lock.mode, is_wait };
        all.iter().filter(|_| can_block).for_each(|pending| self.write(pending, &backtrace, Some(usage)));
        all.push(Pending { lock: lock.address(), usage, backtrace });
    }

    #[inline(never)]
    fn on_release(&self, guarded: &Guarded, lock: usize) {
        let Some(PendingList(all)) = guarded.me.mode.get() else { return };
        if let Some(pending) = all.borrow_mut().iter_mut().rfind(|pending| pending.lock == lock) {
            let mut backtrace = Backtrace::new();
            backtrace.fill(guarded, usize::MAX);
            self.write(pending, &backtrace, None);
            pending.lock = 0;
        }
    }
}

impl Observer for Observe {
    fn acquire(&self, me: &'static Thread, lock: Lock, site: usize, call: Call) -> c_int {
        if me.held.find_recent(lock.address()).is_none() {
            guard(me, |guarded| self.on_request(guarded, lock, false, !matches!(call, Call::Try)));
        }
        let status = acquire::with_immunity(me, lock, site, call);
        if is_acquired(status) {
            me.held.mark_own(lock.address());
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
            self.on_release(guarded, call.mutex.address());
            self.on_request(guarded, call.mutex, true, true)
        });
        wait()
    }

    fn after_unlock(&self, me: &'static Thread, _: &Thread, lock: usize) {
        if me.held.find_recent(lock).is_none() {
            guard(me, |guarded| self.on_release(guarded, lock));
        }
    }

    fn on_thread_exit(&self, me: &'static Thread) {
        me.mode.get().map(|PendingList(all)| all.try_borrow_mut().map(|mut all| all.clear()));
    }
}
