//! Parses the system-wide settings file, which docs/system.md specifies.
//!
//! A bad line is noted and skipped, so the other settings still apply. The last line for a setting wins.

use super::conflict;
use super::text::{self, quoted};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

const PREFIX: &str = "DIMMUNIX_";

#[derive(Default)]
pub struct SettingsFile {
    /// Each name is in upper case.
    assignments: Vec<(String, OsString)>,
    /// Line numbers, each with the rest of a sentence about that line.
    pub problems: Vec<(usize, String)>,
}

/// What follows the `=`, without quotes and without a comment. As in a shell, a `#` inside a word is part of it.
fn value(text: &[u8]) -> &[u8] {
    if let [quote @ (b'"' | b'\''), rest @ ..] = text.trim_ascii_start() {
        let is_closing = |&at: &usize| {
            rest[at] == *quote && rest[at + 1..].trim_ascii().first().is_none_or(|&next| next == b'#')
        };
        if let Some(end) = (0..rest.len()).find(is_closing) {
            return &rest[..end];
        }
    }
    let comment = text.windows(2).position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#');
    text[..comment.unwrap_or(text.len())].trim_ascii()
}

fn assignment(line: &[u8]) -> Option<(String, OsString)> {
    let at = line.iter().position(|&byte| byte == b'=')?;
    let name = str::from_utf8(&line[..at]).ok()?.to_ascii_uppercase();
    let name = name.strip_prefix("EXPORT").unwrap_or(&name).trim();
    name.starts_with(PREFIX).then(|| (name.into(), OsStr::from_bytes(value(&line[at + 1..])).into()))
}

impl SettingsFile {
    pub fn parse(content: &[u8]) -> Self {
        let (mut file, content) = (Self::default(), text::normalized(content));
        let problem = "has a git merge conflict; the last line for each setting counts";
        file.problems.extend(conflict::first_marker(&content).map(|line| (line, problem.into())));
        for (number, line) in (1..).zip(content.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii)) {
            match assignment(line) {
                Some(assignment) => file.assignments.push(assignment),
                None if line.is_empty() || line.starts_with(b"#") || conflict::Marker::of(line).is_some() => {
                }
                None => {
                    let line = quoted(&String::from_utf8_lossy(line));
                    file.problems
                        .push((number, format!("is not like {PREFIX}NAME=VALUE, and is ignored: {line}")));
                }
            }
        }
        file
    }

    pub fn get(&self, name: &str) -> Option<OsString> {
        self.assignments.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_assignments_as_people_write_them() {
        for (line, expected) in [
            ("DIMMUNIX_LOG=syslog # ticket 12", "syslog"),
            ("export dimmunix_log = 'a #b'\t# why\r", "a #b"),
            ("DIMMUNIX_LOG=\"/var/a b\"", "/var/a b"),
            ("DIMMUNIX_LOG=/var/c#/log", "/var/c#/log"),
            ("DIMMUNIX_LOG= # none", ""),
        ] {
            let file = SettingsFile::parse(line.as_bytes());
            assert_eq!((file.get("DIMMUNIX_LOG"), file.problems), (Some(expected.into()), vec![]));
        }
        let problems = SettingsFile::parse(b"# a=b\nLOG=syslog\n<<<<<<< HEAD\n=======\n").problems;
        assert!(matches!(&problems[..], [(3, conflict), (2, name)]
            if conflict.contains("conflict") && name.contains("`LOG=syslog`")));
    }
}
