//! Rules from `.ARM.exidx`, as the Exception Handling ABI for 32-bit ARM defines it.
//!
//! Linkers merge neighbouring entries that are equal, so a function's start can be that of an earlier one.

use super::info::UnwindInfo;
use crate::sys::arch::{self, Registers};
use crate::sys::module::LoadedModule;

const CANNOT_UNWIND: u32 = 1;
const FINISH: u8 = 0xb0;
const SP: u8 = 13;

/// Every place is a distance from the register `base`.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    base: u8,
    caller_sp: i32,
    /// Where r7, r11 and the return address are saved.
    saved: [Option<i32>; 3],
}

/// The address that a word with a 31-bit distance points to.
fn target(word: &[u8; 4]) -> usize {
    (word.as_ptr() as usize).wrapping_add_signed((i32::from_le_bytes(*word) << 1 >> 1) as isize)
}

/// The instructions of an entry, in order.
fn instructions(module: &LoadedModule, entry: &[u8; 4]) -> Option<Vec<u8>> {
    let is_compact = |word: &[u8; 4]| word[3] & 0x80 != 0;
    let words = if is_compact(entry) {
        std::slice::from_ref(entry)
    } else {
        module.bytes_from(target(entry))?.as_chunks().0
    };
    let (words, skipped) = match *words.first()? {
        [_, _, _, 0x80] => (&words[..1], 1),
        [_, _, more, 0x81 | 0x82] => (words.get(..=usize::from(more))?, 2),
        // The address of a personality routine comes first.
        _ => (words.get(1..2 + usize::from(words.get(1)?[3]))?, 1),
    };
    Some(words.iter().flat_map(|word| word.iter().rev().copied()).skip(skipped).collect())
}

fn interpret(mut bytes: impl Iterator<Item = u8>) -> Option<Rule> {
    let mut rule = Rule { base: SP, caller_sp: 0, saved: [None; 3] };
    while let Some(byte) = bytes.next().filter(|&byte| byte != FINISH) {
        let mut operand = || bytes.next().map(i32::from);
        let (low, mut popped) = (i32::from(byte & 0xf), 0);
        match byte {
            0x00..=0x3f => rule.caller_sp += i32::from(byte) * 4 + 4,
            0x40..=0x7f => rule.caller_sp -= i32::from(byte & 0x3f) * 4 + 4,
            0x80..=0x8f => {
                popped = Some(low << 12 | operand()? << 4).filter(|&mask| mask != 0 && mask >> SP & 1 == 0)?
            }
            0x97 | 0x9b if rule.saved == [None; 3] => (rule.base, rule.caller_sp) = (byte & 0xf, 0),
            0xa0..=0xaf => popped = ((2 << (low & 7)) - 1) << 4 | (low & 8) << 11,
            0xb1 => popped = operand()?,
            0xb2 => {
                let (mut words, mut more) = (0, true);
                for shift in [0, 7, 14, 21] {
                    if more {
                        let part = operand()?;
                        (words, more) = (words | (part & 0x7f) << shift, part & 0x80 != 0);
                    }
                }
                rule.caller_sp = rule.caller_sp.wrapping_add(0x204 + words * 4);
            }
            // Floating-point registers.
            0xb3 | 0xc8 | 0xc9 => {
                rule.caller_sp += (operand()? & 0xf) * 8 + if byte == 0xb3 { 12 } else { 8 }
            }
            0xb8..=0xbf | 0xd0..=0xd7 => rule.caller_sp += (low & 7) * 8 + if byte < 0xd0 { 12 } else { 8 },
            _ => return None,
        }
        for register in (0..16).filter(|register| popped >> register & 1 != 0) {
            if let Some(index) = [7, 11, register.max(14)].iter().position(|&kept| kept == register) {
                rule.saved[index] = Some(rule.caller_sp);
            }
            rule.caller_sp += 4;
        }
    }
    Some(rule)
}

pub fn decode(module: &LoadedModule, address: u64) -> Option<UnwindInfo<Rule>> {
    let index: &[[[u8; 4]; 2]] = module.segment(object::elf::PT_ARM_EXIDX)?.as_chunks().0.as_chunks().0;
    let [start, entry] =
        index[..index.partition_point(|[start, _]| target(start) & !1 <= address as usize)].last()?;
    let can_unwind = u32::from_le_bytes(*entry) != CANNOT_UNWIND;
    let rule = can_unwind.then(|| interpret(instructions(module, entry)?.into_iter())).flatten();
    Some(UnwindInfo { rule, function: can_unwind.then(|| target(start) & !1), is_signal_return: false })
}

impl Rule {
    pub fn restore(
        &self,
        _: usize,
        _: &mut arch::Preserved,
        _: impl Fn(usize) -> Option<usize>,
    ) -> Option<()> {
        Some(())
    }

    /// The caller's registers.
    #[inline(always)]
    pub fn step(&self, at: Registers, mut read: impl FnMut(usize) -> Option<usize>) -> Option<Registers> {
        let base = match self.base {
            7 => at.fp,
            11 => at.r11,
            _ => at.sp,
        };
        let sp = Some(base.wrapping_add_signed(self.caller_sp as isize)).filter(|&sp| sp > at.sp)?;
        let mut saved = |index: usize, unchanged| {
            self.saved[index].map_or(unchanged, |at| read(base.wrapping_add_signed(at as isize)))
        };
        let ip = saved(2, None).map(arch::code_address).filter(|&ip| ip != 0)?;
        Some(Registers { ip, sp, fp: saved(0, Some(at.fp))?, r11: saved(1, Some(at.r11))? })
    }
}
