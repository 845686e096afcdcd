//! Return addresses: their module, their unwind rule and their site, cached without a lock.

use crate::format::signature::{Frame, Module};
use crate::runtime::avoid::sites::Site;
use crate::runtime::base::filter;
use crate::runtime::entry::modes;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::registry;
use crate::sys::append_list::AppendList;
use crate::sys::arch::Registers;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::elf::ElfFile;
use crate::sys::hash::mix;
use crate::sys::module::Loaded;
use crate::sys::unwind::{self, Code};
use crate::sys::{alt_stack, os, real, trust};
use std::ffi::c_int;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

const BUCKETS: usize = 2048;
/// Generated code can bring new return addresses forever. Later ones count as unknown.
const MOST_SPOTS: usize = 200_000;

/// A module at one address.
pub struct MappedModule {
    pub module: Arc<Module>,
    pub bias: usize,
    range: Range<usize>,
    /// libc or the loader.
    pub is_system: bool,
    is_ours: bool,
    loaded: AtomicBool,
}

/// A return address.
#[derive(Default)]
pub struct FrameInfo {
    pub address: usize,
    pub mapped: Option<&'static MappedModule>,
    /// As [`Frame::key`] and [`Frame::function_key`], or 0.
    pub key: u64,
    pub function_key: u64,
    pub code: Code,
    pub site: AtomicRef<Site>,
    /// The filter generation for which `site` holds.
    pub checked: AtomicU64,
}

static MODULES: AppendList<MappedModule> = AppendList::new();
static SPOTS: [AppendList<FrameInfo>; BUCKETS] = [const { AppendList::new() }; BUCKETS];
static SPOT_COUNT: AtomicUsize = AtomicUsize::new(0);

impl FrameInfo {
    pub fn frame(&self) -> Option<Frame> {
        let mapped = self.mapped?;
        let offset = |address: usize| address.wrapping_sub(mapped.bias) as u64;
        Some(Frame {
            module: mapped.module.clone(),
            offset: offset(self.address),
            function: self.code.function.map(offset),
        })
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
}

/// The module that contains `address`. The caller is on the alternate stack.
pub fn module_at(address: usize) -> Option<(&'static MappedModule, Loaded)> {
    // Where the loader cannot be asked, finding a module means reading all of /proc/self/maps.
    let is_known = |mapped: &&MappedModule| {
        real::FIND_OBJECT.optional().is_none()
            && mapped.loaded.load(Relaxed)
            && mapped.range.contains(&address)
    };
    if let Some(mapped) = MODULES.iter().find(is_known) {
        return Some((mapped, Loaded::again(mapped.range.start, mapped.module.path.clone())?));
    }
    let loaded = Loaded::containing(address)?;
    let here = || MODULES.iter().filter(|mapped| mapped.range == loaded.range);
    let mapped = here().find(|mapped| mapped.loaded.load(Relaxed)).unwrap_or_else(|| {
        let identity = loaded.identity();
        // A module that is loaded again tends to get its old address, and then keeps its frames.
        let again = here().find(|mapped| mapped.module.identity == identity);
        again.inspect(|mapped| mapped.loaded.store(true, Relaxed)).unwrap_or_else(|| {
            MODULES.push(MappedModule {
                module: Module::new(identity, loaded.path()),
                bias: loaded.bias,
                range: loaded.range.clone(),
                is_system: loaded.is_system_library(),
                is_ours: loaded.range.contains(&(module_at as *const () as usize)),
                loaded: true.into(),
            })
        })
    });
    Some((mapped, loaded))
}

/// A module's file, for its symbols. The caller of a setuid program could have put another at its path.
pub fn file_of(module: &Module) -> Option<ElfFile> {
    let is_safe = !os::is_secure_execution() || trust::is_roots(&module.path);
    is_safe.then(|| ElfFile::open(&module.path))?.filter(|file| file.identity() == module.identity)
}

#[inline]
fn bucket(address: usize) -> &'static AppendList<FrameInfo> {
    &SPOTS[mix(0, address as u64) as usize % BUCKETS]
}

#[inline]
pub fn cached(address: usize) -> Option<&'static FrameInfo> {
    bucket(address).iter().find(|frame_info| {
        frame_info.address == address && frame_info.mapped.is_none_or(|m| m.loaded.load(Relaxed))
    })
}

#[inline]
pub fn frame_info(_: &Guarded, address: usize) -> Option<&'static FrameInfo> {
    cached(address).or_else(|| describe(address))
}

#[cold]
fn describe(address: usize) -> Option<&'static FrameInfo> {
    if SPOT_COUNT.load(Relaxed) >= MOST_SPOTS {
        return None;
    }
    alt_stack::run(|| {
        let module = module_at(address.wrapping_sub(1));
        cached(address).or_else(|| {
            let mut frame_info = FrameInfo { address, ..FrameInfo::default() };
            if let Some((mapped, loaded)) = module {
                let key = |address: usize| mapped.module.key_of(address.wrapping_sub(mapped.bias) as u64);
                frame_info.code = unwind::describe(&loaded, address);
                (frame_info.mapped, frame_info.key, frame_info.function_key) =
                    (Some(mapped), key(address), frame_info.code.function.map_or(0, key));
            }
            SPOT_COUNT.fetch_add(1, Relaxed);
            Some(bucket(address).push(frame_info))
        })
    })
}

/// The frames of a stack, each with its stack pointer, innermost first and without the library's own.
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
                Some((frame_info, at)) => frame_info.code.rule?.step(at, &mut read)?,
                None => from,
            };
            let frame_info = frame_info(guarded, at.ip)?;
            last = Some((frame_info, at));
            if !frame_info.is_ours() {
                return Some((frame_info, at.sp));
            }
        }
    })
}

/// # Safety
/// As for `dlclose`.
pub unsafe fn close_module(handle: usize) -> c_int {
    let me = registry::me();
    // SAFETY: the caller's promise.
    let status = unsafe { real::DLCLOSE.get()(handle) };
    // Which modules went is hard to tell, and another may be at the same address by now. Each is
    // identified again when it is next met.
    me.and_then(|me| {
        guard(me, |_| {
            MODULES
                .iter()
                .filter(|mapped| !mapped.is_ours && !mapped.is_system)
                .for_each(|m| m.loaded.store(false, Relaxed));
            modes::module_closed();
            if filter::watches_anything() || modes::is_any_on() {
                filter::invalidate();
            }
        })
    });
    status
}
