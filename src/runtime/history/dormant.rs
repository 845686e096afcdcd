//! The signatures of other programs, which stay text unless this process runs code of theirs.
//!
//! Their sites lie in another executable, and they cannot be carried over to this one. So they can match only if that
//! executable is loaded here as a library. Their sites are watched like all others, and the first call from one has
//! them all parsed, which takes no system call but to map memory.

use crate::format::history::outline::Outline;
use crate::format::history::{Exception, History};
use crate::format::signature::{Id, Signature};
use crate::runtime::base::filter;
use once_cell::race::OnceBox;
use std::iter::successors;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

const BUCKETS: usize = 128;

#[derive(Clone, Copy)]
pub struct Site {
    pub offset: u64,
    /// The low half of its module's key. If that fits another module too, the signatures are merely parsed in vain.
    module: u32,
    /// The number of the previous site in its bucket. Numbers start at 1, and 0 stands for none.
    previous: u32,
}

impl Site {
    pub fn is_in(&self, module_key: u64) -> bool {
        self.module == module_key as u32
    }
}

/// The dormant signatures of one file. Each page of this costs every process a fault, so it is kept small.
#[derive(Default)]
pub struct Dormant {
    /// The whole file.
    pub content: Vec<u8>,
    ids: Vec<Id>,
    /// The parts of the file that consist of these signatures.
    places: Vec<Range<usize>>,
    sites: Vec<Site>,
    /// By the low bits of an offset, the number of the last site that has them. It is empty if `sites` is.
    buckets: Vec<u32>,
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
        let passed_over = &mut |outline: &Outline, place| dormant.add(outline, place, content.len());
        let history =
            History::parse_except(content, Exception { own_module, applies_to: is_foreign, passed_over })?;
        Some((history, dormant))
    }

    fn add(&mut self, outline: &Outline, place: Range<usize>, file_size: usize) {
        if self.ids.is_empty() {
            // A vector that grows would touch twice the memory.
            let expected = (file_size - place.start).div_ceil(place.len());
            self.ids.reserve(expected);
            self.sites.reserve(expected * outline.sites.len());
            self.buckets.resize(BUCKETS, 0);
        }
        self.ids.push(outline.id);
        match self.places.last_mut() {
            // One byte in between can only be an empty line.
            Some(last) if place.start - last.end <= 1 => last.end = place.end,
            _ => self.places.push(place),
        }
        for &offset in &outline.sites {
            let last = &mut self.buckets[offset as usize % BUCKETS];
            self.sites.push(Site { offset, module: outline.executable_key as u32, previous: *last });
            *last = self.sites.len() as u32;
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.ids.iter().copied()
    }

    fn bucket(&self, address: usize) -> impl Iterator<Item = &Site> {
        let site = |number: u32| self.sites.get((number as usize).checked_sub(1)?);
        successors(site(self.buckets[address % BUCKETS]), move |later| site(later.previous))
    }

    fn parse(&self) -> impl Iterator<Item = Box<Signature>> {
        let texts = Vec::from_iter(self.places.iter().map(|place| &self.content[place.clone()]));
        History::parse(&texts.concat()).unwrap_or_default().into_signatures()
    }
}

/// The files are in the order in which they override each other. Only the first call counts. The sites are
/// watched from the next [`filter::invalidate`] on.
pub fn keep(mut files: Vec<Dormant>) {
    files.retain(|file| !file.ids.is_empty());
    files.iter().flat_map(|file| &file.sites).for_each(|site| filter::watch(site.offset));
    FILES.get_or_init(|| files.into());
}

fn files() -> &'static [Dormant] {
    FILES.get().map_or(&[], Vec::as_slice)
}

/// Whether `test` accepts a site. It is shown at least those whose offsets have the same low bits as `address`.
pub fn has_site(address: usize, mut test: impl FnMut(&Site) -> bool) -> bool {
    files().iter().any(|file| file.bucket(address).any(&mut test))
}

/// A call has come from the module with this key. The caller looks at the signature table next.
pub fn note_running(module: u64) {
    if !IS_WANTED.load(Relaxed) && files().iter().flat_map(|file| &file.sites).any(|site| site.is_in(module))
    {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::signature::Module;
    use crate::runtime::testing::{cycle, side};

    #[test]
    fn keeps_every_site_and_only_the_text_of_its_own_signatures() {
        let sides = |n: u64| vec![side("m", n * 16), side("m", n * 16 + 8)];
        let signatures =
            Vec::from_iter((1..=300).map(|n| Signature { program: "m".into(), ..cycle(sides(n)) }));
        let gap = |index: usize| ["", "\n", "\n# A comment\n"][index % 3];
        let texts = signatures.iter().enumerate().map(|(index, it)| it.to_text() + gap(index));
        let content = String::from_iter(texts).into_bytes();
        let is_foreign = |site: u64| !(site / 16).is_multiple_of(5);
        let (history, mut dormant) =
            Dormant::split(&content, b"", &|outline| is_foreign(outline.sites[0])).unwrap();
        dormant.content = content;
        assert_eq!((history.signatures().count(), dormant.ids().count()), (60, 240));
        assert!(dormant.parse().map(|signature| signature.id).eq(dormant.ids()));
        for frame in signatures.iter().flat_map(|it| &it.sides).flat_map(|side| &side.site) {
            let is_it = |site: &Site| site.offset == frame.offset && site.is_in(frame.module.key);
            assert_eq!(dormant.bucket(0x7000 + frame.offset as usize).any(is_it), is_foreign(frame.offset));
        }
        assert!(!dormant.sites[0].is_in(Module::key_for(b"other")));
    }
}
