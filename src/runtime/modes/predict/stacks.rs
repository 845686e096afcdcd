//! The stack of every acquisition, without unwinding it each time.
//!
//! A thread that locks at the same site with the same stack pointer is probably on the same call path. It
//! is, if the words where the return addresses lay still have them.

use crate::format::signature::OUTER_DEPTH;
use crate::immunity::wrapper::LiveFrame;
use crate::runtime::base::filter;
use crate::runtime::ops::acquire;
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::Guarded;
use crate::sys::append_list::AppendList;
use crate::sys::arch;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const SETS: usize = 128;
const WAYS: usize = 4;
/// Further stacks are known by their site alone.
const MAX_STACKS: usize = 100_000;

#[derive(Clone, Copy, Default)]
struct Level {
    info: Option<&'static FrameInfo>,
    address: usize,
    /// Where that address is saved, and the frame's stack pointer, as distances from the library's own.
    slot: u32,
    sp: u32,
}

#[derive(Clone, Copy, Default)]
pub struct Stack {
    pub key: u64,
    length: usize,
    levels: [Level; OUTER_DEPTH],
}

// SAFETY: zeros are empty lists.
static ALL: LazyTable<[AppendList<Stack>; 4096]> = unsafe { LazyTable::zeroed() };
static COUNT: AtomicUsize = AtomicUsize::new(0);

impl Stack {
    pub fn frames(&self) -> impl Iterator<Item = &'static FrameInfo> {
        self.levels[..self.length].iter().filter_map(|level| level.info)
    }

    pub fn live_frames(&self, base: usize) -> Vec<LiveFrame> {
        let frame = |(info, level): (&FrameInfo, &Level)| LiveFrame {
            key: info.key,
            function: info.function_key,
            sp: base + level.sp as usize,
        };
        self.frames().zip(&self.levels).map(frame).collect()
    }

    #[inline(always)]
    pub fn is_current(&self, base: usize) -> bool {
        // SAFETY: these words were read before, above the same stack pointer of the same thread.
        let saved = |level: &Level| unsafe { ((base + level.slot as usize) as *const usize).read_volatile() };
        // Written out for each level, this needs no counter.
        macro_rules! levels_match {
            ($($index:literal)*) => {$(
                if self.length <= $index {
                    return true;
                }
                if arch::code_address(saved(&self.levels[$index])) != self.levels[$index].address {
                    return false;
                }
            )*};
        }
        const _: () = assert!(OUTER_DEPTH == 12);
        levels_match!(1 2 3 4 5 6 7 8 9 10 11);
        true
    }

    #[inline(never)]
    fn unwind(guarded: &Guarded, base: usize) -> Option<&'static Self> {
        let (mut stack, reads) = (Self::default(), Cell::new([(0, 0); 3]));
        let read = |address| {
            let ([_, second, third], word) = (reads.get(), guarded.me.stack.read(address)?);
            reads.set([second, third, (address, arch::code_address(word))]);
            Some(word)
        };
        for (info, sp) in frames::walk(guarded, arch::registers(), read).take(OUTER_DEPTH) {
            let distance = |address: usize| u32::try_from(address.checked_sub(base)?).ok();
            let slot =
                reads.get().iter().find(|read| read.1 == info.address).and_then(|read| distance(read.0));
            // The site is compared by itself, and may be saved below `base`.
            let slot = if stack.length == 0 { Some(0) } else { slot };
            let Some((slot, sp)) = slot.zip(distance(sp)) else { break };
            stack.levels[stack.length] = Level { info: Some(info), address: info.address, slot, sp };
            stack.key =
                mix(mix(stack.key, info.key ^ info.address as u64), u64::from(slot) << 32 | u64::from(sp));
            stack.length += 1;
        }
        let all = ALL.get()?;
        let bucket = &all[stack.key as usize % all.len()];
        let add =
            || (stack.length > 0 && COUNT.fetch_add(1, Relaxed) < MAX_STACKS).then(|| bucket.push(stack));
        bucket.iter().find(|other| other.key == stack.key).or_else(add)
    }
}

#[derive(Clone, Copy)]
struct Way {
    site: usize,
    /// The same if no signature can match there. Otherwise 0.
    free_site: usize,
    sp: usize,
    stack: &'static Stack,
}

/// A thread's recent stacks, by site and stack pointer.
pub struct StackCache {
    /// Another generation may have another module at the same address.
    generation: u64,
    sets: [[Way; WAYS]; SETS],
}

impl Default for StackCache {
    fn default() -> Self {
        static NONE: Stack =
            Stack { key: 0, length: 0, levels: [Level { info: None, address: 0, slot: 0, sp: 0 }; _] };
        Self {
            generation: filter::generation(),
            sets: [[Way { site: 0, free_site: 0, sp: 0, stack: &NONE }; _]; _],
        }
    }
}

#[inline(always)]
fn set_of(site: usize, sp: usize) -> usize {
    (site ^ sp >> 4) % SETS
}

impl StackCache {
    #[inline(always)]
    fn find(&self, site: usize, sp: usize, site_of: impl Fn(&Way) -> usize) -> Option<&'static Stack> {
        if self.generation != filter::generation() {
            return None;
        }
        let [first, others @ ..] = &self.sets[set_of(site, sp)];
        let (mut way, mut others) = (first, others.iter());
        while site_of(way) != site || way.sp != sp || !way.stack.is_current(sp) {
            std::hint::cold_path();
            way = others.next()?;
        }
        Some(way.stack)
    }

    /// The calling thread's stack, if it has had it lately.
    #[inline(always)]
    pub fn known(&self, site: usize, sp: usize) -> Option<&'static Stack> {
        self.find(site, sp, |way| way.site)
    }

    /// The same, but only if no signature can match at the site.
    #[inline(always)]
    pub fn known_at_free_site(&self, site: usize, sp: usize) -> Option<&'static Stack> {
        self.find(site, sp, |way| way.free_site)
    }

    /// The calling thread's stack, and the stack pointer from which it counts. That is `sp`, which must lie at a
    /// fixed distance below the site's.
    pub fn current(&mut self, guarded: &Guarded, site: usize, sp: usize) -> Option<(&'static Stack, usize)> {
        if std::mem::replace(&mut self.generation, filter::generation()) != self.generation {
            self.sets.as_flattened_mut().iter_mut().for_each(|way| (way.site, way.free_site) = (0, 0));
        }
        let stack = self.known(site, sp).or_else(|| {
            let (stack, set) = (Stack::unwind(guarded, sp)?, &mut self.sets[set_of(site, sp)]);
            set.copy_within(..WAYS - 1, 1);
            set[0] = Way { site, free_site: if acquire::may_match(site) { 0 } else { site }, sp, stack };
            Some(stack)
        });
        stack.map(|stack| (stack, sp))
    }
}
