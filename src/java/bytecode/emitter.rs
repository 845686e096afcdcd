//! Writes a method's new code, and keeps track of where each old instruction has gone.

use super::body::{self, Body};
use super::bytes::{MALFORMED, Reader, Result, Writer, narrow};
use super::hooks::{self, Hook};
use super::opcodes::*;
use super::pool::Additions;
use alloc::vec::Vec;
use core::ops::Range;

/// Which exception handlers apply to a piece of the new code.
#[derive(Clone, Copy, PartialEq)]
pub enum Coverage {
    /// Those of the old instruction with this index.
    Like(usize),
    /// It runs between that instruction and the next, so those that both have.
    After(usize),
    /// Only the one that is added for the whole method.
    Added,
    None,
}

struct Jump {
    /// The offsets of its instruction and of its distance.
    from: usize,
    at: usize,
    is_wide: bool,
    target: usize,
}

pub struct Emitter<'a> {
    pub pool: &'a mut Additions,
    bytes: Vec<u8>,
    /// Where each piece starts.
    pieces: Vec<(usize, Coverage)>,
    jumps: Vec<Jump>,
    /// For each old instruction, the offset of what was put before it, and its own. Jumps go to the first.
    pub labels: Vec<usize>,
    pub offsets: Vec<usize>,
}

impl<'a> Emitter<'a> {
    pub fn new(pool: &'a mut Additions) -> Self {
        let (bytes, pieces, jumps, labels, offsets) = Default::default();
        Self { pool, bytes, pieces, jumps, labels, offsets }
    }

    pub fn offset(&self) -> usize {
        self.bytes.len()
    }

    pub fn begin(&mut self, coverage: Coverage) {
        self.pieces.push((self.offset(), coverage));
    }

    /// What follows belongs to the next old instruction.
    pub fn label(&mut self) {
        self.labels.push(self.offset());
    }

    pub fn plain(&mut self, opcode: u8) {
        self.bytes.push(opcode);
    }

    pub fn with_local(&mut self, opcode: u8, local: u16) {
        match local.to_be_bytes() {
            [0, low] => self.bytes.extend([opcode, low]),
            [high, low] => self.bytes.extend([WIDE, opcode, high, low]),
        }
    }

    pub fn constant(&mut self, index: u16) {
        self.plain(LDC_W);
        self.bytes.u16(index);
    }

    pub fn call(&mut self, hook: Hook) -> Result<()> {
        self.plain(INVOKESTATIC);
        self.bytes.u16(self.pool.member(hooks::CLASS, hook)?);
        Ok(())
    }

    fn jump(&mut self, from: usize, is_wide: bool, target: usize) {
        self.jumps.push(Jump { from, at: self.offset(), is_wide, target });
        self.bytes.extend(if is_wide { &[0; 4][..] } else { &[0; 2] });
    }

    /// Copies the next old instruction from `code`.
    pub fn copy(&mut self, body: &Body, code: &[u8]) -> Result<()> {
        let (index, from) = (self.offsets.len(), self.offset());
        let instruction = &body.instructions[index];
        let end = body.instructions.get(index + 1).map_or(code.len(), |next| next.offset);
        let bytes = &code[instruction.offset..end];
        self.offsets.push(from);
        self.plain(bytes[0]);
        match (instruction.opcode, instruction.targets()) {
            (opcode @ (TABLESWITCH | LOOKUPSWITCH), [default, cases @ ..]) => {
                let (keys, _) = body::read_switch(opcode, instruction.offset, &mut Reader(&bytes[1..]))?;
                let (head, of_cases) = keys.split_at(if opcode == TABLESWITCH { 2 } else { 1 });
                self.bytes.resize(self.offset().next_multiple_of(4), 0);
                self.jump(from, true, *default);
                self.bytes.extend(head.iter().flat_map(|key| key.to_be_bytes()));
                for (number, &target) in cases.iter().enumerate() {
                    self.bytes.extend(of_cases.get(number).into_iter().flat_map(|key| key.to_be_bytes()));
                    self.jump(from, true, target);
                }
            }
            (_, &[target]) => self.jump(from, bytes[0] == GOTO_W, target),
            _ => self.bytes.extend(&bytes[1..]),
        }
        Ok(())
    }

    /// The longest runs of pieces that `is_covered` accepts. None is empty.
    pub fn ranges(&self, is_covered: impl Fn(Coverage) -> bool) -> Vec<Range<usize>> {
        let ends = self.pieces.iter().skip(1).map(|&(start, _)| start).chain([self.offset()]);
        let mut ranges: Vec<Range<usize>> = Vec::new();
        for (&(start, coverage), end) in self.pieces.iter().zip(ends) {
            match ranges.last_mut() {
                _ if start == end || !is_covered(coverage) => {}
                Some(last) if last.end == start => last.end = end,
                _ => ranges.push(start..end),
            }
        }
        ranges
    }

    pub fn finish(mut self) -> Result<Vec<u8>> {
        narrow(self.offset())?;
        for Jump { from, at, is_wide, target } in self.jumps {
            let distance = *self.labels.get(target).ok_or(MALFORMED)? as i32 - from as i32;
            if is_wide {
                self.bytes[at..at + 4].copy_from_slice(&distance.to_be_bytes());
            } else {
                let distance = i16::try_from(distance).map_err(|_| "one of its jumps would be too long")?;
                self.bytes[at..at + 2].copy_from_slice(&distance.to_be_bytes());
            }
        }
        Ok(self.bytes)
    }
}
