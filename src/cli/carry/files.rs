//! The files that a signature's modules have become: those that the user has named, or else those at its own paths.

use crate::cli::program;
use crate::format::signature::{Module, Signature};
use crate::format::store::searches::Searches;
use crate::rebuild::carry::{Modules, Presence, name_key};
use crate::rebuild::code::image::Image;
use crate::rebuild::search::{self, Outcome, Query};
use crate::report::debug_file;
use crate::sys::elf::ElfFile;
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

#[derive(Default)]
pub struct Files {
    /// Programs and libraries. Each program brings the libraries that it starts with.
    named: Vec<PathBuf>,
    /// Whether to share the outcomes of searches with the library.
    pub keeps_searches: bool,
    with_libraries: OnceCell<Vec<PathBuf>>,
    opened: RefCell<HashMap<PathBuf, Option<Rc<Image>>>>,
}

impl Files {
    pub fn named(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        Self {
            named: paths.into_iter().filter_map(|path| path.canonicalize().ok()).collect(),
            ..Self::default()
        }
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

    fn successor(&self, signature: &Signature, module: &Module) -> Option<Rc<Image>> {
        let has_name = |path: &&PathBuf| name_key(path) == name_key(&module.path);
        let is_executable = signature.is_executable(module);
        let candidates = if is_executable { &self.named } else { self.with_libraries() };
        let images = candidates.iter().filter(has_name).filter_map(|path| self.open(path));
        let by_name = images.min_by_key(|image| {
            (image.module.key != module.key, image.module.path.file_name() != module.path.file_name())
        });
        // A program that has been renamed still has the signature's functions.
        let renamed = || {
            let mut programs = self.named.iter().filter(|_| is_executable).filter_map(|path| self.open(path));
            programs.find(|image| {
                let symbols = image.symbols(&|_| true);
                let sites = signature.builds().flat_map(|(_, sides)| sides).flat_map(|side| &side.inner);
                let mut functions = sites
                    .filter(|it| it.module.key == module.key)
                    .map(|it| signature.fingerprints.of(it))
                    .peekable();
                functions.peek().is_some()
                    && functions.all(|it| {
                        it.is_some_and(|it| symbols.iter().any(|(_, name)| *name == it.name.as_bytes()))
                    })
            })
        };
        by_name.or_else(renamed).or_else(|| self.open(&module.path))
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
        if !self.keeps_searches || image.symbol_file.is_some() {
            return query.search(image);
        }
        let mut searches = Searches::load(image.module.key);
        let outcome = search::search_once(query, image, &mut searches);
        searches.save();
        outcome
    }
}
