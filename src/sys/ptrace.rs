//! Stops running threads of another process for a moment, to read their registers.
//!
//! No signal is sent, and no stop is waited for with `wait`. So if the command dies at any point, the kernel lets
//! the threads go on, and still delivers a signal that one of them had stopped for.

use std::time::{Duration, Instant};

/// The kernel's `user_regs_struct`. That of AArch64 is the longer one.
pub type RegisterWords = [usize; 34];

/// Whether a system call that a stop has made fail can be restarted. AArch64 has lost its first argument by then.
pub const CAN_RESTART_CALLS: bool = cfg!(target_arch = "x86_64");

const STOP_TIMEOUT: Duration = Duration::from_millis(500);
const NT_PRSTATUS: usize = 1;
const GETSIGINFO: usize = 0x4202;
const GETREGSET: usize = 0x4204;
const SETREGSET: usize = 0x4205;
const SEIZE: usize = 0x4206;
const INTERRUPT: usize = 0x4207;
const DETACH: usize = 17;

/// # Safety
/// `data` is what the request takes.
unsafe fn request(request: usize, tid: i32, address: usize, data: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { libc::syscall(libc::SYS_ptrace, request, tid as usize, address, data) == 0 }
}

/// Reads or writes the registers. It fails until the thread has stopped.
fn transfer(direction: usize, tid: i32, words: &mut RegisterWords) -> bool {
    let mut buffer = libc::iovec { iov_base: words.as_mut_ptr().cast(), iov_len: size_of_val(words) };
    // SAFETY: the kernel uses at most the buffer's length.
    unsafe { request(direction, tid, NT_PRSTATUS, (&raw mut buffer) as usize) }
}

/// The signal that was about to be delivered when the thread stopped, or 0 if it stopped for us.
fn pending_signal(tid: i32) -> i32 {
    // SAFETY: the structure is plain data, and the call only fills it.
    let info = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        request(GETSIGINFO, tid, 0, (&raw mut info) as usize);
        info
    };
    if info.si_code >> 8 == libc::PTRACE_EVENT_STOP { 0 } else { info.si_signo }
}

/// A few calls, such as `epoll_wait`, fail with `EINTR` after any stop. This has the kernel make them again, unless
/// a signal handler runs first.
fn restart_failed_call(tid: i32, mut words: RegisterWords) {
    const RESULT: usize = 10;
    const NUMBER: usize = 15;
    const ERESTARTNOHAND: isize = 514;
    // These have had an effect, so they must not be repeated.
    let is_repeatable = ![libc::SYS_close, libc::SYS_connect].contains(&(words[NUMBER] as _));
    let has_failed = words[NUMBER] as isize >= 0 && words[RESULT] as isize == -libc::EINTR as isize;
    if CAN_RESTART_CALLS && has_failed && is_repeatable {
        words[RESULT] = -ERESTARTNOHAND as usize;
        transfer(SETREGSET, tid, &mut words);
    }
}

/// Calls `read` for each thread while that is stopped. A thread that cannot be stopped soon is left out.
pub fn while_stopped<T: Send>(tids: &[i32], read: impl Fn(i32, &RegisterWords) -> T + Sync) -> Vec<(i32, T)> {
    let trace = || {
        // SAFETY: these requests take no data.
        let interrupt = |&tid: &i32| unsafe { request(SEIZE, tid, 0, 0) && request(INTERRUPT, tid, 0, 0) };
        let (mut waiting, mut results) = (Vec::from_iter(tids.iter().copied().filter(interrupt)), Vec::new());
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !waiting.is_empty() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(100));
            waiting.retain(|&tid| {
                let mut words = [0; _];
                let has_stopped = transfer(GETREGSET, tid, &mut words);
                if has_stopped {
                    restart_failed_call(tid, words);
                    results.push((tid, read(tid, &words)));
                    // SAFETY: the data is a signal's number.
                    unsafe { request(DETACH, tid, 0, pending_signal(tid) as usize) };
                }
                !has_stopped
            });
        }
        results
    };
    // Only a stopped thread can be detached. The end of the tracing thread releases the others.
    std::thread::scope(|scope| std::thread::Builder::new().spawn_scoped(scope, trace).ok()?.join().ok())
        .unwrap_or_default()
}
