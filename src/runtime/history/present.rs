//! Which modules of this process a signature's modules have become. Callers are on the alternate stack.
//!
//! A rebuilt library is recognized by its name, and the executable whatever its name. Nothing is read until a signature
//! asks for it, and the outcome of each search is kept for the next process.

use crate::format::history::outline::{self, Outline};
use crate::format::signature::{Module, Signature};
use crate::format::store::searches::Searches;
use crate::rebuild::carry::{Modules, Presence, name_key};
use crate::rebuild::code::image::Image;
use crate::rebuild::fingerprint;
use crate::rebuild::search::{self, Outcome, Query};
use crate::runtime::base::settings;
use crate::runtime::stacks::modules;
use crate::sys::elf::ElfFile;
use crate::sys::hash::mix;
use crate::sys::module::LoadedModule;
use crate::sys::{os, trust};
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

/// An executable up to this size is searched in less time than it takes to keep the outcome. A larger one without a
/// build id is not even identified for the sake of another program's signature.
const SMALL_EXECUTABLE: usize = 256 << 10;
/// The outcome that is kept of a search for one function that is not there.
const ABSENT: &str = "absent";

/// A module that is loaded, or a file that may be loaded later.
#[derive(Default)]
struct Candidate {
    path: PathBuf,
    name: u64,
    start: Option<usize>,
    is_small: OnceCell<bool>,
    is_cheap: OnceCell<bool>,
    module: OnceCell<Option<Arc<Module>>>,
    image: OnceCell<Option<Rc<Image>>>,
}

/// The caller of a setuid program could have put a file where a signature names one.
fn open(path: &Path) -> Option<ElfFile> {
    (!os::is_secure_execution() || trust::is_roots(path)).then(|| ElfFile::open(path))?
}

impl Candidate {
    fn new(path: PathBuf, start: Option<usize>) -> Self {
        Self { name: name_key(&path), path, start, ..Self::default() }
    }

    fn loaded(&self) -> Option<LoadedModule> {
        LoadedModule::at(self.start?, self.path.clone())
    }

    fn module(&self) -> Option<&Arc<Module>> {
        let identity = || match self.start {
            Some(_) => Some(self.loaded()?.identity()),
            None => Some(open(&self.path)?.identity()),
        };
        self.module.get_or_init(|| Some(Module::new(identity()?, self.path.clone()))).as_ref()
    }

    fn is_small(&self) -> bool {
        *self.is_small.get_or_init(|| self.loaded().is_some_and(|it| it.range.len() <= SMALL_EXECUTABLE))
    }

    /// Whether it may be identified for the sake of another program's signature.
    fn is_cheap(&self) -> bool {
        *self
            .is_cheap
            .get_or_init(|| self.is_small() || self.loaded().is_some_and(|it| it.build_id().is_some()))
    }

    fn is(&self, module: &Module) -> bool {
        self.module().is_some_and(|own| own.key == module.key)
    }

    /// The file has the symbols. The memory serves if the file has been replaced.
    fn image(&self) -> Option<Rc<Image>> {
        let read = || {
            let module = self.module()?.clone();
            match open(&self.path).filter(|file| file.identity() == module.identity) {
                Some(file) => Image::of_file(module, file),
                None => Image::of_memory(module, self.loaded()?),
            }
        };
        self.image.get_or_init(|| read().map(Rc::new)).clone()
    }

    fn presence(&self, module: &Module) -> Presence {
        if self.is(module) {
            Presence::Same
        } else {
            self.image().map_or(Presence::Absent, Presence::Rebuilt)
        }
    }
}

#[derive(Default)]
pub struct PresentModules {
    executable: OnceCell<Option<Rc<Candidate>>>,
    libraries: OnceCell<Vec<Rc<Candidate>>>,
    files: RefCell<BTreeMap<PathBuf, Rc<Candidate>>>,
    /// By the key of the module that was searched.
    searches: RefCell<BTreeMap<u64, Searches>>,
}

impl PresentModules {
    fn executable(&self) -> Option<&Rc<Candidate>> {
        let find = || {
            Some(Candidate::new(
                settings::get()?.program.clone(),
                Some(LoadedModule::executable()?.range.start),
            ))
        };
        self.executable.get_or_init(|| find().map(Rc::new)).as_ref()
    }

    /// The executable is among them, since a library can be run.
    fn libraries(&self) -> &[Rc<Candidate>] {
        let candidate =
            |loaded: &LoadedModule| Rc::new(Candidate::new(loaded.path(), Some(loaded.range.start)));
        self.libraries.get_or_init(|| LoadedModule::all().iter().map(candidate).collect())
    }

    /// Where a library may be loaded from later: where it was, or in the same place relative to the program.
    fn file(&self, signature: &Signature, module: &Module) -> Option<Rc<Candidate>> {
        let beside = signature.program.ancestors().zip(self.executable()?.path.ancestors()).skip(1);
        let moved = beside.take(2).find_map(|(old, new)| Some(new.join(module.path.strip_prefix(old).ok()?)));
        let mut files = self.files.borrow_mut();
        moved.into_iter().chain([module.path.clone()]).find_map(|path| {
            let file = files.entry(path.clone()).or_insert_with(|| Rc::new(Candidate::new(path, None)));
            file.module().is_some().then(|| file.clone())
        })
    }

    fn candidate(&self, signature: &Signature, module: &Module) -> Option<Rc<Candidate>> {
        let executable = self.executable()?;
        if signature.is_executable(module) {
            let is_known = executable.module.get().is_some();
            return (is_known || executable.name == name_key(&module.path) || executable.is_cheap())
                .then(|| executable.clone());
        }
        let name = name_key(&module.path);
        let named = self.libraries().iter().filter(|library| library.name == name);
        let best = named.max_by_key(|it| (it.is(module), it.path.file_name() == module.path.file_name()));
        best.cloned().or_else(|| self.is_its_program(signature).then(|| self.file(signature, module))?)
    }

    /// Whether this very build of a module is loaded.
    pub fn is_loaded(&self, signature: &Signature, module: &Module) -> bool {
        self.candidate(signature, module).is_some_and(|found| found.start.is_some() && found.is(module))
    }

    /// The key of the module that was taken for this one, if there is any.
    pub fn key_of_successor(&self, signature: &Signature, module: &Module) -> Option<u64> {
        Some(self.candidate(signature, module)?.module()?.key)
    }

    /// This very build of a module.
    pub fn image(&self, signature: &Signature, module: &Module) -> Option<Rc<Image>> {
        self.candidate(signature, module).filter(|found| found.is(module))?.image()
    }

    /// That of the executable. It is empty if finding it out would take long.
    pub fn own_identity(&self) -> &[u8] {
        let module = self.executable().filter(|executable| executable.is_cheap()).and_then(|it| it.module());
        module.map_or(b"", |module| module.identity.as_bytes())
    }

    /// Whether the executable may have a function with this fingerprint.
    fn may_have(&self, executable: &Candidate, function: &outline::Function) -> bool {
        let search = || {
            let Some(image) = executable.image() else { return true };
            fingerprint::with_shape(&image, function.size, function.shape)
                .is_none_or(|found| !found.is_empty())
        };
        let Some(module) = executable.module().filter(|_| !executable.is_small()) else { return search() };
        let mut all = self.searches.borrow_mut();
        let searches = all.entry(module.key).or_insert_with(|| Searches::load(module.key));
        let key = mix(function.size.into(), function.shape);
        searches.get(key).map(|outcome| outcome != ABSENT).unwrap_or_else(|| {
            let may_have = search();
            searches.insert(key, if may_have { "present" } else { ABSENT }.into());
            may_have
        })
    }

    /// Whether a signature of an executable with another identity is sure not to be carried over to this one. That
    /// would need the functions of all its sites.
    pub fn is_foreign(&self, outline: &Outline) -> bool {
        let Some(executable) = self.executable() else { return false };
        let is_lost = |&site: &u64| {
            let has_site =
                |it: &&outline::Function| (1..=u64::from(it.size)).contains(&site.wrapping_sub(it.start));
            !outline.functions.iter().filter(has_site).any(|function| self.may_have(executable, function))
        };
        executable.name != name_key(Path::new(OsStr::from_bytes(outline.program)))
            && match outline.has_fingerprints {
                false => true,
                true if executable.is_cheap() => outline.sites.iter().any(is_lost),
                // It would not be searched now, but only when one of the signature's libraries is loaded.
                true => outline.modules.len() == 1,
            }
    }

    pub fn save_searches(&self) {
        self.searches.borrow().values().for_each(Searches::save);
    }
}

/// A module that a stack has shown, or else the file at its path. Unlike [`PresentModules`], this never asks the loader.
pub fn known_image(module: &Module) -> Option<Rc<Image>> {
    Some(Candidate::new(module.path.clone(), modules::start_of(module)))
        .filter(|found| found.is(module))?
        .image()
}

impl Modules for PresentModules {
    fn find(&self, signature: &Signature, module: &Module) -> Presence {
        self.candidate(signature, module).map_or(Presence::Absent, |found| found.presence(module))
    }

    fn is_its_program(&self, signature: &Signature) -> bool {
        self.executable().is_some_and(|executable| executable.name == name_key(&signature.program))
    }

    fn search(&self, query: &Query, image: &Image) -> Outcome {
        let is_small_stranger = |executable: &Rc<Candidate>| {
            let old = query.required.first().or(query.optional.first());
            old.is_none_or(|old| name_key(&old.module.path) != name_key(&image.module.path))
                && executable.is_small()
        };
        if self.executable().is_some_and(is_small_stranger) {
            return query.search(image);
        }
        let mut all = self.searches.borrow_mut();
        search::search_once(
            query,
            image,
            all.entry(image.module.key).or_insert_with(|| Searches::load(image.module.key)),
        )
    }
}
