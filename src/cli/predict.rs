//! `dimmunix predict`: runs a program with prediction on, and collects the findings of all its processes.
//!
//! Equivalent findings are reported once. Suppressions are matched here, because only the command has source names.

use super::carry::run::Rebuilds;
use super::handler::{self, IncidentHandler};
use super::inputs::Inputs;
use super::launch::Launch;
use super::message::say;
use super::output::{Content, Output};
use super::paths::option_or_variable;
use super::status::could_not_start;
use super::supervisor::supervise;
use crate::format::incident::{Incident, Verdict};
use crate::format::settings::{DEADLOCK_STATUS, HISTORY, PREDICT, SUPPRESSIONS};
use crate::format::signature::{Frame, Signature};
use crate::format::suppressions::{Subject, Suppressions};
use crate::report::json::{self, StoredSignature};
use crate::report::{self, Symbols, graphviz, sarif};
use anyhow::{Result, anyhow};
use clap::{Args, ValueHint};
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

#[derive(Args)]
pub struct PredictOptions {
    /// The history file [default: DIMMUNIX_HISTORY, else one for each program]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub history: Option<PathBuf>,
    /// Findings to leave out, as lines of `deadlock:PATTERN` [default: DIMMUNIX_SUPPRESSIONS]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub suppressions: Option<PathBuf>,
    /// Write the findings as JSON: to a file, or else to standard error in place of the reports
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub json: Option<Option<PathBuf>>,
    /// Write the findings as SARIF, for code scanning
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub sarif: Option<PathBuf>,
    /// Write the cycles for Graphviz
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub dot: Option<PathBuf>,
    /// The program and its arguments
    #[arg(required = true, last = true, value_name = "PROGRAM")]
    pub command: Vec<OsString>,
}

/// Answers the library's questions about suppressions, and keeps each distinct finding.
#[derive(Default)]
struct Collector {
    suppressions: Suppressions,
    symbols: Symbols,
    is_quiet: bool,
    found: Vec<Signature>,
    suppressed: Vec<Signature>,
}

impl IncidentHandler for Collector {
    fn handle(&mut self, incident: &Incident) -> bool {
        let signature = &incident.signature;
        let is_among = |list: &[Signature]| list.iter().any(|other| other.is_equivalent(signature));
        if incident.verdict == Verdict::Question {
            let source = |frame: &Frame| {
                self.symbols
                    .places(frame)
                    .into_iter()
                    .flat_map(|place| [place.function, place.file])
                    .flatten()
                    .collect()
            };
            let names: Vec<_> = signature.names(source).iter().map(|name| report::demangle(name)).collect();
            let is_suppressed = self.suppressions.covers(Subject::Deadlock, &names);
            self.suppressed.extend((is_suppressed && !is_among(&self.suppressed)).then(|| signature.clone()));
            return is_suppressed;
        }
        let is_new = !is_among(&self.found);
        if !self.is_quiet && (is_new || incident.verdict != Verdict::Predicted) {
            handler::print(incident, &self.symbols);
        }
        self.found.extend((is_new && incident.verdict != Verdict::Suspected).then(|| signature.clone()));
        false
    }
}

/// Checks the outputs for JSON, SARIF and Graphviz, and returns them in that order. This comes before the run, so
/// that a wrong path does not lose the results of a long test suite.
fn outputs(options: &PredictOptions) -> Result<Vec<Option<Output>>> {
    let mut inputs = Inputs::of_run(&options.command, options.history.as_deref())
        .with("the suppressions file", &options.suppressions);
    let mut outputs = Vec::new();
    for path in [options.json.as_ref().and_then(Option::as_ref), options.sarif.as_ref(), options.dot.as_ref()]
    {
        let output = path.map(|path| Output::new(path, Content::Report, &inputs)).transpose()?;
        inputs = inputs
            .with("another output", path.filter(|_| output.as_ref().is_some_and(|output| !output.is_stream)));
        outputs.push(output);
    }
    Ok(outputs)
}

pub fn predict(options: &PredictOptions) -> Result<u8> {
    let mut collector = Collector { is_quiet: options.json == Some(None), ..Collector::default() };
    let mut variables = vec![(PREDICT, "1".into())];
    if let Some(path) = option_or_variable(options.suppressions.as_deref(), SUPPRESSIONS) {
        collector.suppressions =
            Suppressions::load(&path).map_err(|problem| anyhow!("{}", problem.describe(&path)))?;
        variables.push((SUPPRESSIONS, std::path::absolute(path)?.into()));
    }
    let outputs = outputs(options)?;
    let mut launch = Launch {
        command: &options.command,
        history: options.history.as_deref(),
        variables,
        ..Launch::default()
    };
    let _rebuilds = Rebuilds::before(&mut launch);
    let status = supervise(&launch, &mut collector)?.status;

    let Collector { found, suppressed, symbols, is_quiet, .. } = collector;
    let history = option_or_variable(options.history.as_deref(), HISTORY).unwrap_or_default();
    let as_json = || {
        json::signatures(
            &found
                .iter()
                .map(|signature| StoredSignature::new(&history, signature.clone()))
                .collect::<Vec<_>>(),
            &symbols,
            true,
        )
    };
    let texts: [&dyn Fn() -> String; 3] =
        [&as_json, &|| sarif::export(&found, &symbols), &|| graphviz::export(&found, &symbols)];
    // A program that did not start is no reason to replace earlier findings with none.
    if !could_not_start(status) || !found.is_empty() {
        for (output, text) in outputs.iter().zip(texts) {
            output.iter().try_for_each(|output| output.write_text(&text()))?;
        }
    }
    if is_quiet {
        std::io::stderr().write_all(as_json().as_bytes())?;
    } else if !found.is_empty() || !suppressed.is_empty() {
        let (count, rest) = (
            found.len(),
            if suppressed.is_empty() {
                String::new()
            } else {
                format!(", and {} suppressed", suppressed.len())
            },
        );
        say(format_args!("found {count} possible deadlock{}{rest}", if count == 1 { "" } else { "s" }));
    }
    Ok(if found.is_empty() { status } else { DEADLOCK_STATUS })
}
