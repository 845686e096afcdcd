//! A module's `.eh_frame`, which says for each address how to find the caller's registers. gimli does the decoding.

use super::image::Image;
use gimli::{BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameHdr, EhFrameOffset, NativeEndian, Operation};
use gimli::{Register, RegisterRule, UnwindContext, UnwindExpression, UnwindSection};
use object::read::elf::ProgramHeader;
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

type Slice<'a> = gimli::EndianSlice<'a, NativeEndian>;

/// A register's value plus an offset.
#[derive(Clone, Copy)]
pub struct Sum(pub Register, pub i64);

/// Where a register of the caller is.
#[derive(Clone, Copy)]
pub enum Saved {
    /// For the return address, this marks the thread's outermost frame.
    Nowhere,
    AtBase(i64),
    At(Sum),
    In(Register),
}

pub struct Rule {
    /// The frame's base, which is the caller's stack pointer.
    pub base: Sum,
    /// The base is stored at that sum, as gcc does when it realigns the stack.
    pub is_base_stored: bool,
    pub saved: Vec<(Register, Saved)>,
    /// The code that the table's entry covers.
    pub code: Range<u64>,
    /// Where its function starts. That is not known for a part that the compiler has moved away.
    pub function: Option<u64>,
}

impl Rule {
    pub fn saved(&self, register: Register) -> Option<Saved> {
        self.saved.iter().find(|(other, _)| *other == register).map(|&(_, saved)| saved)
    }
}

/// The rules of one image. Each is decoded once.
#[derive(Default)]
pub struct Rules {
    known: RefCell<FxHashMap<u64, Option<Rc<Rule>>>>,
    /// Each entry's first address and its offset, for a module that has no index. Static programs have none.
    own_index: OnceCell<Vec<(u64, usize)>>,
}

impl Rules {
    pub fn at(&self, image: &Image, address: u64) -> Option<Rc<Rule>> {
        self.known
            .borrow_mut()
            .entry(address)
            .or_insert_with(|| self.decode(image, address).map(Rc::new))
            .clone()
    }

    fn decode(&self, image: &Image, address: u64) -> Option<Rule> {
        let header = image
            .segments(object::elf::PT_GNU_EH_FRAME)
            .next()
            .map(|header| header.p_vaddr(object::NativeEndian));
        let bases = BaseAddresses::default().set_eh_frame_hdr(header.unwrap_or(0));
        let index =
            header.and_then(|at| EhFrameHdr::new(image.bytes_from(at)?, NativeEndian).parse(&bases, 8).ok());
        let start = match &index {
            Some(index) => index.eh_frame_ptr().direct().ok()?,
            None => image.file()?.0.loaded_section(".eh_frame")?.0,
        };
        let (mut section, bases) =
            (EhFrame::new(image.bytes_from(start)?, NativeEndian), bases.set_eh_frame(start));
        let facts = image.processor.facts();
        section.set_vendor(facts.vendor);
        let entry = match index.as_ref().and_then(|index| index.table()) {
            Some(table) => table.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset),
            None => {
                let index = self.own_index.get_or_init(|| index_of(&section, &bases));
                let &(_, offset) = index[..index.partition_point(|&(start, _)| start <= address)].last()?;
                section.fde_from_offset(&bases, EhFrameOffset(offset), EhFrame::cie_from_offset)
            }
        };
        let (entry, mut context) = (entry.ok()?, UnwindContext::new());
        let code = entry.initial_address()..entry.end_address();
        let at_entry =
            CfaRule::RegisterAndOffset { register: facts.stack_pointer, offset: facts.call_size as i64 };
        let is_whole = *entry.unwind_info_for_address(&section, &bases, &mut context, code.start).ok()?.cfa()
            == at_entry;
        let row = entry.unwind_info_for_address(&section, &bases, &mut context, address).ok()?;
        let (base, is_base_stored) = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => (Sum(register, offset), false),
            CfaRule::Expression(expression) => sum(expression, &section)?,
        };
        let saved = |rule: &RegisterRule<usize>| match *rule {
            RegisterRule::SameValue => None,
            RegisterRule::Offset(offset) => Some(Saved::AtBase(offset)),
            RegisterRule::Register(other) => Some(Saved::In(other)),
            RegisterRule::Expression(expression) => {
                Some(sum(expression, &section).map_or(Saved::Nowhere, |(sum, _)| Saved::At(sum)))
            }
            _ => Some(Saved::Nowhere),
        };
        let saved = row.registers().filter_map(|(register, rule)| Some((*register, saved(rule)?))).collect();
        Some(Rule { base, is_base_stored, saved, function: is_whole.then_some(code.start), code })
    }
}

fn index_of(section: &EhFrame<Slice>, bases: &BaseAddresses) -> Vec<(u64, usize)> {
    let (mut entries, mut index) = (section.entries(bases), Vec::new());
    while let Ok(Some(entry)) = entries.next() {
        if let CieOrFde::Fde(partial) = entry
            && let Ok(entry) = partial.parse(EhFrame::cie_from_offset)
        {
            index.push((entry.initial_address(), entry.offset()));
        }
    }
    index.sort_unstable();
    index
}

/// An expression that is a sum, and whether a load follows it.
fn sum(expression: UnwindExpression<usize>, section: &EhFrame<Slice>) -> Option<(Sum, bool)> {
    let encoding = gimli::Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 4 };
    let mut operations = expression.get(section).ok()?.operations(encoding);
    let Operation::RegisterOffset { register, offset, .. } = operations.next().ok()?? else { return None };
    match (operations.next().ok()?, operations.next().ok()?) {
        (None, _) => Some((Sum(register, offset), false)),
        (Some(Operation::Deref { .. }), None) => Some((Sum(register, offset), true)),
        _ => None,
    }
}
