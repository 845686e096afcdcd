//! Reads from the binary's DWARF where a variable is during a call.
//!
//! Only a place that outlasts the call is of use: the frame, or a register that calls preserve. Anything else, and any
//! damaged entry, counts as no place.

use super::ir::Variable;
use crate::format::relation::{MAX_LOADS, Relation, Source};
use crate::report::dwarf::{Reader, Sections};
use gimli::{AttributeValue, NativeEndian, Operation, UnitOffset, UnwindSection};
use object::{Architecture, Object, ObjectSection};
use std::ops::Range;

/// How many aliases and qualifiers may lie around a type.
const MAX_TYPE_DEPTH: usize = 16;

type Unit<'u, 'a> = gimli::UnitRef<'u, Reader<'a>>;
type Entry<'a> = gimli::DebuggingInformationEntry<Reader<'a>>;

/// A register's value, with an offset added, loaded, another added, and so on.
#[derive(Clone)]
struct Formula {
    register: u16,
    loads: Vec<i64>,
    offset: i64,
}

/// A formula gives either a variable's address or its value.
enum Location {
    At(Formula),
    Is(Formula),
}

impl Formula {
    fn new(register: gimli::Register, offset: i64) -> Self {
        Self { register: register.0, loads: Vec::new(), offset }
    }

    fn plus(self, distance: i64) -> Self {
        Self { offset: self.offset.wrapping_add(distance), ..self }
    }

    fn loaded(mut self) -> Self {
        self.loads.push(std::mem::take(&mut self.offset));
        self
    }
}

pub struct Variables<'a> {
    dwarf: gimli::Dwarf<Reader<'a>>,
    units: Vec<gimli::Unit<Reader<'a>>>,
    /// The code of each function, with its unit and its entry, in order.
    functions: Vec<(Range<u64>, usize, UnitOffset)>,
    unwind: gimli::EhFrame<Reader<'a>>,
    bases: gimli::BaseAddresses,
    /// By their DWARF numbers.
    stack_pointer: u16,
    preserved: &'static [u16],
}

fn ranges<'a>(unit: Unit<'_, 'a>, entry: &Entry<'a>) -> Vec<Range<u64>> {
    let Ok(mut all) = unit.die_ranges(entry) else { return Vec::new() };
    std::iter::from_fn(|| all.next().ok()?).map(|range| range.begin..range.end).collect()
}

impl<'a> Variables<'a> {
    pub fn read(sections: &'a Sections, binary: &'a [u8]) -> Option<Self> {
        let file = object::File::parse(binary).ok()?;
        let frames = file.section_by_name(".eh_frame");
        let mut unwind = gimli::EhFrame::new(
            frames.as_ref().and_then(|it| it.data().ok()).unwrap_or_default(),
            NativeEndian,
        );
        let bases = gimli::BaseAddresses::default().set_eh_frame(frames.map_or(0, |it| it.address()));
        let (stack_pointer, preserved): (_, &[_]) = match file.architecture() {
            Architecture::X86_64 => (7, &[3, 6, 12, 13, 14, 15]),
            Architecture::Aarch64 => {
                unwind.set_vendor(gimli::Vendor::AArch64);
                (31, &[19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29])
            }
            _ => return None,
        };
        let dwarf = sections.dwarf();
        let (mut headers, mut functions) = (dwarf.units(), Vec::new());
        let units: Vec<_> = std::iter::from_fn(|| headers.next().ok()?)
            .filter_map(|header| dwarf.unit(header).ok())
            .collect();
        for (number, unit) in units.iter().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                if entry.tag() == gimli::DW_TAG_subprogram {
                    functions.extend(
                        ranges(unit.unit_ref(&dwarf), entry)
                            .into_iter()
                            .map(|range| (range, number, entry.offset())),
                    );
                }
            }
        }
        functions.sort_by_key(|function| function.0.start);
        Some(Self { dwarf, units, functions, unwind, bases, stack_pointer, preserved })
    }

    /// The entry that an attribute refers to, which may lie in another unit.
    fn referred<'u>(
        &'u self,
        unit: Unit<'u, 'a>,
        entry: &Entry<'a>,
        name: gimli::DwAt,
    ) -> Option<(Unit<'u, 'a>, Entry<'a>)> {
        match entry.attr_value(name)? {
            AttributeValue::UnitRef(offset) => Some((unit, unit.entry(offset).ok()?)),
            AttributeValue::DebugInfoRef(offset) => self.units.iter().find_map(|unit| {
                Some((unit.unit_ref(&self.dwarf), unit.entry(offset.to_unit_offset(&unit.header)?).ok()?))
            }),
            _ => None,
        }
    }

    /// The size of a variable's type, in bytes.
    fn size(&self, unit: Unit<'_, 'a>, entry: &Entry<'a>) -> Option<u64> {
        let types = std::iter::successors(Some((unit, entry.clone())), |(unit, entry)| {
            [gimli::DW_AT_type, gimli::DW_AT_abstract_origin]
                .into_iter()
                .find_map(|name| self.referred(*unit, entry, name))
        });
        types
            .take(MAX_TYPE_DEPTH)
            .find_map(|(_, entry)| entry.attr_value(gimli::DW_AT_byte_size)?.udata_value())
    }

    /// Whether an entry, or the one that it is an inlined copy of, is that variable.
    fn is_variable(&self, unit: Unit<'_, 'a>, entry: &Entry<'a>, variable: &Variable) -> Option<bool> {
        let (unit, entry) =
            self.referred(unit, entry, gimli::DW_AT_abstract_origin).unwrap_or_else(|| (unit, entry.clone()));
        let name = unit.attr_string(entry.attr_value(gimli::DW_AT_name)?).ok()?;
        let line = entry.attr_value(gimli::DW_AT_decl_line).and_then(|line| line.udata_value());
        Some(
            name.slice() == variable.name.as_bytes()
                && line.is_none_or(|line| line == u64::from(variable.line)),
        )
    }

    fn frame_address(&self, pc: u64) -> Option<Formula> {
        let mut context = gimli::UnwindContext::new();
        match *self
            .unwind
            .unwind_info_for_address(&self.bases, &mut context, pc, gimli::EhFrame::cie_from_offset)
            .ok()?
            .cfa()
        {
            gimli::CfaRule::RegisterAndOffset { register, offset } => Some(Formula::new(register, offset)),
            _ => None,
        }
    }

    /// `base` is the function's frame base.
    fn location(
        &self,
        unit: Unit<'_, 'a>,
        attribute: AttributeValue<Reader<'a>>,
        pc: u64,
        base: Option<&Formula>,
    ) -> Option<Location> {
        let expression = attribute.exprloc_value().or_else(|| {
            let mut list = unit.attr_locations(attribute).ok()??;
            std::iter::from_fn(|| list.next().ok()?)
                .find(|it| (it.range.begin..it.range.end).contains(&pc))
                .map(|it| it.data)
        })?;
        let mut operations = expression.operations(unit.encoding());
        let mut formula = match operations.next().ok()?? {
            Operation::Register { register } => {
                return operations.next().ok()?.is_none().then(|| Location::Is(Formula::new(register, 0)));
            }
            Operation::RegisterOffset { register, offset, .. } => Formula::new(register, offset),
            Operation::FrameOffset { offset } => base?.clone().plus(offset),
            Operation::CallFrameCFA => self.frame_address(pc)?,
            _ => return None,
        };
        while let Some(operation) = operations.next().ok()? {
            formula = match operation {
                Operation::PlusConstant { value } => formula.plus(value as i64),
                Operation::UnsignedConstant { value } => match operations.next().ok()?? {
                    Operation::Plus => formula.plus(value as i64),
                    Operation::Minus => formula.plus((value as i64).wrapping_neg()),
                    _ => return None,
                },
                Operation::Deref { size: 8, .. } => formula.loaded(),
                Operation::StackValue => {
                    return operations.next().ok()?.is_none().then_some(Location::Is(formula));
                }
                _ => return None,
            };
        }
        Some(Location::At(formula))
    }

    /// `depth` is how many functions lie around the variable's own at `pc`. Also returns its size.
    fn find(&self, pc: u64, depth: usize, variable: &Variable) -> Option<(Location, Option<u64>)> {
        let below = &self.functions[..self.functions.partition_point(|it| it.0.start <= pc)];
        let &(_, unit, offset) = below.last().filter(|it| it.0.contains(&pc))?;
        let unit = self.units[unit].unit_ref(&self.dwarf);
        let mut entries = unit.entries_at_offset(offset).ok()?;
        let function = entries.next_dfs().ok()??;
        let top = function.depth();
        let base =
            function.attr_value(gimli::DW_AT_frame_base).and_then(|base| self.location(unit, base, pc, None));
        let base = base.map(|(Location::At(formula) | Location::Is(formula))| formula);
        // For each entry around the current one, how many functions are around it. `None` if it is not at `pc`.
        let mut scopes = vec![Some(0)];
        while let Some(entry) = entries.next_dfs().ok()?.filter(|entry| entry.depth() > top) {
            scopes.truncate((entry.depth() - top) as usize);
            let outer = *scopes.last()?;
            let is_here = || ranges(unit, entry).iter().any(|range| range.contains(&pc));
            scopes.push(match entry.tag() {
                gimli::DW_TAG_inlined_subroutine => outer.filter(|_| is_here()).map(|outer| outer + 1),
                gimli::DW_TAG_lexical_block => outer.filter(|_| is_here() || ranges(unit, entry).is_empty()),
                gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter
                    if outer == Some(depth) && self.is_variable(unit, entry, variable) == Some(true) =>
                {
                    let attribute = entry.attr_value(gimli::DW_AT_location)?;
                    let at = |pc| self.location(unit, attribute, pc, base.as_ref());
                    let is_preserved = |it: &Formula| {
                        it.register == self.stack_pointer || self.preserved.contains(&it.register)
                    };
                    let location = match at(pc)? {
                        // clang names the copy that outlasts the call only from the return address on.
                        Location::Is(formula) if !is_preserved(&formula) => at(pc + 1)
                            .filter(|it| matches!(it, Location::Is(copy) if copy.loads.is_empty()))?,
                        location => location,
                    };
                    return Some((location, self.size(unit, entry)));
                }
                _ => None,
            });
        }
        None
    }

    /// How to read the pointer at `member` in a variable, or else its address, and add `distance`, during the call that
    /// returns to `site`.
    pub fn relation(
        &self,
        (site, depth): (u64, usize),
        variable: &Variable,
        member: Option<i64>,
        distance: i64,
    ) -> Option<Relation> {
        let Formula { register, mut loads, offset } = match (self.find(site - 1, depth, variable)?.0, member)
        {
            (Location::At(address), Some(member)) => address.plus(member).loaded(),
            (Location::At(formula), None) => formula,
            (Location::Is(formula), Some(0)) if !variable.is_in_memory => formula,
            _ => return None,
        }
        .plus(distance);
        let source = match register {
            _ if register == self.stack_pointer && !loads.is_empty() => {
                Source::Stack(loads.remove(0).try_into().ok()?)
            }
            _ => self.preserved.contains(&register).then_some(Source::Register(register as u8))?,
        };
        let loads = loads
            .into_iter()
            .map(|load| load.try_into().ok())
            .collect::<Option<Vec<_>>>()
            .filter(|it| it.len() <= MAX_LOADS)?;
        Some(Relation::Path { source, loads, offset: offset.try_into().ok()? })
    }

    /// How to find the element whose index is in a variable, during the call that returns to `site`.
    pub fn element(&self, (site, depth): (u64, usize), variable: &Variable, stride: u32) -> Option<Relation> {
        // The library reads 32 bits, and those beyond a smaller variable can be anything.
        self.find(site - 1, depth, variable)?.1.filter(|&size| size >= 4)?;
        match self.relation((site, depth), variable, Some(0), 0)? {
            Relation::Path { source, loads, offset: 0 } if loads.is_empty() => {
                Some(Relation::Element { index: source, stride })
            }
            _ => None,
        }
    }
}
