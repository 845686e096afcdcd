//! Finds the binaries and symbols of an effects file among a program's modules, and gives them addresses.
//!
//! Linking fails if the file was made for another build, so offsets from the file never apply to the wrong code.

use super::cursor::{ParseResult, truncated};
use super::model::{Binary, Effects, Symbol};
use crate::format::problem::{Problem, suggestion};
use crate::sys::elf::ElfFile;
use crate::sys::sort::inserted;
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

pub struct Module {
    pub path: PathBuf,
    pub identity: String,
    pub bias: usize,
}

/// Addresses, for each binary and each symbol of the file.
#[derive(Clone, Default)]
pub struct Layout {
    /// `None` for a library that is not loaded.
    pub biases: Vec<Option<usize>>,
    /// A function can have several parts. What is inlined or not loaded has none.
    pub ranges: Vec<Vec<Range<usize>>>,
}

impl Binary {
    pub fn is_named_like(&self, module: &Module) -> bool {
        let [ours, theirs] =
            [&self.path, &module.path].map(|path| path.file_name().unwrap_or_default().as_encoded_bytes());
        // libfoo.so is a name of libfoo.so.1.2 too.
        theirs.strip_prefix(ours).is_some_and(|rest| rest.is_empty() || self.is_library() && rest[0] == b'.')
    }

    /// Whether `module` is this binary: by its build if the file gives one, and else by its name.
    pub fn is(&self, module: &Module) -> bool {
        self.identity
            .as_ref()
            .map_or_else(|| self.is_named_like(module), |identity| *identity == module.identity)
    }

    /// Whether the name is that of a shared library. A library may be absent, because `dlopen` can load it later.
    pub fn is_library(&self) -> bool {
        self.path
            .file_name()
            .is_some_and(|name| name.to_string_lossy().split('.').skip(1).any(|part| part == "so"))
    }

    /// Returns the index of this binary in `modules`. With `may_be_absent`, a missing program is no error, because one
    /// file can describe several programs.
    fn find(&self, modules: &[Module], may_be_absent: bool) -> ParseResult<Option<usize>> {
        const HELP: &str = "make the file again with `dimmunix effects infer` or `dimmunix effects learn`";
        let (found, name) = (modules.iter().position(|module| self.is(module)), self.path.display());
        match modules.iter().find(|module| self.is_named_like(module)) {
            _ if found.is_some() => Ok(found),
            Some(module) => {
                let (wanted, actual) = (self.identity.as_deref().unwrap_or_default(), &module.identity);
                Err(self
                    .at
                    .problem(format!("made for another build of {name}: {wanted}, not {actual}"), HELP))
            }
            None if self.is_library() || may_be_absent => Ok(None),
            None => Err(self.at.problem(format!("made for another program or build: {name}"), HELP)),
        }
    }
}

/// The function that a compiler's clone or split-off part, such as `f.isra.0` or `f.cold`, came from.
pub fn origin(symbol: &str) -> &str {
    symbol.split('.').next().unwrap_or(symbol)
}

type Found = BTreeMap<(bool, String), Vec<Range<usize>>>;

/// The symbols of a module that the file names, by whether they are variables and by name.
fn search(module: &Module, wanted: &BTreeMap<&str, bool>) -> Found {
    let mut found = Found::new();
    let file = ElfFile::open(&module.path).filter(|file| file.identity() == module.identity);
    for symbol in file.iter().flat_map(ElfFile::symbols) {
        let name = String::from_utf8_lossy(symbol.name);
        // gcc numbers the static variables of functions.
        let name = if wanted.contains_key(&*name) { &name } else { origin(&name) };
        if wanted.get(name) == Some(&!symbol.is_function) {
            let start = module.bias.wrapping_add(symbol.range.start as usize);
            let range = start..module.bias.wrapping_add(symbol.range.end as usize);
            let ranges = found.entry((!symbol.is_function, name.into())).or_default();
            ranges.extend(Some(range).filter(|range| !ranges.contains(range)));
        }
    }
    found
}

fn unknown(symbol: &Symbol, modules: &[Module]) -> Problem {
    let file = modules.first().and_then(|module| ElfFile::open(&module.path));
    let alike =
        file.iter().flat_map(ElfFile::symbols).filter(|other| other.is_function != symbol.is_variable);
    let help = suggestion(&symbol.name, alike.filter_map(|other| str::from_utf8(other.name).ok()));
    let name = truncated(&symbol.name);
    let help = help.unwrap_or_else(|| match &file {
        Some(file) if file.section(".symtab").is_none() => {
            "the program is stripped, so use a build with symbols".into()
        }
        _ if symbol.is_variable => format!("if it is not a global, declare it above: `class {name}`"),
        _ => {
            format!("if the compiler inlined it, write `inline function {name}` and call it from its callers")
        }
    });
    symbol.at.problem(format!("unknown symbol `{name}`"), help)
}

impl Effects {
    /// Whether the file is about some other program than the one with these modules.
    pub fn is_for_another_program(&self, modules: &[Module]) -> bool {
        let is_here =
            |binary: &Binary| modules.iter().any(|module| binary.is(module) || binary.is_named_like(module));
        let mut programs = self.binaries.iter().filter(|binary| !binary.is_library()).peekable();
        programs.peek().is_some() && !programs.any(is_here)
    }

    /// Resolves every symbol of the file. `modules` must start with the executable.
    pub fn link(&self, modules: &[Module]) -> ParseResult<Layout> {
        let is_among_them = !self.is_for_another_program(modules);
        let owners = self
            .binaries
            .iter()
            .map(|binary| binary.find(modules, is_among_them))
            .collect::<ParseResult<Vec<_>>>()?;
        let undeclared = self.symbols.iter().filter(|symbol| symbol.declared.is_empty());
        let wanted = inserted(undeclared.map(|symbol| (symbol.name.as_str(), symbol.is_variable)));
        let mut searched: Vec<Option<Found>> = vec![None; modules.len()];
        let mut layout = Layout::default();
        for symbol in &self.symbols {
            let owner = symbol.binary.map(|binary| owners[binary]);
            let mut look = |module: usize| {
                let found = searched[module].get_or_insert_with(|| search(&modules[module], &wanted));
                found.get(&(symbol.is_variable, symbol.name.clone())).cloned()
            };
            let ranges = match owner {
                Some(None) => Vec::new(),
                Some(Some(module)) if !symbol.declared.is_empty() => {
                    let address = |offset: u64| modules[module].bias.wrapping_add(offset as usize);
                    symbol.declared.iter().map(|range| address(range.start)..address(range.end)).collect()
                }
                // An inline function may have no symbol. One of that name in another module is unrelated.
                _ if symbol.is_inline => look(owner.flatten().unwrap_or(0)).unwrap_or_default(),
                _ => (owner.flatten().into_iter().chain(0..modules.len()))
                    .find_map(look)
                    .ok_or_else(|| unknown(symbol, modules))?,
            };
            let name = truncated(&symbol.name);
            match &ranges[..] {
                [_, _, ..] if symbol.is_variable => {
                    let help = "say which with a `symbol` line, as `dimmunix effects infer` does";
                    return Err(symbol.at.problem(format!("several variables are named `{name}`"), help));
                }
                [range] if symbol.max_offset.0 as usize >= range.len().max(1) => {
                    let help = format!("it has {} bytes", range.len());
                    return Err(symbol.max_offset.1.problem(format!("this lies outside `{name}`"), help));
                }
                _ => layout.ranges.push(ranges),
            }
        }
        layout.biases = owners.into_iter().map(|owner| Some(modules[owner?].bias)).collect();
        Ok(layout)
    }
}
