//! `dimmunix predict` and `dimmunix confirm`.

use super::arguments::{ConfirmOptions, PredictOptions};
use super::history::{Found, store};
use super::output::{Content, Inputs, Output};
use super::run::{self, Launch, Listener, path_from_environment};
use super::{json, say};
use crate::format::incident::{Incident, Verdict};
use crate::format::settings::{CONFIRM, DEADLOCK_STATUS, HISTORY, PREDICT, SUPPRESSIONS};
use crate::format::signature::{Evidence, Frame, Signature};
use crate::format::suppressions::{Subject, Suppressions};
use crate::format::text::{printable, printable_path};
use crate::report::{self, Symbols, export};
use anyhow::{Result, anyhow, ensure};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Default)]
struct Collector {
    suppressions: Suppressions,
    symbols: Symbols,
    is_quiet: bool,
    found: Vec<Signature>,
    suppressed: Vec<Signature>,
}

impl Listener for Collector {
    fn hear(&mut self, incident: &Incident) -> bool {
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
            run::print(incident, &self.symbols);
        }
        self.found.extend((is_new && incident.verdict != Verdict::Suspected).then(|| signature.clone()));
        false
    }
}

/// The files for JSON, SARIF and Graphviz. Finding out after a long test suite that one cannot be written would
/// lose the results.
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
    if let Some(path) = options.suppressions.clone().or_else(|| path_from_environment(SUPPRESSIONS)) {
        collector.suppressions =
            Suppressions::load(&path).map_err(|problem| anyhow!("{}", problem.describe(&path)))?;
        variables.push((SUPPRESSIONS, std::path::absolute(path)?.into()));
    }
    let outputs = outputs(options)?;
    let launch = Launch {
        command: &options.command,
        history: options.history.as_deref(),
        variables,
        ..Launch::default()
    };
    let status = run::supervise(&launch, &mut collector)?;

    let Collector { found, suppressed, symbols, is_quiet, .. } = collector;
    let history = options.history.clone().or_else(|| path_from_environment(HISTORY)).unwrap_or_default();
    let as_json = || {
        json::signatures(
            &found
                .iter()
                .map(|signature| Found { file: history.clone(), signature: signature.clone() })
                .collect::<Vec<_>>(),
            &symbols,
            true,
        )
    };
    let texts: [&dyn Fn() -> String; 3] =
        [&as_json, &|| export::sarif(&found, &symbols), &|| export::graphviz(&found, &symbols)];
    // A program that did not start is no reason to replace earlier findings with none.
    if !run::could_not_start(status) || !found.is_empty() {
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

#[derive(Default)]
struct Witness {
    has_deadlocked: bool,
    is_confirmed: bool,
}

impl Listener for Witness {
    fn hear(&mut self, incident: &Incident) -> bool {
        self.has_deadlocked |= incident.verdict != Verdict::Suspected;
        self.is_confirmed |= incident.verdict == Verdict::Confirmed;
        run::print(incident, &Symbols::default());
        false
    }
}

fn has_prediction(history: &Path, prefix: &str) -> bool {
    let is_it = |signature: &Signature| {
        signature.evidence != Evidence::Hung
            && !signature.disabled
            && signature.id.to_string().starts_with(prefix)
    };
    store(history).load().is_ok_and(|history| history.signatures().any(is_it))
}

pub fn confirm(options: &ConfirmOptions) -> Result<u8> {
    let prefix = options.signature.as_deref().unwrap_or_default().to_ascii_lowercase();
    ensure!(
        prefix.bytes().all(|byte| byte.is_ascii_hexdigit()),
        "'{}' is not a signature's id",
        printable(&prefix)
    );
    let history: Option<PathBuf> = options.history.clone().or_else(|| path_from_environment(HISTORY));
    if let Some(history) = history.filter(|history| !has_prediction(history, &prefix)) {
        say(format_args!(
            "warning: {} has no such predicted signature; `dimmunix predict` finds them",
            printable_path(&history)
        ));
    }
    let limit = Duration::from_secs(options.timeout);
    let variables = vec![(CONFIRM, format!("{}:{prefix}", limit.as_millis() / 3).into())];
    let launch = Launch {
        command: &options.command,
        history: options.history.as_deref(),
        variables,
        time_limit: Some(limit),
        ..Launch::default()
    };
    let mut witness = Witness::default();
    let status = run::supervise(&launch, &mut witness)?;
    match witness {
        Witness { is_confirmed: true, .. } => say("confirmed: the predicted deadlock is real"),
        Witness { has_deadlocked: true, .. } => {
            say("not confirmed: the program ran into another deadlock first")
        }
        _ if run::could_not_start(status) => {}
        _ => say(
            "not confirmed: this run could not be steered into a predicted deadlock, which is no proof of safety",
        ),
    }
    Ok(status)
}
