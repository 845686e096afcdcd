//! The registers and the stack frame of the function that is taking a lock, perhaps through wrappers.
//!
//! Whatever that function needs after the call is in a register that calls preserve, or in its frame. So these are
//! all that there is to tell which lock it is going to want next.

use super::frames;
use crate::format::relation::Source;
use crate::format::signature::OUTER_DEPTH;
use crate::immunity::wrapper::LiveFrame;
use crate::runtime::threads::guard::Guarded;
use crate::sys::arch::{self, Preserved, Registers};
use crate::sys::futex;
use crate::sys::sort::SortRarely;
use std::ops::Range;

const WORD: usize = size_of::<usize>();
/// Of a large frame, these many words at each end are taken.
const WORDS_AT_EACH_END: usize = 64;
/// Arguments that did not fit the registers lie beyond the frame.
const ARGUMENT_WORDS: usize = 4;
const PAGE: usize = 4096;

/// Reads the pointers that a relation follows from `lock`, which the calling thread holds. It is only for pointers
/// that the program itself is expected to follow, since another thread could unmap other memory.
#[inline]
pub fn memory_near(lock: usize) -> impl FnMut(usize) -> Option<usize> {
    let mut checked_page = lock / PAGE;
    move |address| {
        let is_mapped = || address / PAGE == checked_page || futex::is_readable(address);
        (address.is_multiple_of(WORD) && is_mapped()).then(|| {
            checked_page = address / PAGE;
            // SAFETY: it is aligned and readable.
            unsafe { (address as *const usize).read_volatile() }
        })
    }
}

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
        Self::find_from(guarded, arch::registers_and_preserved(), read, is_outer_stack)
    }

    #[inline(always)]
    fn find_from(
        guarded: &Guarded,
        (mut at, mut preserved): (Registers, Preserved),
        read: impl Fn(usize) -> Option<usize> + Copy,
        is_outer_stack: &dyn Fn(&[u64], usize) -> bool,
    ) -> Option<Self> {
        let (mut keys, mut depth) = ([0; OUTER_DEPTH], 0);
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
        self.values_in(&|address| guarded.me.stack.read(address))
    }

    fn values_in(&self, read: &dyn Fn(usize) -> Option<usize>) -> Vec<(Source, usize)> {
        let words = self.size / WORD + ARGUMENT_WORDS;
        let far = words.saturating_sub(WORDS_AT_EACH_END).max(WORDS_AT_EACH_END)..words;
        let slots =
            (0..words.min(WORDS_AT_EACH_END)).chain(far).map_while(|word| (word * WORD).try_into().ok());
        let stack =
            slots.filter_map(|slot| Some((Source::Stack(slot), read(self.at.sp + usize::from(slot))?)));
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

/// The top of a thread's stack as it was during a lock call, for when it is not yet known which frame is the holder's.
#[derive(Default)]
pub struct StackCopy {
    start: Option<(Registers, Preserved)>,
    /// The addresses of each part that was copied, and the index of its first word.
    parts: Vec<(Range<usize>, usize)>,
    words: Vec<usize>,
}

impl StackCopy {
    /// Copies the calling thread's stack up to the last of `frames`, without the middle of a large frame.
    #[inline(never)]
    pub fn take(&mut self, guarded: &Guarded, frames: &[LiveFrame]) {
        const END: usize = WORDS_AT_EACH_END * WORD;
        let mut from = self.start.insert(arch::registers_and_preserved()).0.sp;
        self.parts.clear();
        self.words.clear();
        for (index, LiveFrame { sp, .. }) in frames.iter().enumerate() {
            let is_cut = |next: &LiveFrame| next.sp.saturating_sub(*sp) > 2 * END;
            let end = match frames.get(index + 1) {
                Some(next) if !is_cut(next) => continue,
                Some(_) => sp + END,
                None => *sp,
            };
            let mut pages = (from..end).step_by(PAGE).chain([end - WORD]);
            if !pages.all(|address| guarded.me.stack.read(address).is_some()) {
                return;
            }
            self.parts.push((from..end, self.words.len()));
            // SAFETY: the words are aligned and readable. A sanitizer would object if `memcpy` read them.
            let read = |word| unsafe { (from as *const usize).add(word).read_volatile() };
            self.words.extend((0..end.saturating_sub(from) / WORD).map(read));
            from = frames.get(index + 1).map_or(0, |next| next.sp - END);
        }
    }

    fn read(&self, address: usize) -> Option<usize> {
        let (part, first) = self.parts.iter().find(|(part, _)| part.contains(&address))?;
        self.words.get(first + (address - part.start) / WORD).copied()
    }

    /// As [`HolderFrame::values`], for the frame with this return address. `None` unless the copy has all of it.
    /// What the function only keeps for its caller is left out, since another caller would have other values there.
    #[inline(never)]
    pub fn values(&self, guarded: &Guarded, return_address: usize) -> Option<Vec<(Source, usize)>> {
        let (start, read) = (self.start?, |address| self.read(address));
        let frame = HolderFrame::find_from(guarded, start, read, &|_, address| address == return_address)?;
        let (rule, end) = (frames::info(guarded, return_address)?.code.rule?, frame.at.sp + frame.size);
        // Where it has saved the preserved registers, and where the return address and the frame pointer.
        let (mut slots, mut links) = (Preserved::default(), Vec::new());
        rule.restore(end, &mut slots, Some)?;
        rule.step(frame.at, |address| read(address).inspect(|_| links.push(address)))?;
        let is_own = |source| match source {
            Source::Stack(offset) => {
                let address = frame.at.sp + usize::from(offset);
                address < end && !slots.contains(&address) && !links.contains(&address)
            }
            Source::Register(arch::FRAME_POINTER) => links.len() > 1,
            _ => arch::PRESERVED.into_iter().map(Source::Register).zip(slots).all(|it| it != (source, 0)),
        };
        let mut values = read(end - WORD).map(|_| frame.values_in(&read))?;
        values.retain(|&(source, _)| is_own(source));
        Some(values)
    }
}
