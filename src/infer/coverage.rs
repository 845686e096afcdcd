//! Judges how exact the future locksets of a file are, and describes them for the user.

use crate::format::effects::{Base, Effects, Lock, writer};
use crate::format::text::printable;
use crate::lockset::aliases::{Membership, Name};
use crate::lockset::future::{FutureLockset, Futures};
use crate::report;
use crate::sys::lock::Mode;

/// Why a set has more than the locks that can really be taken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    TooManyCallers,
    Unmatched,
    UnknownPointer,
    Array,
    Class,
}

impl Reason {
    /// The most important reason that applies, or `None` if the sets are exact.
    pub fn of(effects: &Effects, futures: &Futures) -> Option<Self> {
        let wanted = futures
            .all
            .iter()
            .flat_map(|future| &future.wants)
            .filter_map(|&(lock, _)| Self::of_lock(effects, lock));
        let unmatched = futures.all.iter().any(|future| future.is_unmatched).then_some(Self::Unmatched);
        wanted.chain(unmatched).chain(futures.is_cut_short.then_some(Self::TooManyCallers)).min()
    }

    /// `None` if it is a single lock.
    pub fn of_lock(effects: &Effects, lock: Lock) -> Option<Self> {
        let of_class =
            |class: usize| if effects.classes[class].is_closed { Self::Array } else { Self::Class };
        (lock.base == Base::Unknown).then(|| lock.class.map_or(Self::UnknownPointer, of_class))
    }

    pub fn explanation(self) -> &'static str {
        match self {
            Self::TooManyCallers => "too many call paths to list; the real stack picks one at run time",
            Self::Unmatched => "some path has no matching unlock, so the set has all that can follow",
            Self::UnknownPointer => "a lock pointer of unknown origin stands for any lock",
            Self::Array => "an element with a computed index stands for its whole array",
            Self::Class => "a heap or stack lock stands for its whole class",
        }
    }
}

/// A name as the user knows it.
pub fn readable(effects: &Effects, name: Name) -> String {
    printable(&report::demangle_words(&name.describe(effects)))
}

fn name(effects: &Effects, lock: Lock) -> String {
    let class = lock.class.map(|class| format!("{} ", effects.classes[class].name)).unwrap_or_default();
    let behind = |start: &str| format!("the {class}at {}", writer::behind(start, &lock.loads, lock.offset));
    printable(&match lock.base {
        Base::Taken if lock.loads.is_empty() => format!("its neighbour {class}at {:+}", lock.offset),
        Base::Taken => behind("held"),
        Base::Located(id) => behind(&effects.variables[effects.located[id].variable]),
        _ => match effects.aliases.iter().find(|(_, other)| *other == lock) {
            Some((alias, _)) => alias.clone(),
            None => Membership::Declared.name(effects, lock).describe(effects),
        },
    })
}

/// As in `x -> {y, z}`.
pub fn describe(effects: &Effects, future: &FutureLockset) -> String {
    let want = |&(lock, mode): &(Lock, Mode)| {
        name(effects, lock) + if mode == Mode::Read { " (for reading)" } else { "" }
    };
    let mut wants: Vec<_> = future.wants.iter().map(want).collect();
    wants.sort_unstable();
    wants.dedup();
    format!("{} -> {{{}}}", name(effects, future.taken), wants.join(", "))
}
