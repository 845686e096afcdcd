//! The message in which the library hands a report to the command. It is private to one release.
//!
//! The first line has the verdict, the process and the notes. The signature follows in the format of a history.

use super::history::History;
use super::keywords::keywords;
use super::signature::Signature;
use super::text::{string_from_word, to_word};

const MAGIC: &str = "dimmunix-incident";
/// Starts a message that is no incident, but lines with symbols that the command is to demangle and print.
pub const TEXT_MAGIC: &str = "dimmunix-text\n";

keywords! {
    Verdict {
        /// The lock could still be released.
        #[default]
        Suspected = "suspected",
        /// A deadlock that the next run may well repeat.
        Certain = "certain",
        /// A deadlock that added to the history, so that the next run may avoid it.
        Learned = "learned",
        /// A deadlock that another schedule would hit.
        Predicted = "predicted",
        /// A predicted deadlock that has been made to happen.
        Confirmed = "confirmed",
        /// No report yet: the library asks whether a prediction is suppressed.
        Question = "question",
    }
}

#[derive(Debug, PartialEq)]
pub struct Incident {
    pub verdict: Verdict,
    pub process: u32,
    /// Unlike a stored signature, this has every thread, and its names include kernel ids and addresses.
    pub signature: Signature,
    /// What happens next. Safe to print.
    pub notes: Vec<String>,
}

impl Incident {
    pub fn encode(&self) -> String {
        let notes: Vec<_> = self.notes.iter().map(|note| to_word(note.as_bytes())).collect();
        format!(
            "{MAGIC} {} {} {}\n{}",
            self.verdict.keyword(),
            self.process,
            notes.join(" "),
            self.signature.to_text()
        )
    }

    pub fn decode(message: &str) -> Option<Self> {
        let (head, signature) = message.split_once('\n')?;
        let mut words = head.strip_prefix(MAGIC)?.split_whitespace();
        Some(Self {
            verdict: Verdict::parse(words.next()?)?,
            process: words.next()?.parse().ok()?,
            notes: words.map(string_from_word).collect(),
            signature: *History::parse(signature.as_bytes()).ok()?.into_signatures().next()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(30))]
        #[test]
        fn survives_the_trip(signature in crate::format::history::tests::signature(), notes in prop::collection::vec(".*", 0..3)) {
            let incident = Incident { verdict: Verdict::Learned, process: 7, signature, notes };
            prop_assert_eq!(Incident::decode(&incident.encode()), Some(incident));
        }
    }
}
