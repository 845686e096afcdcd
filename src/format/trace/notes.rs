//! The encoding of a thread's notes: its memory accesses, and what its event loops do.
//!
//! A note's first byte has its tag in the low five bits. The high three have an access's size, or say which of `a`, `b`
//! and `c` follow. Addresses are stored as differences, so an access in a tight loop takes as little as three bytes.

use super::event::{Sink, take_number, unzigzag, zigzag};
use super::note::{Note, Tag};

/// In place of the logarithm of an access's size: the size follows.
const OTHER_SIZE: u8 = 7;

/// The previous values, against which a note is encoded. They start from zero in each block.
#[derive(Clone, Default)]
pub struct Coder {
    pc: u64,
    sequence: u64,
    /// The last address that was accessed, by a hash of the `pc`. One instruction tends to access nearby addresses.
    addresses: [u64; 16],
}

#[inline(always)]
pub fn has_sequence(tag: Tag) -> bool {
    tag >= Tag::Stack
}

#[inline(always)]
fn has_address(tag: Tag) -> bool {
    tag <= Tag::Write || tag == Tag::Value || has_sequence(tag)
}

#[inline(always)]
fn has_pc(tag: Tag) -> bool {
    tag <= Tag::Push || tag == Tag::Logical || has_sequence(tag)
}

impl Coder {
    #[inline(always)]
    fn last_address(&mut self) -> &mut u64 {
        &mut self.addresses[(self.pc ^ self.pc >> 4) as usize % 16]
    }

    /// `sequence` is the note's number in the process-wide order. It is stored only for the tags that have one.
    #[inline(always)]
    pub fn encode(&mut self, note: &Note, sequence: u64, out: &mut impl Sink) {
        let step = |from: &mut u64, to: u64| to.wrapping_sub(std::mem::replace(from, to));
        let (is_access, numbers) = (note.tag <= Tag::Write, [note.a, note.b, note.c]);
        let high = match is_access {
            true if note.a.is_power_of_two() && note.a <= 64 => note.a.trailing_zeros() as u8,
            true => OTHER_SIZE,
            false => numbers.iter().rfold(0, |bits, &number| bits << 1 | u8::from(number != 0)),
        };
        out.put(note.tag as u8 | high << 5);
        if has_pc(note.tag) {
            out.put_number(zigzag(step(&mut self.pc, note.pc) as i64));
        }
        if has_address(note.tag) {
            out.put_number(zigzag(step(self.last_address(), note.address) as i64));
        }
        if !is_access {
            numbers.into_iter().filter(|&number| number != 0).for_each(|number| out.put_number(number));
            if has_sequence(note.tag) {
                out.put_number(step(&mut self.sequence, sequence));
            }
        } else if high == OTHER_SIZE {
            out.put_number(note.a);
        }
    }

    #[inline(always)]
    pub fn decode(&mut self, bytes: &mut &[u8]) -> Option<(Note, u64)> {
        let first = *bytes.split_off_first()?;
        let (mut note, high) = (Note::new(*Tag::ALL.get(usize::from(first % 32))?, 0, 0, 0), first >> 5);
        if has_pc(note.tag) {
            self.pc = self.pc.wrapping_add_signed(unzigzag(take_number(bytes)?));
            note.pc = self.pc;
        }
        if has_address(note.tag) {
            note.address = self.last_address().wrapping_add_signed(unzigzag(take_number(bytes)?));
            *self.last_address() = note.address;
        }
        if note.tag > Tag::Write {
            for (bit, field) in [&mut note.a, &mut note.b, &mut note.c].into_iter().enumerate() {
                *field = if high >> bit & 1 != 0 { take_number(bytes)? } else { 0 };
            }
            if has_sequence(note.tag) {
                self.sequence = self.sequence.wrapping_add(take_number(bytes)?);
            }
        } else {
            note.a = if high == OTHER_SIZE { take_number(bytes)? } else { 1 << high };
        }
        Some((note, self.sequence))
    }
}

/// Iterates over a thread's notes. Each comes with the latest sequence number in its block so far.
pub struct Notes<'a> {
    pub(super) rest: &'a [&'a [u8]],
    pub(super) bytes: &'a [u8],
    pub(super) coder: Coder,
}

impl Notes<'_> {
    pub fn blocks_left(&self) -> usize {
        self.rest.len()
    }
}

impl Iterator for Notes<'_> {
    type Item = (Note, u64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.bytes.is_empty() {
            (self.bytes, self.coder) = (self.rest.split_off_first()?, Coder::default());
        }
        self.coder.decode(&mut self.bytes)
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::testing::seeded(256))]

    #[test]
    fn notes_come_back_as_written(all in proptest::collection::vec((0..Tag::ALL.len(), proptest::prelude::any::<[u64; 6]>(), 0..64), 1..20)) {
        let (mut writer, mut reader) = (Coder::default(), Coder::default());
        for (tag, numbers, shift) in all {
            let (tag, [pc, address, a, b, c, sequence]) = (Tag::ALL[tag], numbers.map(|number| number >> shift));
            let only = |has: bool, number: u64| if has { number } else { 0 };
            let note = Note { tag, pc: only(has_pc(tag), pc), address: only(has_address(tag), address), a, b: only(tag > Tag::Write, b), c: only(tag > Tag::Write, c) };
            let mut out = Vec::new();
            writer.encode(&note, sequence, &mut out);
            proptest::prop_assert!(out.len() <= super::MAX_EVENT_SIZE);
            let (read, read_sequence) = reader.decode(&mut &out[..]).unwrap();
            proptest::prop_assert_eq!((read, only(has_sequence(tag), read_sequence)), (note, only(has_sequence(tag), sequence)));
        }
    }
}
