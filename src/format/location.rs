//! Where a program's history is when none is named.
//!
//! The file is `NAME-ID.history`. A moved or renamed program finds it by ID, the start of its build
//! id. A rebuilt one finds it by NAME, and so keeps the signatures that lie in its libraries.

use crate::sys::{os, trust};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const EXTENSION: &str = ".history";
const ID_LENGTH: usize = 12;
const MAX_NAME_LENGTH: usize = 100;
/// Within an Android app's data folder. android/wrap.sh uses the same.
pub const IN_APP: &str = "files/dimmunix.history";
const VENDOR_DIRECTORIES: [&str; 2] = ["/usr/share/dimmunix", "/etc/dimmunix"];

/// Reads the user's home from /etc/passwd, since services often have no `HOME`. `getpwuid` would call `malloc` and
/// load modules, which the library must not do.
#[inline(never)]
fn home_from_passwd() -> Option<PathBuf> {
    let (passwd, user) = (std::fs::read("/etc/passwd").ok()?, os::user_id().to_string());
    passwd.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b':');
        (fields.nth(2)? == user.as_bytes()).then_some(OsStr::from_bytes(fields.nth(2)?).into())
    })
}

fn absolute(value: Option<OsString>) -> Option<PathBuf> {
    value.map(PathBuf::from).filter(|path| path.is_absolute())
}

/// Returns the user's home directory. `read` looks up an environment variable.
pub fn home(read: impl Fn(&str) -> Option<OsString>) -> Option<PathBuf> {
    absolute(read("HOME")).or_else(home_from_passwd)
}

/// An XDG base directory: `variable` if it is set, else `default` under the home.
pub fn base_directory(
    read: impl Fn(&str) -> Option<OsString>,
    variable: &str,
    default: &str,
) -> Option<PathBuf> {
    absolute(read(variable)).or_else(|| Some(home(read)?.join(default)))
}

/// The directories for this user's histories, best first. Those that another user could tamper with are
/// left out.
pub fn directories(read: impl Fn(&str) -> Option<OsString>) -> impl Iterator<Item = PathBuf> {
    let user = os::user_id();
    let own = base_directory(read, "XDG_STATE_HOME", ".local/state").map(|base| base.join("dimmunix"));
    let shared = ["/var/lib", "/var/tmp", "/run", "/tmp", "/dev/shm", "/data/local/tmp"];
    own.into_iter()
        .chain(shared.into_iter().map(move |base| format!("{base}/dimmunix-{user}").into()))
        .filter(|path| trust::is_own(path))
}

/// The history of the Android app that this process belongs to.
pub fn of_app() -> Option<PathBuf> {
    const IDS_PER_USER: u32 = 100_000;
    let arguments = std::fs::read("/proc/self/cmdline").ok()?;
    let mut words = arguments.split(|&byte| byte == 0);
    let name = words.clone().find_map(|word| word.strip_prefix(b"--nice-name=")).or(words.next())?;
    let package = name
        .split(|&byte| byte == b':')
        .next()
        .filter(|package| package.contains(&b'.') && !package.contains(&b'/'))?;
    let folder = |base| {
        Path::new(base).join((os::user_id() / IDS_PER_USER).to_string()).join(OsStr::from_bytes(package))
    };
    ["/data/user", "/data/user_de"]
        .into_iter()
        .map(folder)
        .find(|folder| trust::is_writable(folder))
        .map(|folder| folder.join(IN_APP))
}

/// Every history in `directory`, by name.
pub fn all(directory: &Path) -> Vec<PathBuf> {
    let mut names = os::list_directory(directory).unwrap_or_default();
    names.retain(|name| name.as_bytes().ends_with(EXTENSION.as_bytes()));
    names.sort_unstable();
    names.into_iter().map(|name| directory.join(name)).collect()
}

/// Returns the read-only histories: those in the system's directories, and those that the colon-separated `list` of
/// files and directories names.
pub fn of_vendors(list: Option<&OsStr>) -> Vec<PathBuf> {
    let named = list.into_iter().flat_map(std::env::split_paths).filter(|path| !path.as_os_str().is_empty());
    let files = named.flat_map(|path| if path.is_dir() { all(&path) } else { vec![path] });
    VENDOR_DIRECTORIES.iter().flat_map(|directory| all(directory.as_ref())).chain(files).collect()
}

/// Returns the best match for a program among the `existing` histories, or else a new path in `directory`. `label`
/// identifies the program's build. A match by build wins over a match by name.
pub fn choose(directory: &Path, existing: &[PathBuf], program: &Path, label: &str) -> PathBuf {
    let plain = |byte: &u8| {
        if byte.is_ascii_alphanumeric() || b"._+-".contains(byte) { char::from(*byte) } else { '_' }
    };
    let name: String =
        program.file_name().unwrap_or_default().as_bytes().iter().take(MAX_NAME_LENGTH).map(plain).collect();
    let id: String = label.chars().take(ID_LENGTH).collect();
    let similarity = |path: &PathBuf| {
        let (its_name, its_id) = path.file_name()?.to_str()?.strip_suffix(EXTENSION)?.rsplit_once('-')?;
        Some((its_id == id, its_name == name)).filter(|&(same_id, same_name)| same_id || same_name)
    };
    let best = existing.iter().filter_map(|path| Some((similarity(path)?, path))).max();
    best.map_or_else(|| directory.join(format!("{name}-{id}{EXTENSION}")), |(_, path)| path.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_program_that_moves_or_is_rebuilt() {
        let directory = Path::new("/state");
        let first = [choose(directory, &[], Path::new("/bin/my server"), "0123456789abcdef")];
        assert_eq!(first[0], Path::new("/state/my_server-0123456789ab.history"));
        assert_eq!(choose(directory, &first, Path::new("/opt/other"), "0123456789abcdef"), first[0]);
        assert_eq!(choose(directory, &first, Path::new("/bin/my server"), "ffff"), first[0]);
        assert_ne!(choose(directory, &first, Path::new("/bin/other"), "ffff"), first[0]);
    }
}
