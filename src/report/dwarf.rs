//! Loads the DWARF sections of an ELF file.

use gimli::{EndianSlice, NativeEndian};
use object::{Object, ObjectSection};
use std::borrow::Cow;

pub type Reader<'a> = EndianSlice<'a, NativeEndian>;

/// They are uncompressed, and one that the file lacks is empty.
pub struct Sections<'a>(gimli::DwarfSections<Cow<'a, [u8]>>);

impl<'a> Sections<'a> {
    /// `None` if the file is damaged or has no `.debug_info`, or if that has more than `max_size` bytes.
    pub fn load(file: &'a [u8], max_size: u64) -> Option<Self> {
        let file = object::File::parse(file).ok()?;
        let size = file.section_by_name(".debug_info")?.compressed_file_range().ok()?.uncompressed_size;
        let content = |id: gimli::SectionId| {
            file.section_by_name(id.name()).map_or(Ok(Cow::default()), |section| section.uncompressed_data())
        };
        (size <= max_size).then(|| gimli::DwarfSections::load(content).ok().map(Self))?
    }

    pub fn dwarf(&self) -> gimli::Dwarf<Reader<'_>> {
        self.0.borrow(|section| Reader::new(section, NativeEndian))
    }
}
