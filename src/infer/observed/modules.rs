//! What the files of a program's modules say about the places that a run has reported.
//!
//! A module whose file is gone or rebuilt has no symbols, and its code refers to nothing.

use super::model::ModuleOffset;
use crate::format::signature::{Frame, Module};
use crate::rebuild::code::image::Image;
use crate::rebuild::code::summary::Summary;
use crate::report::{self, Symbols};
use crate::sys::elf::ElfFile;
use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

struct ModuleFile {
    module: Arc<Module>,
    /// The name and the end of each symbol, by its start.
    symbols: OnceCell<BTreeMap<u64, (String, u64)>>,
    image: OnceCell<Option<Image>>,
    /// By return address.
    references: RefCell<HashMap<u64, Rc<BTreeSet<u64>>>>,
}

impl ModuleFile {
    fn open(&self) -> Option<ElfFile> {
        ElfFile::open(&self.module.path).filter(|file| file.identity() == self.module.identity)
    }

    fn image(&self) -> Option<&Image> {
        self.image.get_or_init(|| Image::of_file(self.module.clone(), self.open()?)).as_ref()
    }

    /// The addresses in the code of a frame's function. Its callee counts too, since that may have left by a jump.
    fn references(&self, return_address: u64) -> Rc<BTreeSet<u64>> {
        let find = || {
            let image = self.image()?;
            let summary = |inside| Summary::of(image, image.function_at(inside)?);
            let own = summary(return_address.checked_sub(1)?)?;
            let call =
                own.calls.iter().find(|call| own.function.start + u64::from(call.end) == return_address);
            let callee = call.and_then(|call| summary(call.target?));
            Some([own].iter().chain(&callee).flat_map(|it| &it.references).map(|it| it.target).collect())
        };
        let mut known = self.references.borrow_mut();
        known.entry(return_address).or_insert_with(|| Rc::new(find().unwrap_or_default())).clone()
    }
}

#[derive(Default)]
pub struct Modules {
    /// By identity.
    files: BTreeMap<String, ModuleFile>,
    debug: Symbols,
}

impl Modules {
    pub fn add(&mut self, identity: &str, path: &Path) {
        if self.files.get(identity).is_none_or(|file| file.module.path != path) {
            let (module, (symbols, image, references)) =
                (Module::new(identity.into(), path.into()), Default::default());
            self.files.insert(identity.into(), ModuleFile { module, symbols, image, references });
        }
    }

    pub fn place(&mut self, frame: &Frame) -> ModuleOffset {
        self.add(&frame.module.identity, &frame.module.path);
        (frame.module.identity.clone(), frame.offset)
    }

    pub fn path(&self, identity: &str) -> PathBuf {
        self.files.get(identity).map(|file| file.module.path.clone()).unwrap_or_default()
    }

    fn frame(&self, (identity, offset): &ModuleOffset) -> Option<Frame> {
        Some(Frame { module: self.files.get(identity)?.module.clone(), offset: *offset, function: None })
    }

    /// The function and the source line of a return address.
    pub fn describe(&self, place: &ModuleOffset) -> String {
        self.frame(place).map(|frame| report::brief(&frame, &self.debug)).unwrap_or_default()
    }

    pub fn symbol_at(&self, identity: &str, offset: u64) -> Option<(&str, Range<u64>)> {
        let file = self.files.get(identity)?;
        let symbols = file.symbols.get_or_init(|| {
            let elf = file.open();
            let sized = elf.iter().flat_map(ElfFile::symbols).filter(|symbol| !symbol.range.is_empty());
            sized
                .map(|it| (it.range.start, (String::from_utf8_lossy(it.name).into(), it.range.end)))
                .collect()
        });
        let (&start, (name, end)) = symbols.range(..=offset).next_back()?;
        (offset < *end).then_some((name, start..*end))
    }

    /// The start of the global that has a lock, if a symbol tells.
    pub fn variable(&self, (identity, offset): &ModuleOffset) -> Option<ModuleOffset> {
        Some((identity.clone(), self.symbol_at(identity, *offset)?.1.start))
    }

    /// The nearest address at or before a global lock that the functions of `path` have in their code.
    pub fn base(&self, path: &[ModuleOffset], (identity, offset): &ModuleOffset) -> Option<ModuleOffset> {
        let file = self.files.get(identity)?;
        let nearest = |frame: &ModuleOffset| file.references(frame.1).range(..=offset).next_back().copied();
        let base = path.iter().filter(|frame| frame.0 == *identity).filter_map(nearest).max()?;
        Some((identity.clone(), base))
    }

    /// Whether `path` has the lock's address in its code, and so needs no pointer or index to find it. Where the code
    /// cannot be read, that is assumed.
    pub fn is_constant(&self, path: &[ModuleOffset], lock: &ModuleOffset) -> bool {
        self.files.get(&lock.0).and_then(ModuleFile::image).is_none()
            || self.base(path, lock).as_ref() == Some(lock)
    }

    /// The functions that a path leads through. With debug information, those that were inlined count, and those of
    /// the standard library do not.
    pub fn functions(&self, path: &[ModuleOffset]) -> Vec<String> {
        let of_frame = |place: &ModuleOffset| {
            let locations = self.frame(place).map(|frame| self.debug.places(&frame)).unwrap_or_default();
            if locations.iter().any(|location| location.file.is_some()) {
                let own = locations.into_iter().filter(|location| !location.is_library_code());
                return own.filter_map(|location| location.function).collect();
            }
            let function = || self.files.get(&place.0)?.image()?.function_at(place.1.checked_sub(1)?);
            vec![format!("{} {}", place.0, function().map_or(place.1, |function| function.start))]
        };
        path.iter().flat_map(of_frame).collect()
    }
}
