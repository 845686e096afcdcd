//! The modules that addresses have been found in. A module is an executable or a shared library.
//!
//! Entries are never freed. One is only marked as unloaded, so that references to it stay valid.

use crate::format::signature::{Frame, Module};
use crate::sys::append_list::AppendList;
use crate::sys::module::LoadedModule;
use crate::sys::real;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// A module at one address.
pub struct MappedModule {
    pub module: Arc<Module>,
    /// What the loader has added to the addresses in its file.
    bias: usize,
    range: Range<usize>,
    /// libc or the loader.
    pub is_system: bool,
    /// This library.
    pub is_ours: bool,
    loaded: AtomicBool,
}

static MODULES: AppendList<MappedModule> = AppendList::new();

impl MappedModule {
    /// For a module that is one place in Java code. It lies at the address of the result, where no real code can.
    pub fn of_java(module: Arc<Module>) -> &'static Self {
        let (is_system, is_ours, loaded) = (false, false, true.into());
        let mapped = Box::leak(Box::new(Self { module, bias: 0, range: 0..0, is_system, is_ours, loaded }));
        mapped.bias = std::ptr::from_ref(mapped) as usize;
        mapped
    }

    #[inline]
    pub fn is_loaded(&self) -> bool {
        self.loaded.load(Relaxed)
    }

    pub fn offset_of(&self, address: usize) -> u64 {
        address.wrapping_sub(self.bias) as u64
    }

    /// `function` is the address at which the frame's function starts.
    pub fn frame(&self, address: usize, function: Option<usize>) -> Frame {
        let (offset, function) = (self.offset_of(address), function.map(|start| self.offset_of(start)));
        Frame { module: self.module.clone(), offset, function }
    }
}

/// The module that has a variable at `address`. The gaps between a module's segments do not count, since musl gives
/// them to malloc. The caller is on the alternate stack.
pub fn with_variable_at(address: usize) -> Option<&'static MappedModule> {
    let (mapped, loaded) = containing(address)?;
    loaded.bytes_from(address).map(|_| mapped)
}

/// The module that contains `address`. The caller is on the alternate stack.
pub fn containing(address: usize) -> Option<(&'static MappedModule, LoadedModule)> {
    // Where the loader cannot be asked, finding a module means reading all of /proc/self/maps.
    let is_known = |mapped: &&MappedModule| {
        real::FIND_OBJECT.optional().is_none() && mapped.is_loaded() && mapped.range.contains(&address)
    };
    if let Some(mapped) = MODULES.iter().find(is_known) {
        return Some((mapped, LoadedModule::at(mapped.range.start, mapped.module.path.clone())?));
    }
    let loaded = LoadedModule::containing(address)?;
    let here = || MODULES.iter().filter(|mapped| mapped.range == loaded.range);
    let mapped = here().find(|mapped| mapped.is_loaded()).unwrap_or_else(|| {
        let identity = loaded.identity();
        // A module that is loaded again tends to get its old address, and then keeps its frames.
        let again = here().find(|mapped| mapped.module.identity == identity);
        again.inspect(|mapped| mapped.loaded.store(true, Relaxed)).unwrap_or_else(|| {
            MODULES.push(MappedModule {
                module: Module::new(identity, loaded.path()),
                bias: loaded.bias,
                range: loaded.range.clone(),
                is_system: loaded.is_system_library(),
                is_ours: loaded.range.contains(&(containing as *const () as usize)),
                loaded: true.into(),
            })
        })
    });
    Some((mapped, loaded))
}

/// Where a module starts, if an address has been found in it and it is still loaded.
pub fn start_of(module: &Module) -> Option<usize> {
    MODULES.iter().find(|it| it.is_loaded() && it.module.key == module.key).map(|it| it.range.start)
}

/// To be called after `dlclose`. Which modules went is hard to tell, and another may be at the same address by
/// now. So each is identified again when it is next met.
pub fn forget_unloadable() {
    let unloadable = MODULES.iter().filter(|mapped| !mapped.is_ours && !mapped.is_system);
    unloadable.for_each(|mapped| mapped.loaded.store(false, Relaxed));
}
