//! The program's binary, and the symbols that it has for the source's functions and variables.

use super::ir::{Global, Program};
use crate::format::effects::link::origin;
use crate::format::signature::Module;
use crate::format::text::printable_path;
use crate::report;
use crate::sys::elf::ElfFile;
use anyhow::{Context, Result, ensure};
use object::read::elf::ElfFile64;
use object::{Architecture, Endianness, Object};
use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub struct BinarySymbol {
    pub name: String,
    pub range: Range<u64>,
    is_function: bool,
    pub file: String,
}

pub struct BinaryFile {
    pub module: Arc<Module>,
    pub file: ElfFile,
    /// The file with the debug information, which may be the same.
    pub debug: Option<ElfFile>,
    /// By the name without a compiler's suffix.
    symbols: BTreeMap<String, Vec<BinarySymbol>>,
}

impl BinaryFile {
    pub fn open(path: &Path) -> Result<Self> {
        let name = printable_path(path);
        let path = path.canonicalize().with_context(|| format!("cannot read the binary {name}"))?;
        let file =
            ElfFile::open(&path).with_context(|| format!("{name} is not a 64-bit ELF program or library"))?;
        let module = Module::new(file.identity(), path);
        let debug = report::debug_file(&module, Some(&file)).and_then(|path| ElfFile::open(&path));
        let with_symbols = debug.iter().chain([&file]).find(|file| file.section(".symtab").is_some());
        let with_symbols = with_symbols.with_context(|| {
            format!("{name} is stripped; infer from the build before stripping, whose effects fit both")
        })?;
        let mut symbols = BTreeMap::<_, Vec<BinarySymbol>>::new();
        for symbol in with_symbols.symbols() {
            let [name, file] = [symbol.name, symbol.file].map(String::from_utf8_lossy);
            // A variable that was copied from a library has its version in its name.
            let name = name.split('@').next().unwrap_or_default();
            let alike = symbols.entry(origin(name).to_owned()).or_default();
            if alike.iter().all(|other| other.range != symbol.range) {
                let file = file.rsplit('/').next().unwrap_or_default().into();
                alike.push(BinarySymbol {
                    name: name.into(),
                    range: symbol.range,
                    is_function: symbol.is_function,
                    file,
                });
            }
        }
        Ok(Self { module, file, debug, symbols })
    }

    /// clang's name for the binary's platform, if that has another processor than this machine. The sizes of types
    /// depend on it, and that of `pthread_mutex_t` does too.
    pub fn foreign_target(&self) -> Option<&'static str> {
        let target = match ElfFile64::<Endianness>::parse(self.file.bytes()).ok()?.architecture() {
            Architecture::X86_64 => "x86_64-linux-gnu",
            Architecture::Aarch64 => "aarch64-linux-gnu",
            _ => return None,
        };
        (!target.starts_with(std::env::consts::ARCH)).then_some(target)
    }

    pub fn check_sources(&self, program: &Program) -> Result<()> {
        let is_built = program.functions().any(|(id, _)| !self.parts(&program.globals[id]).is_empty());
        ensure!(
            is_built,
            "{} has none of the functions of these sources; was it built from them?",
            printable_path(&self.module.path)
        );
        Ok(())
    }

    /// The symbols with the global's name. If the symbol table names source files, only those from the
    /// global's own file.
    fn candidates<'a>(
        &'a self,
        global: &'a Global,
        name: &str,
    ) -> impl Iterator<Item = &'a BinarySymbol> + use<'a> {
        let alike = self.symbols.get(name).map(Vec::as_slice).unwrap_or_default();
        let fits = move |symbol: &&BinarySymbol| match &global.unit {
            Some(unit) => symbol.file == *unit,
            None => symbol.file.is_empty() || symbol.name.contains('.') && global.is_function,
        };
        let any_fits = alike.iter().any(|symbol| fits(&symbol));
        alike
            .iter()
            .filter(move |symbol| symbol.is_function == global.is_function && (fits(symbol) || !any_fits))
    }

    pub fn parts(&self, function: &Global) -> Vec<Range<u64>> {
        let names = [&function.name].into_iter().chain(&function.aliases);
        let mut parts: Vec<_> = names
            .flat_map(|name| self.candidates(function, name))
            .map(|symbol| symbol.range.clone())
            .collect();
        parts.sort_by_key(|part| part.start);
        parts.dedup();
        parts
    }

    /// More than one if the names do not tell which it is.
    pub fn variables(&self, variable: &Global) -> Vec<Range<u64>> {
        // clang calls a function's static variable `function.name`, and gcc `name.NUMBER`.
        let inner = variable.name.split('.').nth(1);
        let has_size = |symbol: &&BinarySymbol| {
            variable
                .layout
                .as_ref()
                .is_some_and(|layout| symbol.range.end - symbol.range.start == layout.size as u64)
        };
        let plain =
            |name: &str| name.trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches('.').to_owned();
        let is_it = |symbol: &&BinarySymbol| match inner {
            Some(_) => plain(&symbol.name) == plain(&variable.name),
            None => {
                symbol.name == variable.name
                    || symbol.name.contains(".lto_priv")
                    || symbol.name.contains(".llvm.")
            }
        };
        let as_clang = self.candidates(variable, origin(&variable.name)).filter(is_it);
        let as_gcc = inner
            .into_iter()
            .flat_map(|inner| self.candidates(variable, inner))
            .filter(|symbol| symbol.name.contains('.'))
            .filter(has_size);
        let mut found: Vec<_> = as_clang.chain(as_gcc).collect();
        // The two compilers name a lambda differently, and so the static variables in it.
        if found.is_empty()
            && variable.name.starts_with("_ZZ")
            && let Some((_, own)) = variable.name.rsplit_once("clE")
        {
            let own = &own[own.find(|c: char| c.is_ascii_digit()).unwrap_or(0)..];
            let is_alike = |symbol: &&BinarySymbol| {
                !symbol.is_function
                    && symbol.name.starts_with("_ZZ")
                    && symbol.name.contains("clE")
                    && symbol.name.ends_with(own)
            };
            found.extend(self.symbols.values().flatten().filter(is_alike).filter(has_size));
        }
        found.into_iter().map(|symbol| symbol.range.clone()).collect()
    }

    pub fn functions(&self) -> impl Iterator<Item = &BinarySymbol> {
        self.symbols.values().flatten().filter(|symbol| symbol.is_function)
    }
}
