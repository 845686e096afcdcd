//! The identity and symbols of ELF modules, the same in memory and on disk.

use super::archive;
use super::hash::Fnv;
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader, Rel, Rela, SectionHeader, Sym};
use object::{NativeEndian, elf};
use std::fmt::Write;
use std::ops::Range;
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

fn of_type<S: ProgramHeader<Endian = NativeEndian>>(
    segments: &[S],
    wanted: elf::ProgramType,
) -> impl Iterator<Item = &S> {
    segments.iter().filter(move |segment| segment.p_type(NativeEndian) == wanted)
}

/// In hexadecimal.
pub fn build_id<'a, S: ProgramHeader<Endian = NativeEndian>>(
    segments: &[S],
    content: impl Fn(&S) -> Option<&'a [u8]>,
) -> Option<String> {
    let bytes = of_type(segments, elf::PT_NOTE).find_map(|segment| {
        let mut notes =
            NoteIterator::<S::Elf>::new(NativeEndian, segment.p_align(NativeEndian), content(segment)?)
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
pub fn identity<'a, S: ProgramHeader<Endian = NativeEndian>>(
    segments: &[S],
    content: impl Fn(&S) -> Option<&'a [u8]>,
) -> String {
    if let Some(id) = build_id(segments, &content) {
        return format!("build-id:{id}");
    }
    let code =
        of_type(segments, elf::PT_LOAD).filter(|segment| segment.p_flags(NativeEndian).contains(elf::PF_X));
    let hash = code.fold(Fnv::new(), |hash, segment| {
        // Stripping rewrites the file header.
        let header = if segment.p_offset(NativeEndian).into() == 0u64 { size_of::<S::Elf>() } else { 0 };
        hash.bytes(content(segment).and_then(|bytes| bytes.get(header..)).unwrap_or_default())
    });
    format!("code:{:016x}", hash.finish())
}

type Narrow = elf::FileHeader32<NativeEndian>;
type Wide = elf::FileHeader64<NativeEndian>;

/// Evaluates `$body` with `$header` as the file's header. Only the command reads both word sizes.
macro_rules! with_header {
    ($file:expr, $header:ident => $body:expr) => {{
        let can_be = |size: usize| cfg!(feature = "cli") || size == size_of::<Header>();
        match (Wide::parse($file.bytes()), Narrow::parse($file.bytes())) {
            (Ok($header), _) if can_be(size_of::<Wide>()) => $body,
            (_, Ok($header)) if can_be(size_of::<Narrow>()) => $body,
            _ => None,
        }
    }};
}

/// An ELF file, which may be an entry of an APK.
pub struct ElfFile {
    map: memmap2::Mmap,
    part: Range<usize>,
}

fn symbols_of<'a, H: FileHeader<Endian = NativeEndian>>(
    header: &'a H,
    bytes: &'a [u8],
) -> Option<Box<dyn Iterator<Item = Symbol<'a>> + 'a>> {
    let sections = header.sections(NativeEndian, bytes).ok()?;
    let table = move |kind| sections.symbols(NativeEndian, bytes, kind).ok();
    let has_thumb = header.e_machine(NativeEndian) == elf::EM_ARM;
    Some(Box::new([elf::SHT_SYMTAB, elf::SHT_DYNSYM].into_iter().filter_map(table).flat_map(move |table| {
        // The local symbols of a source file follow its name.
        let mut file: &[u8] = b"";
        table.iter().filter_map(move |symbol| {
            let (name, kind) = (table.symbol_name(NativeEndian, symbol).ok()?, symbol.st_type());
            if kind == elf::STT_FILE {
                file = name;
            }
            let is_function = kind == elf::STT_FUNC;
            let start = symbol.st_value(NativeEndian).into() & !u64::from(has_thumb && is_function);
            ((is_function || kind == elf::STT_OBJECT) && !symbol.is_undefined(NativeEndian)).then(|| Symbol {
                name,
                range: start..start.saturating_add(symbol.st_size(NativeEndian).into()),
                is_function,
                file: if symbol.is_local() { file } else { b"" },
            })
        })
    })))
}

impl ElfFile {
    pub fn open(path: &Path) -> Option<Self> {
        let (map, part) = archive::open(path)?;
        let file = Self { map, part };
        with_header!(file, header => header.program_headers(NativeEndian, file.bytes()).ok().map(drop))
            .map(|()| file)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.map[self.part.clone()]
    }

    pub fn identity(&self) -> String {
        let found = with_header!(self, header => {
            let segments = header.program_headers(NativeEndian, self.bytes()).unwrap_or_default();
            Some(identity(segments, |segment| segment.data(NativeEndian, self.bytes()).ok()))
        });
        found.unwrap_or_default()
    }

    /// Whether the file names a loader. One that does not ignores `LD_PRELOAD`.
    pub fn is_dynamic(&self) -> bool {
        let loader = with_header!(self, header => {
            of_type(header.program_headers(NativeEndian, self.bytes()).unwrap_or_default(), elf::PT_INTERP).next().map(drop)
        });
        loader.is_some()
    }

    pub fn section(&self, name: &str) -> Option<&[u8]> {
        with_header!(self, header => {
            let sections = header.sections(NativeEndian, self.bytes()).ok()?;
            sections.section_by_name(NativeEndian, name.as_bytes())?.1.data(NativeEndian, self.bytes()).ok()
        })
    }

    /// Where a section lies once it is loaded, as an offset and a size.
    #[allow(clippy::useless_conversion)]
    pub fn loaded_section(&self, name: &str) -> Option<(u64, u64)> {
        with_header!(self, header => {
            let (_, section) = header.sections(NativeEndian, self.bytes()).ok()?.section_by_name(NativeEndian, name.as_bytes())?;
            Some((u64::from(section.sh_addr(NativeEndian)), u64::from(section.sh_size(NativeEndian))))
        })
    }

    /// The places at which the loader puts the address of a symbol from another module, for the names that
    /// `is_wanted` accepts.
    #[allow(clippy::useless_conversion)]
    pub fn imports(&self, is_wanted: &dyn Fn(&[u8]) -> bool) -> Option<Vec<ImportedSymbol<'_>>> {
        let bytes = self.bytes();
        let sections = Header::parse(bytes).ok()?.sections(NativeEndian, bytes).ok()?;
        let table = sections.symbols(NativeEndian, bytes, elf::SHT_DYNSYM).ok()?;
        let undefined = table.enumerate().filter(|(_, symbol)| symbol.is_undefined(NativeEndian));
        let named = undefined.filter_map(|(index, symbol)| {
            Some((index, symbol, table.symbol_name(NativeEndian, symbol).ok()?))
        });
        let wanted: Vec<_> = named.filter(|&(.., name)| is_wanted(name)).collect();
        let versions = (!wanted.is_empty()).then(|| sections.versions(NativeEndian, bytes).ok()?).flatten();
        let version = |index| {
            versions.as_ref().and_then(|versions| {
                versions.version(versions.version_index(NativeEndian, index).index()).ok()?
            })
        };
        let mut imports = Vec::new();
        for section in sections
            .iter()
            .filter(|section| !wanted.is_empty() && section.link(NativeEndian) == table.section())
        {
            let plain = section.rel(NativeEndian, bytes).ok()?.map_or(&[][..], |(entries, _)| entries);
            let with_addend = section.rela(NativeEndian, bytes).ok()?.map_or(&[][..], |(entries, _)| entries);
            let entries =
                (plain.iter().map(|entry| (entry.symbol(NativeEndian), entry.r_offset(NativeEndian)))).chain(
                    with_addend
                        .iter()
                        .map(|entry| (entry.symbol(NativeEndian, false), entry.r_offset(NativeEndian))),
                );
            imports.extend(entries.filter_map(|(index, offset)| {
                let &(index, symbol, name) = wanted.iter().find(|&&(other, ..)| Some(other) == index)?;
                let (version, has_stub) =
                    (version(index).map(|version| version.name()), symbol.st_value(NativeEndian) != 0);
                Some(ImportedSymbol { name, version, offset: offset.into(), has_stub })
            }));
        }
        Some(imports)
    }

    /// The functions and variables that it defines. Some come twice.
    pub fn symbols(&self) -> impl Iterator<Item = Symbol<'_>> {
        with_header!(self, header => symbols_of(header, self.bytes())).into_iter().flatten()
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
    pub range: Range<u64>,
    pub is_function: bool,
    /// The source file of a static one, where that is known.
    pub file: &'a [u8],
}

pub struct ImportedSymbol<'a> {
    pub name: &'a [u8],
    pub version: Option<&'a [u8]>,
    pub offset: u64,
    /// A stub in this module stands for the function, so other modules' calls pass through it.
    pub has_stub: bool,
}
