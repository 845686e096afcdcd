//! Reads a module's DWARF types, to name the member or element that lies at an offset in a variable.
//!
//! Damaged or unsupported entries are skipped, so a name may be shorter than it could be.

use super::dwarf::{Reader, Sections};
use gimli::{AttributeValue, Operation};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// The limit on nested types. It also stops a cycle of types in a damaged file.
const MAX_DEPTH: usize = 64;

type Unit<'a> = gimli::UnitRef<'a, Reader<'a>>;
type Entry<'a> = gimli::DebuggingInformationEntry<Reader<'a>>;
/// An entry's offset in `.debug_info`.
type Id = usize;

struct Member {
    /// Empty for a base class or an anonymous struct.
    name: String,
    offset: u64,
    of: Id,
}

enum Type {
    Alias(Id),
    Array { element: Id, counts: Vec<u64> },
    Record { name: String, size: u64, members: Vec<Member> },
    Opaque { size: u64 },
}

#[derive(Default)]
pub struct Types {
    types: FxHashMap<Id, Type>,
    globals: FxHashMap<u64, Id>,
}

fn reference(unit: Unit, entry: &Entry, name: gimli::DwAt) -> Option<Id> {
    match entry.attr_value(name)? {
        AttributeValue::UnitRef(offset) => Some(offset.to_debug_info_offset(&unit.header)?.0),
        AttributeValue::DebugInfoRef(offset) => Some(offset.0),
        _ => None,
    }
}

fn number(entry: &Entry, name: gimli::DwAt) -> Option<u64> {
    entry.attr_value(name)?.udata_value()
}

fn name_of<'a>(unit: Unit<'a>, entry: &Entry<'a>) -> String {
    let name = entry.attr_value(gimli::DW_AT_name).and_then(|name| unit.attr_string(name).ok());
    name.map(|name| name.to_string_lossy().into_owned()).unwrap_or_default()
}

fn address_of<'a>(unit: Unit<'a>, entry: &Entry<'a>) -> Option<u64> {
    let mut operations =
        entry.attr_value(gimli::DW_AT_location)?.exprloc_value()?.operations(unit.encoding());
    let address = match operations.next().ok()?? {
        Operation::Address { address } => address,
        Operation::AddressIndex { index } => unit.address(index).ok()?,
        _ => return None,
    };
    operations.next().ok()?.is_none().then_some(address)
}

impl Types {
    /// `None` if the file's `.debug_info` has more than `max_size` bytes.
    pub fn read(file: &[u8], max_size: u64) -> Option<Self> {
        let sections = Sections::load(file, max_size)?;
        let dwarf = sections.dwarf();
        let (mut types, mut headers) = (Self::default(), dwarf.units());
        while let Ok(Some(header)) = headers.next() {
            dwarf.unit(header).ok().and_then(|unit| types.add_unit(unit.unit_ref(&dwarf)));
        }
        Some(types)
    }

    fn add_unit(&mut self, unit: Unit) -> Option<()> {
        let (mut entries, mut parents) = (unit.entries(), Vec::new());
        while let Some(entry) = entries.next_dfs().ok()? {
            let id = entry.offset().to_debug_info_offset(&unit.header)?.0;
            parents.truncate(usize::try_from(entry.depth()).ok()?);
            self.add_entry(unit, entry, id, parents.last().copied());
            parents.push(id);
        }
        Some(())
    }

    fn add_entry<'a>(&mut self, unit: Unit<'a>, entry: &Entry<'a>, id: Id, parent: Option<Id>) -> Option<()> {
        let (of, size) = (reference(unit, entry, gimli::DW_AT_type), number(entry, gimli::DW_AT_byte_size));
        let parsed = match entry.tag() {
            gimli::DW_TAG_typedef => {
                // An anonymous struct goes by its typedef.
                if let Some(Type::Record { name, .. }) = self.types.get_mut(&of?)
                    && name.is_empty()
                {
                    *name = name_of(unit, entry);
                }
                Type::Alias(of?)
            }
            gimli::DW_TAG_const_type | gimli::DW_TAG_volatile_type | gimli::DW_TAG_atomic_type => {
                Type::Alias(of?)
            }
            gimli::DW_TAG_array_type => Type::Array { element: of?, counts: Vec::new() },
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                Type::Record { name: name_of(unit, entry), size: size?, members: Vec::new() }
            }
            gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type => {
                Type::Opaque { size: unit.encoding().address_size.into() }
            }
            gimli::DW_TAG_subrange_type => {
                let Type::Array { counts, .. } = self.types.get_mut(&parent?)? else { return None };
                let by_bound = || number(entry, gimli::DW_AT_upper_bound)?.checked_add(1);
                counts.push(number(entry, gimli::DW_AT_count).or_else(by_bound).unwrap_or(0));
                return Some(());
            }
            gimli::DW_TAG_member | gimli::DW_TAG_inheritance
                if entry.attr_value(gimli::DW_AT_declaration).is_none() =>
            {
                let Type::Record { members, .. } = self.types.get_mut(&parent?)? else { return None };
                // A bit field shares its bytes with others, so it is left out.
                let offset = number(entry, gimli::DW_AT_data_member_location)
                    .filter(|_| entry.attr_value(gimli::DW_AT_bit_size).is_none())?;
                members.push(Member { name: name_of(unit, entry), offset, of: of? });
                return Some(());
            }
            // A definition may have its type from a declaration.
            gimli::DW_TAG_variable | gimli::DW_TAG_member => {
                let of = of.or_else(|| reference(unit, entry, gimli::DW_AT_specification))?;
                self.globals.extend(address_of(unit, entry).map(|address| (address, of)));
                entry.attr_value(gimli::DW_AT_declaration).map(|_| Type::Alias(of))?
            }
            _ => Type::Opaque { size: size? },
        };
        self.types.insert(id, parsed);
        Some(())
    }

    fn size(&self, mut id: Id) -> Option<u64> {
        let mut copies = 1u64;
        for _ in 0..MAX_DEPTH {
            id = match self.types.get(&id)? {
                Type::Record { size, .. } | Type::Opaque { size } => return size.checked_mul(copies),
                Type::Alias(of) => *of,
                Type::Array { element, counts } => {
                    copies = counts.iter().try_fold(copies, |copies, &count| copies.checked_mul(count))?;
                    *element
                }
            };
        }
        None
    }

    /// Adds a step to `path`, and returns the type and offset that remain.
    fn step(&self, id: Id, offset: u64, path: &mut String) -> Option<(Id, u64)> {
        match self.types.get(&id)? {
            Type::Opaque { .. } => None,
            Type::Alias(of) => Some((*of, offset)),
            Type::Array { element, counts } => {
                let size = self.size(*element)?;
                let (mut rest, mut indices) = (offset.checked_div(size)?, Vec::new());
                for &count in counts.iter().skip(1).rev() {
                    indices.push(rest.checked_rem(count)?);
                    rest /= count;
                }
                path.extend([rest].iter().chain(indices.iter().rev()).map(|index| format!("[{index}]")));
                Some((*element, offset % size))
            }
            Type::Record { members, .. } => {
                let covers = |member: &&Member| {
                    offset
                        .checked_sub(member.offset)
                        .is_some_and(|within| Some(within) < self.size(member.of))
                };
                // The members of the standard library's own types have reserved names, and say nothing.
                let is_reserved = |name: &str| matches!(name.as_bytes(), [b'_', b'_' | b'A'..=b'Z', ..]);
                let member = members.iter().rfind(covers).filter(|member| !is_reserved(&member.name))?;
                if !member.name.is_empty() {
                    *path += &format!(".{}", member.name);
                }
                Some((member.of, offset - member.offset))
            }
        }
    }

    /// Returns the path to `offset` in a type, such as `[3].balance`, and the offset that remains within that part.
    fn part(&self, mut id: Id, mut offset: u64) -> (String, u64) {
        let (mut path, mut within) = (String::new(), offset);
        for _ in 0..MAX_DEPTH {
            let length = path.len();
            let Some(next) = self.step(id, offset, &mut path) else { break };
            (id, offset) = next;
            if path.len() > length {
                within = offset;
            }
        }
        (path, within)
    }

    pub fn part_of_global(&self, address: u64, offset: u64) -> Option<(String, u64)> {
        Some(self.part(*self.globals.get(&address)?, offset))
    }

    /// Returns the types that a heap block of `size` bytes could have, each with its member at `offset`.
    pub fn candidates(&self, size: u64, offset: u64) -> BTreeSet<(&str, String)> {
        let fitting = self.types.iter().filter_map(|(&id, found)| match found {
            Type::Record { name, size: own, .. } if *own == size && !name.is_empty() => {
                Some((name.as_str(), self.part(id, offset).0))
            }
            _ => None,
        });
        fitting.filter(|(_, path)| !path.is_empty()).collect()
    }
}
