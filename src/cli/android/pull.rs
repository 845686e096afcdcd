//! `dimmunix android pull`: fetches an app's history and counts over adb, and merges them into a local history.

use super::tools;
use crate::cli::history_file::store;
use crate::cli::merge::{self, Source};
use crate::cli::message::print;
use crate::format::history::{History, MAGIC};
use crate::format::location::IN_APP;
use crate::format::store::Error;
use crate::format::store::counts::{self, Counts};
use crate::format::text::{printable, shell_word};
use anyhow::{Context, Result, bail, ensure};
use std::path::Path;

/// Reads a file in the app's data folder. `adb exec-out` gives no exit status and mixes errors into the output, so
/// the caller must check the content.
fn read_from_app(package: &str, user: Option<u32>, path: &Path) -> Result<Vec<u8>> {
    let mut adb = tools::command("adb")?;
    adb.args(["exec-out", "run-as", package])
        .args(user.iter().flat_map(|user| ["--user".into(), user.to_string()]));
    tools::run(adb.arg("cat").arg(path))
}

pub fn pull(package: &str, output: &Path, user: Option<u32>) -> Result<()> {
    // adb gives its arguments to the device's shell.
    let is_name = package.starts_with(|c: char| c.is_ascii_alphabetic())
        && package.chars().all(|c| c.is_ascii_alphanumeric() || "._".contains(c));
    ensure!(is_name, "'{}' is not a package name", printable(package));
    let content = read_from_app(package, user, IN_APP.as_ref())?;
    let text = String::from_utf8_lossy(&content);
    match text.lines().next().unwrap_or_default() {
        _ if text.contains(MAGIC) => {}
        line if line.is_empty() || line.contains("No such file") => {
            return print(&format!("{package} has no history, so it has not deadlocked\n"));
        }
        line => bail!(
            "cannot read the history of {package}, which must be installed and debuggable: {}",
            printable(line)
        ),
    }
    let history = History::parse(&content)
        .map_err(Error::Newer)
        .with_context(|| format!("cannot use the history of {package}"))?;
    // An app that has not yielded yet has no counts.
    let counts = read_from_app(package, user, &counts::beside(IN_APP.as_ref())).unwrap_or_default();
    let name = "the history on the device".into();
    let source = Source { name, history, counts: Counts::parse(&counts), is_target: false };
    let merged = merge::merge(store(output), vec![source])?;
    let next = format!("dimmunix history show --history {} --symbols DIR", shell_word(output));
    let printed = print(&format!(
        "added {} of {} signatures; with the unstripped libraries in DIR: {next}\n",
        merged.added.len(),
        merged.offered
    ));
    merged.check_complete().and(printed)
}
