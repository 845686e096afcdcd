//! Stack unwinding from `.eh_frame`, which stripped code and code without frame pointers still have.
//!
//! Working out a return address's rule is slow. Applying it takes a few instructions,
//! so the runtime caches rules. gimli does the decoding; a ready-made unwinder would not give the
//! function's start, and would need a cache per thread.

use super::arch::{self, Registers};
use super::futex;
use super::module::Loaded;
use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Operation, RegisterRule};
use gimli::{UnwindContext, UnwindExpression, UnwindSection};
use std::cell::Cell;

type Section<'a> = EhFrame<gimli::EndianSlice<'a, NativeEndian>>;

/// gimli's own storage is so large that each use would be a new mapping.
struct OnStack;

impl gimli::UnwindContextStorage<usize> for OnStack {
    type Rules = [(gimli::Register, RegisterRule<usize>); 48];
    type Stack = [gimli::UnwindTableRow<usize, Self>; 4];
}

/// Where a frame's base (the caller's stack pointer) is.
#[derive(Clone, Copy, Debug)]
enum Base {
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
    base: Base,
    return_address: i32,
    fp: SavedFp,
}

/// What the unwind tables say about one return address.
#[derive(Clone, Copy, Debug, Default)]
pub struct Code {
    /// `None` ends the stack.
    pub rule: Option<Rule>,
    /// The start of the function. `None` also for a part that the compiler moved out of its function.
    pub function: Option<usize>,
    /// A signal handler returns here.
    pub is_signal_return: bool,
}

pub fn describe(module: &Loaded, return_address: usize) -> Code {
    decode(module, return_address as u64 - 1).unwrap_or_default()
}

fn decode(module: &Loaded, address: u64) -> Option<Code> {
    let index = module.unwind_index()?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(index.as_ptr() as u64);
    let index = EhFrameHdr::new(index, NativeEndian).parse(&bases, size_of::<usize>() as u8).ok()?;
    let start = index.eh_frame_ptr().direct().ok()?;
    let section = EhFrame::new(module.bytes_from(start as usize)?, NativeEndian);
    let bases = bases.set_eh_frame(start);
    let entry = index.table()?.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset).ok()?;

    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let first =
        entry.unwind_info_for_address(&section, &bases, &mut context, entry.initial_address()).ok()?;
    let whole = *first.cfa()
        == CfaRule::RegisterAndOffset { register: arch::DWARF_SP, offset: arch::ENTRY_FRAME_SIZE };
    let row = entry.unwind_info_for_address(&section, &bases, &mut context, address).ok()?;
    let is_signal_return = entry.is_signal_trampoline();
    let rule = if is_signal_return { None } else { compact(row, &section) };
    Some(Code { rule, function: whole.then_some(entry.initial_address() as usize), is_signal_return })
}

fn compact(row: &gimli::UnwindTableRow<usize, OnStack>, section: &Section) -> Option<Rule> {
    let small = |offset: i64| i32::try_from(offset).ok();
    let base = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: arch::DWARF_SP, offset } => Base::FromSp(small(offset)?),
        CfaRule::RegisterAndOffset { register: arch::DWARF_FP, offset } => Base::FromFp(small(offset)?),
        CfaRule::Expression(expression) => Base::SavedAtFp(small(fp_offset(expression, section, true)?)?),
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
    Some(Rule { base, return_address: small(offset)?, fp })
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
    /// The caller's registers.
    #[inline(always)]
    pub fn step(&self, at: Registers, mut read: impl FnMut(usize) -> Option<usize>) -> Option<Registers> {
        let add = |address: usize, offset: i32| address.wrapping_add_signed(offset as isize);
        let sp = match self.base {
            Base::FromSp(offset) => add(at.sp, offset),
            Base::FromFp(offset) => add(at.fp, offset),
            Base::SavedAtFp(offset) => read(add(at.fp, offset))?,
        };
        if sp <= at.sp {
            return None;
        }
        let ip = read(add(sp, self.return_address)).filter(|&ip| ip != 0)?;
        let fp = match self.fp {
            SavedFp::Unchanged => at.fp,
            SavedFp::AtBase(offset) => read(add(sp, offset))?,
            SavedFp::AtFp(offset) => read(add(at.fp, offset))?,
        };
        Some(Registers { ip, sp, fp })
    }
}

/// Reads a stack that is standing still. Wrong unwind tables can point anywhere, so each page is
/// checked with the kernel before it is first read.
#[derive(Default)]
pub struct StackReader {
    checked: Cell<(usize, usize)>,
}

impl StackReader {
    pub fn forget(&self) {
        self.checked.take();
    }

    #[inline(always)]
    pub fn read(&self, address: usize) -> Option<usize> {
        let (start, length) = self.checked.get();
        let known = address.wrapping_sub(start) < length;
        // SAFETY: the aligned word lies in a page that was found readable.
        (address.is_multiple_of(size_of::<usize>()) && (known || self.check(address)))
            .then(|| unsafe { (address as *const usize).read_volatile() })
    }

    #[cold]
    fn check(&self, address: usize) -> bool {
        const PAGE: usize = 4096;
        const MOST_AT_ONCE: usize = 64 * PAGE;
        let page = address & !(PAGE - 1);
        if !futex::is_readable(page) {
            return false;
        }
        // Large frames skip pages. Checking those too keeps one range for the whole stack.
        let (start, length) = self.checked.get();
        let gap = if page < start { page + PAGE..start } else { start + length..page };
        let joined = length != 0 && gap.len() <= MOST_AT_ONCE && gap.step_by(PAGE).all(futex::is_readable);
        let (low, high) =
            if joined { (start.min(page), (start + length).max(page + PAGE)) } else { (page, page + PAGE) };
        self.checked.set((low, high - low));
        true
    }
}

/// The calling thread's return addresses according to libgcc, which also crosses signal frames.
/// It may take a lock inside libgcc, so it is a last resort.
pub fn through_libgcc(limit: usize) -> Vec<usize> {
    let mut addresses = Vec::new();
    // SAFETY: libgcc's unwinder may run in several threads at once.
    unsafe {
        backtrace::trace_unsynchronized(|frame| {
            addresses.push(frame.ip() as usize);
            addresses.len() < limit
        });
    }
    addresses.retain(|&address| address != 0);
    addresses
}

/// The library has its own copy of libgcc's unwinder, while cancellation starts in libgcc_s. Our copy
/// aborts at a landing pad unless it has unwound something before, which sets up its register table.
pub fn prepare_landing_pads() {
    // SAFETY: as above.
    unsafe { backtrace::trace_unsynchronized(|_| false) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[inline(never)]
    fn both_stacks(depth: u32) -> (Vec<usize>, Vec<usize>) {
        if depth > 0 {
            let large_frame = std::hint::black_box([0u8; 9000]);
            let stacks = both_stacks(depth - 1);
            std::hint::black_box(&large_frame);
            return stacks;
        }
        let reader = StackReader::default();
        let frames = std::iter::successors(Some(arch::registers()), |&at| {
            describe(&Loaded::containing(at.ip)?, at.ip).rule?.step(at, |address| reader.read(address))
        });
        (frames.skip(1).map(|at| at.ip).collect(), through_libgcc(500))
    }

    #[test]
    fn agrees_with_libgcc() {
        let (ours, theirs) = both_stacks(5);
        assert!(ours.len() > 6);
        assert!(theirs.ends_with(&ours), "{ours:x?} against {theirs:x?}");
    }

    #[test]
    fn unmapped_and_misaligned_addresses_are_not_read() {
        let word = 7usize;
        let reader = StackReader::default();
        assert_eq!(reader.read(&raw const word as usize), Some(7));
        assert_eq!(reader.read(&raw const word as usize + 1), None);
        assert_eq!(reader.read(4096), None);
    }
}
