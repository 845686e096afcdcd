//! `dimmunix inspect`: explains what the threads of a process or of a core file wait for.

use crate::format::settings::DEADLOCK_STATUS;
use crate::inspect::Snapshot;
use crate::report::inspection;
use anyhow::Result;
use clap::{ArgGroup, Args, ValueHint};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

#[derive(Args)]
#[command(group = ArgGroup::new("target").required(true).args(["pid", "core"]))]
pub struct InspectOptions {
    /// A running process. It needs no library, and is left as it was
    #[arg(value_name = "PID", value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,
    /// A core file, from the kernel or from gcore
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    core: Option<PathBuf>,
    /// The core file's program, if that has moved
    #[arg(long, value_name = "PROGRAM", requires = "core", conflicts_with = "pid", value_hint = ValueHint::FilePath)]
    binary: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn inspect(options: &InspectOptions) -> Result<u8> {
    let snapshot = match &options.core {
        Some(core) => Snapshot::of_core(core, options.binary.as_deref())?,
        None => Snapshot::of_process(options.pid.unwrap_or_default())?,
    };
    let found = snapshot.inspection();
    let symbols = inspection::symbols_for(&found.analysis);
    let report = match options.json {
        true => inspection::json(&found, &symbols),
        false => inspection::text(&found, &mut |_| Vec::new(), &symbols),
    };
    // A reader that stops early does not change the verdict.
    match anstream::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if found.has_deadlock() { DEADLOCK_STATUS } else { 0 }),
    }
}
