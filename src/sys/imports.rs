//! Redirects a loaded module's calls of an imported function, by rewriting its global offset table.

use super::elf::ElfFile;
use super::internal_mutex::InternalMutex;
use super::module::LoadedModule;
use super::procfs;
use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

/// A slot in a module's global offset table.
pub struct Import {
    slot: usize,
    pub name: Vec<u8>,
    pub version: Option<Vec<u8>>,
    /// Other modules' calls may pass through this slot too.
    pub is_shared: bool,
}

/// The slots through which `module` calls `name`. There are none for this library itself, or if the module's
/// file cannot be read.
pub fn find(module: &LoadedModule, name: &CStr) -> Vec<Import> {
    let is_ours = module.range.contains(&(find as *const () as usize));
    if is_ours { Vec::new() } else { find_in_any(module, name) }
}

/// Like [`find`], but also for this library itself.
pub fn find_in_any(module: &LoadedModule, name: &CStr) -> Vec<Import> {
    let all = find_matching(module, &|other| other == name.to_bytes());
    all.into_iter().filter(|import| !import.is_shared).collect()
}

/// The slots of all functions whose names `is_wanted` accepts.
pub fn find_matching(module: &LoadedModule, is_wanted: &dyn Fn(&[u8]) -> bool) -> Vec<Import> {
    let Some(file) = ElfFile::open(&module.path()) else { return Vec::new() };
    let symbols =
        file.imports(is_wanted).filter(|symbols| !symbols.is_empty() && file.identity() == module.identity());
    let imports = symbols.into_iter().flatten().map(|symbol| Import {
        slot: module.bias.wrapping_add(symbol.offset as usize),
        name: symbol.name.into(),
        version: symbol.version.map(Vec::from),
        is_shared: symbol.has_stub,
    });
    imports
        .filter(|import| {
            module.range.contains(&import.slot) && import.slot.is_multiple_of(align_of::<usize>())
        })
        // While another thread is still loading the module, a slot holds an offset.
        .filter(|import| module.bias == 0 || import.current() >= module.range.len())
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
    /// Where its calls go now. Before the first call that may be a stub in its own module.
    pub fn current(&self) -> usize {
        // SAFETY: the slot is aligned, and the loader has mapped it.
        unsafe { (self.slot as *const usize).read_volatile() }
    }

    /// Makes the calls through this slot go to `function`.
    pub fn redirect(&self, function: usize) {
        redirect_all(&[(self, function)]);
    }
}

/// Redirects imports in the given order. It does nothing if /proc is missing.
pub fn redirect_all(changes: &[(&Import, usize)]) {
    /// Two threads must not change one page's protection at once.
    static WRITING: InternalMutex<()> = InternalMutex::new(());
    let Some(_writing) = WRITING.lock(Duration::from_secs(1)).filter(|_| !changes.is_empty()) else { return };
    let regions: Vec<_> = procfs::regions().filter(|region| !region.executable).collect();
    for &(import, function) in changes {
        let Some(region) = regions.iter().find(|region| region.range.contains(&import.slot)) else {
            continue;
        };
        // SAFETY: the region is a module's data, and ends up with the protection that it had.
        let protect =
            |access| unsafe { libc::mprotect(region.range.start as *mut _, region.range.len(), access) == 0 };
        if region.writable || protect(libc::PROT_READ | libc::PROT_WRITE) {
            // SAFETY: the slot is aligned and writable, and holds a function's address.
            unsafe { AtomicUsize::from_ptr(import.slot as *mut usize) }.store(function, Release);
            _ = region.writable || protect(libc::PROT_READ);
        }
    }
}
