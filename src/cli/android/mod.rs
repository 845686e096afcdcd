//! `dimmunix android`.

mod manifest;
mod patch;
mod tools;

use super::arguments::AndroidJob;
use super::history::store;
use crate::format::history::{History, MAGIC};
use crate::format::location::IN_APP;
use crate::format::store::Error;
use crate::format::text::{printable, printable_path, shell_word};
use anyhow::{Context, Result, bail, ensure};
use std::io::Write;
use std::path::Path;

pub fn run(job: &AndroidJob) -> Result<()> {
    let summary = match job {
        AndroidJob::Patch(options) => patch::patch(options)?,
        AndroidJob::Pull { package, output, user } => pull(package, output, *user)?,
    };
    Ok(std::io::stdout().write_all(summary.as_bytes())?)
}

fn pull(package: &str, output: &Path, user: Option<u32>) -> Result<String> {
    // adb gives its arguments to the device's shell.
    let is_name = package.starts_with(|c: char| c.is_ascii_alphabetic())
        && package.chars().all(|c| c.is_ascii_alphanumeric() || "._".contains(c));
    ensure!(is_name, "'{}' is not a package name", printable(package));
    let mut adb = tools::command("adb")?;
    adb.args(["exec-out", "run-as", package])
        .args(user.iter().flat_map(|user| ["--user".into(), user.to_string()]));
    // This form of adb gives no status, and mixes errors into the output.
    let content = tools::run(adb.args(["cat", IN_APP]))?;
    let text = String::from_utf8_lossy(&content);
    match text.lines().next().unwrap_or_default() {
        _ if text.contains(MAGIC) => {}
        line if line.is_empty() || line.contains("No such file") => {
            return Ok(format!("{package} has no history, so it has not deadlocked\n"));
        }
        line => bail!(
            "cannot read the history of {package}, which must be installed and debuggable: {}",
            printable(line)
        ),
    }
    let pulled = History::parse(&content)
        .map_err(Error::Newer)
        .with_context(|| format!("cannot use the history of {package}"))?;
    pulled
        .damage_summary()
        .inspect(|damage| super::say(format_args!("warning: the history on the device {damage}")));
    let added = store(output)
        .update(|history| pulled.signatures().filter(|&signature| history.add(signature.clone())).count());
    let added = added.with_context(|| format!("cannot change the history {}", printable_path(output)))?;
    let next = format!("dimmunix history show --history {} --symbols DIR", shell_word(output));
    Ok(format!(
        "added {added} of {} signatures; with the unstripped libraries in DIR: {next}\n",
        pulled.signatures().count()
    ))
}
