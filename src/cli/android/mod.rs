//! `dimmunix android`: adds the library to an app, and fetches the app's history from a device.

mod manifest;
mod patch;
mod pull;
mod tools;

use super::message::print;
use anyhow::Result;
use clap::{Subcommand, ValueHint};
use patch::PatchOptions;
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum AndroidCommand {
    /// Add wrap.sh and the library to a debuggable APK, and sign it with the debug key
    Patch(PatchOptions),
    /// Add an app's history to a file here, over adb. ANDROID_SERIAL chooses the device
    Pull {
        /// The app's package name
        package: String,
        /// The history to add to
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: PathBuf,
        /// The Android user whose copy of the app it is [default: 0]
        #[arg(long, value_name = "ID")]
        user: Option<u32>,
    },
}

pub fn run(subcommand: &AndroidCommand) -> Result<()> {
    match subcommand {
        AndroidCommand::Patch(options) => print(&patch::patch(options)?),
        AndroidCommand::Pull { package, output, user } => pull::pull(package, output, *user),
    }
}
