//! `dimmunix install`: writes the command, its embedded files, the man pages and the completions under a prefix.
//!
//! Each file is replaced atomically, so programs that have the old library loaded keep running. scripts/package.sh
//! builds the .deb from the same files.

use super::arguments::Arguments;
use super::embedded::{self, COMPANION, GCC_SPECS, HEADER, LIBRARY};
use super::message::print;
use crate::format::location;
use crate::format::text::printable_path;
use crate::sys::os;
use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use nix::sys::stat::{Mode, umask};
use std::fs;
use std::path::PathBuf;

fn manual_pages(command: &clap::Command, files: &mut Vec<(String, Vec<u8>, u32)>) -> Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    let mut content = Vec::new();
    page.render(&mut content)?;
    files.push((format!("share/man/man1/{}", page.get_filename()), content, 0o644));
    command.get_subcommands().try_for_each(|subcommand| manual_pages(subcommand, files))
}

/// Returns each file's path under the prefix, its content and its mode.
fn files() -> Result<Vec<(String, Vec<u8>, u32)>> {
    let executable = fs::read(std::env::current_exe()?).context("cannot read the command itself")?;
    let mut files = vec![("bin/dimmunix".into(), executable, 0o755)];
    for file in [LIBRARY, COMPANION, GCC_SPECS, HEADER] {
        files.push((format!("{}/{}", file.directory, file.name), file.content.into(), file.mode));
    }
    files.push((format!("include/{}", HEADER.name), HEADER.content.into(), HEADER.mode));
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    manual_pages(&command, &mut files)?;
    for (shell, path) in [
        (Shell::Bash, "share/bash-completion/completions/dimmunix"),
        (Shell::Zsh, "share/zsh/site-functions/_dimmunix"),
        (Shell::Fish, "share/fish/vendor_completions.d/dimmunix.fish"),
    ] {
        let mut content = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "dimmunix", &mut content);
        files.push((path.into(), content, 0o644));
    }
    Ok(files)
}

pub fn install(prefix: Option<PathBuf>) -> Result<()> {
    let default = || match os::user_id() {
        0 => Some("/usr/local".into()),
        _ => Some(location::home(|name| std::env::var_os(name))?.join(".local")),
    };
    let prefix = prefix.or_else(default).context("there is no home directory; name a place with --prefix")?;
    // Programs of every user must be able to reach an installed library.
    umask(Mode::from_bits_truncate(0o022));
    let mut listing = String::new();
    for (name, content, mode) in files()? {
        let path = prefix.join(name);
        let directory = path.parent().unwrap_or(&prefix);
        fs::create_dir_all(directory).with_context(|| {
            format!("cannot create {}; choose another place with --prefix", printable_path(directory))
        })?;
        embedded::replace_file(&path, &content, mode)?;
        listing += &format!("installed {}\n", printable_path(&path));
    }
    print(&listing)
}
