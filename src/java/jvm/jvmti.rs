//! JVMTI. A call fails with `None` or an empty list, as when the JVM has not given the capability that it needs.

use super::handles::{Field, Jni, Jvmti, Method, Object, RawMonitor};
use crate::bytecode::pool::text;
use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::{CStr, c_char};
use core::mem::MaybeUninit;
use core::ptr::null_mut;

/// Each is the number of its bit in `jvmtiCapabilities`.
#[derive(Clone, Copy)]
pub enum Capability {
    TagObjects = 0,
    Bytecodes = 3,
    ContendedMonitor = 6,
    MonitorInfo = 7,
    SourceFileName = 11,
    LineNumbers = 12,
    AllClassHookEvents = 26,
    MonitorEvents = 28,
    NativeMethodBindEvents = 30,
    OwnedMonitorDepth = 34,
    ConstantPool = 35,
    EarlyVmStart = 41,
    EarlyClassHookEvents = 42,
}

#[derive(Clone, Copy)]
pub enum Event {
    VmInit = 50,
    VmDeath = 51,
    ThreadStart = 52,
    ClassFileLoadHook = 54,
    VmStart = 57,
    NativeMethodBind = 67,
    MonitorWait = 73,
    MonitorWaited = 74,
}

/// The bits of a thread's state.
pub mod state {
    pub const RUNNABLE: u32 = 0x4;
    pub const TIMED: u32 = 0x20;
    pub const IN_OBJECT_WAIT: u32 = 0x100;
    pub const PARKED: u32 = 0x200;
    pub const BLOCKED: u32 = 0x400;
    pub const SUSPENDED: u32 = 0x10_0000;
    pub const IN_NATIVE: u32 = 0x40_0000;
}

const FIRST_EVENT: usize = 50;
const CLASS_IS_INITIALIZED: i32 = 4;

#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub struct StackFrame {
    pub method: Method,
    /// The offset in the code, or -1 in a native method.
    pub location: i64,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Line {
    pub start: i64,
    pub number: i32,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct OwnedMonitor {
    pub object: Object,
    /// That of the innermost frame that has entered it, or -1 if native code has.
    pub depth: i32,
}

pub struct MonitorUsage {
    pub owner: Option<Object>,
    pub entries: i32,
    /// The threads that wait for it or on it.
    pub waiters: Vec<Object>,
}

/// Calls the function with this number in the specification. `Some` if it has succeeded.
macro_rules! jvmti {
    ($environment:expr, $number:expr $(, $argument:expr)*) => {
        // SAFETY: each use has the types of its function, and `jvm` says why the handles are valid.
        (unsafe { call!($environment, $number - 1, i32 $(, $argument)*) } == 0).then_some(())
    };
}

/// The same for a function whose last parameter receives a value.
macro_rules! get {
    ($type:ty: $environment:expr, $number:expr $(, $argument:expr)*) => {{
        let mut value = MaybeUninit::<$type>::uninit();
        // SAFETY: the call has set it.
        jvmti!($environment, $number $(, $argument)*, value.as_mut_ptr()).map(|()| unsafe { value.assume_init() })
    }};
}

/// The same where the last two receive the length and the address of an array.
macro_rules! list {
    ($environment:expr, $number:expr $(, $argument:expr)*) => {{
        let (mut count, mut items) = (0i32, null_mut());
        let outcome = jvmti!($environment, $number $(, $argument)*, &raw mut count, &raw mut items);
        // SAFETY: the call has allocated them.
        outcome.map(|()| unsafe { $environment.take(items, count) }).unwrap_or_default()
    }};
}

impl Jvmti {
    /// # Safety
    /// The JVM has allocated `count` items there, or there are none.
    pub(super) unsafe fn take<T: Copy>(self, items: *mut T, count: i32) -> Vec<T> {
        // SAFETY: the caller's promise.
        let copy = (0..count as usize).map(|index| unsafe { items.add(index).read() }).collect();
        jvmti!(self, 47, items);
        copy
    }

    /// For a text that the JVM has just allocated.
    fn take_text(self, start: *mut c_char) -> String {
        // SAFETY: it is terminated.
        let copy = text(if start.is_null() { &[] } else { unsafe { CStr::from_ptr(start) }.to_bytes() });
        jvmti!(self, 47, start);
        copy
    }

    /// A copy that the JVM will free.
    pub fn hand_over(self, bytes: &[u8]) -> Option<*mut u8> {
        // SAFETY: the new memory has that length.
        get!(*mut u8: self, 46, bytes.len() as i64)
            .inspect(|to| unsafe { to.copy_from(bytes.as_ptr(), bytes.len()) })
    }

    // The environment

    /// Since Java 9 this is the release of the JDK. Before that, and on Android, it is 1.
    pub fn major_version(self) -> i32 {
        get!(i32: self, 88).map_or(0, |version| version >> 16 & 0xfff)
    }

    pub fn property(self, name: &CStr) -> String {
        get!(*mut c_char: self, 131, name.as_ptr()).map(|value| self.take_text(value)).unwrap_or_default()
    }

    /// False if the JVM does not have it.
    pub fn add(self, capability: Capability) -> bool {
        let bit = 1u128 << capability as u32;
        get!(u128: self, 140).is_some_and(|all| all & bit != 0) && jvmti!(self, 142, &raw const bit).is_some()
    }

    pub fn has(self, capability: Capability) -> bool {
        get!(u128: self, 89).is_some_and(|own| own >> capability as u32 & 1 != 0)
    }

    /// # Safety
    /// Each function has the types of its event.
    pub unsafe fn set_callbacks(self, callbacks: &[(Event, *const ())]) {
        let mut table = [core::ptr::null(); Event::MonitorWaited as usize + 1 - FIRST_EVENT];
        callbacks.iter().for_each(|&(event, function)| table[event as usize - FIRST_EVENT] = function);
        jvmti!(self, 122, table.as_ptr(), size_of_val(&table) as i32);
    }

    pub fn enable(self, event: Event, is_on: bool) {
        type SetMode = unsafe extern "C" fn(Jvmti, i32, i32, Option<Object>, ...) -> i32;
        // SAFETY: this is the second function, and the only one with variable arguments.
        unsafe {
            (*(*(self.0.get() as *const *const SetMode)).add(1))(self, is_on.into(), event as i32, None)
        };
    }

    // Threads

    pub fn threads(self) -> Vec<Object> {
        list!(self, 4)
    }

    pub fn current_thread(self) -> Option<Object> {
        get!(Option<Object>: self, 18)?
    }

    pub fn top_thread_group(self) -> Option<Object> {
        let groups: Vec<Object> = list!(self, 13);
        groups.first().copied()
    }

    /// Starts a daemon that the program's own lists of threads leave out.
    pub fn run_agent_thread(self, thread: Object, run: extern "C" fn(Jvmti, Jni, usize)) -> Option<()> {
        const NORMAL_PRIORITY: i32 = 5;
        jvmti!(self, 12, thread, run, 0usize, NORMAL_PRIORITY)
    }

    pub fn new_raw_monitor(self, name: &CStr) -> Option<RawMonitor> {
        get!(RawMonitor: self, 31, name.as_ptr())
    }

    pub fn with_raw_monitor(self, monitor: RawMonitor, body: impl FnOnce()) -> Option<()> {
        jvmti!(self, 33, monitor)?;
        body();
        jvmti!(self, 34, monitor)
    }

    pub fn raw_wait(self, monitor: RawMonitor, milliseconds: i64) -> Option<()> {
        jvmti!(self, 35, monitor, milliseconds)
    }

    pub fn raw_notify(self, monitor: RawMonitor) -> Option<()> {
        jvmti!(self, 36, monitor)
    }

    fn thread_info(self, thread: Object) -> Option<(String, Option<Object>)> {
        #[repr(C)]
        struct Info(*mut c_char, i32, u8, Option<Object>, Option<Object>);
        get!(Info: self, 9, thread).map(|Info(name, _, _, group, _)| (self.take_text(name), group))
    }

    pub fn thread_name(self, thread: Object) -> String {
        self.thread_info(thread).map(|(name, _)| name).unwrap_or_default()
    }

    pub fn thread_group(self, thread: Object) -> Option<Object> {
        self.thread_info(thread)?.1
    }

    pub fn thread_state(self, thread: Object) -> u32 {
        get!(u32: self, 17, thread).unwrap_or(0)
    }

    /// What the thread has given to [`Self::set_own_id`], or 0. It stays after the thread has ended.
    pub fn thread_id(self, thread: Object) -> i32 {
        -get!(i64: self, 106, thread).unwrap_or(0).min(0) as i32
    }

    /// The id is a negative tag on the thread's object. JVMTI's thread-local storage will not do: HotSpot frees that of
    /// an ending thread while another one may be reading it.
    pub fn set_own_id(self, id: i32) {
        self.current_thread().and_then(|thread| jvmti!(self, 107, thread, -i64::from(id)));
    }

    /// The innermost frames first.
    pub fn stack(self, thread: Object, limit: usize) -> Vec<StackFrame> {
        let mut frames = Vec::<StackFrame>::with_capacity(limit);
        let count = get!(i32: self, 104, thread, 0i32, limit as i32, frames.as_mut_ptr()).unwrap_or(0);
        // SAFETY: the call has filled that many.
        unsafe { frames.set_len(count as usize) };
        frames
    }

    // Monitors

    /// Before Java 23, this is also the monitor on which the thread has called `wait`.
    pub fn contended_monitor(self, thread: Object) -> Option<Object> {
        get!(Option<Object>: self, 11, thread)?
    }

    pub fn owned_monitors(self, thread: Object) -> Vec<OwnedMonitor> {
        list!(self, 153, thread)
    }

    /// It stops all threads for a moment.
    pub fn monitor_usage(self, object: Object) -> Option<MonitorUsage> {
        #[repr(C)]
        struct Raw(Option<Object>, i32, i32, *mut Option<Object>, i32, *mut Option<Object>);
        let Raw(owner, entries, entering, to_enter, waiting, to_notify) = get!(Raw: self, 59, object)?;
        // SAFETY: the call has allocated both arrays.
        let lists = unsafe { [self.take(to_enter, entering), self.take(to_notify, waiting)] };
        Some(MonitorUsage { owner, entries, waiters: lists.into_iter().flatten().flatten().collect() })
    }

    /// As `System.identityHashCode`.
    pub fn identity_hash(self, object: Object) -> u32 {
        get!(u32: self, 58, object).unwrap_or(0)
    }

    // Classes

    pub fn loaded_classes(self) -> Vec<Object> {
        list!(self, 78)
    }

    /// As in `java/util/Vector`. That of a hidden class has a dot.
    pub fn class_name(self, class: Object) -> String {
        let mut signature = null_mut();
        jvmti!(self, 48, class, &raw mut signature, 0usize);
        let signature = self.take_text(signature);
        signature.strip_prefix('L').and_then(|rest| rest.strip_suffix(';')).unwrap_or(&signature).into()
    }

    pub fn is_initialized(self, class: Object) -> bool {
        get!(i32: self, 49, class).is_some_and(|status| status & CLASS_IS_INITIALIZED != 0)
    }

    pub fn source_file(self, class: Object) -> Option<String> {
        get!(*mut c_char: self, 50, class).map(|name| self.take_text(name))
    }

    pub fn methods(self, class: Object) -> Vec<Method> {
        list!(self, 52, class)
    }

    pub fn fields(self, class: Object) -> Vec<Field> {
        list!(self, 53, class)
    }

    /// One more than the last index, and the entries.
    pub fn constant_pool(self, class: Object) -> Option<(u16, Vec<u8>)> {
        let mut count = 0i32;
        let bytes: Vec<u8> = list!(self, 146, class, &raw mut count);
        (!bytes.is_empty()).then_some((count as u16, bytes))
    }

    /// Its name and its descriptor.
    pub fn field_name(self, class: Object, field: Field) -> (String, String) {
        let (mut name, mut descriptor) = (null_mut(), null_mut());
        jvmti!(self, 60, class, field, &raw mut name, &raw mut descriptor, 0usize);
        (self.take_text(name), self.take_text(descriptor))
    }

    pub fn field_access(self, class: Object, field: Field) -> u16 {
        get!(i32: self, 62, class, field).unwrap_or(0) as u16
    }

    // Methods

    /// Its name and its descriptor.
    pub fn method_name(self, method: Method) -> (String, String) {
        let (mut name, mut descriptor) = (null_mut(), null_mut());
        jvmti!(self, 64, method, &raw mut name, &raw mut descriptor, 0usize);
        (self.take_text(name), self.take_text(descriptor))
    }

    pub fn declaring_class(self, method: Method) -> Option<Object> {
        get!(Option<Object>: self, 65, method)?
    }

    pub fn method_access(self, method: Method) -> u16 {
        get!(i32: self, 66, method).unwrap_or(0) as u16
    }

    pub fn lines(self, method: Method) -> Vec<Line> {
        list!(self, 70, method)
    }

    pub fn bytecodes(self, method: Method) -> Vec<u8> {
        list!(self, 75, method)
    }
}
