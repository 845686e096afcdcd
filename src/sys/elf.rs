//! The identity and symbols of ELF modules, the same in memory and on disk.

use super::hash::Fnv;
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader, SectionHeader, Sym};
use object::{NativeEndian, elf};
use std::fmt::Write;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

#[cfg(target_pointer_width = "64")]
pub type Header = elf::FileHeader64<NativeEndian>;
#[cfg(target_pointer_width = "32")]
pub type Header = elf::FileHeader32<NativeEndian>;
pub type Segment = <Header as FileHeader>::ProgramHeader;

/// The program headers of the module that starts with `bytes`.
pub fn segments(bytes: &[u8]) -> Option<&[Segment]> {
    Header::parse(bytes).ok()?.program_headers(NativeEndian, bytes).ok()
}

fn of_type(segments: &[Segment], wanted: elf::ProgramType) -> impl Iterator<Item = &Segment> {
    segments.iter().filter(move |segment| segment.p_type(NativeEndian) == wanted)
}

/// In hexadecimal.
pub fn build_id<'a>(segments: &[Segment], content: impl Fn(&Segment) -> Option<&'a [u8]>) -> Option<String> {
    let bytes = of_type(segments, elf::PT_NOTE).find_map(|segment| {
        let mut notes =
            NoteIterator::<Header>::new(NativeEndian, segment.p_align(NativeEndian), content(segment)?)
                .ok()?;
        std::iter::from_fn(|| notes.next().ok().flatten())
            .find(|note| {
                note.name() == elf::ELF_NOTE_GNU && note.n_type(NativeEndian) == elf::NT_GNU_BUILD_ID
            })
            .map(|note| note.desc())
            .filter(|id| !id.is_empty())
    })?;
    Some(bytes.iter().fold(String::new(), |mut id, byte| {
        let _ = write!(id, "{byte:02x}");
        id
    }))
}

/// `build-id:HEX`, or for a module without one `code:HEX`, a hash of its executable segments.
/// Neither changes when the module is moved or stripped.
pub fn identity<'a>(segments: &[Segment], content: impl Fn(&Segment) -> Option<&'a [u8]>) -> String {
    if let Some(id) = build_id(segments, &content) {
        return format!("build-id:{id}");
    }
    let code =
        of_type(segments, elf::PT_LOAD).filter(|segment| segment.p_flags(NativeEndian).contains(elf::PF_X));
    let hash = code.fold(Fnv::new(), |hash, segment| {
        // Stripping rewrites the file header.
        let header = if segment.p_offset(NativeEndian) == 0 { size_of::<Header>() } else { 0 };
        hash.bytes(content(segment).and_then(|bytes| bytes.get(header..)).unwrap_or_default())
    });
    format!("code:{:016x}", hash.finish())
}

/// An ELF file for this processor's word size.
pub struct ElfFile(memmap2::Mmap);

impl ElfFile {
    pub fn open(path: &Path) -> Option<Self> {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
        // SAFETY: the mapping is only read. Truncating a module in use breaks its program as well.
        let map = unsafe { memmap2::Mmap::map(&file) }.ok()?;
        segments(&map).is_some().then_some(Self(map))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn segments(&self) -> &[Segment] {
        segments(&self.0).unwrap_or_default()
    }

    pub fn identity(&self) -> String {
        identity(self.segments(), |segment| segment.data(NativeEndian, self.bytes()).ok())
    }

    /// Whether the file names a loader. One that does not ignores `LD_PRELOAD`.
    pub fn is_dynamic(&self) -> bool {
        self.segments().iter().any(|segment| segment.p_type(NativeEndian) == elf::PT_INTERP)
    }

    pub fn section(&self, name: &str) -> Option<&[u8]> {
        let sections = Header::parse(self.bytes()).ok()?.sections(NativeEndian, self.bytes()).ok()?;
        sections.section_by_name(NativeEndian, name.as_bytes())?.1.data(NativeEndian, self.bytes()).ok()
    }

    /// The functions and variables that it defines. Some come twice.
    pub fn symbols(&self) -> impl Iterator<Item = Symbol<'_>> {
        let sections =
            Header::parse(self.bytes()).and_then(|header| header.sections(NativeEndian, self.bytes())).ok();
        let table = move |kind| sections?.symbols(NativeEndian, self.bytes(), kind).ok();
        [elf::SHT_SYMTAB, elf::SHT_DYNSYM].into_iter().filter_map(table).flat_map(|table| {
            // The local symbols of a source file follow its name.
            let mut file: &[u8] = b"";
            table.iter().filter_map(move |symbol| {
                let (name, kind) = (table.symbol_name(NativeEndian, symbol).ok()?, symbol.st_type());
                if kind == elf::STT_FILE {
                    file = name;
                }
                let start: u64 = symbol.st_value(NativeEndian);
                ([elf::STT_FUNC, elf::STT_OBJECT].contains(&kind) && !symbol.is_undefined(NativeEndian)).then(
                    || Symbol {
                        name,
                        range: start..start.saturating_add(symbol.st_size(NativeEndian)),
                        is_function: kind == elf::STT_FUNC,
                        file: if symbol.is_local() { file } else { b"" },
                    },
                )
            })
        })
    }

    /// The function or variable that covers `offset`, and how far into it that is.
    pub fn symbol_at(&self, offset: u64) -> Option<(String, u64)> {
        let symbol = self.symbols().find(|symbol| symbol.range.contains(&offset))?;
        Some((String::from_utf8_lossy(symbol.name).into(), offset - symbol.range.start))
    }
}

#[derive(Clone)]
pub struct Symbol<'a> {
    pub name: &'a [u8],
    pub range: std::ops::Range<u64>,
    pub is_function: bool,
    /// The source file of a static one, where that is known.
    pub file: &'a [u8],
}
