//! Splits x86-64 code into instructions, and finds their relocatable operands.
//!
//! Only lengths and operand positions are decoded. A disassembler crate would add more to every protected process
//! than the whole library weighs.

use super::operand::{Operand, Visitor};
use std::ops::Range;

/// In a module that is not position-independent, a constant in this range may be an address.
const ABSOLUTE_ADDRESSES: Range<i64> = 0x20_0000..0x8000_0000;
const CALL: u16 = 0xe8;
const MOVE_CONSTANT: Range<u16> = 0xb8..0xc0;

/// The parts of one instruction, as ranges of its bytes.
#[derive(Default)]
struct Instruction {
    /// The number of its opcode map, times 256, plus its byte.
    opcode: u16,
    mod_rm: Option<u8>,
    displacement: Range<usize>,
    /// It ends the instruction.
    immediate: Range<usize>,
    is_thread_local: bool,
}

fn has_mod_rm(opcode: u16) -> bool {
    match opcode {
        0..0x40 => opcode & 7 < 4,
        0x40..0x100 => {
            matches!(opcode, 0x63 | 0x69 | 0x6b | 0x80..=0x8f | 0xc0 | 0xc1 | 0xc6 | 0xc7 | 0xd0..=0xd3)
                || matches!(opcode, 0xd8..=0xdf | 0xf6 | 0xf7 | 0xfe | 0xff)
        }
        0x105..=0x109 | 0x10b | 0x10e | 0x130..=0x137 | 0x177 | 0x180..=0x18f => false,
        _ => !matches!(opcode, 0x1a0..=0x1a2 | 0x1a8..=0x1aa | 0x1c8..=0x1cf),
    }
}

/// `word` is the size of a full operand: 2, 4 or 8.
fn immediate_size(opcode: u16, mod_rm: Option<u8>, word: usize) -> usize {
    let is_test = mod_rm.is_some_and(|mod_rm| mod_rm >> 3 & 7 < 2);
    match opcode {
        0..0x40 if opcode & 7 == 4 => 1,
        0..0x40 if opcode & 7 == 5 => word.min(4),
        0x6a | 0x6b | 0x70..=0x7f | 0x80 | 0x83 | 0xa8 | 0xb0..=0xb7 | 0xc0 | 0xc1 | 0xc6 | 0xcd => 1,
        0xe0..=0xe7 | 0xeb | 0x170..=0x173 | 0x1a4 | 0x1ac | 0x1ba | 0x1c2 | 0x1c4..=0x1c6 | 0x300..0x400 => {
            1
        }
        0x68 | 0x69 | 0x81 | 0xa9 | 0xc7 => word.min(4),
        0xe8 | 0xe9 | 0x180..=0x18f => 4,
        0xa0..=0xa3 => 8,
        0xb8..=0xbf => word,
        0xc2 | 0xca => 2,
        0xc8 => 3,
        0xf6 if is_test => 1,
        0xf7 if is_test => word.min(4),
        _ => 0,
    }
}

/// `None` if the bytes end first.
fn decode(bytes: &[u8]) -> Option<Instruction> {
    let (mut at, mut word, mut is_thread_local) = (0, 4, false);
    loop {
        match *bytes.get(at)? {
            0x66 => word = 2,
            0x48..=0x4f => word = 8,
            0x64 => is_thread_local = true,
            0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x47 | 0x65 | 0x67 | 0xf0 | 0xf2 | 0xf3 => {}
            _ => break,
        }
        at += 1;
    }
    let (map, escape) = match bytes[at..] {
        [0x0f, 0x38, ..] => (2, 2),
        [0x0f, 0x3a, ..] => (3, 2),
        [0x0f, ..] => (1, 1),
        [0xc5, ..] => (1, 2),
        [0xc4, map, ..] => (map & 0x1f, 3),
        [0x62, map, ..] => (map & 7, 4),
        _ => (0, 0),
    };
    let opcode = u16::from_be_bytes([map, *bytes.get(at + escape)?]);
    at += escape + 1;
    let mod_rm = if has_mod_rm(opcode) { Some(*bytes.get(at)?) } else { None };
    let mut displacement = 0;
    if let Some(mod_rm) = mod_rm {
        let (mode, has_index) = (usize::from(mod_rm >> 6), mod_rm >> 6 != 3 && mod_rm & 7 == 4);
        let base = if has_index { *bytes.get(at + 1)? } else { mod_rm } & 7;
        displacement = [if base == 5 { 4 } else { 0 }, 1, 4, 0][mode];
        at += 1 + usize::from(has_index);
    }
    let displacement = at..at + displacement;
    let immediate = displacement.end..displacement.end + immediate_size(opcode, mod_rm, word);
    (immediate.end <= bytes.len()).then_some(Instruction {
        opcode,
        mod_rm,
        displacement,
        immediate,
        is_thread_local,
    })
}

fn signed(bytes: &[u8]) -> i64 {
    let mut all = [if bytes.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 }; 8];
    all[..bytes.len()].copy_from_slice(bytes);
    i64::from_le_bytes(all)
}

/// `code` is a function at the offset `start`. With `is_absolute`, its module is not position-independent.
pub fn visit(code: &[u8], start: u64, is_absolute: bool, visitor: &mut dyn Visitor) {
    let mut at = 0;
    while let Some(Instruction { opcode, mod_rm, displacement, immediate, is_thread_local }) =
        decode(&code[at..])
    {
        let (bytes, end) = (&code[at..at + immediate.end], at + immediate.end);
        let from_end = |distance: i64| start.wrapping_add(end as u64).wrapping_add_signed(distance);
        let is_branch = matches!(opcode, 0x70..=0x7f | CALL | 0xe9 | 0xeb | 0x180..=0x18f);
        let is_call = opcode == CALL || opcode == 0xff && mod_rm.is_some_and(|mod_rm| mod_rm >> 3 & 7 == 2);
        let is_relative = mod_rm.is_some_and(|mod_rm| mod_rm & 0xc7 == 5);
        let mut callee = None;
        visitor.fixed(&bytes[..displacement.start]);
        for (part, is_immediate) in [(displacement, false), (immediate, true)] {
            let (position, value) = ((at + part.start) as u32, signed(&bytes[part.clone()]));
            let target = match is_immediate {
                _ if part.is_empty() => continue,
                false if is_thread_local => continue,
                false if is_relative => Some(from_end(value)),
                true if is_branch => Some(from_end(value))
                    .filter(|target| is_call || target.wrapping_sub(start) >= code.len() as u64),
                _ => (is_absolute && ABSOLUTE_ADDRESSES.contains(&value)).then_some(value as u64),
            };
            match target {
                Some(_) if is_call => callee = target,
                Some(target) => visitor.operand(Operand::Address { position, target }),
                None if MOVE_CONSTANT.contains(&opcode) && part.len() == 4 => {
                    visitor.operand(Operand::Constant(value as u32))
                }
                None => visitor.fixed(&bytes[part]),
            }
        }
        if is_call {
            visitor.operand(Operand::Call { end: end as u32, target: callee });
        }
        at = end;
    }
    visitor.fixed(&code[at..]);
}

/// The slot through which the code at `start` jumps, if that is all that it does.
pub fn stub_slot(code: &[u8], start: u64) -> Option<u64> {
    const LANDING: &[u8] = &[0xf3, 0x0f, 0x1e, 0xfa];
    let at = if code.starts_with(LANDING) { LANDING.len() } else { 0 };
    let jump = decode(&code[at..]).filter(|jump| (jump.opcode, jump.mod_rm) == (0xff, Some(0x25)))?;
    let end = start.wrapping_add((at + jump.immediate.end) as u64);
    Some(end.wrapping_add_signed(signed(&code[at..][jump.displacement])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instructions_have_their_lengths() {
        let instructions: [&[u8]; 12] = [
            b"\x55",
            b"\xf3\x0f\x1e\xfa",
            b"\x48\x8d\x3d\x10\x20\x00\x00",
            b"\x64\x48\x8b\x04\x25\x28\x00\x00\x00",
            b"\x48\xb8\x01\x02\x03\x04\x05\x06\x07\x08",
            b"\x66\xc7\x44\x24\x08\x01\x00",
            b"\x66\x66\x48\xe8\x01\x02\x03\x04",
            b"\xf7\x05\x01\x02\x03\x04\x05\x06\x07\x08",
            b"\xf7\xd8",
            b"\xc5\xf8\x77",
            b"\xc4\xe3\x7d\x18\xc1\x01",
            b"\x62\xf1\x7c\x48\x10\x44\x24\x01",
        ];
        for bytes in instructions {
            assert_eq!(decode(bytes).map(|found| found.immediate.end), Some(bytes.len()), "{bytes:x?}");
            assert!(decode(&bytes[..bytes.len() - 1]).is_none(), "{bytes:x?}");
        }
    }
}
