//! Gets the stacks of running threads, which the kernel shows only to a tracer that has stopped them.
//!
//! A stop can make a system call fail, or return after a part of its work. So a program that is to go on has only
//! those threads stopped that have been computing: for a while they have neither slept, nor read, nor written.

use super::proc_dir::ProcDir;
use super::process::{Activity, Process};
use super::sampler::Sampler;
use crate::sys::ptrace;
use std::rc::Rc;
use std::time::Duration;

const PAGE: usize = 4096;
const MAX_COPIED_PAGES: usize = 16;
const OBSERVATION: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, PartialEq)]
pub enum Stopping {
    /// The program must not notice.
    Computing,
    /// The program is about to be ended.
    All,
}

fn computing(running: Vec<ProcDir>) -> Vec<ProcDir> {
    let calls = |thread: ProcDir| Some((thread.status()?.voluntary_ctxt_switches?, thread.transfers()?));
    let before = Vec::from_iter(running.iter().map(|&thread| (thread, calls(thread), thread.runs())));
    std::thread::sleep(OBSERVATION);
    let has_computed = |&(thread, its_calls, runs): &(ProcDir, Option<_>, _)| {
        calls(thread) == its_calls && its_calls.is_some() && thread.runs() != runs
    };
    before.into_iter().filter(has_computed).map(|(thread, ..)| thread).collect()
}

fn running_threads(process: &Process) -> impl Iterator<Item = ProcDir> {
    let running = process.threads.iter().filter(|thread| thread.activity == Activity::Running);
    running.filter_map(|thread| Some(process.directory?.of_thread(thread.tid)))
}

/// Gives each running thread that can be stopped its stack.
pub fn read_running_threads(samplers: &mut [Sampler], stopping: Stopping) {
    let running = Vec::from_iter(samplers.iter().flat_map(|sampler| running_threads(&sampler.process)));
    if running.is_empty() || stopping == Stopping::Computing && !ptrace::CAN_RESTART_CALLS {
        return;
    }
    let chosen = if stopping == Stopping::All { running } else { computing(running) };
    let processor = crate::inspect::processor::NATIVE;
    let copies =
        ptrace::while_stopped(&Vec::from_iter(chosen.iter().map(|thread| thread.tid)), |tid, words| {
            let registers = processor.registers(words)?;
            let (start, mut stack, mut page) =
                (registers.get(processor.facts().stack_pointer)? & !(PAGE - 1), Vec::new(), [0; PAGE]);
            while stack.len() < MAX_COPIED_PAGES * PAGE
                && ProcDir::new(tid).read_memory(start.wrapping_add(stack.len()), &mut page)
            {
                stack.extend(page);
            }
            Some((registers, start, stack))
        });
    for (tid, (mut registers, start, stack)) in
        copies.into_iter().filter_map(|(tid, copy)| Some((tid, copy?)))
    {
        let place = samplers.iter_mut().find_map(|sampler| {
            Some((sampler.process.threads.iter().position(|thread| thread.tid == tid)?, &mut sampler.process))
        });
        let Some((index, process)) = place else { continue };
        registers.pc = registers.pc.wrapping_add(1);
        process.memory.remember(start, &stack);
        let stack = crate::inspect::code::unwind(&process.memory, process.modules(), processor, &registers);
        process.memory.forget();
        process.threads[index].stack = Rc::new(stack).into();
    }
}
