//! The signatures of other programs, which stay text unless this process runs code of theirs.
//!
//! Their sites lie in another executable, and they cannot be carried over to this one. So they can match only if that
//! executable is loaded here as a library. Their sites are watched like all others, and the first call from one has
//! them all parsed, which takes no system call but to map memory.

use crate::format::history::outline::Outline;
use crate::format::history::{Exception, History};
use crate::format::signature::{Id, Module, Signature};
use once_cell::race::OnceBox;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// The dormant signatures of one file.
#[derive(Default)]
pub struct Dormant {
    /// The whole file.
    pub content: Vec<u8>,
    /// Each with its place in the file.
    signatures: Vec<(Id, Range<usize>)>,
    /// The key of a module, and an offset in it.
    sites: Vec<(u64, u64)>,
}

static FILES: OnceBox<Vec<Dormant>> = OnceBox::new();
static IS_WANTED: AtomicBool = AtomicBool::new(false);
static IS_TAKEN: AtomicBool = AtomicBool::new(false);

impl Dormant {
    /// Parses a history, except for the signatures that `is_foreign` accepts. The caller adds the content to those.
    pub fn split(
        content: &[u8],
        own_module: &[u8],
        is_foreign: &dyn Fn(&Outline) -> bool,
    ) -> Option<(History, Self)> {
        let mut dormant = Self::default();
        let passed_over = &mut |outline: &Outline, place| {
            let module = Module::key_for(outline.executable);
            dormant.signatures.push((outline.id, place));
            dormant.sites.extend(outline.sites.iter().map(|&site| (module, site)));
        };
        let history =
            History::parse_except(content, Exception { own_module, applies_to: is_foreign, passed_over })?;
        Some((history, dormant))
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.signatures.iter().map(|(id, _)| *id)
    }

    fn parse(&self) -> impl Iterator<Item = Box<Signature>> {
        let texts = Vec::from_iter(self.signatures.iter().map(|(_, place)| &self.content[place.clone()]));
        History::parse(&texts.concat()).unwrap_or_default().into_signatures()
    }
}

/// The files are in the order in which they override each other. Only the first call counts.
pub fn keep(mut files: Vec<Dormant>) {
    files.retain(|file| !file.signatures.is_empty());
    FILES.get_or_init(|| files.into());
}

/// The sites of the signatures that are dormant, each as the key of its module and its offset.
pub fn sites() -> impl Iterator<Item = (u64, u64)> {
    let files = FILES.get().filter(|_| !IS_TAKEN.load(Relaxed));
    files.into_iter().flatten().flat_map(|file| file.sites.iter().copied())
}

/// A call has come from the module with this key. The caller looks at the signature table next.
pub fn note_running(module: u64) {
    if sites().any(|(other, _)| other == module) {
        want_all();
    }
}

pub fn want_all() {
    IS_WANTED.store(true, Relaxed);
}

/// Returns all the signatures, the first time that they are wanted. The caller has the signature table.
pub fn take_if_wanted() -> Option<impl Iterator<Item = Box<Signature>>> {
    let files = FILES.get().filter(|_| IS_WANTED.load(Relaxed) && !IS_TAKEN.swap(true, Relaxed))?;
    Some(files.iter().flat_map(Dormant::parse))
}
