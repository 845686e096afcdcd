//! `dimmunix effects`.

use super::arguments::{InferOptions, LearnOptions, refuse};
use super::output::{Content, Inputs, Output};
use super::run::{self, Launch};
use super::{program, say};
use crate::format::effects::{self, Effects, Problem};
use crate::format::observation::Observation;
use crate::format::settings::OBSERVATIONS;
use crate::format::text::{printable, printable_path, shell_word};
use crate::infer::coverage::{self, Reason};
use crate::infer::observed::Learned;
use crate::infer::{self, sources};
use crate::lockset::program::{Place, Program};
use crate::report;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::Write;
use std::path::Path;

/// How many names a summary gives for one reason.
const MOST_EXAMPLES: usize = 4;

/// An effects file that has been read.
pub struct File<'a> {
    path: &'a Path,
    text: String,
    effects: Effects,
}

fn complaint(path: &Path, text: &str, problem: &Problem) -> anyhow::Error {
    anyhow!("{}{}", problem.describe(path), report::excerpt(text, problem.at))
}

impl<'a> File<'a> {
    pub fn read(path: &'a Path) -> Result<Self> {
        let text = effects::load(path).map_err(|problem| complaint(path, "", &problem))?;
        let effects = Effects::parse(&text).map_err(|problem| complaint(path, &text, &problem))?;
        Ok(Self { path, text, effects })
    }

    fn check_binary(&self, binary: &Path) -> Result<()> {
        let modules = program::modules(binary)
            .with_context(|| format!("{} is not a 64-bit ELF program or library", printable_path(binary)))?;
        let layout =
            self.effects.link(&modules).map_err(|problem| complaint(self.path, &self.text, &problem))?;
        for (section, _) in self
            .effects
            .binaries
            .iter()
            .zip(layout.biases)
            .filter(|(section, bias)| bias.is_none() && section.is_library())
        {
            let name = printable_path(&section.path);
            let is_rebuilt = program::modules(&section.path).is_some_and(|modules| !section.is(&modules[0]));
            ensure!(
                !is_rebuilt,
                "{}: made for another build of {name}; make the file again",
                printable_path(self.path)
            );
            say(format_args!(
                "note: the program does not start with {name}; its effects apply once it is loaded"
            ));
        }
        Ok(())
    }

    /// The command may be a wrapper such as `env`, or a script, so the file may be for one of its arguments.
    pub fn check_command(&self, command: &[OsString]) -> Result<()> {
        let is_elf = |path: &std::path::PathBuf| crate::sys::elf::ElfFile::open(path).is_some();
        let programs: Vec<_> = command.iter().map(|word| program::locate(word).filter(is_elf)).collect();
        let mut errors = Vec::new();
        for program in programs.iter().flatten() {
            match self.check_binary(program) {
                Ok(()) => return Ok(()),
                Err(error) => errors.push(error),
            }
        }
        match errors.pop().filter(|_| programs[0].as_ref().is_some_and(|first| !program::is_shell(first))) {
            Some(error) => Err(error),
            None => self.own_binary().map_or(Ok(()), |binary| self.check_binary(binary)),
        }
    }

    /// The program that the file names, if it is still there.
    fn own_binary(&self) -> Option<&Path> {
        let mut named =
            self.effects.binaries.iter().filter(|binary| binary.path.is_absolute() && binary.path.is_file());
        Some(&named.find(|binary| !binary.is_library())?.path)
    }
}

/// Each acquisition once, with its function and where it stands. Compaction can copy a line.
fn sites(program: &Program, text: &str) -> Vec<(String, Vec<Place>)> {
    let (lines, effects) = (Vec::from_iter(text.lines()), &program.effects);
    let (mut sites, mut positions) = (Vec::<(String, Vec<Place>)>::new(), BTreeMap::new());
    let mut places: Vec<_> = program.acquisitions().collect();
    places.sort_by_key(|&(function, node)| effects.functions[function].nodes[node].at);
    for place @ (function, node) in places {
        let function = &effects.functions[function];
        let at = function.nodes[node].at;
        let line = lines.get(at.line as usize - 1).map(|line| line.trim()).unwrap_or_default();
        let source = line
            .split_once("  # ")
            .map(|(_, comment)| comment)
            .filter(|comment| comment.matches(':').count() == 2);
        let symbol = function.path.last().map_or(function.symbol, |frame| frame.0);
        let name = report::demangle(&effects.symbols[symbol].name);
        let label =
            printable(&format!("{name} ({})", source.map_or(format!("line {}", at.line), String::from)));
        let index = *positions.entry((place.0, source.map(|_| line).ok_or(at))).or_insert(sites.len());
        if index == sites.len() {
            sites.push((label, Vec::new()));
        }
        sites[index].1.push(place);
    }
    sites
}

pub fn check(path: &Path, binary: Option<&Path>) -> Result<()> {
    let file = File::read(path)?;
    let binary = binary.or(file.own_binary());
    binary.iter().try_for_each(|binary| file.check_binary(binary))?;
    let program = Program::new(Effects::parse(&file.text).unwrap_or_default());
    let (sites, mut out) = (sites(&program, &file.text), String::new());
    for (label, places) in &sites {
        let all: Vec<_> = places.iter().map(|&place| program.futures_of(place)).collect();
        let sets: BTreeSet<_> = all
            .iter()
            .flat_map(|futures| &futures.all)
            .map(|future| coverage::describe(&program.effects, future))
            .collect();
        out.extend(sets.iter().map(|set| format!("{label}: {}\n", report::demangle_words(set))));
        let reason = all.iter().filter_map(|futures| Reason::of(&program.effects, futures)).min();
        out.extend(reason.map(|reason| format!("  conservative: {}\n", reason.explanation())));
    }
    let checked = binary.map_or("; --binary checks its symbols too".into(), |binary| {
        format!(" for {}", printable_path(binary))
    });
    out += &format!("{} lock sites, and the file is valid{checked}\n", sites.len());
    Ok(std::io::stdout().write_all(out.as_bytes())?)
}

fn examples(names: &[String]) -> String {
    let more = names.len().saturating_sub(MOST_EXAMPLES);
    names[..names.len() - more].join(", ")
        + &if more > 0 { format!(", and {more} more") } else { String::new() }
}

fn units(options: &InferOptions) -> Result<Vec<sources::Unit>> {
    let (directory, flags) = (std::env::current_dir()?, sources::relevant(options.flags.clone()));
    let given = |file: &std::path::PathBuf| sources::Unit {
        file: file.clone(),
        directory: directory.clone(),
        flags: Vec::new(),
    };
    let mut units: Vec<_> = options.sources.iter().map(given).collect();
    if let Some(unit) = units.iter().find(|unit| !sources::is_c(&unit.file)) {
        bail!(
            "{} is not a C file; for C++ and other languages use `dimmunix effects learn`",
            printable_path(&unit.file)
        );
    }
    units.extend(
        options.compile_commands.as_deref().map(sources::from_database).transpose()?.unwrap_or_default(),
    );
    let skipped: Vec<_> = units
        .extract_if(.., |unit| !sources::is_c(&unit.file))
        .map(|unit| printable_path(&unit.file))
        .collect();
    if !skipped.is_empty() {
        say(format_args!("warning: not C, and left to `dimmunix effects learn`: {}", examples(&skipped)));
    }
    ensure!(!units.is_empty(), "there is no C file to analyze");
    units.iter_mut().for_each(|unit| unit.flags.extend(flags.clone()));
    Ok(units)
}

/// A file of a newer version is left untouched.
fn check_version(path: &Path) -> Result<()> {
    let is_newer = |problem: &Problem| problem.message.contains("newer");
    match effects::load(path).and_then(|text| Effects::parse(&text)).err().filter(is_newer) {
        Some(problem) => bail!("{}", problem.describe(path)),
        None => Ok(()),
    }
}

pub fn infer(options: &InferOptions) -> Result<()> {
    if options.sources.is_empty() && options.compile_commands.is_none() {
        refuse("name the C sources, or a database with --compile-commands");
    }
    let units = units(options)?;
    let inputs = Inputs::default()
        .with("the binary", [&options.binary])
        .with("a source", units.iter().map(|unit| unit.directory.join(&unit.file)))
        .with("the compilation database", &options.compile_commands)
        .with("the annotations", &options.annotations);
    let output = Output::new(&options.output, Content::Effects, &inputs)?;
    check_version(&options.output)?;
    let annotations = options.annotations.as_deref().map(File::read).transpose()?;
    annotations.iter().try_for_each(|file| file.check_binary(&options.binary))?;
    let none = Effects::default();
    let inferred = infer::infer(
        &options.binary,
        &units,
        annotations.as_ref().map_or((&none, ""), |file| (&file.effects, &file.text)),
    )?;
    let effects = Effects::parse(&inferred.text)
        .map_err(|problem| complaint(&options.output, &inferred.text, &problem))
        .context("inferred a file that is not valid")?;
    output.write_text(&inferred.text)?;

    let (program, mut by_reason) = (Program::new(effects), BTreeMap::<_, Vec<_>>::new());
    for (label, places) in sites(&program, &inferred.text) {
        let reason =
            places.iter().filter_map(|&place| Reason::of(&program.effects, &program.futures_of(place))).min();
        by_reason.entry(reason).or_default().push(label);
    }
    let (exact, uncovered) = (
        by_reason.remove(&None).unwrap_or_default().len(),
        inferred.uncovered.iter().map(|(_, count)| count).sum::<usize>(),
    );
    let mut out = format!(
        "wrote {}; use it with: dimmunix run --effects {} -- {}\n",
        printable_path(&options.output),
        shell_word(&options.output),
        shell_word(&Path::new(".").join(&options.binary))
    );
    if !inferred.has_line_numbers && !program.effects.functions.is_empty() {
        out += "the binary has no debug information, so each function's sites are taken together; -g gives smaller sets\n";
    }
    out += &format!(
        "lock sites: {exact} exact, {} conservative, {uncovered} not covered\n",
        by_reason.values().map(Vec::len).sum::<usize>()
    );
    for (reason, labels) in by_reason.iter().filter_map(|(reason, labels)| Some((reason.as_ref()?, labels))) {
        out +=
            &format!("  {} conservative: {}\n    {}\n", labels.len(), reason.explanation(), examples(labels));
    }
    if uncovered > 0 {
        let names: Vec<_> =
            inferred.uncovered.iter().map(|(name, _)| printable(&report::demangle(name))).collect();
        out += &format!(
            "  {uncovered} not covered: their functions are not in these sources\n    {}\n",
            examples(&names)
        );
    }
    Ok(std::io::stdout().write_all(out.as_bytes())?)
}

/// Returns the status of the run.
pub fn learn(options: &LearnOptions) -> Result<u8> {
    let path = &options.output;
    let inputs = Inputs::of_run(&options.command, options.history.as_deref()).without("the effects file");
    let output = Output::new(path, Content::Effects, &inputs)?;
    let read = || match std::fs::metadata(path) {
        Ok(metadata) if metadata.len() > 0 && !output.is_stream => {
            let file = File::read(path)?;
            Learned::from_file(&file.text)
                .map_err(|problem| complaint(path, &file.text, &problem))
                .map(|learned| (learned, Some(file)))
        }
        _ => Ok((Learned::default(), None)),
    };
    read()?.1.iter().try_for_each(|file| file.check_command(&options.command))?;
    let directory = std::fs::File::open(output.path.with_file_name("")).with_context(|| output.failure())?;
    let observations = tempfile::NamedTempFile::new().context("cannot make a temporary file")?;
    let variables = vec![(OBSERVATIONS, observations.path().into())];
    let status = run::supervise(
        &Launch {
            command: &options.command,
            history: options.history.as_deref(),
            variables,
            ..Launch::default()
        },
        &mut run::Printer,
    )?;
    if run::could_not_start(status) && observations.as_file().metadata()?.len() == 0 {
        return Ok(status);
    }

    // Other runs may be adding to the file too.
    let _ = directory.lock();
    let (mut learned, lines) = (read()?.0, std::fs::read_to_string(observations.path())?);
    lines
        .lines()
        .filter_map(Observation::decode)
        .filter(|observation| !observation.path.is_empty())
        .for_each(|observation| learned.add(&observation));
    output.write_text(&learned.write())?;
    let (all, nested) = learned.counts();
    say(format_args!(
        "{} has {all} learned lock sites, {nested} with a future lockset",
        printable_path(path)
    ));
    say("it covers only the paths that ran; further runs add to it");
    Ok(status)
}
