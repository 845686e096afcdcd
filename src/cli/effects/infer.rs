//! `dimmunix effects infer`: writes an effects file from C and C++ sources, and says how many lock sites it covers exactly.
//!
//! The result is parsed again before it is written, so the command never writes a file that the library would reject.

use super::advice;
use super::file::{EffectsFile, error_with_excerpt};
use super::sites::{Chain, Labels};
use crate::cli::inputs::Inputs;
use crate::cli::message::{print, say, usage_error};
use crate::cli::output::{Content, Output};
use crate::format::effects::{self, Effects, Problem};
use crate::format::text::{printable, printable_path, shell_word};
use crate::infer::coverage::Reason;
use crate::infer::{self, sources};
use crate::lockset::future::Futures;
use crate::lockset::order::STEPS_IN_COMMAND;
use crate::lockset::program::{Detail, EffectsAnalysis, Place};
use crate::lockset::pruning::{self, Pruning};
use crate::lockset::saved_order;
use crate::report;
use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueHint};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::rc::Rc;

#[derive(Args)]
pub struct InferOptions {
    /// The program or library that was built from the sources, not stripped, and best with -g
    #[arg(long, value_name = "PROGRAM", value_hint = ValueHint::FilePath)]
    pub binary: PathBuf,
    /// The effects file to write
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Take the sources and their flags from a compile_commands.json
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub compile_commands: Option<PathBuf>,
    /// An effects file for library functions that have no source. It is copied into the output
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub annotations: Option<PathBuf>,
    /// C and C++ files
    #[arg(value_name = "SOURCE", value_hint = ValueHint::FilePath)]
    pub sources: Vec<PathBuf>,
    /// The flags that they were compiled with
    #[arg(last = true, value_name = "FLAGS")]
    pub flags: Vec<OsString>,
}

/// How many names a summary gives for one reason.
const MAX_EXAMPLES: usize = 4;

fn examples(names: &[String]) -> String {
    let more = names.len().saturating_sub(MAX_EXAMPLES);
    names[..names.len() - more].join(", ")
        + &if more > 0 { format!(", and {more} more") } else { String::new() }
}

/// Returns the files to analyze, from the command line and the compilation database, each with its flags.
fn units(options: &InferOptions) -> Result<Vec<sources::Unit>> {
    let (directory, flags) = (std::env::current_dir()?, sources::relevant(options.flags.clone()));
    let given = |file: &PathBuf| sources::Unit {
        file: file.clone(),
        language: sources::Language::of(file),
        directory: directory.clone(),
        flags: Vec::new(),
    };
    let mut units: Vec<_> = options.sources.iter().map(given).collect();
    if let Some(unit) = units.iter().find(|unit| unit.language.is_none()) {
        bail!(
            "{} is not a C or C++ file; for other languages use `dimmunix effects learn`",
            printable_path(&unit.file)
        );
    }
    units.extend(
        options.compile_commands.as_deref().map(sources::from_database).transpose()?.unwrap_or_default(),
    );
    let skipped: Vec<_> =
        units.extract_if(.., |unit| unit.language.is_none()).map(|unit| printable_path(&unit.file)).collect();
    if !skipped.is_empty() {
        say(format_args!(
            "warning: not C or C++, and left to `dimmunix effects learn`: {}",
            examples(&skipped)
        ));
    }
    ensure!(!units.is_empty(), "there is no C or C++ file to analyze");
    units.iter_mut().for_each(|unit| unit.flags.extend(flags.clone()));
    Ok(units)
}

/// Fails if the output is a file of a newer format version, which must be left untouched.
fn check_version(path: &Path) -> Result<()> {
    let is_newer = |problem: &Problem| problem.message.contains("newer");
    match effects::load(path).and_then(|text| Effects::parse(&text)).err().filter(is_newer) {
        Some(problem) => bail!("{}", problem.describe(path)),
        None => Ok(()),
    }
}

pub fn infer(options: &InferOptions) -> Result<()> {
    if options.sources.is_empty() && options.compile_commands.is_none() {
        usage_error("name the sources, or a database with --compile-commands");
    }
    let units = units(options)?;
    let inputs = Inputs::default()
        .with("the binary", [&options.binary])
        .with("a source", units.iter().map(|unit| unit.directory.join(&unit.file)))
        .with("the compilation database", &options.compile_commands)
        .with("the annotations", &options.annotations);
    let output = Output::new(&options.output, Content::Effects, &inputs)?;
    check_version(&options.output)?;
    let annotations = options.annotations.as_deref().map(EffectsFile::read).transpose()?;
    annotations.iter().try_for_each(|file| file.check_binary(&options.binary))?;
    let none = Effects::default();
    let inferred = infer::infer(
        &options.binary,
        &units,
        annotations.as_ref().map_or((&none, ""), |file| (&file.effects, &file.text)),
    )?;
    let program = Effects::parse(&inferred.text)
        .and_then(EffectsAnalysis::new)
        .map_err(|problem| error_with_excerpt(&options.output, &inferred.text, &problem))
        .context("inferred a file that is not valid")?;
    // The graph, the warnings and the summary all need these, and each can take seconds in a large program.
    let known = RefCell::new(BTreeMap::<Chain, Rc<Futures>>::new());
    let futures_along = |chain: &[Place]| {
        let find = || Rc::new(program.futures_along(chain, Detail { has_sources: true, ..Detail::OBJECTS }));
        known.borrow_mut().entry(chain.to_vec()).or_insert_with(find).clone()
    };
    let futures_of = |place| futures_along(&[place]);
    let edges = pruning::edges_with(&program, STEPS_IN_COMMAND, &futures_of);
    let pruning = Pruning::new(&program.effects, None, edges.as_deref(), Vec::new());
    let with_order = pruning.edges.as_ref().map(|edges| saved_order::add_to(&inferred.text, edges));
    output.write_text(with_order.as_ref().unwrap_or(&inferred.text))?;

    let (labels, mut by_reason) = (Labels::new(&program, &inferred.text), BTreeMap::<_, Vec<_>>::new());
    advice::warnings(&labels, &pruning, &futures_of)
        .iter()
        .for_each(|warning| say(format_args!("warning: {warning}")));
    for (label, chains) in labels.sites() {
        let reason =
            chains.iter().filter_map(|chain| Reason::of(&program.effects, &futures_along(chain))).min();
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
    print(&out)
}
