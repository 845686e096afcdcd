//! The `DIMMUNIX_*` variables, from the environment and from the system's settings file. docs/usage.md lists them.
//!
//! They are read once, at start-up, and never change. A bad value gives a warning and the default. A setuid
//! program takes nothing from its environment.

use crate::format::settings::{
    Action, EFFECTS, HISTORY, LAUNCHER, OBSERVATIONS, ON_DEADLOCK, VENDOR_HISTORY,
};
use crate::format::settings::{
    CONFIRM, PREDICT, RECORD, RECORD_DELAYS, RECORD_INPUT, RECORDING, REPLAY, SWITCH_WORDS, parse_switch,
};
use crate::format::settings::{
    REPLAY_FORCE, REPLAY_LATER, REPLAY_MARKS, REPLAY_PATIENCE, REPLAY_STOP, SUPPRESSIONS,
};
use crate::format::settings_file::SettingsFile;
use crate::format::text;
use crate::immunity::lock_families;
use crate::sys::{os, trust};
use once_cell::race::OnceBox;
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const LONGEST_YIELD_MS: u64 = 3_600_000;
/// Settings for every process, which the environment overrides.
const SYSTEM_FILE: &str = "/etc/dimmunix/dimmunix.conf";
const LARGEST_SYSTEM_FILE: u64 = 1 << 20;

pub enum Sink {
    Stderr,
    /// syslog, or on Android logcat.
    System,
    File(PathBuf),
}

pub struct RecordOptions {
    pub path: PathBuf,
    /// Set once the trace exists: the process that may take it over, or 0 for any.
    pub successor: Option<u32>,
    pub with_input: bool,
    /// The seed for random delays.
    pub delays: Option<u64>,
}

pub struct ReplayOptions {
    pub path: PathBuf,
    /// A launcher has passed it on, so other programs are left alone.
    pub is_later: bool,
    pub is_forced: bool,
    pub stop_at: Option<String>,
    /// How long the replay may stand still before it counts as diverged.
    pub timeout: Option<Duration>,
    /// The file through which `dimmunix replay` learns how far the replay has come.
    pub marks: Option<PathBuf>,
}

pub struct Settings {
    pub program: PathBuf,
    pub history: Option<PathBuf>,
    pub vendor_histories: Option<OsString>,
    pub action: Action,
    pub log: Sink,
    pub effects: Option<PathBuf>,
    /// The file in which `dimmunix effects learn` collects what it sees.
    pub observations: Option<PathBuf>,
    pub predict: bool,
    pub suppressions: Option<PathBuf>,
    /// For how long threads may be held, and the start of a signature's id.
    pub confirm: Option<(Duration, String)>,
    pub record: Option<RecordOptions>,
    pub replay: Option<ReplayOptions>,
    /// The name of the socket on which the command takes reports.
    pub launcher: Option<OsString>,
    pub max_yield: Option<Duration>,
    /// The families of lock to track from the start.
    pub locks: Vec<&'static str>,
    pub forward_all: bool,
    pub inherit: bool,
    pub covers_java: bool,
    /// The include and exclude lists leave this program out.
    pub is_excluded: bool,
}

static SETTINGS: OnceBox<Settings> = OnceBox::new();

/// `None` before start-up has come this far.
pub fn get() -> Option<&'static Settings> {
    SETTINGS.get()
}

pub fn from_environment(name: &str) -> Option<OsString> {
    if os::is_secure_execution() { None } else { std::env::var_os(name).filter(|value| !value.is_empty()) }
}

/// Where the settings come from, and what was wrong with them so far.
struct Source {
    environment: fn(&str) -> Option<OsString>,
    system: SettingsFile,
    warnings: Vec<String>,
}

impl Source {
    fn new() -> Self {
        let mut source =
            Self { environment: from_environment, system: SettingsFile::default(), warnings: Vec::new() };
        if let Ok(metadata) = Path::new(SYSTEM_FILE).metadata() {
            source.read_system_file(&metadata);
        }
        source
    }

    #[inline(never)]
    fn read_system_file(&mut self, metadata: &Metadata) {
        let path = Path::new(SYSTEM_FILE);
        let is_usable = metadata.is_file()
            && metadata.len() <= LARGEST_SYSTEM_FILE
            && if os::is_secure_execution() { trust::is_roots(path) } else { trust::is_own(path) };
        let Some(content) = is_usable.then(|| std::fs::read(path).ok()).flatten() else {
            self.warnings.push(format!("{SYSTEM_FILE} is ignored: it must be a readable file of at most 1 MiB that only root can change"));
            return;
        };
        self.system = SettingsFile::parse(&content);
        let problems = self.system.problems.iter();
        self.warnings.extend(problems.map(|(line, problem)| format!("{SYSTEM_FILE}:{line} {problem}")));
    }

    /// For what the command tells the library. The system's file cannot set that.
    fn variable(&self, name: &str) -> Option<OsString> {
        (self.environment)(name)
    }

    fn get(&self, name: &str) -> Option<OsString> {
        self.variable(name).or_else(|| self.system.get(name)).filter(|value| !value.is_empty())
    }

    /// The program may change its directory later. That of a setuid program is its caller's choice.
    fn path(&self, name: &str) -> Option<PathBuf> {
        let path = PathBuf::from(self.get(name)?);
        if path.is_absolute() {
            Some(path)
        } else {
            (!os::is_secure_execution()).then(|| os::current_directory().join(path))
        }
    }

    fn parsed<T>(&mut self, name: &str, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
        let value = self.get(name)?;
        let value = value.to_string_lossy();
        let result = parse(value.trim());
        if result.is_none() {
            self.refuse(name, &value, expected);
        }
        result
    }

    #[cold]
    #[inline(never)]
    fn refuse(&mut self, name: &str, value: &str, expected: &str) {
        let shown: String = value.chars().take(100).collect();
        self.warnings
            .push(format!("{name}={} is not {expected}; using the default", text::printable(&shown)));
    }

    fn switch(&mut self, name: &str) -> Option<bool> {
        self.parsed(name, SWITCH_WORDS, parse_switch)
    }

    /// Whether a list of patterns has the program, by its file or by the name that it was started with.
    fn lists(&self, name: &str, program: &Path) -> Option<bool> {
        let list = self.get(name)?;
        let paths = [Some(program.to_owned()), (!os::is_secure_execution()).then(os::started_as)];
        let fits = |pattern: &[u8], path: &PathBuf| {
            let subject =
                if pattern.contains(&b'/') { path.as_os_str() } else { path.file_name().unwrap_or_default() };
            text::fits_pattern(pattern, subject.as_bytes())
        };
        let mut patterns = list.as_bytes().split(|byte| b":,".contains(byte)).map(<[u8]>::trim_ascii);
        Some(patterns.any(|pattern| paths.iter().flatten().any(|path| fits(pattern, path))))
    }

    fn recording(&mut self) -> Option<RecordOptions> {
        let (path, successor) = match self.variable(RECORD) {
            Some(_) => (self.path(RECORD)?, None),
            None => {
                let value = self.variable(RECORDING)?;
                let mut parts = value.as_bytes().splitn(2, |&byte| byte == b':');
                let successor = str::from_utf8(parts.next()?).ok()?.parse().ok()?;
                (OsStr::from_bytes(parts.next()?).into(), Some(successor))
            }
        };
        let delays = self.parsed(RECORD_DELAYS, "a whole number", |text| text.parse().ok());
        Some(RecordOptions { path, successor, with_input: self.switch(RECORD_INPUT).unwrap_or(true), delays })
    }

    fn replay(&mut self) -> Option<ReplayOptions> {
        let name = [REPLAY, REPLAY_LATER].into_iter().find(|name| self.variable(name).is_some())?;
        let seconds = |text: &str| text.parse().ok().filter(|&seconds| seconds > 0).map(Duration::from_secs);
        Some(ReplayOptions {
            path: self.path(name)?,
            is_later: name == REPLAY_LATER,
            is_forced: self.switch(REPLAY_FORCE).unwrap_or(false),
            stop_at: self.variable(REPLAY_STOP).map(|name| name.to_string_lossy().into()),
            timeout: self.parsed(REPLAY_PATIENCE, "a number of seconds", seconds),
            marks: self.variable(REPLAY_MARKS).map(PathBuf::from),
        })
    }

    fn sink(&self) -> Sink {
        match self.get("DIMMUNIX_LOG").map(|value| value.to_string_lossy().trim().to_ascii_lowercase()) {
            // The standard error of a setuid program is a file of its caller's.
            Some(value) if value == "stderr" && !os::is_secure_execution() => Sink::Stderr,
            Some(value) if value == "stderr" || value == "syslog" || value == "logcat" => Sink::System,
            Some(_) => self.path("DIMMUNIX_LOG").map_or(Sink::System, Sink::File),
            None if cfg!(target_os = "android") || os::is_secure_execution() => Sink::System,
            None => Sink::Stderr,
        }
    }
}

/// Reads the settings for [`get`], and returns them with the warnings that the user should see.
pub fn read() -> (&'static Settings, Vec<String>) {
    let mut source = Source::new();
    let settings = parse(&mut source, os::executable());
    let settings = SETTINGS.get_or_init(|| settings.into());
    (settings, if settings.is_excluded { Vec::new() } else { source.warnings })
}

fn parse(source: &mut Source, program: PathBuf) -> Settings {
    let milliseconds = |text: &str| {
        text.parse().ok().filter(|ms| (1..=LONGEST_YIELD_MS).contains(ms)).map(Duration::from_millis)
    };
    // What root has set for everybody must not lead a setgid program to a file of its caller's.
    let history = source.path(HISTORY).filter(|_| !os::is_secure_execution());
    Settings {
        history,
        vendor_histories: source.get(VENDOR_HISTORY),
        action: source.parsed(ON_DEADLOCK, "wait, exit or abort", Action::parse).unwrap_or_default(),
        log: source.sink(),
        effects: source.path(EFFECTS).filter(|_| !os::is_secure_execution()),
        observations: source.variable(OBSERVATIONS).map(PathBuf::from),
        predict: source.switch(PREDICT).unwrap_or(false),
        suppressions: source.path(SUPPRESSIONS).filter(|_| !os::is_secure_execution()),
        confirm: source.variable(CONFIRM).and_then(|value| {
            let (milliseconds, id) = value.to_str()?.split_once(':')?;
            Some((Duration::from_millis(milliseconds.parse().ok()?), id.into()))
        }),
        record: source.recording(),
        replay: source.replay(),
        launcher: source.variable(LAUNCHER),
        max_yield: source.parsed("DIMMUNIX_MAX_YIELD_MS", "a number from 1 to 3600000", milliseconds),
        locks: source
            .parsed("DIMMUNIX_LOCKS", lock_families::EXPECTED, lock_families::parse_list)
            .unwrap_or_default(),
        forward_all: source.switch("DIMMUNIX_FORWARD_ALL").unwrap_or(false),
        inherit: source.switch("DIMMUNIX_INHERIT").unwrap_or(true),
        covers_java: source.switch("DIMMUNIX_JAVA").unwrap_or(!cfg!(target_os = "android")),
        is_excluded: source.lists("DIMMUNIX_INCLUDE", &program) == Some(false)
            || source.lists("DIMMUNIX_EXCLUDE", &program) == Some(true),
        program,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(environment: fn(&str) -> Option<OsString>, file: &str) -> (Settings, Vec<String>) {
        let mut source =
            Source { environment, system: SettingsFile::parse(file.as_bytes()), warnings: Vec::new() };
        (parse(&mut source, "/opt/shop/bin/server".into()), source.warnings)
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let file = "DIMMUNIX_ON_DEADLOCK=abort\nDIMMUNIX_MAX_YIELD_MS=40\n";
        let (settings, warnings) = parsed(|name| (name == ON_DEADLOCK).then(|| "exit".into()), file);
        assert!(settings.action == Action::Exit && warnings.is_empty());
        assert_eq!(settings.max_yield, Some(Duration::from_millis(40)));
    }

    #[test]
    fn a_bad_value_gives_one_warning_and_the_default() {
        let (settings, warnings) = parsed(|name| (name == "DIMMUNIX_MAX_YIELD_MS").then(|| "0".into()), "");
        assert_eq!(settings.max_yield, None);
        assert_eq!(
            warnings,
            ["DIMMUNIX_MAX_YIELD_MS=0 is not a number from 1 to 3600000; using the default"]
        );
    }

    #[test]
    fn a_pattern_with_a_slash_is_for_the_whole_path() {
        let is_excluded = |file| parsed(|_| None, file).0.is_excluded;
        assert!(is_excluded("DIMMUNIX_EXCLUDE=make, serv*") && is_excluded("DIMMUNIX_EXCLUDE=/opt/*"));
        assert!(!is_excluded("DIMMUNIX_EXCLUDE=shop") && !is_excluded("DIMMUNIX_INCLUDE=server"));
        assert!(is_excluded("DIMMUNIX_INCLUDE=/usr/*"));
    }
}
