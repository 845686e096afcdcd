//! The modules mapped into this process, found without the loader's lock.

use super::clib::{self, Mapping};
use super::elf::{self, Segment};
use super::hash::Fnv;
use super::{archive, futex, os, procfs};
use object::NativeEndian;
use object::elf::{PF_R, PT_LOAD, ProgramType};
use object::read::elf::ProgramHeader;
use std::ffi::{CStr, OsStr, c_int, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const HEADER_PAGE: usize = 4096;

/// A mapped module. Its methods read the module's memory, so it must not outlive an unload.
pub struct LoadedModule {
    pub range: Range<usize>,
    /// An address minus this is an offset, as the module's symbols and debug information count them.
    pub bias: usize,
    loader_path: PathBuf,
    segments: &'static [Segment],
}

fn span(segment: &Segment, bias: usize) -> Range<usize> {
    let start = bias.wrapping_add(segment.p_vaddr(NativeEndian) as usize);
    start..start.wrapping_add(segment.p_memsz(NativeEndian) as usize)
}

/// The module's first mapping starts with an ELF header. In a small file from lld, so do the others.
fn mapping_from_proc(address: usize) -> Option<Mapping> {
    let below = procfs::regions().take_while(|region| region.range.start <= address);
    let files: Vec<_> =
        below.filter(|region| region.readable && !region.shared && region.path.is_absolute()).collect();
    let last = files.iter().rfind(|region| segments_at(region.range.start).is_some())?;
    let spans_address =
        |start| LoadedModule::from_mapping(Mapping { start, path: PathBuf::new() }, address).is_some();
    let first = files.iter().find(|region| {
        (&region.path, region.offset) == (&last.path, last.offset) && spans_address(region.range.start)
    })?;
    Some(Mapping { start: first.range.start, path: archive::path_of(first.path.clone(), first.offset) })
}

/// This can wait for the loader's lock, so it is only for a system without /proc.
fn mappings_from_loader() -> Vec<Mapping> {
    unsafe extern "C" fn collect(module: *mut libc::dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: the loader's own description, and the vector that is passed below.
        unsafe {
            let (name, start) = ((*module).dlpi_name, (*module).dlpi_phdr as usize & !(HEADER_PAGE - 1));
            let path = if name.is_null() { b"" } else { CStr::from_ptr(name).to_bytes() };
            (*all.cast::<Vec<Mapping>>()).push(Mapping { start, path: OsStr::from_bytes(path).into() });
        }
        0
    }
    let mut all = Vec::new();
    if procfs::regions().next().is_none() {
        // SAFETY: the vector outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(collect), (&raw mut all).cast()) };
    }
    all
}

fn segments_at(start: usize) -> Option<&'static [Segment]> {
    if !futex::is_readable(start) {
        return None;
    }
    // SAFETY: the page was just found readable.
    elf::segments(unsafe { std::slice::from_raw_parts(start as *const u8, HEADER_PAGE) })
}

fn executable_start() -> usize {
    // SAFETY: reads the auxiliary vector.
    (unsafe { libc::getauxval(libc::AT_PHDR) }) as usize & !(HEADER_PAGE - 1)
}

impl LoadedModule {
    pub fn containing(address: usize) -> Option<Self> {
        let mapping = clib::find_mapping(address).and_then(|found| match found {
            // The loader reports an executable with gaps between its segments one segment at a time.
            Some(mapping) if segments_at(mapping.start).is_none() => None,
            found => Some(found),
        });
        let from_loader = || {
            mappings_from_loader()
                .into_iter()
                .filter(|mapping| mapping.start <= address)
                .max_by_key(|mapping| mapping.start)
        };
        Self::from_mapping(
            mapping.unwrap_or_else(|| mapping_from_proc(address).or_else(from_loader))?,
            address,
        )
    }

    /// The module that was found at `start` before. The caller knows that it is still mapped.
    pub fn at(start: usize, path: PathBuf) -> Option<Self> {
        Self::from_mapping(Mapping { start, path }, start)
    }

    /// The module in which `address` has this offset, if there is one. No system call but futex is made.
    pub fn with_offset(address: usize, offset: usize) -> Option<Self> {
        /// How far above its bias a shared library can start. Few start above it at all.
        const MAX_PAGES: usize = 64;
        const MAGIC: u32 = u32::from_ne_bytes(*b"\x7fELF");
        let bias = address.checked_sub(offset)?;
        let at = |start| Self::from_mapping(Mapping { start, path: PathBuf::new() }, address);
        let nearby = || {
            let pages = (bias..address).step_by(HEADER_PAGE).take(MAX_PAGES);
            pages.filter(|&page| futex::has_value(page, MAGIC)).find_map(at)
        };
        let module = at(executable_start()).or_else(|| match clib::find_mapping(address) {
            Some(found) => at(found?.start),
            None => nearby(),
        });
        module.filter(|module| module.bias == bias)
    }

    /// The main program. The kernel says where its program headers are, so this needs no search.
    pub fn executable() -> Option<Self> {
        Self::at(executable_start(), PathBuf::new()).or_else(|| Self::containing(os::entry_point()))
    }

    /// Every module, the executable first.
    pub fn all() -> Vec<Self> {
        let mut all = Vec::from_iter(Self::containing(os::entry_point()));
        let files =
            procfs::regions().filter(|region| region.readable && !region.shared && region.path.is_absolute());
        let code: Vec<_> =
            procfs::regions().filter(|region| region.executable).map(|region| region.range.start).collect();
        let first = files.filter(|region| segments_at(region.range.start).is_some());
        let mapped = first.map(|region| Mapping {
            start: region.range.start,
            path: archive::path_of(region.path, region.offset),
        });
        for module in
            mapped.chain(mappings_from_loader()).filter_map(|Mapping { start, path }| Self::at(start, path))
        {
            // A module can also be mapped as plain data.
            let runs = code.is_empty() || code.iter().any(|start| module.range.contains(start));
            if runs && all.iter().all(|other| !other.range.contains(&module.range.start)) {
                all.push(module);
            }
        }
        all
    }

    fn from_mapping(mapping: Mapping, address: usize) -> Option<Self> {
        let segments = segments_at(mapping.start)?;
        let loads = || segments.iter().filter(|segment| segment.p_type(NativeEndian) == PT_LOAD);
        let bias = mapping.start.wrapping_sub(span(loads().next()?, 0).start & !(HEADER_PAGE - 1));
        let range = mapping.start..span(loads().next_back()?, bias).end;
        range.contains(&address).then_some(Self { range, bias, loader_path: mapping.path, segments })
    }

    /// The absolute path, where it can be found.
    pub fn path(&self) -> PathBuf {
        if self.loader_path.is_absolute() {
            return self.loader_path.clone();
        }
        match procfs::region_at(self.range.start) {
            Some(region) if region.path.is_absolute() => region.path,
            _ if self.loader_path.as_os_str().is_empty() => os::executable(),
            _ => self.loader_path.clone(),
        }
    }

    /// The module's memory from `address` to the end of the readable segment that contains it.
    pub fn bytes_from(&self, address: usize) -> Option<&[u8]> {
        let readable =
            |s: &&Segment| s.p_type(NativeEndian) == PT_LOAD && s.p_flags(NativeEndian).contains(PF_R);
        let mut spans = self.segments.iter().filter(readable).map(|segment| span(segment, self.bias));
        let end = spans.find(|span| span.contains(&address))?.end;
        // SAFETY: the loader mapped the segment, and the callers read only its constant parts.
        Some(unsafe { std::slice::from_raw_parts(address as *const u8, end - address) })
    }

    fn content(&self, segment: &Segment) -> Option<&[u8]> {
        self.bytes_from(span(segment, self.bias).start)?.get(..segment.p_filesz(NativeEndian) as usize)
    }

    pub fn identity(&self) -> String {
        elf::identity(self.segments, |segment| self.content(segment))
    }

    pub fn build_id(&self) -> Option<String> {
        elf::build_id(self.segments, |segment| self.content(segment))
    }

    /// Hexadecimal digits that tell most modules apart, without reading all the code.
    pub fn label(&self) -> String {
        self.build_id().unwrap_or_else(|| {
            format!("{:016x}", Fnv::new().bytes(object::pod::bytes_of_slice(self.segments)).finish())
        })
    }

    /// Whether this is libc or the loader.
    pub fn is_system_library(&self) -> bool {
        self.loader_path.file_name().is_some_and(|name| clib::is_system_library(name.as_encoded_bytes()))
    }

    pub fn segment(&self, kind: ProgramType) -> Option<&[u8]> {
        self.content(self.segments.iter().find(|segment| segment.p_type(NativeEndian) == kind)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::elf::ElfFile;

    #[test]
    fn loader_and_proc_and_disk_agree() {
        crate::sys::real::resolve();
        for address in [span as *const () as usize, crate::sys::real::MUTEX_LOCK.address()] {
            let from_loader = LoadedModule::containing(address).unwrap();
            let from_proc = LoadedModule::from_mapping(mapping_from_proc(address).unwrap(), address).unwrap();
            assert_eq!((&from_loader.range, from_loader.bias), (&from_proc.range, from_proc.bias));
            assert_eq!(ElfFile::open(&from_loader.path()).unwrap().identity(), from_proc.identity());
        }
        let on_stack = 0;
        assert!(LoadedModule::containing(&raw const on_stack as usize).is_none());
        assert!(mapping_from_proc(8).is_none());
    }
}
