//! Changes where a loaded module's calls of another module's function go.

use super::elf::ElfFile;
use super::latch::Latch;
use super::module::Loaded;
use super::procfs;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Does nothing if the module's file or /proc cannot be read.
pub fn redirect(module: &Loaded, name: &[u8], target: usize) {
    /// Two threads must not change one page's protection at once.
    static WRITING: Latch<()> = Latch::new(());
    let Some(file) = ElfFile::open(&module.path()).filter(|file| file.identity() == module.identity()) else {
        return;
    };
    let Some(_writing) = WRITING.lock(Duration::from_secs(1)) else { return };
    for offset in file.imports_of(name).unwrap_or_default() {
        let slot = module.bias.wrapping_add(offset as usize);
        if module.range.contains(&slot) && slot.is_multiple_of(align_of::<usize>()) {
            write(slot, target);
        }
    }
}

fn write(slot: usize, value: usize) {
    let Some(region) = procfs::region_at(slot).filter(|region| !region.executable) else { return };
    // SAFETY: the region is a module's data, and ends up with the protection that it had.
    let protect =
        |access| unsafe { libc::mprotect(region.range.start as *mut _, region.range.len(), access) == 0 };
    if region.writable || protect(libc::PROT_READ | libc::PROT_WRITE) {
        // SAFETY: the slot is aligned and writable, and holds a function's address.
        unsafe { AtomicUsize::from_ptr(slot as *mut usize) }.store(value, Relaxed);
        _ = region.writable || protect(libc::PROT_READ);
    }
}
