//! Judges how exact the future locksets of a file are, and describes them for the user.

use crate::format::effects::{Base, Effects, Lock, writer};
use crate::format::text::printable;
use crate::lockset::future::{FutureLockset, Futures};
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
        let of_lock = |lock: &Lock| match (lock.base, lock.class) {
            (Base::Unknown, None) => Some(Self::UnknownPointer),
            (Base::Unknown, Some(class)) => {
                Some(if effects.classes[class].is_closed { Self::Array } else { Self::Class })
            }
            _ => None,
        };
        let wanted =
            futures.all.iter().flat_map(|future| &future.wants).filter_map(|(lock, _)| of_lock(lock));
        let unmatched = futures.all.iter().any(|future| future.is_unmatched).then_some(Self::Unmatched);
        wanted.chain(unmatched).chain(futures.is_cut_short.then_some(Self::TooManyCallers)).min()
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

fn name(effects: &Effects, lock: Lock) -> String {
    let alias = effects.aliases.iter().find(|(_, other)| *other == lock);
    let class = lock.class.map(|class| effects.classes[class].name.as_str());
    printable(&match (lock.base, alias) {
        (_, Some((alias, _))) => alias.clone(),
        (Base::Global(symbol), _) => writer::with_offset(&effects.symbols[symbol].name, lock.offset),
        (Base::Taken, _) => format!(
            "its neighbour {}at {:+}",
            class.map(|class| format!("{class} ")).unwrap_or_default(),
            lock.offset
        ),
        _ => class.unwrap_or("any lock").into(),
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
