//! `dimmunix confirm`: runs a program so that the library steers it into a predicted deadlock.
//!
//! The run has a time limit. A run that ends without the deadlock proves nothing, and the message says so.

use super::handler::{self, IncidentHandler};
use super::history_file::store;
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
use std::path::Path;
use std::time::Duration;

#[derive(Args)]
pub struct ConfirmOptions {
    #[command(flatten)]
    program: ProgramOptions,
    /// The signature to confirm, by the start of its id [default: any that is predicted]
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

/// Whether the history has an enabled prediction whose id starts with `prefix`.
fn has_prediction(history: &Path, prefix: &str) -> bool {
    let is_selected = |signature: &Signature| {
        signature.evidence != Evidence::Hung
            && !signature.disabled
            && signature.id.to_string().starts_with(prefix)
    };
    store(history).load().is_ok_and(|history| history.signatures().any(is_selected))
}

pub fn confirm(options: &ConfirmOptions) -> Result<u8> {
    let prefix = options.signature.as_deref().unwrap_or_default().to_ascii_lowercase();
    ensure!(
        prefix.bytes().all(|byte| byte.is_ascii_hexdigit()),
        "'{}' is not a signature's id",
        printable(&prefix)
    );
    let history = option_or_variable(options.program.history.as_deref(), HISTORY);
    if let Some(history) = history.filter(|history| !has_prediction(history, &prefix)) {
        say(format_args!(
            "warning: {} has no such predicted signature; `dimmunix predict` finds them",
            printable_path(&history)
        ));
    }
    let limit = Duration::from_secs(options.timeout);
    let variables = vec![(CONFIRM, format!("{}:{prefix}", limit.as_millis() / 3).into())];
    let launch = Launch { variables, time_limit: Some(limit), ..options.program.launch() };
    let mut confirmation = Confirmation::default();
    let status = supervise(&launch, &mut confirmation)?.status;
    match confirmation {
        Confirmation { is_confirmed: true, .. } => say("confirmed: the predicted deadlock is real"),
        Confirmation { has_deadlocked: true, .. } => {
            say("not confirmed: the program ran into another deadlock first")
        }
        _ if could_not_start(status) => {}
        _ => say(
            "not confirmed: this run could not be steered into a predicted deadlock, which is no proof of safety",
        ),
    }
    Ok(status)
}
