//! Abandons the library's own work after a panic or a failed allocation, so that the program can go on.
//!
//! The work is left by a jump, since an allocator must not unwind and not every platform has an unwinder. No
//! destructor runs. That is safe because the library then switches itself off, and its mutexes have time limits.

use super::arch::{self, EscapePoint};
use super::tls::{self, DESCRIPTOR, ESCAPE};
use std::ffi::c_void;
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;

/// Turns every panic into a [`raise`]. Rust's own panic message would take the locks of standard error and
/// the loader.
pub fn silence_panics() {
    std::panic::set_hook(Box::new(|_| raise()));
}

/// Runs `body`. Returns `None` if it was abandoned through [`raise`].
#[inline(always)]
pub fn catch<T, F: FnOnce() -> T>(body: F) -> Option<T> {
    extern "C" fn enter<T, F: FnOnce() -> T>(work: *mut c_void) {
        // SAFETY: this is the pair passed below.
        let (body, result) = unsafe { &mut *work.cast::<(Option<F>, Option<T>)>() };
        *result = body.take().map(|body| body());
    }
    let mut work = (Some(body), None);
    let (mut point, outer) = (MaybeUninit::<EscapePoint>::uninit(), tls::get::<ESCAPE>());
    // SAFETY: the point outlives the call.
    unsafe {
        tls::set::<ESCAPE>(point.as_mut_ptr() as usize);
        arch::call_with_escape((&raw mut work).cast(), enter::<T, F>, point.as_mut_ptr());
    }
    tls::set::<ESCAPE>(outer);
    work.1
}

/// Jumps out of the innermost [`catch`]. Aborts the process if there is none.
pub fn raise() -> ! {
    let (point, descriptor) = (tls::get::<ESCAPE>() as *const EscapePoint, tls::get::<DESCRIPTOR>());
    if point.is_null() {
        std::process::abort();
    }
    tls::set::<DESCRIPTOR>(0);
    // SAFETY: the point is set only while its call is under way. The descriptor's owner is abandoned with the rest.
    unsafe {
        descriptor.checked_sub(1).map(|descriptor| libc::close(descriptor as i32));
        arch::escape(point)
    }
}

/// While this lasts, [`raise`] closes the file. A leaked descriptor could keep a history locked.
pub struct CloseOnFault {
    outer: usize,
}

impl CloseOnFault {
    pub fn new(file: &File) -> Self {
        let outer = tls::get::<DESCRIPTOR>();
        tls::set::<DESCRIPTOR>(file.as_raw_fd() as usize + 1);
        Self { outer }
    }
}

impl Drop for CloseOnFault {
    fn drop(&mut self) {
        tls::set::<DESCRIPTOR>(self.outer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_leaves_only_the_innermost_call() {
        let sums = catch(|| {
            (1..=3u64)
                .map(|n| catch(|| if std::hint::black_box(n) == 2 { raise() } else { n * 10 }))
                .collect::<Vec<_>>()
        });
        assert_eq!(sums, Some(vec![Some(10), None, Some(30)]));
    }

    #[test]
    fn a_fault_gives_up_the_lock_on_a_file() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        catch::<(), _>(|| {
            let file = File::open(&path).unwrap();
            let _closing = CloseOnFault::new(&file);
            file.lock().unwrap();
            raise()
        });
        assert!(File::open(&path).unwrap().try_lock().is_ok());
    }
}
