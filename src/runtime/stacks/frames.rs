//! What is known about each return address, and the walk from one frame to the next.
//!
//! An address is looked up in its module once, on the alternate stack. After that it is found in a cache that has
//! no lock, so that a walk over known frames makes no system call.

use super::modules::{self, MappedModule};
use crate::format::signature::{Frame, INNER_DEPTH, Module};
use crate::runtime::threads::guard::Guarded;
use crate::sys::append_list::AppendList;
use crate::sys::arch::{self, Registers};
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use crate::sys::unwind::{self, UnwindInfo};
use crate::sys::{alt_stack, os, real};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const BUCKETS: usize = 2048;
/// Generated code can bring new return addresses forever. Later ones count as unknown.
const MAX_CACHED: usize = 200_000;

/// A return address.
#[derive(Default)]
pub struct FrameInfo {
    pub address: usize,
    /// `None` for generated code.
    pub mapped: Option<&'static MappedModule>,
    /// As [`Frame::key`] and [`Frame::function_key`], or 0.
    pub key: u64,
    pub function_key: u64,
    pub code: UnwindInfo,
}

static CACHE: [AppendList<FrameInfo>; BUCKETS] = [const { AppendList::new() }; BUCKETS];
static CACHED: AtomicUsize = AtomicUsize::new(0);

impl FrameInfo {
    pub fn frame(&self) -> Option<Frame> {
        Some(self.mapped?.frame(self.address, self.code.function))
    }

    /// Whether this describes the code that is at `address` now.
    #[inline(always)]
    pub fn is_at(&self, address: usize) -> bool {
        self.address == address && self.mapped.is_none_or(MappedModule::is_loaded)
    }

    pub fn is_in_module_of(&self, other: &Self) -> bool {
        self.mapped.map(std::ptr::from_ref) == other.mapped.map(std::ptr::from_ref)
    }

    pub fn is_system(&self) -> bool {
        self.mapped.is_some_and(|mapped| mapped.is_system)
    }

    #[inline]
    pub fn is_ours(&self) -> bool {
        self.mapped.is_some_and(|mapped| mapped.is_ours)
    }

    /// Whether it is libc's or the process's entry point. Such frames start every thread.
    fn is_start_up_code(&self) -> bool {
        self.is_system() || self.code.function == Some(os::entry_point())
    }
}

#[inline]
fn bucket(address: usize) -> &'static AppendList<FrameInfo> {
    &CACHE[mix(0, address as u64) as usize % BUCKETS]
}

#[inline(always)]
fn cached(address: usize) -> Option<&'static FrameInfo> {
    let mut infos = bucket(address).iter();
    loop {
        let info = infos.next()?;
        if info.is_at(address) {
            return Some(info);
        }
    }
}

/// `None` if the address is new and the cache is full.
#[inline]
pub fn info(_: &Guarded, address: usize) -> Option<&'static FrameInfo> {
    cached(address).or_else(|| describe(address))
}

#[cold]
fn describe(address: usize) -> Option<&'static FrameInfo> {
    if CACHED.load(Relaxed) >= MAX_CACHED {
        return None;
    }
    alt_stack::run(|| {
        let module = modules::containing(address.wrapping_sub(1));
        cached(address).or_else(|| {
            let mut info = FrameInfo { address, ..FrameInfo::default() };
            if let Some((mapped, loaded)) = module {
                let key = |address: usize| mapped.module.key_of(mapped.offset_of(address));
                info.code = unwind::describe(&loaded, address);
                (info.mapped, info.key, info.function_key) =
                    (Some(mapped), key(address), info.code.function.map_or(0, key));
            }
            CACHED.fetch_add(1, Relaxed);
            Some(bucket(address).push(info))
        })
    })
}

/// Gives a place in Java code an address, so that it can stand wherever a site does.
pub fn of_java(module: Arc<Module>) -> &'static FrameInfo {
    static ALL: AppendList<&'static FrameInfo> = AppendList::new();
    let key = module.key_of(0);
    ALL.iter().find(|info| info.key == key).unwrap_or_else(|| {
        let mapped = MappedModule::of_java(module);
        let address = std::ptr::from_ref(mapped) as usize;
        ALL.push(bucket(address).push(FrameInfo {
            address,
            mapped: Some(mapped),
            key,
            ..FrameInfo::default()
        }))
    })
}

/// See [`Module::of_native_methods`].
pub fn of_native_methods() -> &'static FrameInfo {
    static INFO: AtomicRef<FrameInfo> = AtomicRef::none();
    INFO.get().unwrap_or_else(|| INFO.get_or_set(of_java(Module::of_native_methods())))
}

/// The frames of a stack, each with its stack pointer, innermost first and without the library's own. `read`
/// returns the word at an address of that stack.
#[inline(always)]
pub fn walk(
    guarded: &Guarded,
    from: Registers,
    mut read: impl FnMut(usize) -> Option<usize>,
) -> impl Iterator<Item = (&'static FrameInfo, usize)> {
    let mut last: Option<(&FrameInfo, Registers)> = None;
    std::iter::from_fn(move || {
        loop {
            let at = match last {
                Some((callee, at)) => callee.code.rule?.step(at, &mut read)?,
                None => from,
            };
            let frame = info(guarded, at.ip)?;
            last = Some((frame, at));
            if !frame.is_ours() {
                return Some((frame, at.sp));
            }
        }
    })
}

/// The same for the calling thread's own stack.
#[inline(always)]
pub fn walk_own(guarded: &Guarded, from: Registers) -> impl Iterator<Item = (&'static FrameInfo, usize)> {
    walk(
        guarded,
        from,
        #[inline(always)]
        |address| guarded.me.stack.read(address),
    )
}

/// A stack as a signature keeps it: without the frames that start a thread, which differ between builds of libc.
pub fn without_start_up(mut stack: Vec<&FrameInfo>) -> Vec<Frame> {
    while stack.len() > 1 && stack.last().is_some_and(|frame| frame.is_start_up_code()) {
        stack.pop();
    }
    stack.into_iter().map_while(FrameInfo::frame).collect()
}

/// The calling thread's stack, as a signature keeps an inner stack.
#[inline(never)]
pub fn own_inner_stack(guarded: &Guarded, from: Registers) -> Vec<Frame> {
    without_start_up(walk_own(guarded, from).map(|(frame, _)| frame).take(INNER_DEPTH).collect())
}

/// Whether the calling thread is running a signal handler.
#[inline(never)]
pub fn is_in_signal_handler(guarded: &Guarded) -> bool {
    walk_own(guarded, arch::registers()).take(4 * INNER_DEPTH).any(|(frame, _)| frame.code.is_signal_return)
}

/// The calling thread's frames beyond the signal handler that it is in.
pub fn interrupted_by_signal(guarded: &Guarded) -> Vec<Frame> {
    // Where the loader cannot answer without its lock, libgcc would wait for that.
    let is_safe = real::FIND_OBJECT.optional().is_some();
    let addresses = if is_safe { unwind::through_libgcc(3 * INNER_DEPTH) } else { Vec::new() };
    let stack = addresses.into_iter().filter_map(|address| info(guarded, address));
    let beyond = stack.skip_while(|frame| !frame.code.is_signal_return);
    let own = beyond.filter(|frame| !frame.is_ours() && !frame.is_start_up_code());
    own.take(INNER_DEPTH).filter_map(FrameInfo::frame).collect()
}
