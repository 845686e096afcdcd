//! One ELF module, wherever it is loaded: its code, its symbols and what it imports.
//!
//! Addresses here are offsets, as the module's own tables count them. Each table is read on first use.

use crate::format::signature::Module;
use crate::inspect::processor::{CallTarget, Processor};
use crate::sys::elf::{self, ElfFile, Header, Segment};
use object::NativeEndian;
use object::elf::{PT_LOAD, ProgramType, SHT_DYNSYM};
use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub const PAGE: u64 = 4096;

pub enum Content {
    /// With the path by which this command can open it.
    File(ElfFile, PathBuf),
    /// The segments as they are in memory, each at its place in the file. There are no symbols.
    Copy(Vec<u8>),
}

struct Symbol {
    range: Range<u64>,
    name: Box<str>,
}

pub struct Image {
    content: Content,
    /// The path by which the process knows it.
    pub path: PathBuf,
    pub processor: &'static dyn Processor,
    module: OnceCell<Arc<Module>>,
    /// By address.
    symbols: OnceCell<Vec<Symbol>>,
    /// The symbol whose address the loader puts in each slot.
    imports: OnceCell<FxHashMap<u64, String>>,
}

impl Image {
    pub fn new(content: Content, path: PathBuf, processor: &'static dyn Processor) -> Self {
        Self {
            content,
            path,
            processor,
            module: OnceCell::new(),
            symbols: OnceCell::new(),
            imports: OnceCell::new(),
        }
    }

    pub fn file(&self) -> Option<(&ElfFile, &Path)> {
        match &self.content {
            Content::File(file, path) => Some((file, path)),
            Content::Copy(_) => None,
        }
    }

    fn bytes(&self) -> &[u8] {
        match &self.content {
            Content::File(file, _) => file.bytes(),
            Content::Copy(bytes) => bytes,
        }
    }

    pub fn segments(&self, kind: ProgramType) -> impl Iterator<Item = &Segment> {
        let all = elf::segments(self.bytes()).unwrap_or_default();
        all.iter().filter(move |segment| segment.p_type(NativeEndian) == kind)
    }

    /// From the start of its first page to the end of its variables.
    pub fn span(&self) -> Option<Range<u64>> {
        let (first, last) = (self.segments(PT_LOAD).next()?, self.segments(PT_LOAD).last()?);
        Some(
            first.p_vaddr(NativeEndian) & !(PAGE - 1)
                ..last.p_vaddr(NativeEndian).checked_add(last.p_memsz(NativeEndian))?,
        )
    }

    pub fn entry_point(&self) -> Option<u64> {
        Some(Header::parse(self.bytes()).ok()?.e_entry(NativeEndian))
    }

    /// False for the gaps between segments, which musl gives to malloc.
    pub fn is_in_segment(&self, address: u64) -> bool {
        self.segments(PT_LOAD).any(|segment| {
            address.wrapping_sub(segment.p_vaddr(NativeEndian)) < segment.p_memsz(NativeEndian)
        })
    }

    /// From `address` to the end of its segment.
    pub fn bytes_from(&self, address: u64) -> Option<&[u8]> {
        self.segments(PT_LOAD).find_map(|segment| {
            let within = address.checked_sub(segment.p_vaddr(NativeEndian))? as usize;
            segment.data(NativeEndian, self.bytes()).ok()?.get(within..).filter(|rest| !rest.is_empty())
        })
    }

    /// As signatures name it.
    pub fn module(&self) -> &Arc<Module> {
        self.module.get_or_init(|| {
            let segments = elf::segments(self.bytes()).unwrap_or_default();
            let identity = elf::identity(segments, |segment| segment.data(NativeEndian, self.bytes()).ok());
            Module::new(identity, self.path.clone())
        })
    }

    /// Whether its file name starts with one of these.
    pub fn is_named(&self, starts: &[&str]) -> bool {
        let name = self.path.file_name().unwrap_or_default().as_encoded_bytes();
        starts.iter().any(|start| name.starts_with(start.as_bytes()))
    }

    pub fn is_glibc_loader(&self) -> bool {
        self.is_named(&["ld-linux", "ld-2."])
    }

    /// libc, the loader or the kernel's code.
    pub fn is_system(&self) -> bool {
        self.is_glibc_loader()
            || self.is_named(&["libc.so", "libc-2.", "libpthread", "libc.musl", "ld-musl", "[vdso]"])
    }

    pub fn is_dimmunix(&self) -> bool {
        self.is_named(&["libdimmunix"])
    }

    /// The address of a function or variable that it defines.
    pub fn find(&self, name: &str) -> Option<u64> {
        Some(self.file()?.0.symbols().find(|symbol| symbol.name == name.as_bytes())?.range.start)
    }

    /// The function or variable at an address, and how far into it that is.
    pub fn symbol_at(&self, address: u64) -> Option<(&str, u64)> {
        let symbols = self.symbols.get_or_init(|| {
            let all = self.file().into_iter().flat_map(|(file, _)| file.symbols());
            let mut all = Vec::from_iter(all.filter(|symbol| !symbol.range.is_empty()));
            // Of several names for one thing, the shortest is usually the public one.
            all.sort_unstable_by_key(|symbol| (symbol.range.start, symbol.name.len(), symbol.name));
            all.dedup_by_key(|symbol| symbol.range.start);
            let owned = |symbol: elf::Symbol| Symbol {
                range: symbol.range,
                name: String::from_utf8_lossy(symbol.name).into(),
            };
            all.into_iter().map(owned).collect()
        });
        let symbol = symbols[..symbols.partition_point(|symbol| symbol.range.start <= address)].last()?;
        symbol.range.contains(&address).then(|| (&*symbol.name, address - symbol.range.start))
    }

    fn read_imports(&self) -> Option<FxHashMap<u64, String>> {
        let bytes = self.file()?.0.bytes();
        let sections = Header::parse(bytes).ok()?.sections(NativeEndian, bytes).ok()?;
        let table = sections.symbols(NativeEndian, bytes, SHT_DYNSYM).ok()?;
        let lists = sections.iter().filter_map(|section| section.rela(NativeEndian, bytes).ok()?);
        let entries =
            lists.filter(|&(_, symbols)| symbols == table.section()).flat_map(|(entries, _)| entries);
        let import = |entry: &<Header as FileHeader>::Rela| {
            let symbol = table.symbol(object::read::elf::Rela::symbol(entry, NativeEndian, false)?).ok()?;
            let name = String::from_utf8_lossy(table.symbol_name(NativeEndian, symbol).ok()?);
            Some((entry.r_offset.get(NativeEndian), name.into()))
        };
        Some(entries.filter_map(import).collect())
    }

    /// The function of another module that a call goes to.
    pub fn import(&self, target: CallTarget) -> Option<&str> {
        let slot = match target {
            CallTarget::Direct(stub) => self.processor.stub_slot(self.bytes_from(stub)?, stub)?,
            CallTarget::Slot(slot) => slot,
            CallTarget::Unknown => return None,
        };
        self.imports.get_or_init(|| self.read_imports().unwrap_or_default()).get(&slot).map(String::as_str)
    }

    /// `None` if no call returns to this address.
    pub fn call_before(&self, return_address: u64) -> Option<CallTarget> {
        self.processor
            .call_before(*self.bytes_from(return_address.checked_sub(8)?)?.first_chunk()?, return_address)
    }
}
