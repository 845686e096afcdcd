//! `dimmunix confirm`: runs a program so that the library steers it into the deadlock of a signature.
//!
//! The run has a time limit. A run that ends without the deadlock proves nothing, and the message says so.

use super::carry::resolve::Fit;
use super::carry::run::Rebuilds;
use super::handler::{self, IncidentHandler};
use super::launch::Launch;
use super::message::say;
use super::paths::option_or_variable;
use super::program_options::ProgramOptions;
use super::status::could_not_start;
use super::supervisor::supervise;
use crate::format::incident::{Incident, Verdict};
use crate::format::settings::{CONFIRM, HISTORY};
use crate::format::signature::{Evidence, Signature};
use crate::format::text::{printable, printable_path};
use crate::report::Symbols;
use anyhow::{Result, ensure};
use clap::Args;
use std::time::Duration;

#[derive(Args)]
pub struct ConfirmOptions {
    #[command(flatten)]
    program: ProgramOptions,
    /// The signature to confirm, by the start of its id [default: the predicted ones, or else all that are enabled]
    #[arg(long, value_name = "ID")]
    pub signature: Option<String>,
    /// When to give up and end the program
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    pub timeout: u64,
}

/// Prints the reports of a run, and remembers what kind of deadlock it had.
#[derive(Default)]
struct Confirmation {
    has_deadlocked: bool,
    is_confirmed: bool,
}

impl IncidentHandler for Confirmation {
    fn handle(&mut self, incident: &Incident) -> bool {
        self.has_deadlocked |= incident.verdict != Verdict::Suspected;
        self.is_confirmed |= incident.verdict == Verdict::Confirmed;
        handler::print(incident, &Symbols::default());
        false
    }
}

pub fn confirm(options: &ConfirmOptions) -> Result<u8> {
    let prefix = options.signature.as_deref().unwrap_or_default().to_ascii_lowercase();
    ensure!(
        prefix.bytes().all(|byte| byte.is_ascii_hexdigit()),
        "'{}' is not a signature's id",
        printable(&prefix)
    );
    let limit = Duration::from_secs(options.timeout);
    let variables = vec![(CONFIRM, format!("{}:{prefix}", limit.as_millis() / 3).into())];
    let mut launch = Launch { variables, time_limit: Some(limit), ..options.program.launch() };
    let rebuilds = Rebuilds::before(&mut launch);
    let is_chosen = |(signature, _): &&(Signature, Fit)| {
        signature.stall.is_none()
            && (!signature.disabled || !prefix.is_empty())
            && signature.id.to_string().starts_with(&prefix)
    };
    let chosen = Vec::from_iter(rebuilds.signatures.iter().filter(is_chosen));
    let history = option_or_variable(options.program.history.as_deref(), HISTORY);
    if let Some(history) = history.filter(|_| chosen.is_empty()) {
        say(format_args!(
            "warning: {} has no such signature; `dimmunix history list` shows them, and `dimmunix predict` finds new ones",
            printable_path(&history)
        ));
    }
    let (mut evidence, has_chosen) = (Vec::new(), !chosen.is_empty());
    for (signature, fit) in chosen {
        match fit {
            Fit::Stale(reason) => {
                say(format_args!("signature {} is stale in this build: {reason}", signature.id))
            }
            _ => evidence.push(signature.evidence),
        }
    }
    let is_prediction = evidence.contains(&Evidence::Predicted)
        || !evidence.is_empty() && !evidence.contains(&Evidence::Hung);
    let mut confirmation = Confirmation::default();
    let status = supervise(&launch, &mut confirmation)?.status;
    match confirmation {
        Confirmation { is_confirmed: true, .. } if is_prediction => {
            say("confirmed: the predicted deadlock is real")
        }
        Confirmation { is_confirmed: true, .. } => say("confirmed: this build still has the deadlock"),
        Confirmation { has_deadlocked: true, .. } => {
            say("not confirmed: the program ran into another deadlock first")
        }
        _ if could_not_start(status) => {}
        _ if has_chosen && evidence.is_empty() => {
            say("not confirmed: a stale signature cannot be steered, and this run did not deadlock by itself")
        }
        _ if has_chosen && !is_prediction => say(
            "not confirmed: this run could not be steered into the deadlock; if it ran the code in question, the \
             bug is probably gone, and `dimmunix history remove` retires the signature",
        ),
        _ => say(
            "not confirmed: this run could not be steered into a predicted deadlock, which is no proof of safety",
        ),
    }
    Ok(status)
}
