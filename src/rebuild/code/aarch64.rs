//! Finds the relocatable operands of AArch64 code.
//!
//! An address is built in steps: `adrp` gives a page, and later instructions add to it. gcc reaches all the variables
//! of a file from one such address, so their distances change when a variable is added. Therefore every constant that
//! is added to a register which holds an address anywhere in the function counts as relocatable.

use super::operand::{Operand, Visitor};

const STACK_POINTER: usize = 31;
const FRAME_POINTER: usize = 29;
/// The registers from this one up survive a call.
const FIRST_PRESERVED: usize = 19;
/// How many of a call's arguments are reported.
const ARGUMENTS: usize = 6;
const MOVE_CONSTANT: u32 = 0x5280_0000;
const ADD: u32 = 0x9100_0000;

/// The instructions that matter here. `to` and `from` are registers.
#[derive(Clone, Copy)]
enum Instruction {
    /// `adrp`, `adr`, or a read of the thread pointer, which has no value that can be known.
    Address {
        to: usize,
        value: Option<u64>,
    },
    /// Also a move, which adds 0.
    Add {
        to: usize,
        from: usize,
        amount: u64,
    },
    /// A load or a store with a constant offset.
    Access {
        from: usize,
        amount: u64,
        loads: Option<usize>,
    },
    Call(Option<u64>),
    /// `fixed` is the word without its distance.
    Branch {
        target: u64,
        fixed: u32,
    },
    Other {
        writes: Option<usize>,
    },
}

fn decode(word: u32, at: u64) -> Instruction {
    let field = |shift: u32, bits: u32| word >> shift & ((1 << bits) - 1);
    let signed = |value: u32, bits: u32| i64::from((value << (32 - bits)) as i32 >> (32 - bits));
    let branch = |shift, bits| Instruction::Branch {
        target: at.wrapping_add_signed(signed(field(shift, bits), bits) * 4),
        fixed: word ^ field(shift, bits) << shift,
    };
    let (to, from, distance) =
        (field(0, 5) as usize, field(5, 5) as usize, signed(field(5, 19) << 2 | field(29, 2), 21));
    let is_integer_load = field(26, 1) == 0 && field(22, 2) != 0;
    match word {
        _ if word & 0x9f00_0000 == 0x9000_0000 => {
            Instruction::Address { to, value: Some((at & !0xfff).wrapping_add_signed(distance << 12)) }
        }
        _ if word & 0x9f00_0000 == 0x1000_0000 => {
            Instruction::Address { to, value: Some(at.wrapping_add_signed(distance)) }
        }
        _ if word & !0x1f == 0xd53b_d040 => Instruction::Address { to, value: None },
        _ if word & 0xff80_0000 == ADD => {
            Instruction::Add { to, from, amount: u64::from(field(10, 12)) << (12 * field(22, 1)) }
        }
        _ if word & 0xffe0_ffe0 == 0xaa00_03e0 => {
            Instruction::Add { to, from: field(16, 5) as usize, amount: 0 }
        }
        _ if word & 0x3b00_0000 == 0x3900_0000 => {
            let scale = if word & 0x0480_0000 == 0x0480_0000 { 4 } else { field(30, 2) };
            Instruction::Access {
                from,
                amount: u64::from(field(10, 12)) << scale,
                loads: is_integer_load.then_some(to),
            }
        }
        _ if word & 0xfc00_0000 == 0x9400_0000 => {
            Instruction::Call(Some(at.wrapping_add_signed(signed(field(0, 26), 26) * 4)))
        }
        _ if word & 0xffff_fc1f == 0xd63f_0000 => Instruction::Call(None),
        _ if word & 0xfc00_0000 == 0x1400_0000 => branch(0, 26),
        _ if word & 0xff00_0000 == 0x5400_0000 || word & 0x7e00_0000 == 0x3400_0000 => branch(5, 19),
        _ if word & 0x7e00_0000 == 0x3600_0000 => branch(5, 14),
        _ => {
            let is_arithmetic = field(26, 3) == 0b100 || field(25, 3) == 0b101;
            let is_load = word & 0x0a00_0000 == 0x0800_0000 && field(26, 1) == 0 && field(22, 1) == 1;
            Instruction::Other { writes: (is_arithmetic || is_load && !is_restore(to, from)).then_some(to) }
        }
    }
}

/// Whether a load is likely an epilogue's. The code that follows one is reached from before it.
fn is_restore(to: usize, from: usize) -> bool {
    from == STACK_POINTER && to >= FIRST_PRESERVED
}

fn instructions(code: &[u8], start: u64) -> impl Iterator<Item = (u32, u32, Instruction)> {
    code.as_chunks().0.iter().zip((0u32..).step_by(4)).map(move |(&bytes, position)| {
        let word = u32::from_le_bytes(bytes);
        (position, word, decode(word, start.wrapping_add(position.into())))
    })
}

/// A bit for each register that may hold an address somewhere in the function.
fn address_registers(code: &[u8]) -> u32 {
    let step = |registers: u32, (.., instruction): (u32, u32, Instruction)| match instruction {
        Instruction::Address { to, .. } => registers | 1 << to,
        Instruction::Add { to, from, .. } => registers | (registers >> from & 1) << to,
        _ => registers,
    };
    let registers = instructions(code, 0).fold(instructions(code, 0).fold(0, step), step);
    registers & !(1 << STACK_POINTER | 1 << FRAME_POINTER)
}

/// `code` is a function at the offset `start`.
pub fn visit(code: &[u8], start: u64, visitor: &mut dyn Visitor) {
    let relocatable = address_registers(code);
    // What each register holds if the code runs straight through, and whether that is more than a page.
    let mut values = [None::<(u64, bool)>; 32];
    for (position, word, instruction) in instructions(code, start) {
        let mut pass_arguments = |values: &mut [Option<(u64, bool)>; 32]| {
            for (number, value) in (1..).zip(&values[..ARGUMENTS]) {
                if let Some((target, true)) = *value {
                    visitor.operand(Operand::Address { position: number << 28 | position, target });
                }
            }
            values[..FIRST_PRESERVED].fill(None);
        };
        let fixed = match instruction {
            Instruction::Address { to, value } => {
                values[to] = value.map(|value| (value, word >> 31 == 0));
                word & 0x9f00_001f
            }
            Instruction::Add { to, from, amount } => {
                values[to] = values[from].map(|(value, _)| (value.wrapping_add(amount), true));
                if relocatable >> from & 1 == 0 { word } else { ADD | (from << 5 | to) as u32 }
            }
            Instruction::Access { from, amount, loads } => {
                if let Some((value, _)) = values[from] {
                    visitor.operand(Operand::Address { position, target: value.wrapping_add(amount) });
                }
                loads.filter(|&to| !is_restore(to, from)).inspect(|&to| values[to] = None);
                if relocatable >> from & 1 == 0 { word } else { word & !(0xfff << 10) }
            }
            Instruction::Call(target) => {
                pass_arguments(&mut values);
                visitor.operand(Operand::Call { end: position + 4, target });
                if target.is_some() { word & 0xfc00_0000 } else { word }
            }
            Instruction::Branch { target, fixed } if target.wrapping_sub(start) >= code.len() as u64 => {
                pass_arguments(&mut values);
                visitor.operand(Operand::Address { position, target });
                fixed
            }
            Instruction::Branch { .. } => word,
            Instruction::Other { writes } => {
                writes.inspect(|&to| values[to] = None);
                if word & 0xffe0_0000 == MOVE_CONSTANT {
                    visitor.operand(Operand::Constant(word >> 5 & 0xffff));
                    word & !(0xffff << 5)
                } else {
                    word
                }
            }
        };
        visitor.fixed(&fixed.to_le_bytes());
    }
}

/// The slot through which the code at `start` jumps, if it is a stub of the linker's.
pub fn stub_slot(code: &[u8], start: u64) -> Option<u64> {
    const LANDING: u32 = 0xd503_245f;
    let mut stub = instructions(code, start).filter(|&(_, word, _)| word != LANDING);
    match (stub.next()?.2, stub.next()?.2) {
        (
            Instruction::Address { to: 16, value },
            Instruction::Access { from: 16, amount, loads: Some(17) },
        ) => Some(value?.wrapping_add(amount)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Parts(Vec<u8>, Vec<Operand>);

    impl Visitor for Parts {
        fn fixed(&mut self, bytes: &[u8]) {
            self.0.extend(bytes);
        }

        fn operand(&mut self, operand: Operand) {
            self.1.push(operand);
        }
    }

    fn parts(words: [u32; 4], start: u64) -> Parts {
        let mut parts = Parts::default();
        visit(words.map(u32::to_le_bytes).as_flattened(), start, &mut parts);
        parts
    }

    #[test]
    fn a_variable_may_move_away_from_its_anchor() {
        // adrp x19, +1 page; add x19, x19, #0x10; mov x0, x19; bl +0x40
        let old = parts([0xb000_0013, 0x9100_4273, 0xaa13_03e0, 0x9400_0010], 0x800);
        // adrp x19, +2 pages; add x19, x19, #0x20; add x0, x19, #0x30; bl +0x80
        let new = parts([0xd000_0013, 0x9100_8273, 0x9100_c260, 0x9400_0020], 0x900);
        assert_eq!(old.0, new.0);
        let operands = |target, callee| {
            [
                Operand::Address { position: 0x1000_000c, target },
                Operand::Call { end: 16, target: Some(callee) },
            ]
        };
        assert_eq!((old.1, new.1), (operands(0x1010, 0x84c).into(), operands(0x2050, 0x98c).into()));
    }
}
