//! From frames to functions, files and lines.

use crate::format::signature::{Frame, Module};
use crate::sys::elf::ElfFile;
use addr2line::Loader;
use std::cell::{LazyCell, RefCell};
use std::collections::HashMap;
use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// What is now at the path where a module was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Current,
    Rebuilt,
    Missing,
}

impl State {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Rebuilt => "rebuilt",
            Self::Missing => "missing",
        }
    }
}

/// One function of a frame. Inlining gives a frame several.
#[derive(Default)]
pub struct Place {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub column: Option<u32>,
}

impl Place {
    /// Whether it lies in a header that came with the compiler or the system.
    pub fn is_library_code(&self) -> bool {
        self.file.as_ref().is_some_and(|file| {
            file.starts_with("/usr/include/")
                || file.contains("/include/c++/")
                || file.contains("/lib/gcc/")
                || file.ends_with("/dimmunix.h")
        })
    }
}

struct Opened {
    state: State,
    file: Option<ElfFile>,
    debug: LazyCell<Option<Loader>, Box<dyn FnOnce() -> Option<Loader>>>,
}

#[derive(Default)]
pub struct Symbols {
    opened: RefCell<HashMap<(u64, PathBuf), Rc<Opened>>>,
    /// Copies of modules from another machine, by identity.
    copies: HashMap<String, PathBuf>,
}

/// The module itself, or else the separate debug file that belongs to it.
pub fn debug_file(module: &Module, file: Option<&ElfFile>) -> Option<PathBuf> {
    if file.is_some_and(|file| file.section(".debug_info").is_some()) {
        return Some(module.path.clone());
    }
    let build_id = module
        .identity
        .strip_prefix("build-id:")
        .filter(|id| id.len() > 2 && id.bytes().all(|b| b.is_ascii_hexdigit()));
    let by_id = build_id
        .map(|id| Path::new(DEBUG_ROOT).join(".build-id").join(&id[..2]).join(format!("{}.debug", &id[2..])));
    let link = file.and_then(|file| CStr::from_bytes_until_nul(file.section(".gnu_debuglink")?).ok());
    let directory = module.path.parent().unwrap_or(Path::new("/"));
    let mirrored = Path::new(DEBUG_ROOT).join(directory.strip_prefix("/").unwrap_or(directory));
    let by_link = link.into_iter().flat_map(|link| {
        [directory.into(), directory.join(".debug"), mirrored.clone()]
            .map(|place: PathBuf| place.join(OsStr::from_bytes(link.to_bytes())))
    });
    let belongs = |path: &PathBuf| {
        ElfFile::open(path).is_some_and(|debug| build_id.is_none() || debug.identity() == module.identity)
    };
    by_id.into_iter().chain(by_link).find(belongs)
}

pub fn demangle(symbol: &str) -> String {
    let (name, distance) = symbol.split_at(symbol.find("+0x").unwrap_or(symbol.len()));
    addr2line::demangle_auto(name.into(), None).into_owned() + distance
}

impl Symbols {
    /// Looks for modules in these files and directories first. Those with debug information win.
    pub fn with_copies(places: &[PathBuf]) -> Self {
        let (mut symbols, mut work) = (Self::default(), places.to_vec());
        while let Some(path) = work.pop() {
            if let Ok(entries) = path.read_dir() {
                let is_not_linked = |path: &PathBuf| !(path.is_symlink() && path.is_dir());
                work.extend(entries.flatten().map(|entry| entry.path()).filter(is_not_linked));
            } else if let Some(file) = ElfFile::open(&path)
                && (file.section(".debug_info").is_some() || !symbols.copies.contains_key(&file.identity()))
            {
                symbols.copies.insert(file.identity(), path);
            }
        }
        symbols
    }

    fn open(&self, module: &Module) -> Rc<Opened> {
        let copy =
            self.copies.get(&module.identity).map(|path| Module::new(module.identity.clone(), path.clone()));
        let (module, mut opened) = (copy.as_deref().unwrap_or(module), self.opened.borrow_mut());
        let entry = opened.entry((module.key, module.path.clone())).or_insert_with(|| {
            let (state, file) = match ElfFile::open(&module.path) {
                Some(file) if file.identity() == module.identity => (State::Current, Some(file)),
                Some(_) => (State::Rebuilt, None),
                None => (State::Missing, None),
            };
            let debug = debug_file(module, file.as_ref());
            Rc::new(Opened { state, file, debug: LazyCell::new(Box::new(|| Loader::new(debug?).ok())) })
        });
        entry.clone()
    }

    pub fn state(&self, module: &Module) -> State {
        self.open(module).state
    }

    /// Innermost first, and never empty.
    pub fn places(&self, frame: &Frame) -> Vec<Place> {
        // A return address lies past its call, perhaps on the next line.
        let (opened, call) = (self.open(&frame.module), frame.offset.wrapping_sub(1));
        let mut places = Vec::new();
        if let Some(mut frames) = opened.debug.as_ref().and_then(|debug| debug.find_frames(call).ok()) {
            while let Ok(Some(found)) = frames.next() {
                places.push(Place {
                    function: found.function.and_then(|name| Some(demangle(&name.raw_name().ok()?))),
                    file: found.location.as_ref().and_then(|location| location.file).map(String::from),
                    column: found.location.as_ref().and_then(|location| location.column),
                    line: found.location.and_then(|location| location.line),
                });
            }
        }
        if places.is_empty() {
            places.push(Place::default());
        }
        if let Some(Place { function: function @ None, .. }) = places.last_mut() {
            *function =
                opened.file.as_ref().and_then(|file| file.symbol_at(call)).map(|(name, _)| demangle(&name));
        }
        places
    }

    /// The global at a frame's offset, and how far into it that is.
    pub fn variable(&self, frame: &Frame) -> Option<(String, u64)> {
        self.open(&frame.module)
            .file
            .as_ref()?
            .symbol_at(frame.offset)
            .map(|(name, within)| (demangle(&name), within))
    }

    pub fn is_library_code(&self, frame: &Frame) -> bool {
        self.places(frame).iter().all(Place::is_library_code)
    }
}
