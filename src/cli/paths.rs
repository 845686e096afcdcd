//! Paths as the user gives them: from an option or a variable, and perhaps through symbolic links.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const MAX_LINKS: usize = 40;

/// Returns the path from the command line, or else the one in the environment. An empty variable counts as unset.
pub fn option_or_variable(option: Option<&Path>, variable: &str) -> Option<PathBuf> {
    option
        .map(PathBuf::from)
        .or_else(|| std::env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from))
}

/// Returns the device and inode, which all names of a file share.
pub fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// `path` and then each link's target in turn, as absolute paths whose directories have no links.
pub fn link_chain(path: &Path) -> impl Iterator<Item = PathBuf> {
    let resolve_directory = |path: &Path| {
        let path = std::path::absolute(path).unwrap_or(path.into());
        let directory = path.parent().and_then(|directory| directory.canonicalize().ok());
        directory.zip(path.file_name()).map(|(directory, name)| directory.join(name)).unwrap_or(path)
    };
    let target =
        move |link: &PathBuf| Some(resolve_directory(&link.with_file_name(fs::read_link(link).ok()?)));
    std::iter::successors(Some(resolve_directory(path)), target).take(MAX_LINKS)
}

/// Follows links to where a file is, or to where it would be created.
pub fn resolve(path: &Path) -> PathBuf {
    link_chain(path).last().unwrap_or_default()
}

/// Whether two paths lead to one regular file, or would create the same one. Devices never count.
pub fn is_same_file(a: &Path, b: &Path) -> bool {
    match (a.metadata(), b.metadata()) {
        (Ok(a), Ok(b)) => a.is_file() && identity(&a) == identity(&b),
        (Err(_), Err(_)) => resolve(a) == resolve(b),
        _ => false,
    }
}
