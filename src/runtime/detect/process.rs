//! This process as the wait-for graph sees it: the threads' records, and the memory of the locks that they wait for.
//!
//! Only the questions about stacks, names and owners that are gone make system calls other than futex.

use super::java_threads::{self, JavaThreads};
use crate::format::signature::{Frame, INNER_DEPTH, Signature};
use crate::immunity::wait_graph::edges::{self, Graph, Scope};
use crate::immunity::wait_graph::{
    HeldLock, HeldResource, Process, Property, Stack, Target, ThreadState, Wait, capture,
};
use crate::runtime::base::settings;
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::stacks::{frames, modules, symbols};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::{handoffs, registry};
use crate::sys::clib::{self, LockState};
use crate::sys::lock::LockInfo;
use crate::sys::signals::{self, Signals};
use crate::sys::{alt_stack, futex, procfs, unwind};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

pub type Edge = edges::Edge<&'static Thread>;

/// A wait that a thread has not published, and that has been worked out from something else.
pub struct InferredWait {
    pub thread: &'static Thread,
    pub wait: Wait,
    /// It is needed only for a signature.
    pub stack: Vec<Frame>,
}

impl InferredWait {
    /// `key` tells this wait from the thread's others. The thread's list is taken as it is now.
    pub fn new(thread: &'static Thread, target: Target, key: u64) -> Self {
        // The top bit keeps it apart from the serials of published waits.
        Self {
            thread,
            wait: Wait { target, serial: key | 1 << 63, held: thread.held.count() },
            stack: Vec::new(),
        }
    }
}

/// Without a guard it knows no stacks and no claims.
pub struct ThisProcess<'a> {
    guarded: Option<&'a Guarded>,
    inferred: &'a [InferredWait],
    java: &'a JavaThreads,
}

impl<'a> ThisProcess<'a> {
    pub const UNGUARDED: Self = Self { guarded: None, inferred: &[], java: JavaThreads::NONE };

    pub fn new(guarded: &'a Guarded) -> Self {
        Self::with_inferred(guarded, &[])
    }

    /// These take the place of what their threads have published. The caller answers for it that they last.
    pub fn with_inferred(guarded: &'a Guarded, inferred: &'a [InferredWait]) -> Self {
        Self { guarded: Some(guarded), inferred, java: JavaThreads::NONE }
    }

    /// The waits among these take the place of what their threads have published, which are those of the JVM's own code.
    pub fn with_java(guarded: &'a Guarded, java: &'a JavaThreads) -> Self {
        Self { java, ..Self::new(guarded) }
    }

    fn inferred(&self, thread: &Thread) -> Option<&InferredWait> {
        self.inferred.iter().find(|inferred| inferred.thread == thread)
    }

    pub fn graph(&self, scope: Scope) -> Graph<'_, Self> {
        Graph::new(self, scope)
    }
}

/// Gives a new signature its id, its program and the time.
pub fn completed(signature: Signature) -> Signature {
    capture::completed(signature, ThisProcess::UNGUARDED.program())
}

fn held_lock(entry: Entry) -> HeldLock {
    let Entry { position, lock, primitive, mode, .. } = entry;
    HeldLock { position, lock, primitive, mode, site: entry.site(), has_slots: entry.matches().is_some() }
}

impl Process for ThisProcess<'_> {
    type Thread = &'static Thread;

    fn threads(&self) -> impl Iterator<Item = Self::Thread> {
        registry::all().filter(|thread| thread.state() != State::Unused)
    }

    fn state(&self, thread: Self::Thread) -> ThreadState {
        match thread.state() {
            State::Live => ThreadState::Live,
            State::Exited | State::Unused => ThreadState::Exited,
            State::Lost => ThreadState::Lost,
        }
    }

    fn id(&self, thread: Self::Thread) -> usize {
        thread.id()
    }

    fn tid(&self, thread: Self::Thread) -> i32 {
        thread.tid()
    }

    fn handle(&self, thread: Self::Thread) -> usize {
        thread.handle()
    }

    fn start_routine(&self, thread: Self::Thread) -> usize {
        thread.spawn.routine.load(Relaxed)
    }

    fn was_spawned_under(&self, thread: Self::Thread, creator: Self::Thread, lock: usize) -> bool {
        thread.spawn.was_under(creator, lock)
    }

    fn was_cancelled_under(&self, thread: Self::Thread, lock: usize) -> bool {
        thread.is_cancelled.load(Relaxed) && thread.condition_mutex.load(Relaxed) != lock
    }

    fn wait(&self, thread: Self::Thread) -> Option<Wait> {
        let unpublished = self.inferred(thread).map(|it| it.wait).or_else(|| self.java.get(thread)?.wait);
        unpublished.or_else(|| thread.current_wait())
    }

    fn is_still(&self, thread: Self::Thread, wait: Wait) -> bool {
        match self.java.get(thread) {
            // A thread that yields wakes for its checks, but runs no Java code.
            Some(java) if java.has_run() && !wait.target.is(Property::Imposed) => false,
            Some(java) if java.wait.is_some() => true,
            _ => self.inferred(thread).is_some() || thread.wait.is_still(wait),
        }
    }

    fn java_holders(&self, thread: Self::Thread) -> Vec<(Self::Thread, HeldResource)> {
        self.java.get(thread).map(|java| java.holders.clone()).unwrap_or_default()
    }

    fn awaited_lock(&self, thread: Self::Thread, wait: Wait) -> Option<LockState> {
        thread.wait.awaited_lock(wait)
    }

    fn awaits_abandoned_lock(&self, thread: Self::Thread) -> bool {
        thread.awaits_abandoned_lock()
    }

    fn claims_against(&self, thread: Self::Thread, signature: usize) -> Vec<(Self::Thread, usize, u64)> {
        // SAFETY: a yield names its signature by `ActiveSignature::address`.
        let signature = unsafe { &*(signature as *const ActiveSignature) };
        let obstacles =
            |guarded| signature.with_slots(guarded, |slots, pattern| slots.obstacles(pattern, thread.id()));
        let claims = self.guarded.and_then(obstacles).unwrap_or_default().into_iter();
        // SAFETY: claims are made with ids.
        claims.map(|(claim, serial)| (unsafe { Thread::from_id(claim.thread) }, claim.lock, serial)).collect()
    }

    fn holds(&self, thread: Self::Thread) -> impl DoubleEndedIterator<Item = HeldLock> {
        thread.held.entries().map(held_lock)
    }

    fn hold_count(&self, thread: Self::Thread) -> usize {
        thread.held.count()
    }

    fn was_handed_off(&self, lock: usize, site: usize) -> bool {
        handoffs::contains(lock, site)
    }

    fn is_owner_gone(&self, lock: LockInfo, tid: i32) -> bool {
        let is_parents =
            || !lock.is_shared && procfs::threads().is_some_and(|threads| !threads.contains(&tid));
        !futex::task_exists(tid) || is_parents()
    }

    fn could_unnamed_owner_be_gone(&self) -> bool {
        clib::TRAITS.names_owners || registry::any_exited_with_locks()
    }

    fn unlisted_site(&self, thread: Self::Thread, wait: Wait, lock: usize) -> Option<usize> {
        thread.held.former_site(wait.held, lock)
    }

    fn find_hold(&self, thread: Self::Thread, lock: usize, count: usize) -> Option<HeldLock> {
        thread.held.find_below(lock, count).map(held_lock)
    }

    fn find_owner<T>(
        &self,
        tid: i32,
        listed: impl Fn(Self::Thread) -> Option<T>,
    ) -> Option<(Self::Thread, T)> {
        registry::owner(tid, listed)
    }

    fn stack(&self, thread: Self::Thread, wait: Wait) -> Stack {
        if let Some(inferred) = self.inferred(thread) {
            return Stack { frames: inferred.stack.clone(), ..Stack::default() };
        }
        let java = self.java.get(thread);
        let java_frames = || java.map(|java| java.stack.clone()).unwrap_or_default();
        if java.is_some_and(|java| java.wait.is_some() || wait.target.is(Property::Imposed)) {
            return Stack { frames: java_frames(), ..Stack::default() };
        }
        let (Some(guarded), reader) = (self.guarded, unwind::StackReader::default()) else {
            return Stack::default();
        };
        let walk = |from| frames::walk(guarded, from, |address| reader.read(address)).map(|(frame, _)| frame);
        let stack: Vec<_> =
            thread.wait.pinned(wait, |from| walk(from).take(INNER_DEPTH).collect()).unwrap_or_default();
        let is_in_handler = stack.last().is_some_and(|frame| frame.code.is_signal_return);
        let is_handler =
            |function| stack.iter().nth_back(1).is_some_and(|frame| frame.code.function == Some(function));
        // The calling thread has blocked all signals by now, so its own mask tells nothing.
        let mask = || Signals(procfs::blocked_signals(thread.tid()).unwrap_or(u64::MAX));
        let signals = if is_in_handler { signals::in_progress(mask(), is_handler).0 } else { 0 };
        let interrupted =
            (is_in_handler && thread == guarded.me).then(|| frames::interrupted_by_signal(guarded));
        Stack {
            frames: [frames::without_start_up(stack), java_frames()].concat(),
            is_in_handler,
            signals,
            interrupted: interrupted.unwrap_or_default(),
        }
    }

    fn frame_at(&self, address: usize) -> Option<Frame> {
        let frame = frames::info(self.guarded?, address)?.frame();
        frame.or_else(|| java_threads::is_jvm().then(frames::of_native_methods)?.frame())
    }

    fn global_at(&self, address: usize) -> Option<Frame> {
        self.guarded.filter(|_| self.java.lock_name(address).is_none())?;
        alt_stack::run(|| Some(modules::with_variable_at(address)?.frame(address, None)))
    }

    fn thread_name(&self, thread: Self::Thread) -> String {
        self.java.get(thread).map_or_else(|| thread.name(), |java| java.name.clone())
    }

    fn lock_name(&self, address: usize) -> String {
        self.java.lock_name(address).map_or_else(|| symbols::lock_name(address), String::from)
    }

    fn program(&self) -> PathBuf {
        settings::get().map(|settings| settings.program.clone()).unwrap_or_default()
    }
}
