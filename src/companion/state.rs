//! Connects to the recorder at start-up, and owns each thread's state: its shadow call stack and its filter
//! of repeated accesses.
//!
//! Only the thread itself and its signal handlers touch that state, so it needs no lock. The thread finds it
//! through one thread-local word.
//!
//! | Word | Meaning |
//! |---|---|
//! | 0 | no state yet: the next call makes one, if there is a recorder |
//! | `NO_STATE` | the state is being made, could not be made, or is gone after thread exit or a fork |
//! | any other | the address of the state |

use crate::note::{ENTRY, Note, Recorder, Tag};
use crate::system::{self, preserve_errno, thread_word};
use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, compiler_fence};

/// Deeper calls are counted, and left out of the context.
const FRAMES: usize = 1024;
pub const FILTER_SLOTS: usize = 1 << 15;
/// For how many of an event's writes the value is noted.
const VALUES: usize = 128;
pub const EPOCH_STEP: u64 = 16;
/// The value of the thread-local word while the thread is not observed.
const NO_STATE: usize = 1;

static RECORDER: AtomicPtr<Recorder> = AtomicPtr::new(core::ptr::null_mut());
static KEY: AtomicU32 = AtomicU32::new(0);

/// All zeros are a valid initial value.
#[repr(C)]
pub struct ThreadState {
    clock: Cell<*const u64>,
    last_clock: Cell<u64>,
    /// Bits 4 to 15 of each key in `access_filter`. Changing it invalidates all the keys at once.
    pub epoch: Cell<u64>,
    depth: Cell<usize>,
    /// How many frames of the call stack have been written to the trace.
    logged_depth: Cell<usize>,
    /// How many of those have not changed since.
    valid_depth: Cell<usize>,
    /// Set while a note is written. A signal handler's notes are dropped meanwhile.
    pub is_busy: Cell<bool>,
    pub has_fenced: Cell<bool>,
    pub errno: Cell<usize>,
    /// The program's call that has led to malloc.
    pub allocator: Cell<usize>,
    /// The last atomic that it loaded, and that one's version.
    pub last_load: Cell<(usize, u64)>,
    /// How many events it is inside.
    pub events: Cell<usize>,
    /// A GTask that it has run, and whose completion it is about to post.
    pub task: Cell<usize>,
    pub write_count: Cell<usize>,
    pub writes: [Cell<(usize, usize)>; VALUES],
    frames: [Cell<usize>; FRAMES],
    pub access_filter: [Cell<u64>; FILTER_SLOTS],
}

fn recorder() -> Option<&'static Recorder> {
    // SAFETY: null or the recorder's static table.
    unsafe { RECORDER.load(Acquire).as_ref() }
}

#[inline(always)]
pub fn current() -> Option<&'static ThreadState> {
    // SAFETY: the word is this thread's, and above `NO_STATE` it is its state.
    unsafe {
        match *thread_word() {
            0 if !RECORDER.load(Relaxed).is_null() => attach(),
            0 | NO_STATE => None,
            state => Some(&*(state as *const ThreadState)),
        }
    }
}

#[cold]
#[inline(never)]
fn attach() -> Option<&'static ThreadState> {
    const READ_WRITE: i32 = 3;
    const PRIVATE_ANONYMOUS: i32 = 0x22;
    // SAFETY: the word is this thread's, and the mapping is new.
    preserve_errno(|| unsafe {
        thread_word().write_volatile(NO_STATE);
        let clock = Some((recorder()?.attach)()).filter(|clock| !clock.is_null())?;
        let address = Some(system::mmap(0, size_of::<ThreadState>(), READ_WRITE, PRIVATE_ANONYMOUS, -1, 0))
            .filter(|&address| address != usize::MAX)?;
        let state = &*(address as *const ThreadState);
        state.clock.set(clock);
        state.epoch.set(EPOCH_STEP);
        state.errno.set(system::__errno_location() as usize);
        system::pthread_setspecific(KEY.load(Relaxed), address);
        thread_word().write_volatile(address);
        Some(state)
    })
}

extern "C" fn detach(state: usize) {
    // SAFETY: the thread is ending, and the word no longer leads to the mapping.
    unsafe {
        thread_word().write_volatile(NO_STATE);
        system::munmap(state, size_of::<ThreadState>());
    }
}

extern "C" fn in_child() {
    RECORDER.store(core::ptr::null_mut(), Release);
    // SAFETY: the word is this thread's.
    unsafe { thread_word().write(NO_STATE) };
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    // SAFETY: the name is terminated, and the key is writable.
    preserve_errno(|| unsafe {
        let recorder = system::call(system::dlsym(0, ENTRY.as_ptr()), []);
        system::dlerror();
        if recorder != 0 && system::pthread_key_create(KEY.as_ptr(), detach) == 0 {
            system::__register_atfork(0, 0, in_child, 0);
            RECORDER.store(recorder as *mut Recorder, Release);
        }
    });
}

/// Each instrumented file calls this as it is loaded.
#[unsafe(no_mangle)]
extern "C" fn __tsan_init() {
    static LOADS: AtomicU64 = AtomicU64::new(0);
    extern "C" fn count_loads(module: *const [u64; 5], _: usize, loads: &mut u64) -> i32 {
        // SAFETY: the loader's description has that count as its fifth word.
        *loads = unsafe { (*module)[4] };
        1
    }
    let (Some(recorder), mut loads) = (recorder(), 0) else { return };
    // SAFETY: the callback fits.
    unsafe { system::dl_iterate_phdr(count_loads, &mut loads) };
    if LOADS.swap(loads, Relaxed) != loads {
        (recorder.modules)();
    }
}

impl ThreadState {
    #[inline(always)]
    pub fn enter(&self, caller: usize) {
        let depth = self.depth.replace(self.depth.get() + 1);
        compiler_fence(SeqCst);
        // A loop that calls one function again leaves the context as it was.
        if let Some(frame) = self.frames.get(depth).filter(|frame| frame.get() != caller) {
            frame.set(caller);
            self.valid_depth.set(self.valid_depth.get().min(depth));
        }
    }

    #[inline(always)]
    pub fn leave(&self) {
        self.depth.set(self.depth.get().saturating_sub(1));
    }

    /// Whether the thread has synchronized since its accesses were last forgotten.
    #[inline(always)]
    pub fn has_synchronized(&self) -> bool {
        // SAFETY: the recorder's word stays mapped, and only this thread changes it while it is recorded.
        unsafe { self.clock.get().read_volatile() != self.last_clock.get() }
    }

    pub fn forget_accesses(&self) {
        // SAFETY: as above.
        self.last_clock.set(unsafe { self.clock.get().read_volatile() });
        self.epoch.set(self.epoch.get() + EPOCH_STEP);
        if self.epoch.get() >> 16 != 0 {
            self.access_filter.iter().for_each(|key| key.set(0));
            self.epoch.set(EPOCH_STEP);
        }
    }

    /// Runs `body`, unless the caller is a signal handler that has interrupted such a call.
    #[inline(always)]
    pub fn exclusively<T>(&self, body: impl FnOnce(&Recorder) -> T) -> Option<T> {
        let recorder = recorder().filter(|_| !self.is_busy.replace(true))?;
        compiler_fence(SeqCst);
        let result = body(recorder);
        compiler_fence(SeqCst);
        self.is_busy.set(false);
        Some(result)
    }

    /// Writes a note that needs no call stack. The caller has set `is_busy`.
    pub fn log_while_busy(&self, note: &Note) {
        recorder().inspect(|recorder| (recorder.log)(note));
    }

    /// Writes a note, after the changes of the call stack since the last note.
    #[inline(always)]
    pub fn log(&self, note: &Note) {
        self.exclusively(|recorder| {
            let depth = self.depth.get().min(FRAMES);
            let valid_depth = self.valid_depth.replace(depth).min(depth);
            let returns = self.logged_depth.replace(depth) - valid_depth;
            if returns != 0 {
                (recorder.log)(&Note::new(Tag::Pop, 0, 0, returns as u64));
            }
            self.frames[valid_depth..depth]
                .iter()
                .for_each(|frame| (recorder.log)(&Note::new(Tag::Push, frame.get(), 0, 0)));
            (recorder.log)(note);
        });
    }
}

/// Writes a note that may order accesses. It also resets the filter, since a repeated access may now race
/// with something new.
#[inline(never)]
pub fn log_synchronization(note: Note) {
    if let Some(state) = current() {
        state.log(&note);
        state.forget_accesses();
    }
}
