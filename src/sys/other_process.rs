//! What system calls say about another process, where /proc says nothing. None of them changes that process.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

/// Takes over the result of a call that returns a new descriptor.
///
/// # Safety
/// Nothing else owns the descriptor.
unsafe fn owned(result: libc::c_long) -> Option<OwnedFd> {
    // SAFETY: the caller's promise.
    (result >= 0).then(|| unsafe { OwnedFd::from_raw_fd(result as i32) })
}

fn are_same(kind: usize, processes: [i32; 2], descriptors: [i32; 2]) -> bool {
    let [first, second] = descriptors.map(|descriptor| descriptor as usize);
    // SAFETY: with these kinds, no argument is a pointer.
    unsafe { libc::syscall(libc::SYS_kcmp, processes[0], processes[1], kind, first, second) == 0 }
}

/// Whether two processes have one address space, as after `vfork`. False if the kernel does not say.
pub fn share_memory(processes: [i32; 2]) -> bool {
    const KCMP_VM: usize = 1;
    are_same(KCMP_VM, processes, [0, 0])
}

/// Whether a descriptor of each process leads to one open file description. False if the kernel does not say.
pub fn share_open_file(processes: [i32; 2], descriptors: [i32; 2]) -> bool {
    const KCMP_FILE: usize = 0;
    are_same(KCMP_FILE, processes, descriptors)
}

/// A duplicate of another process's descriptor. It needs Linux 5.6.
pub fn duplicate(process: i32, descriptor: i32) -> Option<OwnedFd> {
    // SAFETY: both calls take only numbers, and return a new descriptor.
    unsafe {
        let handle = owned(libc::syscall(libc::SYS_pidfd_open, process, 0))?;
        owned(libc::syscall(libc::SYS_pidfd_getfd, handle.as_raw_fd(), descriptor, 0))
    }
}

/// The inode of the socket to which the Unix socket with this inode is connected.
pub fn unix_peer(inode: u64) -> Option<u64> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const SHOW_PEER: u32 = 4;
    const PEER_ATTRIBUTE: u16 = 2;
    const REQUEST_SIZE: u32 = 40;
    /// The sizes of `nlmsghdr` and `unix_diag_msg` together.
    const FIRST_ATTRIBUTE: usize = 32;
    let kind = libc::SOCK_DGRAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: the call takes only numbers, and returns a new descriptor.
    let socket = unsafe { owned(libc::socket(libc::AF_NETLINK, kind, libc::NETLINK_SOCK_DIAG).into()) };
    let mut kernel = File::from(socket?);

    // An `nlmsghdr`, and a `unix_diag_req` for any state and any cookie.
    let request = [
        &REQUEST_SIZE.to_ne_bytes()[..],
        &[SOCK_DIAG_BY_FAMILY, libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes).concat(),
        &[0; 8],
        &[libc::AF_UNIX as u8, 0, 0, 0],
        &[u32::MAX, inode.try_into().ok()?, SHOW_PEER, u32::MAX, u32::MAX].map(u32::to_ne_bytes).concat(),
    ];
    kernel.write_all(&request.concat()).ok()?;
    let mut answer = [0; 256];
    let length = kernel.read(&mut answer).ok()?;
    let attribute = answer[..length].get(FIRST_ATTRIBUTE..FIRST_ATTRIBUTE + 8)?;
    let is_peer =
        answer[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes() && attribute[2..4] == PEER_ATTRIBUTE.to_ne_bytes();
    Some(u32::from_ne_bytes(attribute[4..].try_into().ok()?).into()).filter(|&peer| is_peer && peer != 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::net::UnixStream;

    #[test]
    fn a_peer_is_the_other_end_or_unknown() {
        let (one, other) = UnixStream::pair().unwrap();
        let files = [one, other].map(|socket| File::from(OwnedFd::from(socket)));
        let [one, other] = files.each_ref().map(|file| file.metadata().unwrap().ino());
        assert!(unix_peer(one).is_none_or(|peer| peer == other));
        assert_eq!(unix_peer(0), None);
    }
}
