//! Keeps a [`Process`] up to date with a live process, at a cost that depends on how many of its threads have run.
//!
//! A thread's run count is read before its call. So if two looks find the same count, and the second finds the thread
//! in a call, it has slept in that call all the time in between.
//!
//! The process's processor time is the sum of its threads'. If the few threads that were busy account for all of its
//! growth, no other thread has run, and a quick look reads only those few.

use super::call::Call;
use super::polling;
use super::proc_dir::ProcDir;
use super::process::{Activity, Contents, Process, Thread};
use crate::inspect::code::Images;
use crate::inspect::memory::Memory;
use crate::inspect::processor::{self, Registers, SystemCall};
use procfs::process::{Stat, Syscall};
use rustc_hash::FxHashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::time::Instant;

/// With more busy threads than this, every look reads all threads.
const MAX_BUSY: usize = 64;
/// How often to try for readings between which no busy thread's time has changed.
const ATTEMPTS: usize = 3;

/// Why a process cannot be inspected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unreadable {
    Gone,
    /// It has exited, and its parent has not collected its status.
    Zombie,
    KernelThread,
    Denied,
    /// It is a 32-bit program.
    OtherProcessor,
    /// The kernel does not tell which call a thread is in.
    Unsupported,
}

pub struct Sampler {
    pub process: Process,
    /// Why its threads are [`Activity::Unreadable`].
    pub obstacle: Option<Unreadable>,
    start_time: u64,
    /// The start of its stack, which changes with `exec`, and the size of its address space.
    layout: (u64, u64),
    /// Some threads, and the processor time of all the others before the last look at all threads.
    baseline: Option<(Vec<i32>, u64)>,
    busy: Vec<i32>,
}

fn has_ended(stat: &Stat) -> bool {
    ['Z', 'X'].contains(&stat.state)
}

fn obstacle_of(error: &io::Error) -> Unreadable {
    if error.kind() == ErrorKind::PermissionDenied { Unreadable::Denied } else { Unreadable::Unsupported }
}

impl Sampler {
    /// It has no threads until the first look.
    pub fn new(pid: i32, images: &Images) -> Option<Self> {
        let start_time = ProcDir::new(pid).stat()?.starttime;
        let process = Process::new(pid, processor::NATIVE, Memory::new(|_, _| false), images.clone());
        Some(Self { process, obstacle: None, start_time, layout: (0, 0), baseline: None, busy: Vec::new() })
    }

    /// Whether its id still stands for the same process, and that has a thread left.
    pub fn is_alive(&self) -> bool {
        let stat = ProcDir::new(self.process.pid).stat();
        stat.is_some_and(|stat| {
            stat.starttime == self.start_time && (!has_ended(&stat) || stat.num_threads > 1)
        })
    }

    fn time_of_others(&self, busy: &[i32]) -> Option<u64> {
        let directory = ProcDir::new(self.process.pid);
        let own = || {
            busy.iter().map(|&tid| Some(directory.of_thread(tid).runs()?.nanoseconds)).sum::<Option<u64>>()
        };
        (0..ATTEMPTS).find_map(|_| {
            let (before, total) = (own()?, directory.processor_time()?);
            (own()? == before).then(|| total.wrapping_sub(before))
        })
    }

    /// Reads the threads that have run, and returns whether any has. It can miss a thread that has been woken and
    /// still waits for a processor, so it is no basis for a verdict.
    pub fn look_quickly(&mut self) -> Result<bool, Unreadable> {
        self.process.last_look = Instant::now();
        match self.baseline.take() {
            Some((busy, time)) if self.time_of_others(&busy) == Some(time) => {
                let directory = ProcDir::new(self.process.pid);
                let has_run = |thread: &Thread| {
                    busy.contains(&thread.tid) && directory.of_thread(thread.tid).runs() != Some(thread.runs)
                };
                let moved = Vec::from_iter(
                    self.process.threads.iter().filter(|thread| has_run(thread)).map(|thread| thread.tid),
                );
                self.baseline = Some((busy, time));
                if !moved.is_empty() {
                    let stat = self.read_process(false)?;
                    self.read_threads(&stat, Some(&moved), false);
                }
                Ok(!moved.is_empty())
            }
            _ => self.look_at_all(false).map(|()| true),
        }
    }

    /// Reads only the threads that were running.
    pub fn look_at_running(&mut self) {
        let running = self.process.threads.iter().filter(|thread| thread.activity == Activity::Running);
        let running = Vec::from_iter(running.map(|thread| thread.tid));
        _ = self.read_process(false).map(|stat| self.read_threads(&stat, Some(&running), false));
    }

    /// Reads everything again.
    pub fn look_thoroughly(&mut self) -> Result<(), Unreadable> {
        self.look_at_all(true)
    }

    fn look_at_all(&mut self, is_thorough: bool) -> Result<(), Unreadable> {
        self.process.last_look = Instant::now();
        self.baseline = self.time_of_others(&self.busy).map(|time| (self.busy.clone(), time));
        let stat = self.read_process(is_thorough)?;
        self.read_threads(&stat, None, is_thorough);
        let count = self.process.threads.len() + usize::from(has_ended(&stat));
        let after = ProcDir::new(self.process.pid).stat();
        self.process.has_all_threads = after.is_some_and(|stat| stat.num_threads as usize == count);
        Ok(())
    }

    /// Drops what may have changed. Returns the state of the main thread.
    fn read_process(&mut self, is_thorough: bool) -> Result<Stat, Unreadable> {
        const KERNEL_THREAD: u32 = 0x0020_0000;
        let main = ProcDir::new(self.process.pid);
        let stat = main.stat().filter(|stat| stat.starttime == self.start_time).ok_or(Unreadable::Gone)?;
        if stat.flags & KERNEL_THREAD != 0 {
            return Err(Unreadable::KernelThread);
        }
        let other =
            || main.threads().ok()?.into_iter().find(|&tid| tid != main.pid).map(|tid| main.of_thread(tid));
        let directory = if has_ended(&stat) { other().ok_or(Unreadable::Zombie)? } else { main };
        let layout = if has_ended(&stat) { directory.stat() } else { Some(stat.clone()) };
        let layout = layout.map_or((0, 0), |stat| (stat.startstack, stat.vsize));

        let process = &mut self.process;
        (process.parent, process.contents) = (stat.ppid, Contents::default());
        process.memory = Memory::new(move |address, buffer| directory.read_memory(address, buffer));
        let is_new_program = process.directory.replace(directory).is_none()
            || layout.0 != self.layout.0
            || is_thorough && process.program != directory.program();
        if is_new_program {
            process.threads.clear();
            process.program = directory.program();
            let namespace = fs::read_link(directory.path("ns/pid")).ok();
            process.namespace =
                namespace.filter(|its| fs::read_link("/proc/self/ns/pid").is_ok_and(|ours| ours != *its));
            // The numbers of another processor's calls would be misread.
            let mut header = [0; 20];
            let is_foreign =
                File::open(directory.path("exe")).and_then(|mut file| file.read_exact(&mut header)).is_ok()
                    && processor::of_elf(&header).is_none();
            self.obstacle = is_foreign.then_some(Unreadable::OtherProcessor);
        }
        if is_thorough || layout != self.layout {
            // The old list keeps the files open until the new one has them.
            let old = std::mem::take(&mut process.space);
            old.modules.get().inspect(|_| _ = process.modules());
        }
        self.layout = layout;
        Ok(stat)
    }

    /// `None` if the thread has ended.
    fn read_activity(
        &mut self,
        directory: ProcDir,
        is_stopped: bool,
    ) -> Option<(Activity, Option<Registers>)> {
        if self.obstacle == Some(Unreadable::OtherProcessor) {
            return Some((Activity::Unreadable, None));
        }
        let processor = self.process.processor;
        let call = directory.system_call();
        self.obstacle =
            call.as_ref().err().map(obstacle_of).filter(|_| directory.stat().is_some()).or(self.obstacle);
        let (activity, registers) = match call {
            Ok(Some(Syscall::Blocked {
                syscall_number,
                argument_registers,
                stack_pointer,
                program_counter,
            })) => {
                let call = SystemCall {
                    number: syscall_number,
                    arguments: argument_registers.map(|word| word as usize),
                };
                let known = [(processor.facts().stack_pointer, stack_pointer as usize)];
                (
                    Activity::InCall(Call::decode(processor, call)),
                    Some(Registers::new(program_counter as usize, known)),
                )
            }
            Ok(_) => (Activity::Running, None),
            Err(_) => (directory.stat().map(|_| Activity::Unreadable)?, None),
        };
        Some((
            if is_stopped && activity != Activity::Unreadable { Activity::Stopped } else { activity },
            registers,
        ))
    }

    /// Reads the threads in `only`, or else all.
    fn read_threads(&mut self, main: &Stat, only: Option<&[i32]>, is_thorough: bool) {
        let directory = ProcDir::new(self.process.pid);
        let is_read = |thread: &mut Thread| only.is_none_or(|tids| tids.contains(&thread.tid));
        let mut known = FxHashMap::from_iter(
            self.process.threads.extract_if(.., is_read).map(|thread| (thread.tid, thread)),
        );
        let tids = only.map_or_else(|| directory.threads().unwrap_or_default(), Vec::from);
        let (mut moved, mut busy) = (FxHashMap::default(), Vec::new());
        for tid in tids.into_iter().filter(|&tid| tid != directory.pid || !has_ended(main)) {
            let (directory, old) = (directory.of_thread(tid), known.remove(&tid));
            let Some(runs) = directory.runs() else { continue };
            let has_slept = old
                .as_ref()
                .is_some_and(|old| old.runs == runs && matches!(old.activity, Activity::InCall(_)));
            if has_slept && !is_thorough {
                busy.extend(self.busy.contains(&tid).then_some(tid));
                self.process.threads.extend(old);
                continue;
            }
            let Some((activity, registers)) = self.read_activity(directory, ['T', 't'].contains(&main.state))
            else {
                continue;
            };
            let inner_tid = || self.process.namespace.as_ref().and_then(|_| directory.status()?.nspid?.pop());
            let inner_tid = old.as_ref().map(|old| old.inner_tid).or_else(inner_tid).unwrap_or(tid);
            let is_timed = matches!(activity, Activity::InCall(call) if call.is_timed);
            busy.extend(
                (!has_slept && (old.is_some() || is_timed || activity == Activity::Running)).then_some(tid),
            );
            self.process.threads.push(Thread::new(tid, inner_tid, activity, registers, runs));
            moved.insert(tid, old);
        }
        self.process.threads.sort_by_key(|thread| thread.inner_tid);
        if only.is_none() {
            self.busy = Some(busy).filter(|busy| busy.len() <= MAX_BUSY).unwrap_or_default();
        }
        for index in 0..self.process.threads.len() {
            if let Some(old) = moved.remove(&self.process.threads[index].tid) {
                self.settle(index, old);
            }
        }
    }

    /// Compares a thread that has just been read with its `old` self, and keeps that if it has made no progress.
    fn settle(&mut self, index: usize, old: Option<Thread>) {
        let thread = &self.process.threads[index];
        // A thread that polls is often caught between two of its calls.
        let earlier = old.as_ref().filter(|old| old.is_polling() && thread.activity == Activity::Running);
        let polling = match earlier.unwrap_or(thread).activity {
            Activity::InCall(call) => polling::progress(&self.process, thread, &call),
            _ => None,
        };
        let polling = polling.filter(|&now| earlier.is_none_or(|earlier| earlier.progress == now));
        let thread = &mut self.process.threads[index];
        thread.progress = polling.unwrap_or(thread.progress);
        let is_unchanged = |old: &Thread| {
            old.progress == thread.progress && (old.is_polling() || old.activity == thread.activity)
        };
        if let Some(old) = old.filter(is_unchanged) {
            *thread = Thread { runs: thread.runs, status: Default::default(), ..old };
        }
    }
}
