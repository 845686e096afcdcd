//! Walks another thread's stack, from as little as its program counter and stack pointer.
//!
//! Those two are all that the kernel tells of a thread that is not stopped. Where the unwind tables need more, such
//! as the frame pointer of unoptimized code, the walk works it out from the function's prologue or searches the
//! stack. A search accepts only a return address that follows a call, and from which the walk goes on to its end.

use super::modules::{LoadedImage, Modules};
use super::rules::{Rule, Saved, Sum};
use super::stack::{Stack, StackFrame};
use crate::inspect::memory::{Memory, WORD};
use crate::inspect::processor::{CallTarget, Processor, Registers};

const MAX_FRAMES: usize = 256;
const MAX_SEARCHED_BYTES: usize = 64 << 10;
/// A walk that gets this far from a guess is taken as proof of it.
const CHECKED_FRAMES: usize = 24;
const MAX_SEARCHES: usize = 32;

/// Why a frame's rule gives no caller.
enum Stop {
    /// The frame is the thread's outermost.
    End,
    NoRule,
    /// The rule needs a register that is not known.
    Unknown,
    Invalid,
}

struct Walk<'a> {
    memory: &'a Memory,
    modules: &'a Modules,
    processor: &'static dyn Processor,
}

/// `registers.pc` lies one past a byte of the current instruction, as a return address does.
pub fn unwind(
    memory: &Memory,
    modules: &Modules,
    processor: &'static dyn Processor,
    registers: &Registers,
) -> Stack {
    let (walk, mut stack, mut at) =
        (Walk { memory, modules, processor }, Stack::default(), registers.clone());
    let mut searches = 0..MAX_SEARCHES;
    for _ in 0..MAX_FRAMES {
        if let Some(interrupted) = walk.interrupted(&at) {
            stack.interrupted_from.get_or_insert(stack.frames.len());
            at = interrupted;
        }
        stack
            .frames
            .extend(walk.module(at.pc).map(|module| StackFrame { address: at.pc, module: module.clone() }));
        let caller = match walk.step(&at) {
            Ok(caller) => Some(caller),
            Err(Stop::End | Stop::Invalid) => None,
            Err(Stop::NoRule) if walk.module(at.pc).is_none() => walk.by_frame_pointer(&at),
            Err(Stop::NoRule) => searches.next().and_then(|_| walk.search_caller(&at)),
            Err(Stop::Unknown) => searches
                .next()
                .and_then(|_| walk.search_frame_pointer(&at).or_else(|| walk.search_caller(&at))),
        };
        let Some(caller) = caller else { break };
        at = caller;
    }
    stack
}

impl Walk<'_> {
    fn module(&self, pc: usize) -> Option<&LoadedImage> {
        self.modules.containing(pc.checked_sub(1)?)
    }

    fn code_address(&self, slot: usize) -> Option<usize> {
        Some(self.memory.word(slot)? & self.processor.facts().code_mask)
    }

    fn call_before(&self, pc: usize) -> Option<CallTarget> {
        let module = self.module(pc)?;
        module.image().call_before(module.offset_of(pc))
    }

    fn is_signal_return(&self, pc: usize) -> bool {
        let code =
            self.modules.containing(pc).and_then(|module| module.image().bytes_from(module.offset_of(pc)));
        code.is_some_and(|code| code.starts_with(self.processor.facts().signal_return))
    }

    /// If `at` is where a signal handler returns to, the registers that the signal interrupted.
    fn interrupted(&self, at: &Registers) -> Option<Registers> {
        let facts = self.processor.facts();
        let context = at.get(facts.stack_pointer).filter(|_| self.is_signal_return(at.pc))?;
        let words = self.memory.words(context.wrapping_add(facts.signal_context), 34)?;
        let mut registers = self.processor.interrupted_registers(&words)?;
        registers.pc = registers.pc.wrapping_add(1);
        Some(registers)
    }

    fn step(&self, at: &Registers) -> Result<Registers, Stop> {
        let facts = self.processor.facts();
        let Some(rule) = self.module(at.pc).and_then(|module| module.rule_at(at.pc - 1)) else {
            return Err(Stop::NoRule);
        };
        match rule.saved(facts.return_address) {
            Some(Saved::Nowhere) => return Err(Stop::End),
            None if at.get(facts.return_address).is_none() => return Err(Stop::Unknown),
            _ => {}
        }
        let Some(base) = self.base(&rule, at) else { return Err(Stop::Unknown) };
        let mut caller = at.clone();
        for &(register, saved) in &rule.saved {
            let value = match saved {
                Saved::Nowhere => None,
                Saved::AtBase(offset) => self.memory.word(base.wrapping_add_signed(offset as isize)),
                Saved::At(sum) => value_of(sum, at).and_then(|address| self.memory.word(address)),
                Saved::In(other) => at.get(other),
            };
            caller.set(register, value);
        }
        caller.pc = caller.get(facts.return_address).unwrap_or(0) & facts.code_mask;
        caller.set(facts.return_address, None);
        caller.set(facts.stack_pointer, Some(base));
        let goes_up = at.get(facts.stack_pointer).is_none_or(|sp| base >= sp.saturating_add(facts.call_size));
        if goes_up && caller.pc != 0 { Ok(caller) } else { Err(Stop::Invalid) }
    }

    fn base(&self, rule: &Rule, at: &Registers) -> Option<usize> {
        let facts = self.processor.facts();
        match (value_of(rule.base, at), rule.saved(facts.frame_pointer)) {
            (Some(address), _) if rule.is_base_stored => self.memory.word(address),
            (Some(base), _) => Some(base),
            // The frame pointer points to where the caller's was saved.
            (None, Some(Saved::AtBase(offset))) => {
                value_of(Sum(facts.frame_pointer, offset.wrapping_neg()), at)
            }
            (None, _) => None,
        }
    }

    /// The caller according to a frame record, which is a saved frame pointer and a return address.
    fn by_record(&self, record: usize) -> Option<Registers> {
        let facts = self.processor.facts();
        let above = record.checked_add(2 * WORD)?;
        let mut caller = Registers::new(
            self.code_address(record + WORD)?,
            [(facts.frame_pointer, self.memory.word(record)?)],
        );
        // Only a call that pushes its return address puts the record at the top of the frame.
        caller.set(facts.stack_pointer, (facts.call_size > 0).then_some(above));
        Some(caller)
    }

    /// Generated code has no tables, but often keeps the chain of frame pointers.
    fn by_frame_pointer(&self, at: &Registers) -> Option<Registers> {
        let facts = self.processor.facts();
        let record = at.get(facts.frame_pointer)?;
        let caller =
            self.by_record(record).filter(|_| at.get(facts.stack_pointer).is_none_or(|sp| record >= sp))?;
        (self.module(caller.pc).is_none() || self.call_before(caller.pc).is_some()).then_some(caller)
    }

    /// Whether a walk from these guessed registers meets nothing impossible.
    fn is_plausible(&self, guess: &Registers) -> bool {
        let mut at = guess.clone();
        for depth in 0..CHECKED_FRAMES {
            if self.is_signal_return(at.pc) {
                return self
                    .interrupted(&at)
                    .is_some_and(|interrupted| self.module(interrupted.pc).is_some());
            }
            if self.call_before(at.pc).is_none() {
                return false;
            }
            match self.step(&at) {
                Ok(caller) => at = caller,
                Err(Stop::End) => return depth > 0,
                Err(Stop::NoRule | Stop::Unknown) => break,
                Err(Stop::Invalid) => return false,
            }
        }
        true
    }

    /// The addresses of the words above the stack pointer.
    fn slots(&self, at: &Registers) -> impl Iterator<Item = usize> {
        let start = at.get(self.processor.facts().stack_pointer).unwrap_or(0);
        let slots = (start..start.saturating_add(MAX_SEARCHED_BYTES)).step_by(WORD);
        slots.take_while(|&slot| self.memory.word(slot).is_some())
    }

    /// For a frame whose rule starts from the frame pointer.
    fn search_frame_pointer(&self, at: &Registers) -> Option<Registers> {
        let (facts, module) = (self.processor.facts(), self.module(at.pc)?);
        let rule = module.rule_at(at.pc - 1).filter(|rule| rule.base.0 == facts.frame_pointer)?;
        let caller_with = |record: usize| {
            self.module(self.code_address(record.checked_add(WORD)?)?)?;
            let mut guess = at.clone();
            guess.set(facts.frame_pointer, Some(record));
            let caller = self.step(&guess).ok()?;
            self.is_plausible(&caller).then_some(caller)
        };
        // Stale return addresses in uninitialized variables are from calls of other functions.
        let doubt = |caller: &Registers| match (self.call_before(caller.pc), self.module(caller.pc)) {
            (Some(CallTarget::Direct(target)), Some(from))
                if from.address_of(target) == module.address_of(rule.code.start) =>
            {
                0
            }
            (Some(target @ CallTarget::Direct(_)), Some(from)) if from.image().import(target).is_none() => 2,
            _ => 1,
        };
        let by_prologue = || {
            let size = self.processor.frame_size(module.image().bytes_from(rule.function?)?)?;
            caller_with(at.get(facts.stack_pointer)?.checked_add(size)?).filter(|caller| doubt(caller) < 2)
        };
        by_prologue().or_else(|| self.slots(at).filter_map(caller_with).min_by_key(doubt))
    }

    /// For a frame without a rule, or one whose return address is only in a register. In the second case the walk
    /// goes on at the caller's caller.
    fn search_caller(&self, at: &Registers) -> Option<Registers> {
        let facts = self.processor.facts();
        let guess = |slot: usize| match facts.call_size {
            0 => self.by_record(slot),
            size => Some(Registers::new(self.code_address(slot)?, [(facts.stack_pointer, slot + size)])),
        };
        self.slots(at).filter_map(guess).find(|guess| self.is_plausible(guess))
    }
}

fn value_of(Sum(register, offset): Sum, at: &Registers) -> Option<usize> {
    Some(at.get(register)?.wrapping_add_signed(offset as isize))
}
