//! Loads a shared library that lies in a section of this library's own file.
//!
//! It calls the loader, so it is only for a hook whose caller is about to load libraries itself.

use super::elf::ElfFile;
use super::module::LoadedModule;
use super::os;
use std::ffi::{CStr, c_void};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

fn own_module() -> Option<LoadedModule> {
    LoadedModule::containing(own_module as *const () as usize)
}

pub fn own_path() -> Option<PathBuf> {
    own_module().map(|module| module.path())
}

/// The loader opens only files, so the section is copied into one that lives in memory.
#[cfg(not(target_os = "android"))]
fn load(_: &Path, _: &ElfFile, content: &[u8]) -> io::Result<*mut c_void> {
    use std::os::fd::FromRawFd;
    // SAFETY: the name is terminated, and a new descriptor has no other owner.
    let copy = match unsafe {
        libc::syscall(libc::SYS_memfd_create, c"dimmunix-java".as_ptr(), libc::MFD_CLOEXEC)
    } {
        ..0 => return Err(io::Error::last_os_error()),
        // SAFETY: as above.
        descriptor => unsafe { File::from_raw_fd(descriptor as i32) },
    };
    os::write_all(copy.as_raw_fd(), content)?;
    // The loader knows a module by its name. The program may load one of its own from a descriptor with this number.
    let name = format!("/proc/self/fd/././{}\0", copy.as_raw_fd());
    // SAFETY: the name is terminated, and the module has no constructor.
    Ok(unsafe { libc::dlopen(name.as_ptr().cast(), libc::RTLD_NOW) })
}

#[cfg(target_os = "android")]
fn load(path: &Path, file: &ElfFile, content: &[u8]) -> io::Result<*mut c_void> {
    /// An `android_dlextinfo`.
    #[derive(Default)]
    #[repr(C)]
    struct Extension {
        flags: u64,
        reserved: [usize; 2],
        relro_descriptor: i32,
        descriptor: i32,
        offset: i64,
        namespace: usize,
    }
    const USE_DESCRIPTOR_AND_OFFSET: u64 = 0x10 | 0x20;
    unsafe extern "C" {
        fn android_dlopen_ext(
            name: *const std::ffi::c_char,
            flags: i32,
            extension: &Extension,
        ) -> *mut c_void;
    }
    let (own, offset) =
        (File::open(path)?, (content.as_ptr() as usize - file.bytes().as_ptr() as usize) as i64);
    let extension = Extension {
        flags: USE_DESCRIPTOR_AND_OFFSET,
        descriptor: own.as_raw_fd(),
        offset,
        ..Extension::default()
    };
    // SAFETY: the name is terminated, and the module has no constructor.
    Ok(unsafe { android_dlopen_ext(c"libdimmunix-java.so".as_ptr(), libc::RTLD_NOW, &extension) })
}

/// The address of one of that library's functions. An error says why there is none.
pub fn function(section: &str, name: &CStr) -> Result<*mut c_void, String> {
    let module = own_module().ok_or("the library's file was not found")?;
    let path = module.path();
    let file = ElfFile::open(&path).filter(|file| file.identity() == module.identity());
    let file = file.ok_or("the library's file cannot be read, or has been replaced")?;
    let content = file
        .section(section)
        .ok_or_else(|| format!("the library has been stripped of its section {section}"))?;
    let handle = load(&path, &file, content).map_err(|error| os::describe(&error))?;
    // SAFETY: the handle is valid unless it is null, and the names and the message are terminated.
    unsafe {
        let function = if handle.is_null() { handle } else { libc::dlsym(handle, name.as_ptr()) };
        let message =
            || Some(libc::dlerror()).filter(|it| !it.is_null()).map_or(c"", |it| CStr::from_ptr(it));
        if function.is_null() { Err(message().to_string_lossy().into()) } else { Ok(function) }
    }
}
