//! `dimmunix effects learn`: runs a program, and adds the locks that it was seen to nest to an effects file.
//!
//! Several runs can add to one file at the same time, and none loses what another has learned.

use super::file::{EffectsFile, error_with_excerpt};
use crate::cli::handler::Printer;
use crate::cli::launch::Launch;
use crate::cli::message::say;
use crate::cli::output::{Content, Output};
use crate::cli::program_options::ProgramOptions;
use crate::cli::status::could_not_start;
use crate::cli::supervisor::supervise;
use crate::format::observation::{Observation, earlier_verdicts};
use crate::format::settings::OBSERVATIONS;
use crate::format::text::printable_path;
use crate::infer::observed::Learned;
use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use std::path::PathBuf;

#[derive(Args)]
pub struct LearnOptions {
    /// The effects file to write, or to add to
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    #[command(flatten)]
    program: ProgramOptions,
}

/// Returns the status of the run.
pub fn learn(options: &LearnOptions) -> Result<u8> {
    let path = &options.output;
    let inputs = options.program.inputs().without("the effects file");
    let output = Output::new(path, Content::Effects, &inputs)?;
    let read = || match std::fs::metadata(path) {
        Ok(metadata) if metadata.len() > 0 && !output.is_stream => {
            let file = EffectsFile::read(path)?;
            Learned::from_file(&file.text)
                .map_err(|problem| error_with_excerpt(path, &file.text, &problem))
                .map(|learned| (learned, Some(file)))
        }
        _ => Ok((Learned::default(), None)),
    };
    let (earlier, file) = read()?;
    file.iter().try_for_each(|file| file.check_command(&options.program.command))?;
    let directory =
        std::fs::File::open(output.path.with_file_name("")).with_context(|| output.error_context())?;
    let temporary = tempfile::tempdir().context("cannot make a temporary directory")?;
    let observations = temporary.path().join("observations");
    std::fs::write(&observations, "")
        .and_then(|()| std::fs::write(earlier_verdicts(&observations), earlier.verdicts()))
        .context("cannot make a temporary file")?;
    let variables = vec![(OBSERVATIONS, observations.clone().into())];
    let launch = Launch { variables, ..options.program.launch() };
    let status = supervise(&launch, &mut Printer)?.status;
    let lines = std::fs::read_to_string(&observations)?;
    if could_not_start(status) && lines.is_empty() {
        return Ok(status);
    }

    // Other runs may be adding to the file too.
    let _ = directory.lock();
    let mut learned = read()?.0;
    learned.add_run(lines.lines().filter_map(Observation::decode));
    output.write_text(&learned.write())?;
    let (all, nested) = learned.counts();
    say(format_args!(
        "{} has {all} learned lock sites, {nested} with a future lockset",
        printable_path(path)
    ));
    say("it covers only the paths that ran; further runs add to it");
    Ok(status)
}
