//! The companion's interface to libc and the processor: imports, entry stubs, the next definition of a
//! function, and one thread-local word.

use core::ffi::{CStr, c_char, c_int, c_long};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

#[link(name = "c")]
#[link(name = "dl")]
#[link(name = "pthread")]
unsafe extern "C" {
    pub safe fn abort() -> !;
    pub safe fn sched_yield() -> c_int;
    pub safe fn __errno_location() -> *mut c_int;
    pub fn dlsym(handle: isize, name: *const c_char) -> usize;
    pub safe fn dlerror() -> usize;
    fn dlopen(name: *const c_char, flags: c_int) -> isize;
    pub fn dl_iterate_phdr(
        visit: extern "C" fn(*const [u64; 5], usize, &mut u64) -> c_int,
        data: &mut u64,
    ) -> c_int;
    pub fn mmap(address: usize, size: usize, access: c_int, flags: c_int, file: c_int, offset: i64) -> usize;
    pub fn munmap(address: usize, size: usize) -> c_int;
    pub fn pthread_key_create(key: *mut u32, destructor: extern "C" fn(usize)) -> c_int;
    pub fn pthread_setspecific(key: u32, value: usize) -> c_int;
    pub fn __register_atfork(prepare: usize, parent: usize, child: extern "C" fn(), module: usize) -> c_int;
    fn syscall(number: c_long, ...) -> c_long;
}

#[cfg(target_arch = "x86_64")]
macro_rules! jump_with_site {
    ($count:literal, $body:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            ".if {count} == 1", "mov rsi, [rsp]", ".elseif {count} == 2", "mov rdx, [rsp]", ".elseif {count} == 3", "mov rcx, [rsp]",
            ".elseif {count} == 4", "mov r8, [rsp]", ".else", "mov r9, [rsp]", ".endif",
            "jmp {body}",
            ".cfi_endproc",
            count = const $count,
            body = sym $body,
        )
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! jump_with_site {
    ($count:literal, $body:path) => {
        core::arch::naked_asm!(".cfi_startproc", concat!("mov x", $count, ", x30"), "b {body}", ".cfi_endproc", body = sym $body)
    };
}

/// Exports `$name`, which takes `$count` arguments. `$body` gets the caller's return address as one more.
macro_rules! export {
    ($($name:ident, $count:literal, $body:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            jump_with_site!($count, $body)
        }
    )*};
}

/// Calls the next definition of a function. Every argument and the result are words.
macro_rules! next {
    ($name:ident($($argument:expr),*)) => {{
        static NEXT: $crate::system::NextSymbol = $crate::system::NextSymbol::new(concat!(stringify!($name), "\0"));
        $crate::system::call(NEXT.address(), [$($argument),*])
    }};
}

/// Calls `function` with word-sized arguments, which must fit it. Returns 0 if `function` is null.
#[inline(always)]
pub fn call<const COUNT: usize>(function: usize, arguments: [usize; COUNT]) -> usize {
    let at = |index: usize| arguments.get(index).copied().unwrap_or(0);
    // SAFETY: on both processors a function ignores the registers of arguments that it does not have.
    let function = unsafe {
        core::mem::transmute::<usize, Option<extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize>>(
            function,
        )
    };
    function.map_or(0, |function| function(at(0), at(1), at(2), at(3), at(4), at(5)))
}

/// The next definition of a function, and its name. The address is 0 until it has been found.
pub struct NextSymbol(AtomicUsize, &'static str);

impl NextSymbol {
    pub const fn new(name: &'static str) -> Self {
        Self(AtomicUsize::new(0), name)
    }

    #[inline(always)]
    pub fn address(&self) -> usize {
        match self.0.load(Relaxed) {
            0 => self.find(),
            address => address,
        }
    }

    #[cold]
    fn find(&self) -> usize {
        const NEXT: isize = -1;
        const IF_LOADED: c_int = 1 | 4;
        // `dlsym` may call these two, and copes if they do nothing. No other thread exists by then.
        static IS_FINDING: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
        let needed_by_dlsym = ["calloc\0", "free\0"].iter().position(|name| *name == self.1);
        if needed_by_dlsym.is_some_and(|index| IS_FINDING[index].swap(true, Relaxed)) {
            return 0;
        }
        // SAFETY: the names are terminated.
        let find = |handle: isize| unsafe { dlsym(handle, self.1.as_ptr().cast()) };
        // A plugin can have loaded a library for itself alone.
        let inside = |library: &CStr| {
            // SAFETY: as above.
            Some(unsafe { dlopen(library.as_ptr(), IF_LOADED) }).filter(|&handle| handle != 0).map(find)
        };
        let address = preserve_errno(|| match find(NEXT) {
            0 => [c"libgio-2.0.so.0", c"libgobject-2.0.so.0", c"libglib-2.0.so.0", c"libstdc++.so.6"]
                .into_iter()
                .filter_map(inside)
                .find(|&address| address != 0)
                .unwrap_or(0),
            address => address,
        });
        self.0.store(address, Relaxed);
        address
    }
}

#[inline]
pub fn preserve_errno<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: this thread's errno stays valid.
    unsafe {
        let saved = *__errno_location();
        let result = body();
        *__errno_location() = saved;
        result
    }
}

pub fn is_readable(address: usize) -> bool {
    const FUTEX: c_long = if cfg!(target_arch = "x86_64") { 202 } else { 98 };
    const COMPARE_AND_REQUEUE_NONE: usize = 4 | 128;
    const FAULT: c_int = 14;
    // SAFETY: the kernel checks the address, and writes nothing.
    preserve_errno(|| unsafe {
        syscall(FUTEX, address & !3, COMPARE_AND_REQUEUE_NONE, 0usize, 0usize, address & !3, 0usize) >= 0
            || *__errno_location() != FAULT
    })
}

/// The inode of a pipe or an eventfd, and 1 for every socket.
pub fn channel(descriptor: c_int) -> Option<usize> {
    const FSTAT: c_long = if cfg!(target_arch = "x86_64") { 5 } else { 80 };
    let mut status = [0u64; 18];
    // SAFETY: the buffer is large enough.
    let is_open = preserve_errno(|| unsafe { syscall(FSTAT, descriptor, status.as_mut_ptr()) } == 0);
    match status[if cfg!(target_arch = "x86_64") { 3 } else { 2 }] >> 12 & 15 {
        0 | 1 if is_open => Some(status[1] as usize),
        12 => Some(1),
        _ => None,
    }
}

// One initial-exec word for each thread. The personality is named by `core`, and is never called.
core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 8",
    ".globl dimmunix_races_tls",
    ".hidden dimmunix_races_tls",
    "dimmunix_races_tls: .zero 8",
    ".popsection",
    ".weak rust_eh_personality",
    ".hidden rust_eh_personality",
);

#[inline(always)]
pub fn thread_word() -> *mut usize {
    let address;
    // SAFETY: only works out the word's address.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        core::arch::asm!("mov {0}, fs:[0]", "add {0}, [rip + dimmunix_races_tls@GOTTPOFF]", out(reg) address, options(nostack, nomem, pure));
        #[cfg(target_arch = "aarch64")]
        core::arch::asm!(
            "adrp {0}, :gottprel:dimmunix_races_tls",
            "ldr {0}, [{0}, :gottprel_lo12:dimmunix_races_tls]",
            "mrs {1}, tpidr_el0",
            "add {0}, {0}, {1}",
            out(reg) address, out(reg) _, options(nostack, nomem, pure),
        );
    }
    address
}
