//! What a replay says: that it has diverged, stands still, has stopped for a debugger or has ended.

use super::objects::Object;
use super::replay::{self, Replay};
use crate::format::settings::OWN_FAILURE;
use crate::format::text::printable;
use crate::format::trace::{Class, Event, EventId, Kind, Op, ThreadLog};
use crate::runtime::base::log;
use crate::runtime::stacks::frames;
use crate::runtime::stacks::symbols::Symbolizer;
use crate::runtime::threads::guard::{guard, guard_on_alt_stack};
use crate::runtime::threads::thread::Thread;
use crate::sys::elf::ElfFile;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::{arch, futex, os, procfs, time};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

pub const SLICE: Duration = Duration::from_millis(100);
const NOTE_AFTER: Duration = Duration::from_secs(5);
/// The timeout is this and twice the recorded run's time, since no recorded wait was longer than that run.
const LEAST_TIMEOUT: Duration = Duration::from_secs(10);

/// How many threads wait for a time to come.
static SUSPENDED: AtomicU32 = AtomicU32::new(0);

/// Time is counted in looks, so it does not pass while a debugger holds the process.
#[derive(Default)]
struct Watchdog {
    /// The sum of the threads' clocks, and for how long it has been the same.
    progress: u64,
    quiet: Duration,
    timeout: Option<Duration>,
}

/// Any thread that waits calls this now and then. In each slice one of them checks that the replay moves.
pub fn look(me: &'static Thread) {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    static WATCHDOG: InternalMutex<Watchdog> =
        InternalMutex::new(Watchdog { progress: 0, quiet: Duration::ZERO, timeout: None });
    let (now, slice) = (time::now().as_millis() as u64, SLICE.as_millis() as u64);
    if NEXT.fetch_update(Relaxed, Relaxed, |next| (now >= next).then_some(now + slice - 1)).is_ok() {
        guard_on_alt_stack(me, |_| {
            if let (Some(replay), Some(mut watchdog)) = (replay::CURRENT.get(), WATCHDOG.lock(Duration::ZERO))
            {
                watchdog.examine(replay);
            }
        });
    }
}

/// The replay does not count as standing still during `wait`, which must end by itself.
pub fn suspended_during(wait: impl FnOnce()) {
    SUSPENDED.fetch_add(1, Relaxed);
    wait();
    SUSPENDED.fetch_sub(1, Relaxed);
}

impl Watchdog {
    fn examine(&mut self, replay: &Replay) {
        let progress = replay.progress.iter().fold(0, |sum: u64, thread| sum.wrapping_add(thread.clock()));
        self.quiet =
            if std::mem::replace(&mut self.progress, progress) == progress && SUSPENDED.load(Relaxed) == 0 {
                self.quiet + SLICE
            } else {
                Duration::ZERO
            };
        if self.quiet < Duration::from_secs(1) {
            return;
        }
        let recorded =
            || Duration::from_micros(replay.trace.threads.iter().map(ThreadLog::end_time).max().unwrap_or(0));
        let timeout = *self
            .timeout
            .get_or_insert_with(|| replay.options.timeout.unwrap_or_else(|| LEAST_TIMEOUT + 2 * recorded()));
        if self.quiet >= timeout && !procfs::has_debugger() {
            let (place, missing) = overdue(replay);
            replay::fail(
                replay.options,
                &format!(
                    "the replay diverged{place}: expected {missing}, but nothing came in {} s",
                    timeout.as_secs()
                ),
            );
        }
        if self.quiet == NOTE_AFTER {
            let (place, missing) = overdue(replay);
            log::write_with_symbols(&format!("dimmunix: note: the replay is waiting{place} for {missing}\n"));
        }
    }
}

/// The earliest event that is not done. Nothing in the trace holds that one back.
fn overdue(replay: &Replay) -> (String, String) {
    let open = (0..)
        .zip(replay.trace.threads.iter().zip(&replay.progress))
        .filter(|(_, (_, progress))| !progress.is_over());
    let next = open.filter_map(|(thread, (lane, progress))| {
        let event =
            lane.events().find(|event| event.clock > progress.clock() && event.kind.op() != Op::Block)?;
        Some((thread, event, !progress.is_awaited()))
    });
    match next.min_by_key(|(_, event, is_unwanted)| (event.clock, *is_unwanted)) {
        Some((thread, event, _)) => (
            format!(" at event {}", replay.trace.event_name(EventId { thread, clock: event.clock })),
            recorded_call(replay, &event),
        ),
        None => (" after its last event".into(), "the program's end".into()),
    }
}

fn call(replay: &Replay, kind: Kind, place: u64, otherwise: &str) -> String {
    let name = place.checked_sub(1).and_then(|offset| {
        let file = ElfFile::open(&replay.trace.program.path)
            .filter(|file| file.identity() == replay.trace.program.identity && !replay.is_other_binary)?;
        let (name, within) = file.symbol_at(offset)?;
        Some(if within == 0 { printable(&name) } else { format!("{}+{within}", printable(&name)) })
    });
    match (kind.class(), kind.op(), name) {
        (Class::Thread, Op::End, _) => "exit of the process".into(),
        (Class::Thread, Op::Release, _) => "end of the thread".into(),
        (class, _, Some(name)) => format!("{} of {} {name}", kind.word(), class.noun()),
        (class, _, None) => format!("{} of {otherwise} {}", kind.word(), class.noun()),
    }
}

fn recorded_call(replay: &Replay, event: &Event) -> String {
    let is_first_use = |other: &Event| other.object == event.object && other.first_use.is_some();
    let first_use = (event.kind.class() != Class::Thread)
        .then(|| replay.trace.threads.iter().find_map(|lane| lane.events().find(is_first_use))?.first_use);
    let kind =
        if event.kind.op() == Op::Block { Kind::new(event.kind.class(), Op::Acquire) } else { event.kind };
    call(replay, kind, first_use.flatten().unwrap_or(0), "a")
}

pub fn diverge(
    me: &'static Thread,
    replay: &Replay,
    thread: u32,
    event: &Event,
    kind: Kind,
    object: Option<Object>,
) -> ! {
    static REPORTING: AtomicBool = AtomicBool::new(false);
    if REPORTING.swap(true, SeqCst) {
        futex::sleep(Duration::from_secs(3600));
    }
    let frames = guard(me, |guarded| frames::own_inner_stack(guarded, arch::registers()));
    guard_on_alt_stack(me, |_| {
        let mut place = String::new();
        if let Some(frames @ [_, ..]) = frames.as_deref() {
            place += ", at\n";
            _ = Symbolizer::default().write_stack(&mut place, frames);
        }
        let name = replay.trace.event_name(EventId { thread, clock: event.clock });
        let came = call(
            replay,
            kind,
            object.map_or(0, Object::place),
            if kind == event.kind { "another" } else { "a" },
        );
        replay::fail(
            replay.options,
            &format!(
                "the replay diverged at event {name}: expected {}, but got {came}{}",
                recorded_call(replay, event),
                place.trim_end()
            ),
        );
    });
    os::exit_now(OWN_FAILURE.into())
}

pub fn say_trace_ends(me: &'static Thread) {
    static SAID: AtomicBool = AtomicBool::new(false);
    if !SAID.swap(true, Relaxed) {
        guard_on_alt_stack(me, |_| {
            log::write("dimmunix: note: the trace ends here, and the program goes on freely\n")
        });
    }
}

/// The signal is raised on the program's own stack, so that a debugger shows the call.
#[cold]
pub fn stop(me: &'static Thread, replay: &Replay, moment: EventId, event: &Event) {
    let has_debugger = guard_on_alt_stack(me, |_| {
        let (has_debugger, process) = (procfs::has_debugger(), std::process::id());
        let next = if has_debugger {
            String::new()
        } else {
            format!("; to inspect it: gdb -p {process}; to go on: kill -CONT {process}")
        };
        log::write_with_symbols(&format!(
            "dimmunix: stopped before event {}, {}{next}\n",
            replay.trace.event_name(moment),
            recorded_call(replay, event)
        ));
        has_debugger
    });
    os::signal_this_thread(if has_debugger == Some(true) { libc::SIGTRAP } else { libc::SIGSTOP });
}
