//! Starts a replay, and decides which process is the recorded one.
//!
//! A trace that cannot be replayed ends the process with an error, since the user has asked for nothing else.

use super::objects;
use super::player::Player;
use super::replay::{CURRENT, Replay, fail, mark};
use super::tracer::{self, Role};
use crate::format::settings::{REPLAY, REPLAY_LATER};
use crate::format::text::{printable, printable_path};
use crate::format::trace::{self, Input, Trace};
use crate::replay::ThreadProgress;
use crate::runtime::base::settings::{ReplayOptions, Settings};
use crate::runtime::threads::thread::Thread;
use crate::sys::module::LoadedModule;
use crate::sys::{input, mapped, os};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::Relaxed;

/// Whether this process is the recorded program. A launcher leaves that to its children.
fn is_meant(trace: &Trace, identity: &str, settings: &Settings, options: &ReplayOptions) -> bool {
    let has_its_name = settings.program.file_name() == trace.program.path.file_name();
    if identity == trace.program.identity {
        return true;
    }
    if !has_its_name
        && (options.is_later
            || trace::is_launcher(&settings.program)
            || trace.earlier_programs.iter().any(|other| other == identity))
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
    let (Some(executable), Some(is_on)) = (LoadedModule::executable(), mapped::word_of_this_process()) else {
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
                &format!("{path} has no event {}; `dimmunix trace show` names them", printable(name)),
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
    let progress: Vec<_> = trace.threads.iter().map(|_| ThreadProgress::default()).collect();
    let is_over = |(lane, progress): &(&trace::ThreadLog, &ThreadProgress)| {
        lane.events().next().is_none() && progress.close()
    };
    let unfinished =
        (trace.threads.len() - trace.threads.iter().zip(&progress).filter(is_over).count()) as u32;
    mark(options, if unfinished == 0 { "begun\nfinished\n" } else { "begun\n" });
    if trace.threads.is_empty() {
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
    CURRENT.set(Some(replay));
    tracer::assign(me, Player::new(replay, 0).map(Box::new).map_or(Role::None, Role::Replaying), 1);
    true
}
