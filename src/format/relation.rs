//! A relation: how the lock that a side is going to want follows from what is known when it takes its first one.
//! docs/history.md specifies the notation.

use std::fmt;

/// The most pointers that a relation follows.
pub const MAX_LOADS: usize = 2;
/// The most relations that a side keeps.
pub const MAX_RELATIONS: usize = 6;

/// A value of the function that holds the first lock, as it is when that lock is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// That lock's address.
    Held,
    /// A register that calls preserve, by its DWARF number.
    Register(u8),
    /// What lies this many bytes above the stack pointer.
    Stack(u16),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Relation {
    /// Start with the source. For each of `loads`, add it and read the pointer there. Then add `offset`.
    Path { source: Source, loads: Vec<i32>, offset: i32 },
    /// It is in an element of one array, and the low 32 bits of the source are the index.
    Element { index: Source, stride: u32 },
    /// It is the same lock throughout a process.
    Fixed,
}

/// What is known about the lock that a side wants. It only ever moves down this list.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Relations {
    #[default]
    Unknown,
    /// Each of these has always been right. It is never empty.
    Known(Vec<Relation>),
    /// A prediction was wrong, so the side yields by site for good.
    Dropped,
}

impl Relations {
    /// Keeps what neither copy has found wrong. Copies that have nothing in common have to be learned again.
    pub fn absorb(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Dropped, _) | (_, Self::Unknown) => {}
            (Self::Known(ours), Self::Known(theirs)) => {
                ours.retain(|relation| theirs.contains(relation));
                if ours.is_empty() {
                    *self = Self::Unknown;
                }
            }
            _ => *self = other.clone(),
        }
    }

    /// The values of the `relation` lines.
    pub fn to_words(&self) -> Vec<String> {
        match self {
            Self::Unknown => Vec::new(),
            Self::Known(relations) => relations.iter().map(Relation::to_string).collect(),
            Self::Dropped => vec!["dropped".into()],
        }
    }

    /// Takes in one such value. `None` if it is not one, or is one too many.
    pub fn add_word(&mut self, word: &str) -> Option<()> {
        match (word.to_ascii_lowercase().as_str(), &mut *self) {
            ("dropped", _) => *self = Self::Dropped,
            (word, Self::Unknown) => *self = Self::Known(vec![Relation::parse(word)?]),
            (word, Self::Known(known)) => {
                known.push(Relation::parse(word).filter(|_| known.len() < MAX_RELATIONS)?)
            }
            (word, Self::Dropped) => _ = Relation::parse(word)?,
        }
        Some(())
    }
}

impl Source {
    fn parse(word: &str) -> Option<Self> {
        match (word.strip_prefix("stack"), word.strip_prefix('r')) {
            (Some(offset), _) => offset.parse().ok().map(Self::Stack),
            (_, Some(number)) => number.parse().ok().map(Self::Register),
            _ => (word == "held").then_some(Self::Held),
        }
    }
}

impl Relation {
    pub fn parse(word: &str) -> Option<Self> {
        if let Some((index, stride)) = word.split_once('*') {
            return Some(Self::Element { index: Source::parse(index)?, stride: stride.parse().ok()? });
        } else if word == "fixed" {
            return Some(Self::Fixed);
        }
        let inner = word.trim_start_matches('[');
        let (source, steps) = inner.split_at(inner.find(['+', '-'])?);
        let mut loads: Vec<i32> = steps.split(']').map(|step| step.parse().ok()).collect::<Option<_>>()?;
        let offset = loads.pop()?;
        (loads.len() == word.len() - inner.len() && loads.len() <= MAX_LOADS).then_some(Self::Path {
            source: Source::parse(source)?,
            loads,
            offset,
        })
    }

    /// The rest of a sentence that begins "the second lock is".
    pub fn in_words(&self) -> String {
        let value = "an argument or a local variable";
        match self {
            Self::Fixed => "always the same one, such as a global".into(),
            Self::Element { stride, .. } => {
                format!("in an array of {stride}-byte elements, at an index that is in {value}")
            }
            Self::Path { source: Source::Held, loads, offset } => match loads[..] {
                [] => format!("a member of the same object, {}", from_held(*offset)),
                [pointer] => format!("in the object behind the pointer that lies {}", from_held(pointer)),
                [pointer, ..] => {
                    format!("two pointers away, starting with the one that lies {}", from_held(pointer))
                }
            },
            Self::Path { loads, .. } if loads.is_empty() => format!("in the object that {value} points to"),
            Self::Path { .. } => format!("behind a pointer in the object that {value} points to"),
        }
    }
}

fn from_held(distance: i32) -> String {
    format!(
        "{} bytes {} the first lock",
        distance.unsigned_abs(),
        if distance < 0 { "before" } else { "after" }
    )
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Held => write!(out, "held"),
            Self::Register(number) => write!(out, "r{number}"),
            Self::Stack(offset) => write!(out, "stack{offset}"),
        }
    }
}

impl fmt::Display for Relation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Fixed => write!(out, "fixed"),
            Self::Element { index, stride } => write!(out, "{index}*{stride}"),
            Self::Path { source, loads, offset } => {
                write!(out, "{}{source}", "[".repeat(loads.len()))?;
                loads.iter().try_for_each(|load| write!(out, "{load:+}]"))?;
                write!(out, "{offset:+}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(words: &[&str]) -> Option<Relations> {
        let mut relations = Relations::Unknown;
        words.iter().try_for_each(|word| relations.add_word(word)).map(|()| relations)
    }

    #[test]
    fn the_notation_is_read_back() {
        let words = ["held-40", "[held+80]+0", "[[r3+8]-16]+24", "stack12*48", "fixed"];
        assert_eq!(read(&words).unwrap().to_words(), words);
        for bad in ["held", "[held+8", "held+8]+0", "[[[r3+0]+0]+0]+0", "r999+0", "stack4*-1", ""] {
            assert_eq!(read(&[bad]), None, "{bad}");
        }
        assert_eq!(read(&["fixed"; MAX_RELATIONS + 1]), None);
    }

    #[test]
    fn merging_never_brings_back_what_was_wrong() {
        let merged = |a: &[&str], b: &[&str]| {
            let [mut one, mut other] = [a, b].map(|words| read(words).unwrap());
            one.absorb(&read(b).unwrap());
            other.absorb(&read(a).unwrap());
            assert_eq!(one, other);
            one.to_words()
        };
        assert_eq!(merged(&["held+8", "r3+8"], &["r3+8"]), ["r3+8"]);
        assert_eq!(merged(&["held+8"], &[]), ["held+8"]);
        assert_eq!(merged(&["held+8"], &["dropped"]), ["dropped"]);
        assert!(merged(&["held+8"], &["fixed"]).is_empty());
    }
}
