//! A suppressions file: findings that are not to be reported. docs/predict.md specifies it.

use super::effects::{Position, Problem, load};
use super::text::fits_pattern;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    Deadlock,
    Race,
    /// Code whose accesses have the same result in any order.
    Commutative,
    /// Code that is not the user's.
    Library,
}

#[derive(Debug, Default)]
pub struct Suppressions(Vec<(Subject, String)>);

impl Suppressions {
    pub fn load(path: &Path) -> Result<Self, Problem> {
        Self::parse(
            &load(path).map_err(|problem| Problem { help: "name a suppressions file".into(), ..problem })?,
        )
    }

    fn parse(text: &str) -> Result<Self, Problem> {
        let mut rules = Vec::new();
        for (line, content) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            let content = content.split(" #").next().unwrap_or_default().trim();
            let subject = match content.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim())) {
                _ if content.is_empty() || content.starts_with('#') => continue,
                Some(("deadlock", pattern)) if !pattern.is_empty() => (Subject::Deadlock, pattern),
                Some(("race", pattern)) if !pattern.is_empty() => (Subject::Race, pattern),
                Some(("commutative", pattern)) if !pattern.is_empty() => (Subject::Commutative, pattern),
                Some(("library", pattern)) if !pattern.is_empty() => (Subject::Library, pattern),
                _ => {
                    return Err(Position { line, column: 1 }
                        .problem("this is not a suppression", "write `deadlock:PATTERN` or `race:PATTERN`"));
                }
            };
            rules.push((subject.0, subject.1.into()));
        }
        Ok(Self(rules))
    }

    /// Whether a rule fits one of a finding's names. A path also goes by each of its ends.
    pub fn covers(&self, subject: Subject, names: &[String]) -> bool {
        if self.0.iter().all(|rule| rule.0 != subject) {
            return false;
        }
        let forms = |name: &'_ String| {
            let ends = name.match_indices('/').map(|(at, _)| name[at + 1..].to_owned());
            ends.chain([name.clone(), name.split('(').next().unwrap_or_default().into()]).collect::<Vec<_>>()
        };
        let names: Vec<_> = names.iter().flat_map(forms).filter(|name| !name.is_empty()).collect();
        let mut patterns = self.0.iter().filter(|rule| rule.0 == subject);
        patterns
            .any(|(_, pattern)| names.iter().any(|name| fits_pattern(pattern.as_bytes(), name.as_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_whole_names_and_the_ends_of_paths() {
        let rules =
            Suppressions::parse("# known\r\n deadlock : shop::*fund # why\r\n\ndeadlock:db/*.c\nrace:main")
                .unwrap();
        for (name, expected) in
            [("shop::refund(int)", true), ("/src/db/log.c", true), ("shop::refunds", false), ("main", false)]
        {
            assert_eq!(rules.covers(Subject::Deadlock, &[name.into()]), expected, "{name}");
        }
        assert_eq!(Suppressions::parse("\ndedlock:x").unwrap_err().at.line, 2);
    }
}
