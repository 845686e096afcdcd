//! Containing the library's own panics, with or without an unwinder.

#[cfg(panic = "abort")]
pub use escaping::*;
#[cfg(panic = "unwind")]
pub use unwinding::*;

/// Rust's own panic message would take the locks of standard error and the loader.
pub fn silence_panics() {
    std::panic::set_hook(Box::new(|_| on_panic()));
}

#[cfg(panic = "unwind")]
mod unwinding {
    use std::panic::{self, AssertUnwindSafe};

    /// `None` if `body` panicked.
    #[inline(always)]
    pub fn catch<T>(body: impl FnOnce() -> T) -> Option<T> {
        panic::catch_unwind(AssertUnwindSafe(body)).ok()
    }

    /// Passes a fault on to the next [`catch`].
    pub fn raise() -> ! {
        panic::resume_unwind(Box::new(()))
    }

    pub fn on_panic() {}
}

/// Leaves by a jump. No destructor runs, which is safe because the library then switches itself off.
#[cfg(any(test, panic = "abort"))]
mod escaping {
    use crate::sys::arch::{self, EscapePoint};
    use crate::sys::tls::{self, ESCAPE};
    use std::ffi::c_void;
    use std::mem::MaybeUninit;

    #[inline(always)]
    pub fn catch<T>(body: impl FnOnce() -> T) -> Option<T> {
        extern "C" fn enter(work: *mut c_void) {
            // SAFETY: this is the reference passed below.
            unsafe { (*work.cast::<&mut dyn FnMut()>())() }
        }
        let (mut body, mut result) = (Some(body), None);
        let mut work: &mut dyn FnMut() = &mut || result = body.take().map(|body| body());
        let (mut point, outer) = (MaybeUninit::<EscapePoint>::uninit(), tls::get::<ESCAPE>());
        tls::set::<ESCAPE>(point.as_mut_ptr() as usize);
        // SAFETY: the point outlives the call.
        unsafe { arch::call_with_escape((&raw mut work).cast(), enter, point.as_mut_ptr()) };
        tls::set::<ESCAPE>(outer);
        result
    }

    pub fn raise() -> ! {
        on_panic();
        std::process::abort()
    }

    pub fn on_panic() {
        let point = tls::get::<ESCAPE>() as *const EscapePoint;
        if !point.is_null() {
            // SAFETY: the word is set only while its call is under way.
            unsafe { arch::escape(point) }
        }
    }

    #[test]
    fn a_fault_leaves_only_the_innermost_call() {
        let sums = catch(|| {
            (1..=3u64)
                .map(|n| catch(|| if std::hint::black_box(n) == 2 { raise() } else { n * 10 }))
                .collect::<Vec<_>>()
        });
        assert_eq!(sums, Some(vec![Some(10), None, Some(30)]));
    }
}
