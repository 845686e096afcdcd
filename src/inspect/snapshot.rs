//! One inspection: of a live process, of a tree of them, or of a core file.
//!
//! Live processes are looked at twice, with a pause. A thread counts as stuck only if it was so at the first look, and
//! has not run since.

use super::analysis::Analysis;
use super::code::Images;
use super::hangs::{self, Hang};
use super::suspicions;
use super::target::{
    Activity, ProcDir, Process, Sampler, Stopping, Unreadable, read_core, read_running_threads,
};
use super::waits::{Enders, Scope};
use crate::format::text::{printable_file_name, printable_path};
use anyhow::{Context, Result, anyhow};
use rustc_hash::FxHashSet;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How many processes an inspection takes in because the first one depends on them.
const MAX_OTHER_PROCESSES: usize = 64;
const PAUSE: Duration = Duration::from_millis(100);
/// A running thread gets this many chances to be caught in a call, where its stack can be read without a stop.
const SAMPLES: usize = 10;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(3);

/// What a report is made of.
pub struct Inspection<'a> {
    pub analysis: Analysis<'a>,
    /// The certain ones come first.
    pub hangs: Vec<Hang>,
    /// The processes that were asked for. Of others, only the threads in a hang matter.
    pub subjects: Vec<&'a Process>,
    /// What could not be read. Safe to print.
    pub warnings: Vec<String>,
}

impl Inspection<'_> {
    pub fn has_deadlock(&self) -> bool {
        self.hangs.iter().any(|hang| hang.is_certain)
    }
}

enum Source {
    Live { samplers: Vec<Sampler>, is_tree: bool },
    Core(Box<Process>),
}

pub struct Snapshot {
    source: Source,
    /// The threads that were stuck at the first look, each with the start of its wait.
    candidates: FxHashSet<(i32, Instant)>,
}

/// The cause, and what to do about it.
fn explained(obstacle: Unreadable, pid: i32) -> String {
    let scope = std::fs::read_to_string("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    let owner = ProcDir::new(pid)
        .status()
        .map(|status| status.euid)
        .filter(|&owner| owner != crate::sys::os::user_id());
    match (obstacle, owner, scope.trim()) {
        (Unreadable::Gone, ..) => "there is no such process; check the id with `ps`, or if it has crashed use --core".into(),
        (Unreadable::Zombie, ..) => "it has exited, and only its status is left; if it has dumped core, use --core".into(),
        (Unreadable::KernelThread, ..) => "it is a kernel thread; name a program's process".into(),
        (Unreadable::OtherProcessor, ..) => "it is not a 64-bit program; use gdb".into(),
        (Unreadable::Unsupported, ..) => "this kernel does not provide /proc/PID/syscall; make a core file with gcore, and use --core".into(),
        (Unreadable::Denied, _, "3") => "permission denied: kernel.yama.ptrace_scope is 3; abort the program, and use --core".into(),
        (Unreadable::Denied, Some(owner), _) => format!("permission denied: it runs as user {owner}; run this as that user, or with sudo"),
        (Unreadable::Denied, _, level @ ("1" | "2")) => format!(
            "permission denied: kernel.yama.ptrace_scope is {level}; run this with sudo, or start the program with `dimmunix run --timeout`"
        ),
        (Unreadable::Denied, ..) => {
            "permission denied: it is not dumpable, or has more privileges; run this with sudo, and in a container add CAP_SYS_PTRACE".into()
        }
    }
}

fn scope(samplers: &[Sampler], is_tree: bool) -> Scope<'_> {
    Scope::new(samplers.iter().map(|sampler| &sampler.process).collect(), is_tree)
}

/// Adds the processes that could end a wait, as long as that may lead to a verdict. The command's own ancestors are
/// left out, since they wait for it.
fn add_related(samplers: &mut Vec<Sampler>, images: &Images) {
    let parent_of = |&pid: &i32| Some(ProcDir::new(pid).stat()?.ppid).filter(|&parent| parent != 0);
    let mut seen = FxHashSet::from_iter(std::iter::successors(Some(std::process::id() as i32), parent_of));
    seen.insert(samplers[0].process.pid);
    while samplers.len() <= MAX_OTHER_PROCESSES {
        let analysis = Analysis::of(scope(samplers, false), &|_, _| false);
        let mut wanted = Vec::new();
        for process in &analysis.scope.processes {
            let threads = || process.threads.iter().filter_map(|thread| analysis.position(thread.tid));
            let is_blocked = threads().all(|index| !analysis.members[index].is_active());
            for index in threads().filter(|&index| is_blocked || analysis.awaits_lock(index)) {
                let wait = analysis.wait(index);
                if let (Enders::Outside(Some(pid)), true) = (&wait.enders, is_blocked || wait.kind.is_lock())
                {
                    wanted.push(*pid);
                }
            }
            wanted.extend(is_blocked.then(|| analysis.scope.children(process)).into_iter().flatten());
        }
        let (count, new) = (samplers.len(), wanted.into_iter().filter(|&pid| seen.insert(pid)));
        let new = new
            .filter_map(|pid| Sampler::new(pid, images))
            .filter_map(|mut new| new.look_thoroughly().ok().map(|()| new));
        samplers.extend(new.take(MAX_OTHER_PROCESSES + 1 - count));
        if samplers.len() == count {
            return;
        }
    }
}

fn catch_running_threads(samplers: &mut [Sampler]) {
    for _ in 0..SAMPLES {
        let has_running = |sampler: &&mut Sampler| {
            sampler.process.threads.iter().any(|thread| thread.activity == Activity::Running)
        };
        let running = Vec::from_iter(samplers.iter_mut().filter(has_running));
        if running.is_empty() {
            return;
        }
        sleep(SAMPLE_INTERVAL);
        running.into_iter().for_each(Sampler::look_at_running);
    }
}

/// Reads the stacks at once, since a thread that is not stuck may soon be elsewhere.
fn unwind_all(samplers: &[Sampler]) {
    for Sampler { process, .. } in samplers {
        process
            .threads
            .iter()
            .filter(|thread| thread.registers.is_some())
            .for_each(|thread| _ = process.stack(thread));
    }
}

impl Snapshot {
    pub fn of_core(path: &Path, binary: Option<&Path>) -> Result<Self> {
        let process =
            read_core(path, binary).with_context(|| format!("cannot inspect {}", printable_path(path)))?;
        Ok(Self { source: Source::Core(process.into()), candidates: FxHashSet::default() })
    }

    /// The id of any thread stands for its process.
    pub fn of_process(id: i32) -> Result<Self> {
        let pid = ProcDir::new(id).status().map_or(id, |status| status.tgid);
        let refusal = |obstacle| anyhow!("cannot inspect process {id}: {}", explained(obstacle, pid));
        let images = Images::default();
        let mut sampler = Sampler::new(pid, &images).ok_or_else(|| refusal(Unreadable::Gone))?;
        sampler.look_thoroughly().and_then(|()| sampler.obstacle.map_or(Ok(()), Err)).map_err(refusal)?;
        let mut samplers = vec![sampler];
        catch_running_threads(&mut samplers);
        add_related(&mut samplers, &images);
        let snapshot = Self::after_pause(samplers, false);
        let is_there = |samplers: &[Sampler]| {
            samplers.first().is_some_and(|first| first.process.pid == pid && first.is_alive())
        };
        match &snapshot.source {
            Source::Live { samplers, .. } if !is_there(samplers) => Err(anyhow!(
                "cannot inspect process {id}: it has exited meanwhile; if it has dumped core, use --core"
            )),
            _ => Ok(snapshot),
        }
    }

    /// For processes that are about to be ended. `samplers` has all their children.
    pub(super) fn of_tree(mut samplers: Vec<Sampler>) -> Self {
        samplers.retain_mut(|sampler| sampler.look_thoroughly().is_ok());
        catch_running_threads(&mut samplers);
        Self::after_pause(samplers, true)
    }

    pub(super) fn into_samplers(self) -> Vec<Sampler> {
        if let Source::Live { samplers, .. } = self.source { samplers } else { Vec::new() }
    }

    fn after_pause(mut samplers: Vec<Sampler>, is_tree: bool) -> Self {
        unwind_all(&samplers);
        let analysis = Analysis::of(scope(&samplers, is_tree), &|_, _| true);
        let stuck = analysis.members.iter().filter(|member| member.is_stuck);
        let candidates = stuck.map(|member| (member.tid(), member.thread.since)).collect();
        let times = hangs::stuck_sets(&analysis)
            .into_iter()
            .map(|(members, _)| hangs::time_for_library(&analysis, &members));
        sleep(times.fold(PAUSE, Duration::max));

        samplers.retain_mut(|sampler| sampler.look_thoroughly().is_ok());
        unwind_all(&samplers);
        catch_running_threads(&mut samplers);
        unwind_all(&samplers);
        let subjects = if is_tree { samplers.len() } else { samplers.len().min(1) };
        read_running_threads(
            &mut samplers[..subjects],
            if is_tree { Stopping::All } else { Stopping::Computing },
        );
        Self { source: Source::Live { samplers, is_tree }, candidates }
    }

    pub fn inspection(&self) -> Inspection<'_> {
        let (mut warnings, is_core) = (Vec::new(), matches!(self.source, Source::Core(_)));
        let (scope, subjects) = match &self.source {
            Source::Core(process) => (Scope::new(vec![process], true), vec![&**process]),
            Source::Live { samplers, is_tree } => {
                let subjects = &samplers[..if *is_tree { samplers.len() } else { 1 }];
                for Sampler { process, obstacle, .. } in subjects {
                    warnings.extend(obstacle.map(|obstacle| {
                        format!(
                            "cannot inspect process {}: {}",
                            process.pid,
                            explained(obstacle, process.pid)
                        )
                    }));
                }
                (scope(samplers, *is_tree), subjects.iter().map(|sampler| &sampler.process).collect())
            }
        };
        let mut analysis = Analysis::of(scope, &|_, thread| {
            is_core || self.candidates.contains(&(thread.tid, thread.since))
        });
        analysis.add_reported();
        let certain = hangs::stuck_sets(&analysis)
            .into_iter()
            .map(|(members, dependents)| hangs::explain(&analysis, members, dependents));
        let mut hangs = Vec::from_iter(
            certain
                .chain(suspicions::find(&analysis, if is_core { Duration::ZERO } else { PAUSE }))
                .chain(suspicions::retry_cycles(&analysis)),
        );
        let is_subject = |&index: &usize| {
            subjects.iter().any(|subject| subject.pid == analysis.members[index].process.pid)
        };
        hangs.retain(|hang| hang.members.iter().chain(&hang.dependents).any(is_subject));

        for process in &subjects {
            warnings.extend(process.modules().without_file.iter().map(|path| {
                let remedy = if is_core && *path == process.program {
                    "name that build with --binary"
                } else {
                    "put that build back for names and lines"
                };
                format!(
                    "{} is no longer at {} as it was loaded; {remedy}",
                    printable_file_name(path),
                    printable_path(path)
                )
            }));
        }
        let rests_on_signals = |hang: &Hang| {
            hang.is_certain
                && hang
                    .members
                    .iter()
                    .any(|&index| matches!(analysis.wait(index).enders, Enders::Processes(_)))
        };
        if is_core && hangs.iter().any(rests_on_signals) {
            warnings.push("a core file does not say which signals had handlers, and a handler could have ended these waits".into());
        }
        Inspection { analysis, hangs, subjects, warnings }
    }
}
