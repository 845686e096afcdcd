//! The trace that is being replayed, and how far each of its threads has come.

use crate::format::settings::OWN_FAILURE;
use crate::format::trace::{Class, EventId, INITIALIZE, Kind, Op, Trace};
use crate::replay::{EventStatus, ThreadProgress};
use crate::runtime::base::log;
use crate::runtime::base::settings::ReplayOptions;
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::{futex, mapped, os};
use once_cell::race::OnceBox;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

pub struct Replay {
    pub trace: Trace<'static>,
    pub options: &'static ReplayOptions,
    pub progress: Vec<ThreadProgress>,
    /// How many threads have events left.
    pub unfinished: AtomicU32,
    pub stop_at: Option<EventId>,
    /// 0 in a forked child.
    pub is_on: &'static AtomicU64,
    /// The executable is another than was recorded, so its objects lie elsewhere.
    pub is_other_binary: bool,
}

pub static CURRENT: AtomicRef<Replay> = AtomicRef::none();

/// Tells `dimmunix replay` how far the replay has come. The caller has signals blocked.
pub fn mark(options: &ReplayOptions, word: &str) {
    options.marks.as_ref().map(|path| log::to_file(path, word));
}

/// Ends the process. The caller has signals blocked.
pub fn fail(options: &ReplayOptions, message: &str) -> ! {
    log::write_with_symbols(&format!("dimmunix: error: {message}\n"));
    mark(options, "failed\n");
    os::exit_now(OWN_FAILURE.into())
}

impl Replay {
    /// Whether the trace has another thread than `own` run this static's initializer, and that has not begun.
    pub fn is_left_to_another(&self, me: &'static Thread, own: u32, key: u32) -> bool {
        static INITIALIZERS: OnceBox<Vec<(u32, EventId)>> = OnceBox::new();
        if INITIALIZERS.get().is_none() {
            guard_on_alt_stack(me, |_| _ = INITIALIZERS.get_or_init(|| self.initializers().into()));
        }
        INITIALIZERS.get().into_iter().flatten().any(|&(other, EventId { thread, clock })| {
            other == key && thread != own && self.progress[thread as usize].ask(clock) == EventStatus::NotYet
        })
    }

    fn initializers(&self) -> Vec<(u32, EventId)> {
        let mut found = Vec::new();
        for (thread, lane) in (0..).zip(&self.trace.threads) {
            let mut events = lane.events();
            events.on_read = mapped::release;
            let own = events.filter(|event| event.kind == INITIALIZE);
            found.extend(own.map(|event| (event.outcome, EventId { thread, clock: event.clock })));
        }
        found
    }

    /// The thread does no more events. Nor do the threads that it would have created.
    #[cold]
    pub fn close(&self, me: &'static Thread, thread: u32, is_early: bool) {
        let close = |thread: u32| {
            let is_new = self.progress.get(thread as usize).filter(|progress| progress.close());
            is_new.inspect(|progress| futex::wake_all(&progress.futex_word));
            if is_new.is_some() && self.unfinished.fetch_sub(1, SeqCst) == 1 {
                guard_on_alt_stack(me, |_| mark(self.options, "finished\n"));
                futex::wake_all(&self.unfinished);
            }
            is_new.is_some()
        };
        if close(thread) && is_early {
            guard_on_alt_stack(me, |_| {
                let mut work = vec![thread as usize];
                while let Some(parent) = work.pop() {
                    let Some(lane) = self.trace.threads.get(parent) else { continue };
                    let done = self.progress[parent].clock();
                    for event in lane.events().filter(|event| {
                        event.clock > done && event.kind == Kind::new(Class::Thread, Op::Begin)
                    }) {
                        let child = event.object.wrapping_sub(1);
                        work.extend(close(child).then_some(child as usize));
                    }
                }
            });
        }
    }
}
