//! The top of the calling thread's stack, in a buffer of fixed size, so that taking it allocates nothing.

use super::frames::{self, FrameInfo};
use crate::format::signature::{Frame, OUTER_DEPTH};
use crate::immunity::wrapper::{self, LiveFrame};
use crate::runtime::threads::guard::Guarded;
use crate::sys::arch::{self, Registers};

/// By default it has room for an outer stack, and for enough callers to tell which call holds the lock.
#[derive(Clone, Copy)]
pub struct Backtrace<const DEPTH: usize = { OUTER_DEPTH + 4 }> {
    live: [LiveFrame; DEPTH],
    infos: [Option<&'static FrameInfo>; DEPTH],
    length: usize,
}

impl<const DEPTH: usize> Backtrace<DEPTH> {
    #[inline(always)]
    pub fn new() -> Self {
        Self { live: [LiveFrame::default(); DEPTH], infos: [None; DEPTH], length: 0 }
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }

    /// Takes at most `limit` frames, unless it has some already.
    #[inline(always)]
    pub fn fill(&mut self, guarded: &Guarded, limit: usize) {
        self.fill_from(guarded, arch::registers(), limit);
    }

    /// The same, but it starts at the caller that has these registers.
    #[inline(always)]
    pub fn fill_from(&mut self, guarded: &Guarded, from: Registers, limit: usize) {
        let wanted = if self.length == 0 { limit.min(DEPTH) } else { 0 };
        for (info, sp) in frames::walk_own(guarded, from).take(wanted) {
            self.live[self.length] = LiveFrame { key: info.key, function: info.function_key, sp };
            self.infos[self.length] = Some(info);
            self.length += 1;
        }
    }

    pub fn live_frames(&self) -> &[LiveFrame] {
        &self.live[..self.length]
    }

    pub fn infos(&self) -> impl Iterator<Item = &'static FrameInfo> {
        self.infos[..self.length].iter().flatten().copied()
    }

    /// The first `depth` frames, as a signature keeps an outer stack.
    pub fn outer_stack(&self, depth: usize) -> Vec<Frame> {
        self.infos().take(depth.min(OUTER_DEPTH)).map_while(FrameInfo::frame).collect()
    }

    /// How many frames lie in or below the deepest call that `later` is still inside.
    pub fn depth_shared_with(&self, later: &Self) -> usize {
        wrapper::holder(self.live_frames(), later.live_frames()).map_or(self.length, |(index, _)| index + 1)
    }

    #[inline]
    pub fn starts_with(&self, keys: &[u64]) -> bool {
        keys.len().min(OUTER_DEPTH) <= self.length
            && keys.iter().zip(self.live_frames()).all(|(&key, frame)| key == frame.key)
    }
}
