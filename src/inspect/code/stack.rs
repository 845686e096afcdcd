//! A thread's stack, and the parts of it that reports and signatures show.

use super::modules::LoadedImage;
use crate::format::signature::{Frame, INNER_DEPTH};
use crate::inspect::processor::CallTarget;

/// A longer function is not searched for tail calls.
const MAX_SEARCHED_SIZE: u64 = 4096;
/// In a static program, only their names tell libc's outermost frames from the user's.
const START_UP_FUNCTIONS: [&str; 8] = [
    "start_thread",
    "clone",
    "clone3",
    "__clone",
    "__clone3",
    "__libc_start_call_main",
    "__libc_start_main",
    "libc_start_main_stage2",
];

#[derive(Clone)]
pub struct StackFrame {
    /// A return address. For an interrupted instruction, it is one past that instruction's start.
    pub address: usize,
    pub module: LoadedImage,
}

impl StackFrame {
    pub fn frame(&self) -> Frame {
        self.module.frame(self.address)
    }

    pub fn symbol(&self) -> Option<&str> {
        Some(self.module.image().symbol_at(self.module.offset_of(self.address).wrapping_sub(1))?.0)
    }

    /// Whether it is libc's, the loader's or this product's.
    pub fn is_below_program(&self) -> bool {
        self.module.image().is_system() || self.module.image().is_dimmunix()
    }

    fn is_start_up_code(&self) -> bool {
        self.is_below_program()
            || self.frame().function.is_some_and(|start| Some(start) == self.module.image().entry_point())
            || self.symbol().is_some_and(|name| START_UP_FUNCTIONS.contains(&name))
    }

    /// The name of the function that it has called. That function need not have a frame any more.
    pub fn callee(&self) -> Option<&str> {
        let image = self.module.image();
        let target = image.call_before(self.module.offset_of(self.address))?;
        image.import(target).or_else(|| match target {
            CallTarget::Direct(function) => Some(image.symbol_at(function)?.0),
            _ => None,
        })
    }

    /// The imports that the called function can jump to, if that is another than the function of `inner`.
    pub fn tail_callees(&self, inner: &Self) -> Vec<&str> {
        let image = self.module.image();
        let jumps = || {
            let CallTarget::Direct(function) = image.call_before(self.module.offset_of(self.address))? else {
                return None;
            };
            let code = self.module.rule_at(self.module.address_of(function))?.code.clone();
            let size = code.end.checked_sub(function).filter(|&size| size <= MAX_SEARCHED_SIZE)?;
            let is_gone = code.start == function && !inner.module.is_same(&self.module);
            let bytes = image.bytes_from(function)?.get(..size as usize).filter(|_| is_gone)?;
            Some(image.processor.jumps(bytes, function))
        };
        jumps().into_iter().flatten().filter_map(|target| image.import(target)).collect()
    }
}

/// Innermost frame first. Frames of generated code are left out.
#[derive(Clone, Default)]
pub struct Stack {
    pub frames: Vec<StackFrame>,
    /// In a signal handler, the index of the first frame that the signal interrupted.
    pub interrupted_from: Option<usize>,
}

fn without_start_up(mut frames: &[StackFrame]) -> impl Iterator<Item = &StackFrame> {
    while let [inner @ .., last] = frames
        && !inner.is_empty()
        && last.is_start_up_code()
    {
        frames = inner;
    }
    frames.iter().filter(|frame| !frame.module.image().is_dimmunix())
}

impl Stack {
    /// The index of the frame that has called into libc or into a hook.
    pub fn first_caller(&self) -> usize {
        self.frames.iter().position(|frame| !frame.is_below_program()).unwrap_or(0)
    }

    /// As the library would save it: from the call into libc, and in a signal handler only up to that.
    pub fn inner_stack(&self) -> Vec<Frame> {
        let frames = self.frames.get(self.first_caller()..self.interrupted_from.unwrap_or(self.frames.len()));
        without_start_up(frames.unwrap_or_default()).take(INNER_DEPTH).map(StackFrame::frame).collect()
    }

    /// The frames from the one at `first` on that are worth reading: those of libc are not.
    pub fn program_frames(&self, first: usize) -> Vec<Frame> {
        let frames = without_start_up(self.frames.get(first..).unwrap_or_default());
        frames.filter(|frame| !frame.is_below_program()).map(StackFrame::frame).collect()
    }

    pub fn all_frames(&self) -> Vec<Frame> {
        self.frames
            .iter()
            .filter(|frame| !frame.module.image().is_dimmunix())
            .map(StackFrame::frame)
            .collect()
    }

    /// The same for threads that are at the same place by the same calls.
    pub fn key(&self) -> Vec<u64> {
        self.frames.iter().map(|frame| frame.frame().key()).collect()
    }
}
