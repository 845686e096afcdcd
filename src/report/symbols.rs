//! Resolves frames to functions, files and lines, and addresses to variables.
//!
//! A module's file is used only if it has the recorded identity, so a rebuilt program never gives wrong lines. Each
//! module is opened once, and its debug information is read on first use.

use super::debug_file::debug_file;
use super::demangle::demangle;
use super::types::Types;
use crate::format::signature::{Frame, Module};
use crate::sys::elf::ElfFile;
use addr2line::Loader;
use std::cell::{LazyCell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::rc::Rc;

/// Naming a member means reading all of a module's `.debug_info`, so larger modules get only symbol and offset.
const MAX_DEBUG_INFO_FOR_RACES: u64 = 256 << 20;
/// The limit is lower for a deadlock's report, because the program waits until that is printed.
const MAX_DEBUG_INFO_FOR_LOCKS: u64 = 8 << 20;

/// The members inside the locks of Rust, Qt and TBB. They add nothing to a lock's name.
const LOCK_MEMBERS: [&str; 4] = [".inner.futex", ".inner.state", ".d_ptr._q_value", ".my_flag"];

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
pub struct SourceLocation {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub column: Option<u32>,
}

impl SourceLocation {
    /// `label` is as in `com.example.Bank.transfer(Bank.java:12)`.
    fn of_java(label: &str) -> Self {
        let (function, position) =
            label.strip_suffix(')').and_then(|it| it.rsplit_once('(')).unwrap_or((label, ""));
        let (file, line) =
            position.rsplit_once(':').map_or((position, None), |(file, line)| (file, line.parse().ok()));
        // A class file may name any source, and a report quotes what it finds there.
        let file = Some(file.into()).filter(|_| !file.is_empty() && !file.contains('/'));
        Self { function: Some(function.into()), file, line, column: None }
    }

    /// Whether it lies in a header that came with the compiler or the system, or in Rust's standard library.
    pub fn is_library_code(&self) -> bool {
        self.file.as_ref().is_some_and(|file| {
            file.starts_with("/usr/include/")
                || file.contains("/include/c++/")
                || file.contains("/lib/gcc/")
                || file.starts_with("/rustc/")
                || file.contains("/rustlib/src/")
                || file.ends_with("/dimmunix.h")
        })
    }
}

struct OpenModule {
    state: State,
    file: Option<ElfFile>,
    debug: LazyCell<Option<Loader>, Box<dyn FnOnce() -> Option<Loader>>>,
    debug_path: Option<PathBuf>,
    types: OnceCell<Option<Types>>,
}

impl OpenModule {
    fn types(&self, max_size: u64) -> Option<&Types> {
        self.types
            .get_or_init(|| Types::read(ElfFile::open(self.debug_path.as_ref()?)?.bytes(), max_size))
            .as_ref()
    }
}

pub struct Global {
    pub name: String,
    /// The member or element, such as `[3].balance`, or nothing.
    pub part: String,
    /// The offset in bytes within that part.
    pub within: u64,
}

#[derive(Default)]
pub struct Symbols {
    opened: RefCell<HashMap<(u64, PathBuf), Rc<OpenModule>>>,
    /// Copies of modules from another machine, by identity.
    copies: HashMap<String, PathBuf>,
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

    fn open(&self, module: &Module) -> Rc<OpenModule> {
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
            Rc::new(OpenModule {
                state,
                file,
                debug_path: debug.clone(),
                debug: LazyCell::new(Box::new(|| Loader::new(debug?).ok())),
                types: OnceCell::new(),
            })
        });
        entry.clone()
    }

    pub fn state(&self, module: &Module) -> State {
        if module.is_java() { State::Current } else { self.open(module).state }
    }

    /// Returns the functions at a frame, with the innermost inlined one first. There is always at least one.
    pub fn places(&self, frame: &Frame) -> Vec<SourceLocation> {
        if frame.module.is_java() {
            return vec![SourceLocation::of_java(&frame.module.path.to_string_lossy())];
        }
        // A return address lies past its call, perhaps on the next line.
        let (opened, call) = (self.open(&frame.module), frame.offset.wrapping_sub(1));
        let mut places = Vec::new();
        if let Some(mut frames) = opened.debug.as_ref().and_then(|debug| debug.find_frames(call).ok()) {
            while let Ok(Some(found)) = frames.next() {
                places.push(SourceLocation {
                    function: found.function.and_then(|name| Some(demangle(&name.raw_name().ok()?))),
                    file: found.location.as_ref().and_then(|location| location.file).map(String::from),
                    column: found.location.as_ref().and_then(|location| location.column),
                    line: found.location.and_then(|location| location.line),
                });
            }
        }
        if places.is_empty() {
            places.push(SourceLocation::default());
        }
        if let Some(SourceLocation { function: function @ None, .. }) = places.last_mut() {
            *function =
                opened.file.as_ref().and_then(|file| file.symbol_at(call)).map(|(name, _)| demangle(&name));
        }
        places
    }

    /// Returns the global variable at a module and offset, which `frame` gives.
    pub fn variable(&self, frame: &Frame) -> Option<Global> {
        let opened = self.open(&frame.module);
        let (name, offset) = opened.file.as_ref()?.symbol_at(frame.offset)?;
        let part = opened
            .types(MAX_DEBUG_INFO_FOR_RACES)
            .and_then(|types| types.part_of_global(frame.offset - offset, offset));
        let (part, within) = part.unwrap_or((String::new(), offset));
        Some(Global { name: demangle(&name), part, within })
    }

    /// The module's types that a heap block could have, each with its member at `offset`.
    pub fn heap_members(&self, module: &Module, size: u64, offset: u64) -> Vec<(String, String)> {
        let opened = self.open(module);
        let found = opened.types(MAX_DEBUG_INFO_FOR_RACES).map(|types| types.candidates(size, offset));
        found.into_iter().flatten().map(|(name, part)| (name.into(), part)).collect()
    }

    /// Turns `accounts+0x30` into `accounts[1].lock`, if exactly one global in these modules has that symbol.
    pub fn lock_name(&self, name: &str, modules: &[&Module]) -> String {
        let (symbol, offset) = name.split_once("+0x").unwrap_or((name, "0"));
        let places = modules.iter().flat_map(|module| {
            let opened = self.open(module);
            let symbols = opened.file.iter().flat_map(ElfFile::symbols);
            let starts: BTreeSet<_> = symbols
                .filter(|found| found.name == symbol.as_bytes())
                .map(|found| found.range.start)
                .collect();
            starts.into_iter().map(move |start| (opened.clone(), start))
        });
        let part = <[_; 1]>::try_from(places.collect::<Vec<_>>()).ok().and_then(|[(opened, start)]| {
            opened
                .types(MAX_DEBUG_INFO_FOR_LOCKS)?
                .part_of_global(start, u64::from_str_radix(offset, 16).ok()?)
        });
        match part {
            Some((part, 0)) => {
                let inside = LOCK_MEMBERS.iter().filter_map(|member| part.rfind(member)).min();
                demangle(symbol) + &part[..inside.unwrap_or(part.len())]
            }
            _ => demangle(name),
        }
    }

    pub fn is_library_code(&self, frame: &Frame) -> bool {
        self.places(frame).iter().all(SourceLocation::is_library_code)
    }
}
