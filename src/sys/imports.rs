//! Redirects a loaded module's calls of an imported function, by rewriting its global offset table.

use super::elf::ElfFile;
use super::internal_mutex::InternalMutex;
use super::module::LoadedModule;
use super::procfs;
use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

/// The address of a slot in a module's global offset table.
pub struct Import(usize);

/// The slots through which `module` calls `name`. There are none for this library itself, or if the module's
/// file cannot be read.
pub fn find(module: &LoadedModule, name: &CStr) -> Vec<Import> {
    let is_ours = module.range.contains(&(find as *const () as usize));
    if is_ours { Vec::new() } else { find_in_any(module, name) }
}

/// Like [`find`], but also for this library itself.
pub fn find_in_any(module: &LoadedModule, name: &CStr) -> Vec<Import> {
    let file = ElfFile::open(&module.path());
    let offsets = file
        .and_then(|file| file.imports_of(name.to_bytes()).filter(|_| file.identity() == module.identity()));
    let slots = offsets.into_iter().flatten().map(|offset| module.bias.wrapping_add(offset as usize));
    slots
        .filter(|slot| module.range.contains(slot) && slot.is_multiple_of(align_of::<usize>()))
        // While another thread is still loading the module, a slot holds an offset.
        .filter(|&slot| {
            // SAFETY: the slot is aligned, and the loader has mapped it.
            module.bias == 0 || unsafe { (slot as *const usize).read_volatile() } >= module.range.len()
        })
        .map(Import)
        .collect()
}

/// The function that imports of this name lead to, or 0. This takes the loader's lock.
pub fn target(name: &CStr) -> usize {
    // SAFETY: the name is terminated.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    if address.is_null() {
        // SAFETY: takes the error, which the program must not find.
        unsafe { libc::dlerror() };
    }
    address as usize
}

impl Import {
    /// Makes the calls through this slot go to `function`. It does nothing if /proc is missing.
    pub fn redirect(&self, function: usize) {
        /// Two threads must not change one page's protection at once.
        static WRITING: InternalMutex<()> = InternalMutex::new(());
        let Some(_writing) = WRITING.lock(Duration::from_secs(1)) else { return };
        let Some(region) = procfs::region_at(self.0).filter(|region| !region.executable) else { return };
        // SAFETY: the region is a module's data, and ends up with the protection that it had.
        let protect =
            |access| unsafe { libc::mprotect(region.range.start as *mut _, region.range.len(), access) == 0 };
        if region.writable || protect(libc::PROT_READ | libc::PROT_WRITE) {
            // SAFETY: the slot is aligned and writable, and holds a function's address.
            unsafe { AtomicUsize::from_ptr(self.0 as *mut usize) }.store(function, Release);
            _ = region.writable || protect(libc::PROT_READ);
        }
    }
}
