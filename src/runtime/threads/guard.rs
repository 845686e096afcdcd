//! The boundary between the program and the library's own logic.
//!
//! Code under [`guard`] is not entered again on the same thread, leaves `errno` as it was, and cannot crash the
//! program by a panic.

use super::thread::Thread;
use crate::runtime::base::shutoff;
use crate::sys::alt_stack;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

/// Proof that the code runs under [`guard`].
pub struct Guarded {
    pub me: &'static Thread,
    _private: (),
}

/// Runs library logic. `None` if it did not run to its end: the caller then does what libc alone would do.
///
/// A hook that is entered from in here, by a signal handler or another preloaded library, gets
/// `None` too. Never wait for the program in here, since cancellation cannot unwind through it.
#[inline(never)]
pub fn guard<T>(me: &'static Thread, body: impl FnOnce(&Guarded) -> T) -> Option<T> {
    if shutoff::is_off() {
        return None;
    }
    guard_briefly(
        me,
        #[inline(always)]
        || shutoff::contained(|| body(&Guarded { me, _private: () })),
    )?
}

/// For a few instructions that cannot fault, wait or change `errno`. It only keeps them from being entered again.
#[inline(always)]
pub fn guard_briefly<T>(me: &Thread, body: impl FnOnce() -> T) -> Option<T> {
    if me.busy.get() {
        return None;
    }
    me.busy.set(true);
    compiler_fence(SeqCst);
    let result = body();
    compiler_fence(SeqCst);
    me.busy.set(false);
    Some(result)
}

/// Like [`guard`], but on the alternate stack, with signals and cancellation held off. That takes system calls.
#[inline]
pub fn guard_on_alt_stack<T>(me: &'static Thread, body: impl FnOnce(&Guarded) -> T) -> Option<T> {
    guard(me, |guarded| alt_stack::run(|| body(guarded)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::testing;
    use crate::sys::errno;

    #[test]
    fn it_keeps_errno_and_is_not_entered_twice() {
        let me = testing::unlisted_thread();
        errno::set(libc::EAGAIN);
        let inner = guard(me, |_| {
            errno::set(libc::ENOENT);
            guard(me, |_| ())
        });
        assert_eq!((inner, std::io::Error::last_os_error().raw_os_error()), (Some(None), Some(libc::EAGAIN)));
        assert_eq!(guard(me, |_| 7), Some(7));
    }
}
