//! Finds the source's functions, variables and calls in the binary.

use super::ir::{Global, GlobalId, Program};
use super::steps::{Callee, Primitive, Step, Steps};
use crate::format::effects::link::origin;
use crate::format::signature::{Frame, Module};
use crate::format::text::printable_path;
use crate::report::{self, SourceLocation, Symbols};
use crate::sys::elf::ElfFile;
use crate::sys::machine_code::MachineCode;
use anyhow::{Context, Result, ensure};
use object::read::elf::ElfFile64;
use object::{Architecture, Endianness, Object};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

struct BinarySymbol {
    name: String,
    range: Range<u64>,
    is_function: bool,
    file: String,
}

pub struct BinaryFile {
    pub module: Arc<Module>,
    file: ElfFile,
    /// By the name without a compiler's suffix.
    symbols: BTreeMap<String, Vec<BinarySymbol>>,
}

#[derive(Default)]
pub struct Located {
    /// Return addresses, by function and index of the call.
    pub sites: BTreeMap<(GlobalId, usize), BTreeSet<u64>>,
    pub uncovered: Vec<(String, usize)>,
    pub has_line_numbers: bool,
    /// Each function, and one with equal code that the compiler calls in its place.
    folded: BTreeSet<(GlobalId, GlobalId)>,
}

impl Located {
    /// The code that runs for a function.
    pub fn parts(&self, binary: &BinaryFile, program: &Program, id: GlobalId) -> Vec<Range<u64>> {
        let others = self.folded.iter().filter(|pair| pair.0 == id).map(|pair| pair.1);
        [id].into_iter().chain(others).flat_map(|id| binary.parts(&program.globals[id])).collect()
    }

    /// Notes that the compiler calls `kept` in place of `gone`. The functions that those two call may have
    /// been folded as well.
    fn fold(&mut self, steps: &Steps, gone: GlobalId, kept: GlobalId) {
        let callees =
            |id| steps.bodies.get(&id).into_iter().flat_map(|body| body.steps.values()).map(direct_callee);
        let mut work = vec![(gone, kept)];
        while let Some((gone, kept)) = work.pop() {
            if gone != kept && steps.bodies.contains_key(&gone) && self.folded.insert((gone, kept)) {
                work.extend(callees(gone).zip(callees(kept)).filter_map(|(a, b)| a.zip(b)));
            }
        }
    }
}

fn direct_callee(step: &Step) -> Option<GlobalId> {
    match step.callees[..] {
        [Callee::Function(id, _)] if !step.is_indirect && !step.repeats => Some(id),
        _ => None,
    }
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
        Ok(Self { module, file, symbols })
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
        self.candidates(function, &function.name).map(|symbol| symbol.range.clone()).collect()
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
        as_clang.chain(as_gcc).map(|symbol| symbol.range.clone()).collect()
    }

    pub fn locate(&self, program: &Program, steps: &Steps) -> Located {
        let mut located = Located::default();
        let Some(code) = MachineCode::new(self.file.bytes()) else { return located };
        let mut by_name = HashMap::<_, Vec<_>>::new();
        steps
            .needs
            .keys()
            .for_each(|&id| by_name.entry(program.globals[id].name.as_str()).or_default().push(id));
        let functions = || self.symbols.values().flatten().filter(|symbol| symbol.is_function);
        let mut callees: HashMap<u64, &str> =
            functions().map(|symbol| (symbol.range.start, origin(&symbol.name))).collect();
        // Of two names for one function, the one that matters counts.
        let known = functions().filter(|symbol| by_name.contains_key(origin(&symbol.name)));
        callees.extend(known.map(|symbol| (symbol.range.start, origin(&symbol.name))));
        callees.extend(code.imports.iter().map(|(&address, name)| (address, name.as_str())));

        let debug = Symbols::default();
        for symbol in functions() {
            let (is_covered, mut locks) = (by_name.contains_key(callees[&symbol.range.start]), 0);
            for call in code.calls(&symbol.range) {
                let callee = call.target.map(|target| callees.get(&target).copied());
                let primitive = callee.flatten().and_then(Primitive::named);
                locks += usize::from(primitive.is_some_and(|primitive| primitive != Primitive::Unlock));
                // A jump between the parts of one function is no call.
                let is_sure = primitive.is_some()
                    || callee
                        .flatten()
                        .is_some_and(|name| by_name.contains_key(name) && name != origin(&symbol.name));
                if !is_covered || callee == Some(None) || primitive == Some(Primitive::Unlock) {
                    continue;
                }
                let places =
                    debug.places(&Frame { module: self.module.clone(), offset: call.end, function: None });
                located.has_line_numbers |= places[0].file.is_some();
                let is_target = |target: &Callee| matches!(*target, Callee::Function(id, _) if Some(program.globals[id].name.as_str()) == callee.flatten());
                let is_possible = |step: &Step| {
                    is_sure || step.is_indirect || step.repeats || step.callees.iter().any(is_target)
                };
                for (depth, place) in places.iter().enumerate().filter(|(_, place)| place.file.is_some()) {
                    let ids = place
                        .function
                        .as_deref()
                        .and_then(|name| by_name.get(origin(name)))
                        .map(Vec::as_slice)
                        .unwrap_or_default();
                    let found = steps_at(
                        steps,
                        ids,
                        place,
                        &|step| depth > 0 || is_possible(step),
                        is_sure || depth > 0,
                    );
                    if found.is_empty() && !is_sure {
                        break;
                    }
                    let meant = || found.iter().map(|(id, index)| &steps.bodies[id].steps[index]);
                    if depth == 0
                        && let Some(&[kept]) =
                            callee.flatten().and_then(|name| by_name.get(name)).map(Vec::as_slice)
                        && meant().all(|step| {
                            Some(step.location.line) == place.line && !step.callees.iter().any(is_target)
                        })
                    {
                        meant().filter_map(direct_callee).for_each(|gone| located.fold(steps, gone, kept));
                    }
                    found
                        .into_iter()
                        .for_each(|step| _ = located.sites.entry(step).or_default().insert(call.end));
                }
            }
            located.uncovered.extend((!is_covered && locks > 0).then(|| (symbol.name.clone(), locks)));
        }
        if !located.has_line_numbers {
            self.guess_folds(program, steps, &mut located);
        }
        located
    }

    /// A function without a symbol may have been folded into any that makes the same calls.
    fn guess_folds(&self, program: &Program, steps: &Steps, located: &mut Located) {
        let target = |callee: &Callee| match *callee {
            Callee::Primitive(primitive, _) => Err(primitive),
            Callee::Function(id, _) => Ok(id),
        };
        let calls = |id| steps.bodies[id].steps.values().flat_map(|step| &step.callees).map(target);
        let (gone, kept): (Vec<_>, Vec<_>) =
            steps.bodies.keys().partition(|&&id| self.parts(&program.globals[id]).is_empty());
        for gone in gone {
            let equals = kept.iter().filter(|&&kept| calls(gone).eq(calls(kept)));
            located.folded.extend(equals.map(|&&kept| (*gone, kept)));
        }
    }
}

/// The steps that a source position can mean, in the functions of that name. With `is_sure` one of them is
/// meant, so a position that has none means them all.
fn steps_at(
    steps: &Steps,
    ids: &[GlobalId],
    place: &SourceLocation,
    is_possible: &dyn Fn(&Step) -> bool,
    is_sure: bool,
) -> Vec<(GlobalId, usize)> {
    let bodies = ids.iter().filter_map(|id| Some((*id, steps.bodies.get(id)?)));
    let mut found: Vec<_> = bodies
        .flat_map(|(id, body)| {
            body.steps.iter().map(move |(&index, step)| (id, index, body.paths.function, step))
        })
        .collect();
    found.retain(|(.., step)| is_possible(step) && (is_sure || Some(step.location.line) == place.line));
    let file = place.file.as_deref().and_then(|file| file.rsplit('/').next());
    for detail in 0..3 {
        let agrees = |(_, _, function, step): &(_, _, &super::ir::Function, &Step)| match detail {
            0 => Some(function.file.as_str()) == file,
            1 => Some(step.location.line) == place.line,
            _ => (Some(step.location.line), Some(step.location.column)) == (place.line, place.column),
        };
        if found.iter().any(agrees) {
            found.retain(agrees);
        }
    }
    found.into_iter().map(|(id, index, ..)| (id, index)).collect()
}
