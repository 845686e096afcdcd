//! A suppressions file: findings that are not to be reported. docs/predict.md specifies it.

use super::keywords::keywords;
use super::problem::{Position, Problem, check_conflict};
use super::text::{alternatives, fits_pattern, quoted};
use super::text_file;
use std::path::Path;

keywords! {
    Subject {
        #[default]
        Deadlock = "deadlock",
        Race = "race",
        /// Code whose accesses have the same result in any order.
        Commutative = "commutative",
        /// Code that is not the user's.
        Library = "library",
    }
}

#[derive(Debug, Default)]
pub struct Suppressions(Vec<(Subject, String)>);

impl Suppressions {
    pub fn load(path: &Path) -> Result<Self, Problem> {
        Self::parse(&text_file::load(path, "name a suppressions file")?)
    }

    fn parse(text: &str) -> Result<Self, Problem> {
        check_conflict(text)?;
        let mut rules = Vec::new();
        for (line, content) in (1..).zip(text.replace("\r\n", "\n").replace('\t', " ").split(['\n', '\r'])) {
            let content = content.split(" #").next().unwrap_or_default().trim();
            if content.is_empty() || content.starts_with('#') {
                continue;
            }
            let (kind, pattern) = content.split_once(':').unwrap_or((content, ""));
            let (kind, pattern, at) = (kind.trim(), pattern.trim(), Position { line, column: 1 });
            let subject = Subject::parse(kind).ok_or_else(|| {
                let help =
                    format!("write a rule like `deadlock:PATTERN`, with {}", alternatives(Subject::KEYWORDS));
                at.problem(format!("{} is not a suppression", quoted(kind)), help)
            })?;
            if pattern.is_empty() {
                let help = format!("write `{}:PATTERN`", subject.keyword());
                return Err(at.problem("this suppression has no pattern", help));
            }
            rules.push((subject, pattern.into()));
        }
        Ok(Self(rules))
    }

    /// Whether a rule matches one of a finding's names. A path also matches by any of its trailing components, and a
    /// function by its name without the parameters.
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
            Suppressions::parse("# known\r\n Deadlock : shop::*fund\t# why\r\n\ndeadlock:db/*.c\nrace:main")
                .unwrap();
        for (name, expected) in
            [("shop::refund(int)", true), ("/src/db/log.c", true), ("shop::refunds", false), ("main", false)]
        {
            assert_eq!(rules.covers(Subject::Deadlock, &[name.into()]), expected, "{name}");
        }
        let problem = |text| Suppressions::parse(text).unwrap_err().describe(Path::new("f"));
        assert_eq!(
            problem("\ndedlock:x"),
            "f:2:1: `dedlock` is not a suppression; write a rule like `deadlock:PATTERN`, with deadlock, race, commutative or library"
        );
        assert!(problem("race:a\n<<<<<<< HEAD\n").starts_with("f:2:1: a git merge conflict"));
    }
}
