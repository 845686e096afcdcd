//! The call instructions in machine code, and the names of the library functions that they reach.
//!
//! Only calls are wanted, so x86 code is searched for their patterns and not decoded. A false hit is
//! harmless: no return address is ever there.

use object::read::elf::ElfFile64;
use object::{Architecture, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, RelocationTarget};
use std::collections::HashMap;
use std::ops::Range;

pub struct CallInstruction {
    /// The address after the instruction.
    pub end: u64,
    /// The function, or the slot that holds its address. `None` for other indirect calls.
    pub target: Option<u64>,
}

pub struct MachineCode<'a> {
    file: ElfFile64<'a>,
    /// The names of imported functions, by the address of their slot or stub.
    pub imports: HashMap<u64, String>,
}

fn x86_call(bytes: &[u8], at: u64) -> Option<CallInstruction> {
    let relative = |start: usize| {
        let end = at + start as u64 + 4;
        Some(CallInstruction {
            end,
            target: Some(
                end.wrapping_add_signed(i32::from_le_bytes(*bytes.get(start..)?.first_chunk()?).into()),
            ),
        })
    };
    match *bytes {
        [0xe8 | 0xe9, ..] => relative(1),
        [0xff, 0x15 | 0x25, ..] | [0x0f, 0x80..=0x8f, ..] => relative(2),
        [0xeb, distance, ..] => Some(CallInstruction {
            end: at + 2,
            target: Some((at + 2).wrapping_add_signed((distance as i8).into())),
        }),
        [0xff, operand, index, ..] if matches!(operand >> 3 & 7, 2 | 4) => {
            let has_index = operand >> 6 != 3 && operand & 7 == 4;
            let displacement =
                [if has_index && index & 7 == 5 { 4 } else { 0 }, 1, 4, 0][usize::from(operand >> 6)];
            Some(CallInstruction { end: at + 2 + u64::from(has_index) + displacement, target: None })
        }
        _ => None,
    }
}

fn arm_call(bytes: &[u8], at: u64) -> Option<CallInstruction> {
    let word = u32::from_le_bytes(*bytes.first_chunk().filter(|_| at.is_multiple_of(4))?);
    match word {
        _ if word & 0x7c00_0000 == 0x1400_0000 => Some(CallInstruction {
            end: at + 4,
            target: Some(at.wrapping_add_signed(((word << 6) as i32 >> 4).into())),
        }),
        _ => (word & 0xffdf_fc1f == 0xd61f_0000).then_some(CallInstruction { end: at + 4, target: None }),
    }
}

/// The slot that an `adrp` and the `ldr` after it read.
fn arm_slot(bytes: &[u8], at: u64) -> Option<u64> {
    let &[page, load, ..] = bytes.as_chunks().0 else { return None };
    let [page, load] = [page, load].map(u32::from_le_bytes);
    let pages = ((page >> 5 << 2 | page >> 29 & 3) << 11) as i32 >> 11;
    (page & 0x9f00_001f == 0x9000_0010).then(|| {
        (at & !0xfff).wrapping_add_signed(i64::from(pages) << 12) + u64::from(load >> 10 & 0xfff) * 8
    })
}

impl<'a> MachineCode<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let file = ElfFile64::parse(bytes).ok()?;
        let name = |target| match target {
            RelocationTarget::Symbol(index) => {
                Some(file.dynamic_symbol_table()?.symbol_by_index(index).ok()?.name().ok()?.to_owned())
            }
            _ => None,
        };
        let relocations = file.dynamic_relocations().into_iter().flatten();
        let mut imports: HashMap<_, _> =
            relocations.filter_map(|(slot, relocation)| Some((slot, name(relocation.target())?))).collect();
        for section in
            file.sections().filter(|section| section.name().is_ok_and(|name| name.starts_with(".plt")))
        {
            let data = section.data().unwrap_or_default();
            for (index, at) in (section.address()..).take(data.len()).enumerate() {
                let (slot, stub) = match file.architecture() {
                    Architecture::Aarch64 => (arm_slot(&data[index..], at), at),
                    // A stub can start with a landing instruction or a prefix.
                    _ => (
                        x86_call(&data[index..], at)
                            .and_then(|call| call.target)
                            .filter(|_| data[index] == 0xff),
                        at & !7,
                    ),
                };
                imports.extend(slot.and_then(|slot| imports.get(&slot).cloned()).map(|name| (stub, name)));
            }
        }
        Some(Self { file, imports })
    }

    pub fn calls(&self, range: &Range<u64>) -> Vec<CallInstruction> {
        let bytes = self
            .file
            .sections()
            .find_map(|section| section.data_range(range.start, range.end - range.start).ok()?)
            .unwrap_or_default();
        let decode = if self.file.architecture() == Architecture::Aarch64 { arm_call } else { x86_call };
        (0..bytes.len()).filter_map(|index| decode(&bytes[index..], range.start + index as u64)).collect()
    }
}
