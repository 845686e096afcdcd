//! The registers and the stack frame of the function that is taking a lock, perhaps through wrappers.
//!
//! Whatever that function needs after the call is in a register that calls preserve, or in its frame. So these are
//! all that there is to tell which lock it is going to want next.

use super::frames;
use crate::format::relation::Source;
use crate::format::signature::OUTER_DEPTH;
use crate::runtime::threads::guard::Guarded;
use crate::sys::arch::{self, Preserved, Registers};
use crate::sys::sort::SortRarely;

const WORD: usize = size_of::<usize>();
/// Of a large frame, these many words at each end are taken.
const WORDS_AT_EACH_END: usize = 64;
/// Arguments that did not fit the registers lie beyond the frame.
const ARGUMENT_WORDS: usize = 4;

pub struct HolderFrame {
    at: Registers,
    preserved: Preserved,
    size: usize,
}

impl HolderFrame {
    /// Unwinds the calling thread's stack until `is_outer_stack` accepts the keys of the frames so far, and the last
    /// one's return address.
    #[inline(never)]
    pub fn find(guarded: &Guarded, is_outer_stack: &dyn Fn(&[u64], usize) -> bool) -> Option<Self> {
        let read = |address| guarded.me.stack.read(address);
        let ((mut at, mut preserved), mut keys, mut depth) =
            (arch::registers_and_preserved(), [0; OUTER_DEPTH], 0);
        loop {
            let frame = frames::info(guarded, at.ip)?;
            let caller = frame.code.rule.and_then(|rule| rule.step(at, read));
            if !frame.is_ours() {
                *keys.get_mut(depth)? = frame.key;
                depth += 1;
                if is_outer_stack(&keys[..depth], at.ip) {
                    return Some(Self { at, preserved, size: caller.map_or(0, |caller| caller.sp - at.sp) });
                }
            }
            at = caller?;
            frame.code.rule?.restore(at.sp, &mut preserved, read)?;
        }
    }

    pub fn return_address(&self) -> usize {
        self.at.ip
    }

    fn registers(&self) -> impl Iterator<Item = (Source, usize)> {
        let numbers = arch::PRESERVED.into_iter().chain([arch::FRAME_POINTER]);
        numbers.map(Source::Register).zip(self.preserved.into_iter().chain([self.at.fp]))
    }

    /// It is valid for as long as the lock call lasts.
    #[inline]
    pub fn value(&self, guarded: &Guarded, source: Source) -> Option<usize> {
        match source {
            Source::Stack(offset) => {
                let (aligned, within) = (usize::from(offset) / WORD * WORD, usize::from(offset) % WORD);
                Some(guarded.me.stack.read(self.at.sp + aligned)? >> (within * 8))
            }
            _ => self.registers().find(|&(other, _)| other == source).map(|(_, value)| value),
        }
    }

    /// All of its values, in the order of their sources.
    pub fn values(&self, guarded: &Guarded) -> Vec<(Source, usize)> {
        let words = self.size / WORD + ARGUMENT_WORDS;
        let far = words.saturating_sub(WORDS_AT_EACH_END).max(WORDS_AT_EACH_END)..words;
        let slots =
            (0..words.min(WORDS_AT_EACH_END)).chain(far).map_while(|word| (word * WORD).try_into().ok());
        let stack =
            slots.map(Source::Stack).filter_map(|source| Some((source, self.value(guarded, source)?)));
        // A frame pointer leads only to the same words again.
        let is_frame_pointer = |&(source, value): &(Source, usize)| {
            source == Source::Register(arch::FRAME_POINTER) && value.wrapping_sub(self.at.sp) < self.size
        };
        let mut values: Vec<_> = self.registers().filter(|register| !is_frame_pointer(register)).collect();
        values.sort_rarely(|&(source, _)| source);
        values.extend(stack);
        values
    }
}
