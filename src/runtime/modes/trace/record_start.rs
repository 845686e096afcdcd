//! Starts a recording, and decides which process makes it.
//!
//! The first process makes the file and takes care of standard input. It then renames the variable, so
//! that no child starts the file again. A later program takes the recording over if the one before it
//! created no thread and either became it by `exec` or was started by the same launcher.

use super::objects;
use super::output::{self, Output};
use super::recorder::{self, Recorder};
use super::tracer::{self, Role};
use crate::format::settings::{RECORD, RECORDING};
use crate::format::text::printable_path;
use crate::format::trace::{self, Block, Ending, Field, HEADER_SIZE, Input, MAGIC, Program};
use crate::runtime::base::log;
use crate::runtime::base::settings::{RecordOptions, Settings};
use crate::runtime::threads::thread::Thread;
use crate::sys::module::LoadedModule;
use crate::sys::{input, mapped, os, trust};
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

/// Whether the program or the library was given this file to read.
fn is_input(file: &Metadata, settings: &Settings) -> bool {
    let is_it = |other: io::Result<Metadata>| {
        other.is_ok_and(|other| (other.dev(), other.ino()) == (file.dev(), file.ino()))
    };
    let command = fs::read("/proc/self/cmdline").unwrap_or_default();
    let arguments = command.split(|&byte| byte == 0).skip(1).map(|word| Path::new(OsStr::from_bytes(word)));
    let replayed = settings.replay.as_ref().map(|replay| &replay.path);
    let own = [settings.history.as_ref(), settings.effects.as_ref(), replayed].into_iter().flatten();
    is_it(input::descriptor(0).metadata())
        || own.map(PathBuf::as_path).chain(arguments).any(|path| is_it(path.metadata()))
}

/// Whether there is an earlier trace at `path`. It is an error if any other file is there, unless it is empty.
fn has_old_trace(path: &Path, settings: &Settings) -> io::Result<bool> {
    if trust::foreign_link(path).is_some() {
        return Err(io::Error::other("it leads through another user's link"));
    }
    let Ok(existing) = path.metadata() else { return Ok(false) };
    let mut start = [0; MAGIC.len()];
    if !existing.is_file() {
        Err(io::Error::other("it is not a regular file"))
    } else if is_input(&existing, settings) {
        Err(io::Error::other("it is an input of this process"))
    } else if existing.len() == 0 {
        Ok(false)
    } else if mapped::open(path)?.read_exact_at(&mut start, 0).is_ok() && start == *MAGIC {
        Ok(true)
    } else {
        Err(io::Error::other("it exists and is no trace"))
    }
}

/// Gives an empty file its header, and maps it as the trace at `path`.
fn begin(file: &File, path: &Path) -> io::Result<Output> {
    let words = [trace::VERSION, HEADER_SIZE as u64, HEADER_SIZE as u64, 0, 0, 0].map(u64::to_le_bytes);
    mapped::write_at(file, &[MAGIC, words.as_flattened()].concat(), 0)?;
    Output::new(file, path)
}

/// An earlier trace stays until the new one has begun. It is replaced and not overwritten, since somebody may
/// have it mapped. A link to it stays a link.
fn replace(path: &Path) -> io::Result<Output> {
    const MAX_LINKS: usize = 40;
    let follow = |link: &PathBuf| Some(link.with_file_name(fs::read_link(link).ok()?));
    let target = std::iter::successors(Some(path.into()), follow).take(MAX_LINKS).last().unwrap_or_default();
    let temporary = target.with_file_name(format!(".dimmunix-{}.new", std::process::id()));
    // A process that was killed here leaves this behind.
    let _ = fs::remove_file(&temporary);
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&temporary)?;
    begin(&file, path)
        .and_then(|output| fs::rename(&temporary, &target).map(|()| output))
        .inspect_err(|_| _ = fs::remove_file(&temporary))
}

fn create(path: &Path, settings: &Settings, with_input: bool) -> io::Result<()> {
    let output = if has_old_trace(path, settings)? {
        replace(path)?
    } else {
        begin(
            &File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?,
            path,
        )?
    };
    match with_input.then(|| output.record_input()) {
        Some(Ok(kind)) => {
            output.field(Field::Input).store(input::identity(0).unwrap_or(0) << 2 | kind as u64, SeqCst)
        }
        Some(Err(error)) => log::warn(&format!("standard input is not recorded: {}", os::describe(&error))),
        None => {}
    }
    output.close();
    Ok(())
}

fn take_over(me: &'static Thread, settings: &Settings, options: &RecordOptions) -> io::Result<bool> {
    let (path, is_launcher) = (options.path.as_path(), trace::is_launcher(&settings.program));
    let pass_to = |name: &str, process: u32| {
        os::replace_variable(
            name,
            &[format!("{RECORDING}={process}:").as_bytes(), path.as_os_str().as_bytes()].concat(),
        );
    };
    match options.successor {
        None => {
            // After a failure no later program may take over the file, which may be an earlier trace.
            create(path, settings, options.with_input)
                .inspect_err(|_| os::replace_variable(RECORD, format!("{RECORD}=").as_bytes()))?;
            pass_to(RECORD, if is_launcher { 0 } else { std::process::id() });
        }
        Some(successor) if is_launcher || ![0, std::process::id()].contains(&successor) => return Ok(false),
        Some(_) => pass_to(RECORDING, std::process::id()),
    }
    let mut start = [0; HEADER_SIZE];
    let is_ours = |file: &File| {
        file.read_exact_at(&mut start, 0).is_ok() && start.starts_with(MAGIC) && mapped::try_lock(file)
    };
    let Some(file) = mapped::open(path).ok().filter(is_ours) else { return Ok(false) };
    let (output, executable) =
        (Output::new(&file, path)?, LoadedModule::executable().ok_or(io::ErrorKind::NotFound)?);
    let is_free = output.field(Field::IsKept).load(SeqCst) == 0;
    let written = is_free.then(|| {
        let recorded = output.field(Field::Input).load(SeqCst);
        let is_same_input = input::identity(0).is_some_and(|input| input << 2 == recorded & !3);
        let input = if is_same_input { Input::from_bits(recorded) } else { Input::None };
        output
            .field(Field::Ending)
            .store(if is_launcher { Ending::Exit } else { Ending::Unknown } as u64, SeqCst);
        output.append(
            Block::Program,
            &Program { identity: executable.identity(), path: settings.program.clone(), input }.encode(),
        )
    });
    if is_launcher || !matches!(written, Some(Ok(()))) {
        output.close();
        return written.transpose().map(|_| false);
    }
    let output = &*Box::leak(Box::new(output));
    objects::start(&executable);
    recorder::set_delays(options.delays);
    tracer::assign(me, Role::Recording(Recorder::first(output)?), 1);
    output::activate(output);
    Ok(true)
}

/// Whether this process records. The caller is on the alternate stack.
pub fn start(me: &'static Thread, settings: &Settings, options: &RecordOptions) -> bool {
    take_over(me, settings, options).unwrap_or_else(|error| {
        log::warn(&format!(
            "the program runs unrecorded: cannot write {}: {}",
            printable_path(&options.path),
            os::describe(&error)
        ));
        false
    })
}
