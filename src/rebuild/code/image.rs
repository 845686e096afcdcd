//! One build of a module, in a file or in this process's memory: its bytes, functions, imports and symbols.
//!
//! All but the symbols are read from what the loader maps, so stripping changes nothing. Only 64-bit modules for
//! x86-64 and AArch64 are read. Damaged content gives `None` or a wrong answer, and never a panic.

use crate::format::signature::Module;
use crate::sys::elf::ElfFile;
use crate::sys::module::LoadedModule;
use gimli::UnwindSection;
use object::NativeEndian as Native;
use object::elf::{self, FileHeader64, ProgramHeader64, ProgramType, Rela64, Sym64};
use object::read::elf::{FileHeader, ProgramHeader, Sym};
use std::cell::OnceCell;
use std::ffi::CStr;
use std::ops::Range;
use std::sync::Arc;

type Segment = ProgramHeader64<Native>;

enum Content {
    File(ElfFile),
    Memory(LoadedModule),
}

/// A function that has unwind information.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Function {
    pub start: u64,
    pub size: u32,
}

/// A symbol whose address the loader puts into a slot.
#[derive(Clone, Copy)]
pub struct Import<'a> {
    pub name: &'a [u8],
    /// Its offset, if this module defines it too.
    pub definition: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Region {
    Code,
    Constants,
    Variables,
}

pub struct Image {
    pub module: Arc<Module>,
    pub is_aarch64: bool,
    /// It is not position-independent.
    pub is_absolute: bool,
    content: Content,
    segments: Vec<Segment>,
    /// A file with the symbols that `content` lacks.
    pub symbol_file: Option<ElfFile>,
    functions: OnceCell<Vec<Function>>,
    /// Each slot with the index of its symbol, by slot.
    slots: OnceCell<Vec<(u64, u32)>>,
    /// The offsets of the dynamic symbols and of their names.
    dynamic_symbols: OnceCell<Option<(u64, u64)>>,
}

fn word_at(bytes: &[u8], at: usize) -> Option<i32> {
    Some(i32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl Image {
    fn new(module: Arc<Module>, content: Content) -> Option<Self> {
        let bytes = match &content {
            Content::File(file) => file.bytes(),
            Content::Memory(loaded) => loaded.bytes_from(loaded.range.start)?,
        };
        let header = FileHeader64::<Native>::parse(bytes).ok()?;
        let machine =
            Some(header.e_machine(Native)).filter(|it| [elf::EM_X86_64, elf::EM_AARCH64].contains(it))?;
        Some(Self {
            module,
            is_aarch64: machine == elf::EM_AARCH64,
            is_absolute: header.e_type(Native) == elf::ET_EXEC,
            segments: header.program_headers(Native, bytes).ok()?.into(),
            content,
            symbol_file: None,
            functions: OnceCell::new(),
            slots: OnceCell::new(),
            dynamic_symbols: OnceCell::new(),
        })
    }

    pub fn of_file(module: Arc<Module>, file: ElfFile) -> Option<Self> {
        Self::new(module, Content::File(file))
    }

    /// Reading it makes no system call but to map memory.
    pub fn of_memory(module: Arc<Module>, loaded: LoadedModule) -> Option<Self> {
        Self::new(module, Content::Memory(loaded))
    }

    fn segment(&self, kind: ProgramType) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(move |segment| segment.p_type(Native) == kind)
    }

    fn load_segment(&self, offset: u64) -> Option<&Segment> {
        self.segment(elf::PT_LOAD)
            .find(|load| offset.wrapping_sub(load.p_vaddr(Native)) < load.p_memsz(Native))
    }

    pub fn region(&self, offset: u64) -> Option<Region> {
        Some(match self.load_segment(offset)?.p_flags(Native) {
            flags if flags.contains(elf::PF_W) => Region::Variables,
            // Some linkers put constants in the same segment as code.
            flags if flags.contains(elf::PF_X) && self.function_at(offset).is_some() => Region::Code,
            _ => Region::Constants,
        })
    }

    /// The bytes from `offset` to the end of its segment.
    pub fn bytes_from(&self, offset: u64) -> Option<&[u8]> {
        match &self.content {
            Content::Memory(loaded) => loaded.bytes_from(loaded.bias.wrapping_add(offset as usize)),
            Content::File(file) => {
                let load = self.load_segment(offset)?;
                load.data(Native, file.bytes())
                    .ok()?
                    .get(offset.wrapping_sub(load.p_vaddr(Native)) as usize..)
            }
        }
    }

    /// Ordered by their starts.
    pub fn functions(&self) -> &[Function] {
        self.functions
            .get_or_init(|| self.indexed_functions().or_else(|| self.listed_functions()).unwrap_or_default())
    }

    /// Reads `.eh_frame_hdr` in the one encoding that linkers write. A general parser takes several times as long.
    fn indexed_functions(&self) -> Option<Vec<Function>> {
        const ENCODINGS: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
        let base = self.segment(elf::PT_GNU_EH_FRAME).next()?.p_vaddr(Native);
        let index = self.bytes_from(base)?.strip_prefix(&ENCODINGS)?;
        let entries = index.get(8..)?.as_chunks::<8>().0.get(..word_at(index, 4)? as usize)?;
        let first = i64::from(word_at(index, 0)?) + 4;
        let descriptions = self.bytes_from(base.wrapping_add_signed(first))?;
        let function = |entry: &[u8; 8]| {
            let description = descriptions.get((i64::from(word_at(entry, 4)?) - first) as usize..)?;
            let start = base.wrapping_add_signed(word_at(entry, 0)?.into());
            Some(Function { start, size: word_at(description, 12)? as u32 })
        };
        let mut functions = Vec::with_capacity(entries.len());
        functions.extend(entries.iter().filter_map(function));
        Some(functions)
    }

    /// Debian's musl-gcc links programs without that index.
    fn listed_functions(&self) -> Option<Vec<Function>> {
        let (offset, size) = self.files().next()?.loaded_section(".eh_frame")?;
        let section =
            gimli::EhFrame::new(self.bytes_from(offset)?.get(..size as usize)?, gimli::NativeEndian);
        let bases = gimli::BaseAddresses::default().set_eh_frame(offset);
        let (mut entries, mut functions) = (section.entries(&bases), Vec::new());
        while let Ok(Some(entry)) = entries.next() {
            if let gimli::CieOrFde::Fde(entry) = entry {
                let entry = entry.parse(gimli::EhFrame::cie_from_offset).ok()?;
                functions.push(Function { start: entry.initial_address(), size: entry.len() as u32 });
            }
        }
        functions.sort_unstable_by_key(|function| function.start);
        Some(functions)
    }

    /// The function that contains `offset`.
    pub fn function_at(&self, offset: u64) -> Option<Function> {
        let functions = self.functions();
        let function =
            functions[functions.partition_point(|function| function.start <= offset).checked_sub(1)?];
        (offset.wrapping_sub(function.start) < function.size.into()).then_some(function)
    }

    /// A value of the dynamic section.
    fn dynamic(&self, tag: u64) -> Option<u64> {
        let words = self.bytes_from(self.segment(elf::PT_DYNAMIC).next()?.p_vaddr(Native))?.as_chunks().0;
        let entries = words.as_chunks().0.iter().map(|entry: &[[u8; 8]; 2]| entry.map(u64::from_le_bytes));
        entries.take_while(|entry| entry[0] != 0).find(|entry| entry[0] == tag).map(|entry| entry[1])
    }

    /// In memory, glibc has turned such values into addresses, and other loaders have not.
    fn dynamic_offset(&self, tag: u64) -> Option<u64> {
        let bias = if let Content::Memory(loaded) = &self.content { loaded.bias as u64 } else { 0 };
        self.dynamic(tag).map(|value| value.checked_sub(bias).unwrap_or(value))
    }

    fn read_slots(&self) -> Vec<(u64, u32)> {
        const RELA: [u64; 2] = [7, 8];
        const JUMP_RELA: [u64; 2] = [23, 2];
        const RELATIVE_COUNT: u64 = 0x6fff_fff9;
        let table = |[start, size]: [u64; 2]| {
            let bytes = self.bytes_from(self.dynamic_offset(start)?)?.get(..self.dynamic(size)? as usize)?;
            object::pod::slice_from_all_bytes::<Rela64<Native>>(bytes).ok()
        };
        let others =
            table(RELA).and_then(|all| all.get(self.dynamic(RELATIVE_COUNT).unwrap_or(0) as usize..));
        let entries = others.into_iter().chain(table(JUMP_RELA)).flatten();
        let slots = entries.map(|entry| (entry.r_offset.get(Native), entry.r_sym(Native, false)));
        let mut slots = Vec::from_iter(slots.filter(|&(_, symbol)| symbol != 0));
        slots.sort_unstable();
        slots
    }

    pub fn import_at(&self, slot: u64) -> Option<Import<'_>> {
        const SYMBOLS: u64 = 6;
        const NAMES: u64 = 5;
        let slots = self.slots.get_or_init(|| self.read_slots());
        let index = slots[slots.binary_search_by_key(&slot, |&(slot, _)| slot).ok()?].1;
        let (symbols, names) = (*self
            .dynamic_symbols
            .get_or_init(|| self.dynamic_offset(SYMBOLS).zip(self.dynamic_offset(NAMES))))?;
        let entry = self.bytes_from(symbols)?.get(index as usize * size_of::<Sym64<Native>>()..)?;
        let symbol = object::pod::from_bytes::<Sym64<Native>>(entry).ok()?.0;
        let name = self.bytes_from(names)?.get(symbol.st_name(Native) as usize..)?;
        let definition = (!symbol.is_undefined(Native)).then(|| symbol.st_value(Native));
        Some(Import { name: CStr::from_bytes_until_nul(name).ok()?.to_bytes(), definition })
    }

    fn files(&self) -> impl Iterator<Item = &ElfFile> {
        let own = if let Content::File(file) = &self.content { Some(file) } else { None };
        self.symbol_file.iter().chain(own)
    }

    /// The functions and variables with a symbol, among those whose extent `is_wanted` accepts. Others' names are
    /// not read, which is what takes time in a large module.
    pub fn symbols(&self, is_wanted: &dyn Fn(&Range<u64>) -> bool) -> Vec<(Range<u64>, &[u8])> {
        let mut found = Vec::new();
        for bytes in self.files().take(1).map(ElfFile::bytes) {
            let sections =
                FileHeader64::<Native>::parse(bytes).and_then(|header| header.sections(Native, bytes));
            let table =
                |kind| sections.as_ref().ok()?.symbols(Native, bytes, kind).ok().filter(|it| !it.is_empty());
            let Some(table) = table(elf::SHT_SYMTAB).or_else(|| table(elf::SHT_DYNSYM)) else { continue };
            for symbol in
                table.iter().filter(|symbol| [elf::STT_FUNC, elf::STT_OBJECT].contains(&symbol.st_type()))
            {
                let extent =
                    symbol.st_value(Native)..symbol.st_value(Native).saturating_add(symbol.st_size(Native));
                if !symbol.is_undefined(Native) && is_wanted(&extent) {
                    found.extend(table.symbol_name(Native, symbol).ok().map(|name| (extent, name)));
                }
            }
        }
        found
    }
}
