//! Checks whether another user could tamper with a path. Each check covers every directory and link on the
//! way.

use super::os;
use std::ffi::CString;
use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const MAX_LINKS: usize = 40;
/// The owner of Android's `/data`, and the one that a user namespace shows for the host's root.
const SYSTEM_USERS: [u32; 2] = [if cfg!(target_os = "android") { 1000 } else { 0 }, 65534];

pub fn is_trusted(owner: u32) -> bool {
    owner == 0 || owner == os::user_id()
}

/// The first component of `path` for which `accepts` is false. It sees each symbolic link, and then the
/// components of its target.
fn first_refused(path: &Path, links: usize, accepts: &dyn Fn(&Metadata) -> bool) -> Option<Metadata> {
    let mut walked = PathBuf::new();
    for part in path {
        walked.push(part);
        let metadata = fs::symlink_metadata(&walked).ok()?;
        if !accepts(&metadata) || links == MAX_LINKS {
            return Some(metadata);
        }
        let target = metadata.is_symlink().then(|| fs::read_link(&walked).ok()).flatten();
        if let Some(refused) =
            target.and_then(|target| first_refused(&walked.with_file_name(target), links + 1, accepts))
        {
            return Some(refused);
        }
    }
    None
}

fn is_system_owned(owner: u32) -> bool {
    let is_namespace = || {
        fs::metadata("/").is_ok_and(|root| root.uid() == owner)
            || fs::metadata("/proc/sys").is_ok_and(|sys| sys.uid() == owner)
    };
    owner == SYSTEM_USERS[0] || owner == SYSTEM_USERS[1] && is_namespace()
}

/// Whether only this user and root can replace anything on the way to `path`. It need not exist.
pub fn is_own(path: &Path) -> bool {
    // In a sticky directory others can only add names, and the next part's owner shows that.
    let is_closed = |part: &Metadata| {
        part.is_symlink() || part.mode() & 0o002 == 0 || part.is_dir() && part.mode() & 0o1000 != 0
    };
    first_refused(path, 0, &|part| (is_trusted(part.uid()) || is_system_owned(part.uid())) && is_closed(part))
        .is_none()
}

/// Whether only root can change anything on the way to `path`.
pub fn is_roots(path: &Path) -> bool {
    path.is_absolute()
        && first_refused(path, 0, &|part| part.uid() == 0 && (part.is_symlink() || part.mode() & 0o022 == 0))
            .is_none()
}

/// The owner of a link on the way to `path` that another user has made.
pub fn foreign_link(path: &Path) -> Option<u32> {
    first_refused(path, 0, &|part| {
        !part.is_symlink() || is_trusted(part.uid()) || is_system_owned(part.uid())
    })
    .map(|link| link.uid())
}

/// Fails unless this is a directory in which the process may make files.
fn check_writable(directory: &Path) -> io::Result<()> {
    // Android has no check by the effective user, and no setuid programs.
    let flags = if os::is_secure_execution() && cfg!(not(target_os = "android")) { 0x200 } else { 0 };
    // With a slash at its end, the path of anything but a directory is refused.
    let path = CString::new(directory.join("").as_os_str().as_bytes())?;
    // SAFETY: the path is terminated.
    let status = unsafe { libc::faccessat(libc::AT_FDCWD, path.as_ptr(), libc::W_OK | libc::X_OK, flags) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn is_writable(directory: &Path) -> bool {
    check_writable(directory).is_ok()
}

/// Whether a directory is writable, or could be made.
pub fn can_be_made(directory: &Path) -> bool {
    let is_missing =
        |result: &io::Result<()>| result.as_ref().is_err_and(|it| it.kind() == ErrorKind::NotFound);
    directory.ancestors().map(check_writable).find(|result| !is_missing(result)).is_some_and(|it| it.is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    #[test]
    fn a_directory_can_be_made_only_below_a_directory() {
        let base = tempfile::tempdir().unwrap();
        let (missing, file) = (base.path().join("a/b"), base.path().join("file"));
        fs::write(&file, "").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o700)).unwrap();
        assert!(is_writable(base.path()) && !is_writable(&missing) && !is_writable(&file));
        assert!(can_be_made(base.path()) && can_be_made(&missing));
        assert!(!can_be_made(&file) && !can_be_made(&file.join("a/b")));
    }
}
