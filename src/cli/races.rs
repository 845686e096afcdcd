//! `dimmunix races`: analyzes a trace with memory accesses, and prints its races.
//!
//! A damaged trace is refused, because missing events would make ordered accesses look like races.

use super::inputs::Inputs;
use super::message::say;
use super::output::{Content, Output};
use super::paths::option_or_variable;
use super::trace_file;
use crate::format::settings::{DEADLOCK_STATUS, SUPPRESSIONS};
use crate::format::suppressions::Suppressions;
use crate::format::text::printable_path;
use crate::format::trace::Ending;
use crate::races::{self, MAX_THREADS, Rules, Totals};
use crate::report::Symbols;
use crate::report::races::{Report, SiteResolver, explorer, json, text};
use anyhow::{Result, anyhow, ensure};
use clap::{Args, ValueHint};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(Args)]
pub struct RacesOptions {
    /// A recording of a program that was built with `dimmunix cc`
    #[arg(value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// Print a JSON array with one element for each group of races
    #[arg(long)]
    json: bool,
    /// Also write a page for exploring them
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    html: Option<PathBuf>,
    /// Findings to leave out, as lines of `race:PATTERN` [default: DIMMUNIX_SUPPRESSIONS]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    suppressions: Option<PathBuf>,
    /// Also show covered, benign and suppressed races
    #[arg(long)]
    all: bool,
    /// Leave out the speculative rules of order, which gives more races
    #[arg(long)]
    no_speculative: bool,
    /// Print the size of the happens-before graph on standard error
    #[arg(long)]
    statistics: bool,
    /// A directory with unstripped copies of the modules, for a trace from another machine
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    symbols: Vec<PathBuf>,
}

pub fn run(options: &RacesOptions) -> Result<u8> {
    let (trace, path) = (trace_file::read_complete(&options.trace)?, printable_path(&options.trace));
    ensure!(
        races::has_accesses(&trace),
        "{path} has no memory accesses; build the program with `dimmunix cc`, and record it again"
    );
    ensure!(
        trace.threads.len() <= MAX_THREADS,
        "{path} has {} threads, and at most {MAX_THREADS} can be analyzed",
        trace.threads.len()
    );
    let suppressions = option_or_variable(options.suppressions.as_deref(), SUPPRESSIONS);
    let inputs = Inputs::default()
        .with("the trace", [&options.trace])
        .with("the suppressions file", &suppressions)
        .with("the program", [&trace.program.path]);
    let html = options.html.as_ref().map(|path| Output::new(path, Content::Report, &inputs)).transpose()?;
    let suppressions = suppressions
        .map(|path| Suppressions::load(&path).map_err(|problem| anyhow!("{}", problem.describe(&path))))
        .transpose()?;
    if trace.ending == Ending::Cut {
        say(format_args!("warning: {path} ends before the program did"));
    }

    // The bar appears only on a terminal, and only if the analysis takes a while.
    let (bar, start) = (
        ProgressBar::new(100).with_style(ProgressStyle::with_template("{msg:10} {wide_bar} {pos:>3}%")?),
        Instant::now(),
    );
    let progress = |stage: &'static str, done: usize, total: usize| {
        if start.elapsed() > Duration::from_millis(300) {
            bar.set_message(stage);
            bar.set_position((100 * done / total.max(1)) as u64);
        }
    };
    let (scanned, sites) = races::scan(&trace, &progress);
    let resolver = SiteResolver::new(
        &trace,
        &sites,
        Symbols::with_copies(&options.symbols),
        suppressions.unwrap_or_default(),
    );
    let findings = races::analyze(
        scanned,
        if options.no_speculative { Rules::ALL.without_speculation() } else { Rules::ALL },
        &resolver,
        &progress,
    );
    let report = Report::new(&trace, &resolver, &findings, options.all);
    bar.finish_and_clear();

    if options.statistics {
        let Totals { events, nodes, chains, accesses } = findings.totals;
        say(format_args!("{events} events, {nodes} nodes, {chains} chains, {accesses} accesses"));
    }
    html.map(|html| html.write_text(&explorer::page(&report))).transpose()?;
    anstream::stdout().write_all(if options.json { json(&report) } else { text(&report) }.as_bytes())?;
    Ok(if report.groups.iter().any(|group| group.is_reported()) { DEADLOCK_STATUS } else { 0 })
}
