//! The modules mapped into this process, found without the loader's lock.

use super::clib::{self, Mapping};
use super::elf::{self, Segment};
use super::hash::Fnv;
use super::{futex, os, procfs};
use object::NativeEndian;
use object::elf::{PF_R, PT_GNU_EH_FRAME, PT_LOAD};
use object::read::elf::ProgramHeader;
use std::ops::Range;
use std::path::PathBuf;

const HEADER_PAGE: usize = 4096;

/// A mapped module. Its methods read the module's memory, so it must not outlive an unload.
pub struct Loaded {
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

/// The module's first mapping is the last one at or below `address` that starts with an ELF header.
fn mapping_from_proc(address: usize) -> Option<Mapping> {
    let below = procfs::regions().take_while(|region| region.range.start <= address);
    let files: Vec<_> =
        below.filter(|region| region.readable && !region.shared && region.path.is_absolute()).collect();
    let first = files.into_iter().rev().find(|region| segments_at(region.range.start).is_some())?;
    Some(Mapping { start: first.range.start, path: first.path })
}

fn segments_at(start: usize) -> Option<&'static [Segment]> {
    if !futex::is_readable(start) {
        return None;
    }
    // SAFETY: the page was just found readable.
    elf::segments(unsafe { std::slice::from_raw_parts(start as *const u8, HEADER_PAGE) })
}

impl Loaded {
    pub fn containing(address: usize) -> Option<Self> {
        let mapping = clib::find_mapping(address).and_then(|found| match found {
            // The loader reports an executable with gaps between its segments one segment at a time.
            Some(mapping) if segments_at(mapping.start).is_none() => None,
            found => Some(found),
        });
        Self::from_mapping(mapping.unwrap_or_else(|| mapping_from_proc(address))?, address)
    }

    /// Every module, the executable first. Without /proc, only that.
    pub fn all() -> Vec<Self> {
        let mut all = Vec::from_iter(Self::containing(os::entry_point()));
        for region in procfs::regions().filter(|region| region.executable) {
            if !all.iter().any(|module| module.range.contains(&region.range.start)) {
                all.extend(Self::containing(region.range.start));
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

    /// Hexadecimal digits that tell most modules apart, without reading all the code.
    pub fn label(&self) -> String {
        elf::build_id(self.segments, |segment| self.content(segment)).unwrap_or_else(|| {
            format!("{:016x}", Fnv::new().bytes(object::pod::bytes_of_slice(self.segments)).finish())
        })
    }

    /// Whether this is libc or the loader.
    pub fn is_system_library(&self) -> bool {
        self.loader_path.file_name().is_some_and(|name| clib::is_system_library(name.as_encoded_bytes()))
    }

    /// The `.eh_frame_hdr` section.
    pub fn unwind_index(&self) -> Option<&[u8]> {
        self.content(self.segments.iter().find(|segment| segment.p_type(NativeEndian) == PT_GNU_EH_FRAME)?)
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
            let from_loader = Loaded::containing(address).unwrap();
            let from_proc = Loaded::from_mapping(mapping_from_proc(address).unwrap(), address).unwrap();
            assert_eq!((&from_loader.range, from_loader.bias), (&from_proc.range, from_proc.bias));
            assert_eq!(ElfFile::open(&from_loader.path()).unwrap().identity(), from_proc.identity());
        }
        let on_stack = 0;
        assert!(Loaded::containing(&raw const on_stack as usize).is_none());
        assert!(mapping_from_proc(8).is_none());
    }
}
