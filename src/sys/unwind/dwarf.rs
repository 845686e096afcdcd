//! Rules from `.eh_frame`. gimli does the decoding.

use super::info::UnwindInfo;
use crate::sys::arch::{self, Registers};
use crate::sys::elf::ElfFile;
use crate::sys::module::LoadedModule;
use crate::sys::os;
use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Operation, RegisterRule};
use gimli::{UnwindContext, UnwindExpression, UnwindSection};

type Section<'a> = EhFrame<gimli::EndianSlice<'a, NativeEndian>>;

/// gimli's own storage is so large that each use would be a new mapping.
struct OnStack;

impl gimli::UnwindContextStorage<usize> for OnStack {
    type Rules = [(gimli::Register, RegisterRule<usize>); 48];
    type Stack = [gimli::UnwindTableRow<usize, Self>; 4];
}

/// Where a frame's base (the caller's stack pointer) is.
#[derive(Clone, Copy, Debug)]
enum FrameBase {
    FromSp(i32),
    FromFp(i32),
    /// Stored at this distance from the frame pointer, as gcc does when it realigns the stack.
    SavedAtFp(i32),
}

#[derive(Clone, Copy, Debug)]
enum SavedFp {
    Unchanged,
    AtBase(i32),
    AtFp(i32),
}

/// How to get from a frame to its caller.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    base: FrameBase,
    return_address: i32,
    fp: SavedFp,
    /// How many words from the base each of `arch::PRESERVED` is saved, or 0.
    preserved: [i16; arch::PRESERVED.len()],
}

/// Debian's musl-gcc links programs without an index, and then only the file says where the tables are.
fn unindexed(module: &LoadedModule) -> Option<&[u8]> {
    let file = (!os::is_secure_execution()).then(|| ElfFile::open(&module.path()))??;
    let (offset, size) = file.loaded_section(".eh_frame")?;
    let tables = module.bytes_from(module.bias.wrapping_add(offset as usize))?.get(..size as usize)?;
    (file.section(".eh_frame") == Some(tables)).then_some(tables)
}

pub fn decode(module: &LoadedModule, address: u64) -> Option<UnwindInfo<Rule>> {
    let index = module.segment(object::elf::PT_GNU_EH_FRAME);
    let bases = BaseAddresses::default().set_eh_frame_hdr(index.map_or(0, |index| index.as_ptr() as u64));
    let index = index
        .and_then(|index| EhFrameHdr::new(index, NativeEndian).parse(&bases, size_of::<usize>() as u8).ok());
    let tables = match &index {
        Some(index) => module.bytes_from(index.eh_frame_ptr().direct().ok()? as usize)?,
        None => unindexed(module)?,
    };
    let mut section = EhFrame::new(tables, NativeEndian);
    section.set_vendor(arch::DWARF_VENDOR);
    let bases = bases.set_eh_frame(tables.as_ptr() as u64);
    let entry = match index.as_ref().and_then(|index| index.table()) {
        Some(table) => table.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset).ok()?,
        None => section.fde_for_address(&bases, address, EhFrame::cie_from_offset).ok()?,
    };

    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let first =
        entry.unwind_info_for_address(&section, &bases, &mut context, entry.initial_address()).ok()?;
    let whole = *first.cfa()
        == CfaRule::RegisterAndOffset { register: arch::DWARF_SP, offset: arch::ENTRY_FRAME_SIZE };
    let row = entry.unwind_info_for_address(&section, &bases, &mut context, address).ok()?;
    // This also knows the trampolines that `signal_return` does not, such as a sandbox's or a tool's own.
    let is_signal_return = entry.is_signal_trampoline();
    let rule = if is_signal_return { None } else { compact(row, &section) };
    Some(UnwindInfo { rule, function: whole.then_some(entry.initial_address() as usize), is_signal_return })
}

fn compact(row: &gimli::UnwindTableRow<usize, OnStack>, section: &Section) -> Option<Rule> {
    let small = |offset: i64| i32::try_from(offset).ok();
    let base = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: arch::DWARF_SP, offset } => FrameBase::FromSp(small(offset)?),
        CfaRule::RegisterAndOffset { register: arch::DWARF_FP, offset } => FrameBase::FromFp(small(offset)?),
        CfaRule::Expression(expression) => {
            FrameBase::SavedAtFp(small(fp_offset(expression, section, true)?)?)
        }
        CfaRule::RegisterAndOffset { .. } => return None,
    };
    let fp = match row.register(arch::DWARF_FP) {
        Some(RegisterRule::Offset(offset)) => SavedFp::AtBase(small(offset)?),
        Some(RegisterRule::Expression(expression)) => {
            SavedFp::AtFp(small(fp_offset(expression, section, false)?)?)
        }
        _ => SavedFp::Unchanged,
    };
    let RegisterRule::Offset(offset) = row.register(arch::DWARF_RA)? else { return None };
    let preserved = arch::PRESERVED.map(|number| match row.register(gimli::Register(number.into())) {
        Some(RegisterRule::Offset(offset)) => (offset / size_of::<usize>() as i64).try_into().unwrap_or(0),
        _ => 0,
    });
    Some(Rule { base, return_address: small(offset)?, fp, preserved })
}

/// The offset in an expression that is "frame pointer plus offset", followed by a load or not.
fn fp_offset(expression: UnwindExpression<usize>, section: &Section, loaded: bool) -> Option<i64> {
    let encoding = gimli::Encoding {
        address_size: size_of::<usize>() as u8,
        format: gimli::Format::Dwarf32,
        version: 4,
    };
    let mut operations = expression.get(section).ok()?.operations(encoding);
    let Operation::RegisterOffset { register: arch::DWARF_FP, offset, .. } = operations.next().ok()?? else {
        return None;
    };
    let load_fits = !loaded || matches!(operations.next().ok()??, Operation::Deref { .. });
    (load_fits && operations.next().ok()?.is_none()).then_some(offset)
}

impl Rule {
    /// Turns the frame's preserved registers into its caller's, whose stack pointer is `base`.
    #[inline(always)]
    pub fn restore(
        &self,
        base: usize,
        values: &mut arch::Preserved,
        read: impl Fn(usize) -> Option<usize>,
    ) -> Option<()> {
        for (value, &words) in values.iter_mut().zip(&self.preserved).filter(|(_, words)| **words != 0) {
            *value = read(base.wrapping_add_signed(isize::from(words) * size_of::<usize>() as isize))?;
        }
        Some(())
    }

    /// The caller's registers.
    #[inline(always)]
    pub fn step(&self, at: Registers, mut read: impl FnMut(usize) -> Option<usize>) -> Option<Registers> {
        let add = |address: usize, offset: i32| address.wrapping_add_signed(offset as isize);
        let sp = match self.base {
            FrameBase::FromSp(offset) => add(at.sp, offset),
            FrameBase::FromFp(offset) => add(at.fp, offset),
            FrameBase::SavedAtFp(offset) => {
                std::hint::cold_path();
                read(add(at.fp, offset))?
            }
        };
        if sp <= at.sp {
            return None;
        }
        let ip = read(add(sp, self.return_address)).map(arch::code_address).filter(|&ip| ip != 0)?;
        let fp = match self.fp {
            SavedFp::Unchanged => at.fp,
            SavedFp::AtBase(offset) => read(add(sp, offset))?,
            SavedFp::AtFp(offset) => {
                std::hint::cold_path();
                read(add(at.fp, offset))?
            }
        };
        Some(Registers { ip, sp, fp })
    }
}
