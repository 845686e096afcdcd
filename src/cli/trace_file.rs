//! Opens the trace that the user has named. Every error names the file.

use crate::format::text::printable_path;
use crate::format::trace::Trace;
use crate::sys::mapped;
use anyhow::{Context, Result, anyhow, bail};
use std::path::Path;

/// Reads a trace up to its first damaged block. The file stays mapped until the command ends.
pub fn read(path: &Path) -> Result<Trace<'static>> {
    let bytes = mapped::read(path).with_context(|| format!("cannot read {}", printable_path(path)))?;
    Trace::parse(bytes, mapped::release).map_err(|problem| anyhow!("{} {problem}", printable_path(path)))
}

/// Like [`read`], but fails if any part of the trace is damaged.
pub fn read_complete(path: &Path) -> Result<Trace<'static>> {
    let trace = read(path)?;
    check_complete(path, &trace)?;
    Ok(trace)
}

/// Fails if [`read`] had to stop at damage.
pub fn check_complete(path: &Path, trace: &Trace) -> Result<()> {
    trace.damage.as_ref().map_or(Ok(()), |problem| bail!("{} {problem}", printable_path(path)))
}
