//! The trace that is being replayed, and which process replays it.

use super::player::Player;
use super::{Role, objects};
use crate::format::settings::{OWN_FAILURE, REPLAY, REPLAY_LATER};
use crate::format::text::printable_path;
use crate::format::trace::{self, Class, INITIALIZE, Input, Kind, Moment, Op, Trace};
use crate::replay::{Answer, Progress};
use crate::runtime::base::log;
use crate::runtime::base::settings::{ReplayOptions, Settings};
use crate::runtime::threads::thread::Thread;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::module::Loaded;
use crate::sys::{futex, input, mapped, os};
use once_cell::race::OnceBox;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

pub struct Replay {
    pub trace: Trace<'static>,
    pub options: &'static ReplayOptions,
    pub progress: Vec<Progress>,
    /// How many threads have events left.
    pub unfinished: AtomicU32,
    pub stop_at: Option<Moment>,
    /// 0 in a forked child.
    pub is_on: &'static AtomicU64,
    /// The executable is another than was recorded, so its objects lie elsewhere.
    pub is_other_binary: bool,
}

pub static REPLAY_STATE: AtomicRef<Replay> = AtomicRef::none();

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
    /// Whether the trace has another thread run this static's initializer, and that has not begun.
    pub fn is_left_to_another(&self, me: &'static Thread, key: u32) -> bool {
        static INITIALIZERS: OnceBox<Vec<(u32, Moment)>> = OnceBox::new();
        if INITIALIZERS.get().is_none() {
            super::watchdog::on_alt_stack(me, &|| {
                _ = INITIALIZERS.get_or_init(|| self.initializers().into())
            });
        }
        let own = me.tracer.number.load(Relaxed).wrapping_sub(1);
        INITIALIZERS.get().into_iter().flatten().any(|&(other, Moment { thread, clock })| {
            other == key && thread != own && self.progress[thread as usize].ask(clock) == Answer::NotYet
        })
    }

    fn initializers(&self) -> Vec<(u32, Moment)> {
        let mut found = Vec::new();
        for (thread, lane) in (0..).zip(&self.trace.lanes) {
            let mut events = lane.events();
            events.on_read = mapped::release;
            let own = events.filter(|event| event.kind == INITIALIZE);
            found.extend(own.map(|event| (event.outcome, Moment { thread, clock: event.clock })));
        }
        found
    }
    /// The thread does no more events. Nor do the threads that it would have created.
    #[cold]
    pub fn close(&self, me: &'static Thread, thread: u32, is_early: bool) {
        let close = |thread: u32| {
            let is_new = self.progress.get(thread as usize).filter(|progress| progress.close());
            is_new.inspect(|progress| futex::wake_all(&progress.bell));
            if is_new.is_some() && self.unfinished.fetch_sub(1, SeqCst) == 1 {
                super::watchdog::on_alt_stack(me, &|| mark(self.options, "finished\n"));
                futex::wake_all(&self.unfinished);
            }
            is_new.is_some()
        };
        if close(thread) && is_early {
            super::watchdog::on_alt_stack(me, &|| {
                let mut work = vec![thread as usize];
                while let Some(parent) = work.pop() {
                    let Some(lane) = self.trace.lanes.get(parent) else { continue };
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

/// Whether this process is the recorded program. A launcher leaves that to its children.
fn is_meant(trace: &Trace, identity: &str, settings: &Settings, options: &ReplayOptions) -> bool {
    let has_its_name = settings.program.file_name() == trace.program.path.file_name();
    if identity == trace.program.identity {
        return true;
    }
    if !has_its_name
        && (options.is_later
            || trace::is_launcher(&settings.program)
            || trace.forerunners.iter().any(|other| other == identity))
    {
        os::replace_variable(
            REPLAY,
            &[REPLAY_LATER.as_bytes(), b"=", options.path.as_os_str().as_bytes()].concat(),
        );
        return false;
    }
    if !options.is_forced {
        let [path, recorded, this] =
            [&options.path, &trace.program.path, &settings.program].map(|path| printable_path(path));
        fail(
            options,
            &format!(
                "{path} is a trace of {recorded}, and {this} is another binary; to replay it anyway, use --force or DIMMUNIX_REPLAY_FORCE=1"
            ),
        );
    }
    true
}

/// Whether this process replays. The caller is on the alternate stack.
pub fn start(me: &'static Thread, settings: &Settings, options: &'static ReplayOptions) -> bool {
    let path = printable_path(&options.path);
    let bytes = mapped::read(&options.path)
        .unwrap_or_else(|error| fail(options, &format!("cannot read {path}: {}", os::describe(&error))));
    let trace = match Trace::parse(bytes, mapped::release) {
        Ok(Trace { damage: Some(problem), .. }) | Err(problem) => fail(options, &format!("{path} {problem}")),
        Ok(trace) => trace,
    };
    let (Some(executable), Some(is_on)) = (Loaded::executable(), mapped::word_of_this_process()) else {
        fail(options, "the program's own file cannot be identified")
    };
    let identity = executable.identity();
    if !is_meant(&trace, &identity, settings, options) {
        return false;
    }
    [REPLAY, REPLAY_LATER]
        .into_iter()
        .for_each(|name| os::replace_variable(name, format!("{name}=").as_bytes()));
    let stop_at = options.stop_at.as_ref().map(|name| {
        trace.find_event(name).unwrap_or_else(|| {
            fail(
                options,
                &format!(
                    "{path} has no event {}; `dimmunix trace show` names them",
                    crate::format::text::printable(name)
                ),
            )
        })
    });
    let fed = match trace.program.input {
        Input::None => Ok(()),
        Input::File => input::replace_with_file(&trace.input),
        Input::Stream => input::replace_with_pipe(&|| input::feed(&trace.input)),
    };
    if let Err(error) = fed {
        fail(options, &format!("cannot give the program its recorded input: {}", os::describe(&error)));
    }
    let progress: Vec<_> = trace.lanes.iter().map(|_| Progress::default()).collect();
    let is_over =
        |(lane, progress): &(&trace::Lane, &Progress)| lane.events().next().is_none() && progress.close();
    let unfinished = (trace.lanes.len() - trace.lanes.iter().zip(&progress).filter(is_over).count()) as u32;
    mark(options, if unfinished == 0 { "begun\nfinished\n" } else { "begun\n" });
    if trace.lanes.is_empty() {
        return false;
    }
    mapped::release(bytes);
    objects::start(&executable);
    is_on.store(1, Relaxed);
    let is_other_binary = identity != trace.program.identity;
    let replay = &*Box::leak(Box::new(Replay {
        trace,
        options,
        progress,
        unfinished: unfinished.into(),
        stop_at,
        is_on,
        is_other_binary,
    }));
    REPLAY_STATE.set(Some(replay));
    me.tracer.assign(Player::new(replay, 0).map(Box::new).map_or(Role::None, Role::Replaying), 1);
    true
}
