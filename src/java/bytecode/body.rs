//! A method's code, decoded so that it no longer depends on its class's constant pool.
//!
//! Instructions are counted from 0, and that *index* names them here. Unlike an offset, it stays the same when a
//! recompilation renumbers the constants.

use super::bytes::{MALFORMED, Reader, Result};
use super::opcodes::*;
use super::pool::{Member, Pool, text};
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

#[derive(Clone, Debug, PartialEq)]
pub enum Operand {
    Other,
    /// Only of `aload` and `astore`.
    Local(u16),
    /// The indexes that it can jump to. Those of a switch start with the default.
    Targets(Vec<usize>),
    Member(Member),
    Class(String),
}

#[derive(Clone, Debug)]
pub struct Instruction {
    pub offset: usize,
    /// Short and wide forms of `aload`, `astore`, `ldc`, `goto` and `jsr` have the plain one's opcode.
    pub opcode: u8,
    pub operand: Operand,
}

#[derive(Clone, Debug, Default)]
pub struct Body {
    pub instructions: Vec<Instruction>,
    pub hash: u64,
}

/// FNV-1a over names without the numbers that a compiler gives to lambdas and anonymous classes, as in `Bank$2`.
/// Histories have these hashes, so they can never change.
#[derive(Clone, Copy)]
pub struct NameHash(pub u64);

impl NameHash {
    pub const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);

    fn byte(self, byte: u8) -> Self {
        Self((self.0 ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3))
    }

    pub fn number(self, number: u64) -> Self {
        number.to_le_bytes().into_iter().fold(self, Self::byte)
    }

    pub fn name(self, name: &[u8]) -> Self {
        let mut is_in_number = false;
        let is_kept = |&byte: &u8| {
            is_in_number = byte == b'$' || is_in_number && byte.is_ascii_digit();
            !is_in_number || byte == b'$'
        };
        name.iter().copied().filter(is_kept).fold(self, Self::byte).byte(0)
    }
}

impl Instruction {
    pub fn member(&self) -> Option<&Member> {
        if let Operand::Member(member) = &self.operand { Some(member) } else { None }
    }

    /// The method that it calls.
    pub fn callee(&self) -> Option<&Member> {
        self.member().filter(|_| self.opcode >= INVOKEVIRTUAL)
    }

    pub fn targets(&self) -> &[usize] {
        if let Operand::Targets(targets) = &self.operand { targets } else { &[] }
    }
}

/// The cases of the switch at `offset`, whose opcode has been read: the keys that it lists, and the distances.
pub fn read_switch(opcode: u8, offset: usize, reader: &mut Reader) -> Result<(Vec<u32>, Vec<i32>)> {
    reader.take(3 - offset % 4)?;
    let (mut distances, first) = (vec![reader.u32()? as i32], reader.u32()?);
    let mut keys = vec![first];
    let count = if opcode == TABLESWITCH {
        keys.push(reader.u32()?);
        u64::from(keys[1].wrapping_sub(first)) + 1
    } else {
        first.into()
    };
    for _ in 0..count {
        if opcode == LOOKUPSWITCH {
            keys.push(reader.u32()?);
        }
        distances.push(reader.u32()? as i32);
    }
    Ok((keys, distances))
}

/// Its targets are still offsets. All else that it says goes into `hash`.
fn decode(offset: usize, reader: &mut Reader, pool: &Pool, hash: &mut NameHash) -> Result<Instruction> {
    let first = reader.u8()?;
    let opcode = if first == WIDE { reader.u8()? } else { first };
    let targets = |distances: &[i32]| {
        Operand::Targets(distances.iter().map(|&it| offset.wrapping_add_signed(it as isize)).collect())
    };
    if let TABLESWITCH | LOOKUPSWITCH = opcode {
        let (keys, distances) = read_switch(opcode, offset, reader)?;
        *hash = keys.into_iter().fold(hash.byte(opcode), |hash, key| hash.number(key.into()));
        return Ok(Instruction { offset, opcode, operand: targets(&distances) });
    }
    let bytes = reader.take(operand_length(opcode).ok_or(MALFORMED)? << u8::from(first == WIDE))?;
    let number = bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte));
    let (opcode, operand) = match opcode {
        ALOAD | ASTORE => (opcode, Operand::Local(number as u16)),
        ALOAD_0..=ALOAD_3 => (ALOAD, Operand::Local((opcode - ALOAD_0).into())),
        ASTORE_0..=ASTORE_3 => (ASTORE, Operand::Local((opcode - ASTORE_0).into())),
        IFEQ..=JSR | IFNULL | IFNONNULL => (opcode, targets(&[(number as i16).into()])),
        GOTO_W => (GOTO, targets(&[number as i32])),
        JSR_W => (JSR, targets(&[number as i32])),
        LDC..=LDC2_W | GETSTATIC..=NEW | ANEWARRAY | CHECKCAST | INSTANCEOF | MULTIANEWARRAY => {
            let index = (number >> (8 * bytes.len().saturating_sub(2))) as u16;
            pool.spell(index, &mut |part| *hash = hash.name(part))?;
            let operand = match (opcode, pool.class(index)) {
                (GETSTATIC..=INVOKEINTERFACE, _) => Operand::Member(pool.member(index)?),
                (_, Some(class)) => Operand::Class(text(class)),
                _ => Operand::Other,
            };
            (if opcode == LDC_W { LDC } else { opcode }, operand)
        }
        _ => {
            *hash = hash.number(number.into());
            (opcode, Operand::Other)
        }
    };
    if let Operand::Local(local) = operand {
        *hash = hash.number(local.into());
    }
    *hash = hash.byte(opcode);
    Ok(Instruction { offset, opcode, operand })
}

impl Body {
    pub fn decode(code: &[u8], pool: &Pool) -> Result<Self> {
        let (mut reader, mut hash, mut body) = (Reader(code), NameHash::EMPTY, Self::default());
        while !reader.0.is_empty() {
            body.instructions.push(decode(code.len() - reader.0.len(), &mut reader, pool, &mut hash)?);
        }
        for index in 0..body.instructions.len() {
            let found = body.instructions[index].targets().iter().map(|&offset| body.index_at(offset));
            let indexes: Vec<_> = found.collect::<Result<_>>()?;
            if !indexes.is_empty() {
                hash = indexes.iter().fold(hash, |hash, &index| hash.number(index as u64));
                body.instructions[index].operand = Operand::Targets(indexes);
            }
        }
        Ok(Self { hash: hash.0, ..body })
    }

    /// The instruction that starts at an offset.
    pub fn index_at(&self, offset: usize) -> Result<usize> {
        self.instructions.binary_search_by_key(&offset, |it| it.offset).map_err(|_| MALFORMED)
    }

    pub fn opcode(&self, index: usize) -> Option<u8> {
        self.instructions.get(index).map(|instruction| instruction.opcode)
    }

    /// What identifies the method within its class, across recompilations.
    pub fn method_hash(&self, name: &[u8], descriptor: &[u8], is_synchronized: bool) -> u64 {
        NameHash::EMPTY.name(name).name(descriptor).byte(is_synchronized.into()).number(self.hash).0
    }
}
