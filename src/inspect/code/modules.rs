//! The modules that a process has loaded, and where.
//!
//! A file is used for a module only if it has the build id that is in the process's memory. So a program that was
//! rebuilt or upgraded while it ran never gives wrong frames.

use super::image::{Content, Image, PAGE};
use super::rules::{Rule, Rules};
use crate::format::signature::Frame;
use crate::immunity::gil;
use crate::inspect::memory::{Mapping, Memory};
use crate::inspect::processor::Processor;
use crate::sys::elf::{self, ElfFile};
use object::NativeEndian;
use object::read::elf::ProgramHeader;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::path::PathBuf;
use std::rc::{Rc, Weak};

/// A larger module without a file is not copied from memory.
const MAX_COPY_SIZE: u64 = 64 << 20;

/// What all processes that have loaded a file share.
struct Opened {
    image: Image,
    rules: Rules,
    is_python: OnceCell<bool>,
}

type FileKey = (((i32, i32), u64), PathBuf);

/// The files that are open, so that each is read once for a whole tree of processes.
#[derive(Clone, Default)]
pub struct Images(Rc<RefCell<FxHashMap<FileKey, Weak<Opened>>>>);

/// An image at its address in one process.
#[derive(Clone)]
pub struct LoadedImage {
    opened: Rc<Opened>,
    bias: usize,
    range: Range<usize>,
}

impl LoadedImage {
    pub fn image(&self) -> &Image {
        &self.opened.image
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.opened, &other.opened)
    }

    pub fn offset_of(&self, address: usize) -> u64 {
        address.wrapping_sub(self.bias) as u64
    }

    pub fn address_of(&self, offset: u64) -> usize {
        self.bias.wrapping_add(offset as usize)
    }

    /// The rule for the instruction that has this address in it.
    pub fn rule_at(&self, address: usize) -> Option<Rc<Rule>> {
        self.opened.rules.at(self.image(), self.offset_of(address))
    }

    /// A return address as signatures have it.
    pub fn frame(&self, address: usize) -> Frame {
        let function = self.rule_at(address.wrapping_sub(1)).and_then(|rule| rule.function);
        Frame { module: self.image().module().clone(), offset: self.offset_of(address), function }
    }

    pub fn is_python(&self) -> bool {
        *self.opened.is_python.get_or_init(|| self.image().find(gil::SYMBOL).is_some())
    }
}

/// By address.
pub struct Modules {
    loaded: Vec<LoadedImage>,
    /// The modules whose files are gone or have changed.
    pub without_file: Vec<PathBuf>,
}

/// The build id of the module whose first page is at `start`, in the form of its identity.
pub fn build_id_in_memory(memory: &Memory, start: usize) -> Option<String> {
    let mut page = vec![0; PAGE as usize];
    memory.read_once(start, &mut page)?;
    let id = elf::build_id(elf::segments(&page)?, |notes| notes.data(NativeEndian, &page[..]).ok())?;
    Some(format!("build-id:{id}"))
}

/// Puts the segments of the module at `start` together as they were in its file.
fn copy(memory: &Memory, start: usize) -> Option<Vec<u8>> {
    let mut page = vec![0; PAGE as usize];
    memory.read_once(start, &mut page)?;
    let is_loaded = |segment: &&elf::Segment| segment.p_type(NativeEndian) == object::elf::PT_LOAD;
    let loads = Vec::from_iter(elf::segments(&page)?.iter().filter(is_loaded));
    let bias = start.wrapping_sub((loads.first()?.p_vaddr(NativeEndian) & !(PAGE - 1)) as usize);
    let mut bytes = page.clone();
    for segment in loads {
        let (offset, size) = segment.file_range(NativeEndian);
        let end = offset.checked_add(size).filter(|&end| end <= MAX_COPY_SIZE)? as usize;
        bytes.resize(bytes.len().max(end), 0);
        // A core file has only some of the segments.
        memory.read_once(
            bias.wrapping_add(segment.p_vaddr(NativeEndian) as usize),
            &mut bytes[offset as usize..end],
        );
    }
    Some(bytes)
}

fn content(memory: &Memory, first: &Mapping, candidates: Vec<PathBuf>) -> Option<Content> {
    let mut header = [0; size_of::<elf::Header>()];
    let header = memory.read_once(first.range.start, &mut header).map(|()| header);
    if header.is_some_and(|header| !header.starts_with(b"\x7fELF")) {
        return None;
    }
    let id = build_id_in_memory(memory, first.range.start);
    let fits = |file: &ElfFile| match &id {
        Some(id) => file.identity() == *id,
        None => header.is_none_or(|header| file.bytes().starts_with(&header)),
    };
    let mut files = candidates.into_iter().filter(|path| path.is_absolute() && path.is_file());
    let file = files.find_map(|path| Some(Content::File(ElfFile::open(&path).filter(fits)?, path)));
    file.or_else(|| copy(memory, first.range.start).map(Content::Copy))
}

impl Modules {
    /// `candidates` gives the paths at which the file of a mapping could be.
    pub fn new(
        mappings: &[Mapping],
        memory: &Memory,
        processor: &'static dyn Processor,
        images: &Images,
        candidates: &dyn Fn(&Mapping) -> Vec<PathBuf>,
    ) -> Self {
        let mut images = images.0.borrow_mut();
        images.retain(|_, opened| opened.strong_count() > 0);
        let with_code = FxHashSet::from_iter(
            mappings.iter().filter(|mapping| mapping.is_executable).map(|mapping| &mapping.path),
        );
        let is_start = |mapping: &&Mapping| {
            mapping.offset == 0
                && !mapping.is_shared
                && mapping.path.file_name().is_some()
                && with_code.contains(&mapping.path)
        };
        let mut modules = Self { loaded: Vec::new(), without_file: Vec::new() };
        for first in mappings.iter().filter(is_start) {
            let (start, key) = (first.range.start, (first.file, first.path.clone()));
            // In a small file from lld, several mappings start with the header.
            if modules.containing(start).is_some_and(|module| module.image().path == first.path) {
                continue;
            }
            let open = || {
                let image =
                    Image::new(content(memory, first, candidates(first))?, first.path.clone(), processor);
                Some(Rc::new(Opened { image, rules: Rules::default(), is_python: OnceCell::new() }))
            };
            let Some(opened) = images.get(&key).and_then(Weak::upgrade).or_else(open) else { continue };
            let Some(span) = opened.image.span() else { continue };
            images.insert(key, Rc::downgrade(&opened));
            if opened.image.file().is_none() && first.path.is_absolute() {
                modules.without_file.push(first.path.clone());
            }
            let bias = start.wrapping_sub(span.start as usize);
            modules.loaded.push(LoadedImage {
                opened,
                bias,
                range: start..bias.wrapping_add(span.end as usize),
            });
        }
        modules
    }

    pub fn iter(&self) -> impl Iterator<Item = &LoadedImage> {
        self.loaded.iter()
    }

    pub fn containing(&self, address: usize) -> Option<&LoadedImage> {
        let below = &self.loaded[..self.loaded.partition_point(|module| module.range.start <= address)];
        below.last().filter(|module| module.range.contains(&address))
    }

    /// `None` if the return address lies in no module.
    pub fn frame(&self, address: usize) -> Option<Frame> {
        Some(self.containing(address.checked_sub(1)?)?.frame(address))
    }

    /// The variable that contains an address, as `SYMBOL` or `SYMBOL+OFFSET`. Empty if there is none.
    pub fn variable(&self, address: usize) -> String {
        let symbol =
            self.containing(address).and_then(|module| module.image().symbol_at(module.offset_of(address)));
        match symbol {
            Some((name, 0)) => name.into(),
            Some((name, distance)) => format!("{name}+{distance:#x}"),
            None => String::new(),
        }
    }
}
