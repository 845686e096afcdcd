//! Checks whether another user could tamper with a path. Each check covers every directory and link on the
//! way.

use super::os;
use std::ffi::CString;
use std::fs::{self, Metadata};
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

pub fn is_writable(directory: &Path) -> bool {
    // Android has no check by the effective user, and no setuid programs.
    let flags = if os::is_secure_execution() && cfg!(not(target_os = "android")) { 0x200 } else { 0 };
    // SAFETY: the path is terminated.
    let may = |path: CString| unsafe {
        libc::faccessat(libc::AT_FDCWD, path.as_ptr(), libc::W_OK | libc::X_OK, flags) == 0
    };
    directory.is_dir() && CString::new(directory.as_os_str().as_bytes()).is_ok_and(may)
}

/// Whether a directory is writable, or could be made.
pub fn can_be_made(directory: &Path) -> bool {
    directory.ancestors().find(|ancestor| ancestor.exists()).is_some_and(is_writable)
}
