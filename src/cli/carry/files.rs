//! The files that a signature's modules have become: those that the user has named, or else those at its own paths.

use super::lines;
use crate::cli::program;
use crate::format::fingerprint::Fingerprint;
use crate::format::signature::{Module, Signature, modules_of};
use crate::format::store::searches::Searches;
use crate::format::text::printable;
use crate::rebuild::carry::{Modules, Presence, name_key};
use crate::rebuild::code::image::{Function, Image};
use crate::rebuild::code::summary::base_name;
use crate::rebuild::fingerprint::with_shape;
use crate::rebuild::frames;
use crate::rebuild::search::{self, Outcome, Query};
use crate::report::{Symbols, debug_file};
use crate::sys::elf::ElfFile;
use crate::sys::hash::{Fnv, mix};
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

#[derive(Default)]
pub struct Files {
    /// Programs and libraries. Each program brings the libraries that it starts with.
    named: Vec<PathBuf>,
    /// The user has named the program only to run it. Outcomes of searches are then kept, as the library keeps them.
    is_for_run: bool,
    symbols: Symbols,
    with_libraries: OnceCell<Vec<PathBuf>>,
    /// The program that has taken the place of an executable of another name, by a hash of that and its signature.
    renamed: RefCell<HashMap<u64, Option<Rc<Image>>>>,
    opened: RefCell<HashMap<PathBuf, Option<Rc<Image>>>>,
}

impl Files {
    pub fn named(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self {
            named: paths.into_iter().filter_map(|path| path.canonicalize().ok()).collect(),
            ..Self::default()
        }
    }

    pub fn of_run(program: Option<PathBuf>) -> Self {
        Self { is_for_run: true, ..Self::named(program) }
    }

    pub fn open(&self, path: &Path) -> Option<Rc<Image>> {
        let read = || {
            let file = ElfFile::open(path)?;
            let module = Module::new(file.identity(), path.into());
            let is_stripped = file.section(".symtab").is_none();
            let separate = debug_file(&module, Some(&file)).filter(|debug| is_stripped && debug != path);
            let mut image = Image::of_file(module, file)?;
            image.symbol_file = separate.and_then(|debug| ElfFile::open(&debug));
            Some(Rc::new(image))
        };
        self.opened.borrow_mut().entry(path.into()).or_insert_with(read).clone()
    }

    fn with_libraries(&self) -> &[PathBuf] {
        self.with_libraries.get_or_init(|| {
            let libraries = self.named.iter().filter_map(|path| program::modules(path)).flatten();
            self.named.iter().cloned().chain(libraries.map(|module| module.path)).collect()
        })
    }

    /// Whether a program of another name is a later build of the signature's. Unrelated programs can have functions of
    /// the same names, so unless the user has said so, those must also have the same lines.
    fn is_renamed(&self, signature: &Signature, module: &Module, image: &Image) -> bool {
        let is_there = |old: &Fingerprint| {
            let named = || functions_named(image, &old.name);
            if self.is_for_run {
                old.source.is_some()
                    && named().into_iter().any(|new| lines::has_lines_of(old, image, new, &self.symbols))
            } else {
                !named().is_empty()
                    || with_shape(image, old.size, old.shape).is_some_and(|found| !found.is_empty())
            }
        };
        let required = signature.builds().flat_map(|(_, sides)| frames::required(signature, sides, 0));
        let mut functions = Vec::from_iter(
            required.filter(|it| it.module.key == module.key).map(|it| signature.fingerprints.of(it)),
        );
        functions.dedup();
        !functions.is_empty() && functions.into_iter().all(|function| function.is_some_and(is_there))
    }

    fn successor(&self, signature: &Signature, module: &Module) -> Option<Rc<Image>> {
        let has_name = |image: &Rc<Image>| image.module.path.file_name() == module.path.file_name();
        let named = if signature.is_executable(module) {
            let programs = || self.named.iter().filter_map(|path| self.open(path));
            let renamed = || programs().find(|image| self.is_renamed(signature, module, image));
            programs().find(|image| image.module.key == module.key || has_name(image)).or_else(|| {
                self.renamed
                    .borrow_mut()
                    .entry(mix(module.key, signature.id.0))
                    .or_insert_with(renamed)
                    .clone()
            })
        } else {
            let libraries =
                self.with_libraries().iter().filter(|path| name_key(path) == name_key(&module.path));
            libraries
                .filter_map(|path| self.open(path))
                .max_by_key(|image| (image.module.key == module.key, has_name(image)))
        };
        named.or_else(|| self.open(&module.path))
    }

    /// Calls `attempt`, unless an earlier run has seen it fail for the same signature and files.
    pub fn attempt_once(
        &self,
        signature: &Signature,
        attempt: impl FnOnce() -> Result<(), String>,
    ) -> Result<(), String> {
        let rebuilt = self.rebuilt(signature);
        let Some(first) = rebuilt.first().filter(|_| self.is_for_run) else { return attempt() };
        let hash = Fnv::new().bytes(signature.to_text().as_bytes()).finish();
        let key = rebuilt
            .iter()
            .fold(hash, |hash, it| mix(mix(hash, it.module.key), has_debug_information(it).into()));
        let mut searches = Searches::load(first.module.key);
        if let Some(reason) = searches.get(key) {
            return Err(printable(reason));
        }
        attempt().inspect_err(|reason| {
            searches.insert(key, reason.clone());
            searches.save();
        })
    }

    /// The modules that have taken the place of the signature's.
    pub fn rebuilt(&self, signature: &Signature) -> Vec<Rc<Image>> {
        let modules = modules_of(signature.builds().flat_map(|(_, sides)| sides)).into_iter();
        modules
            .filter_map(|old| self.successor(signature, old).filter(|new| new.module.key != old.key))
            .collect()
    }

    /// This very build of a module.
    pub fn image(&self, signature: &Signature, module: &Module) -> Option<Rc<Image>> {
        let is_it = |image: &Rc<Image>| image.module.key == module.key;
        self.open(&module.path).filter(is_it).or_else(|| self.successor(signature, module).filter(is_it))
    }
}

impl Modules for Files {
    fn find(&self, signature: &Signature, module: &Module) -> Presence {
        match self.successor(signature, module) {
            Some(image) if image.module.key == module.key => Presence::Same,
            Some(image) => Presence::Rebuilt(image),
            None => Presence::Absent,
        }
    }

    fn search(&self, query: &Query, image: &Image) -> Outcome {
        // The library would not see the symbols in a separate file, and so could come to another outcome.
        if !self.is_for_run || image.symbol_file.is_some() {
            return query.search(image);
        }
        let mut searches = Searches::load(image.module.key);
        let outcome = search::search_once(query, image, &mut searches);
        searches.save();
        outcome
    }
}

pub fn has_debug_information(image: &Image) -> bool {
    debug_file(&image.module, ElfFile::open(&image.module.path).as_ref()).is_some()
}

/// The functions with this symbol, or else the compiler's variants of it.
pub fn functions_named(image: &Image, name: &str) -> Vec<Function> {
    let (name, is_cold) = (name.as_bytes(), |name: &[u8]| name.windows(5).any(|part| part == b".cold"));
    let mut symbols = image.symbols(&|_| !name.is_empty());
    symbols.retain(|&(_, other)| base_name(other) == base_name(name) && is_cold(other) == is_cold(name));
    if symbols.iter().any(|&(_, other)| other == name) {
        symbols.retain(|&(_, other)| other == name);
    }
    let mut functions =
        Vec::from_iter(symbols.iter().filter_map(|(extent, _)| image.function_at(extent.start)));
    functions.dedup();
    functions
}
