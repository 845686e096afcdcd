//! The `DIMMUNIX_*` variables, read once at start-up. docs/usage.md lists them.

use super::log;
use crate::format::settings::{Action, EFFECTS, HISTORY, LAUNCHER, OBSERVATIONS, ON_DEADLOCK};
use crate::format::{location, text};
use crate::sys::module::Loaded;
use crate::sys::os;
use once_cell::race::OnceBox;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

const LONGEST_YIELD_MS: u64 = 3_600_000;

#[derive(Default)]
pub enum Sink {
    #[default]
    Stderr,
    Syslog,
    File(PathBuf),
}

#[derive(Default)]
pub struct Settings {
    pub program: PathBuf,
    /// `None` if there is no place for one.
    pub history: Option<PathBuf>,
    pub action: Action,
    pub log: Sink,
    pub effects: Option<PathBuf>,
    pub observations: Option<PathBuf>,
    pub launcher: Option<OsString>,
    pub max_yield: Option<Duration>,
    pub forward_all: bool,
}

static SETTINGS: OnceBox<Settings> = OnceBox::new();

/// `None` before start-up has come this far.
pub fn get() -> Option<&'static Settings> {
    SETTINGS.get()
}

fn variable(name: &str) -> Option<OsString> {
    if os::is_secure_execution() { None } else { std::env::var_os(name).filter(|value| !value.is_empty()) }
}

/// The program may change its directory later.
fn anchored(path: OsString) -> PathBuf {
    let path = PathBuf::from(path);
    if path.is_absolute() { path } else { os::current_directory().join(path) }
}

fn default_history(program: &Path) -> Option<PathBuf> {
    let directory = location::directory(variable)?;
    let label =
        Loaded::containing(os::entry_point()).map(|executable| executable.label()).unwrap_or_default();
    Some(location::choose(&directory, &location::all(&directory), program, &label))
}

fn parsed<T>(
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
    warnings: &mut Vec<String>,
) -> Option<T> {
    let value = variable(name)?;
    let value = value.to_string_lossy();
    let result = parse(value.trim());
    if result.is_none() {
        let shown: String = value.chars().take(100).collect();
        warnings.push(format!("{name}={} is not {expected}; using the default", text::printable(&shown)));
    }
    result
}

pub fn read() -> &'static Settings {
    let mut warnings = Vec::new();
    let program = os::executable();
    let milliseconds = |text: &str| {
        text.parse().ok().filter(|ms| (1..=LONGEST_YIELD_MS).contains(ms)).map(Duration::from_millis)
    };
    let switch = |text: &str| ["0", "1"].contains(&text).then_some(text == "1");
    let settings = Settings {
        history: variable(HISTORY).map(anchored).or_else(|| default_history(&program)),
        program,
        action: parsed(ON_DEADLOCK, "wait, exit or abort", Action::parse, &mut warnings).unwrap_or_default(),
        log: match variable("DIMMUNIX_LOG") {
            Some(value) if value == "syslog" => Sink::Syslog,
            Some(value) if value != "stderr" => Sink::File(anchored(value)),
            _ => Sink::Stderr,
        },
        effects: variable(EFFECTS).map(anchored),
        observations: variable(OBSERVATIONS).map(anchored),
        launcher: variable(LAUNCHER),
        max_yield: parsed("DIMMUNIX_MAX_YIELD_MS", "a number from 1 to 3600000", milliseconds, &mut warnings),
        forward_all: parsed("DIMMUNIX_FORWARD_ALL", "0 or 1", switch, &mut warnings).unwrap_or(false),
    };
    let settings = SETTINGS.get_or_init(|| settings.into());
    warnings.iter().for_each(|warning| log::warn(warning));
    settings
}
