//! The words for what a thread waits for and holds, and for who could end its wait. All results are safe to print.

use crate::format::signature::Module;
use crate::format::text::{alternatives, printable};
use crate::inspect::{Analysis, Enders, Hold, Holder, Process, Wait, WaitKind, deliverable_signals};
use crate::report::demangle::demangle;
use crate::report::source::shortened;
use crate::report::symbols::Symbols;
use nix::sys::signal::Signal;
use rustc_hash::FxHashMap;
use std::cell::RefCell;

/// A list of threads, processes or signals names this many.
const MAX_NAMED: usize = 4;

/// The kind's word in JSON, and its noun in a sentence.
pub fn words(kind: WaitKind) -> (&'static str, &'static str) {
    match kind {
        WaitKind::Running => ("running", ""),
        WaitKind::Stopped => ("stopped", ""),
        WaitKind::Unreadable => ("unreadable", ""),
        WaitKind::Mutex => ("mutex", "mutex"),
        WaitKind::ReadLock => ("read-lock", "rwlock"),
        WaitKind::WriteLock => ("write-lock", "rwlock"),
        WaitKind::SpinLock => ("spin-lock", "spin lock"),
        WaitKind::LoaderLock => ("loader-lock", "the loader's lock"),
        WaitKind::StreamLock => ("stream-lock", "stdio lock"),
        WaitKind::Gil => ("gil", "Python's GIL"),
        WaitKind::Initialization => ("initialization", "initialization"),
        WaitKind::Lock => ("library-lock", "lock"),
        WaitKind::FileLock => ("file-lock", "file lock"),
        WaitKind::Condition => ("condition", "condition variable"),
        WaitKind::Semaphore => ("semaphore", "semaphore"),
        WaitKind::Barrier => ("barrier", "barrier"),
        WaitKind::Join => ("join", "a thread"),
        WaitKind::Future => ("future", "future"),
        WaitKind::Channel => ("channel", "a channel"),
        WaitKind::Futex => ("futex", "futex"),
        WaitKind::PipeRead => ("pipe-read", "data in a pipe"),
        WaitKind::PipeWrite => ("pipe-write", "room in a pipe"),
        WaitKind::EventFd => ("eventfd", "an eventfd"),
        WaitKind::Socket => ("socket", "a Unix socket"),
        WaitKind::Poll => ("poll", "an event on a descriptor"),
        WaitKind::Input => ("input", "input"),
        WaitKind::Output => ("output", "its output to be taken"),
        WaitKind::Child => ("child", "a child process"),
        WaitKind::Signal => ("signal", "a signal"),
        WaitKind::Sleep => ("sleep", ""),
        WaitKind::Yield => ("yield", ""),
        WaitKind::SystemCall => ("system-call", ""),
    }
}

/// The first few, and how many more there are.
pub fn some_of(mut names: impl ExactSizeIterator<Item = String>) -> Vec<String> {
    let mut shown = Vec::from_iter(names.by_ref().take(MAX_NAMED));
    shown.extend((names.len() > 0).then(|| format!("{} more", names.len())));
    shown
}

fn any_of(names: Vec<String>) -> String {
    alternatives(&Vec::from_iter(names.iter().map(String::as_str)))
}

pub fn signal_name(signal: i32) -> String {
    Signal::try_from(signal).map_or(format!("signal {signal}"), |signal| signal.as_str().into())
}

pub struct Phrases<'a> {
    pub analysis: &'a Analysis<'a>,
    pub symbols: &'a Symbols,
    variables: RefCell<FxHashMap<(i32, String), String>>,
    signals: RefCell<FxHashMap<i32, Vec<i32>>>,
}

impl<'a> Phrases<'a> {
    pub fn new(analysis: &'a Analysis<'a>, symbols: &'a Symbols) -> Self {
        Self { analysis, symbols, variables: RefCell::default(), signals: RefCell::default() }
    }

    /// The name of the variable at an address, as the source has it. It is not yet safe to print.
    pub fn variable(&self, process: &Process, address: usize, symbol: &str) -> String {
        let module: Option<&Module> =
            process.modules().containing(address).map(|module| &**module.image().module());
        let mut known = self.variables.borrow_mut();
        let name = || match module {
            Some(module) if !symbol.is_empty() && !module.path.ends_with("libc.so.6") => {
                self.symbols.lock_name(symbol, &[module]).trim_start_matches("guard variable for ").into()
            }
            _ => symbol.into(),
        };
        known.entry((process.pid, symbol.into())).or_insert_with(name).clone()
    }

    /// The signals whose handlers could run in the process.
    pub fn handled_signals(&self, process: &Process) -> Vec<i32> {
        let read = || {
            let signals = deliverable_signals(process);
            let has_children = || !self.analysis.scope.children(process).is_empty();
            (1..=64)
                .filter(|&signal| signals.has(signal) && (signal != libc::SIGCHLD || has_children()))
                .collect()
        };
        self.signals.borrow_mut().entry(process.pid).or_insert_with(read).clone()
    }

    /// Its id and its name, without the word "thread".
    pub fn id(&self, index: usize) -> String {
        let member = &self.analysis.members[index];
        match member.name() {
            name if name.is_empty() => member.tid().to_string(),
            name => format!("{} \"{}\"", member.tid(), printable(&name)),
        }
    }

    /// Another thread, as seen from the member at `index`.
    fn other(&self, index: usize, tid: i32) -> String {
        let Some(other) = self.analysis.position(tid) else { return format!("thread {tid}") };
        match self.analysis.members[other].process.pid {
            _ if other == index => "this thread itself".into(),
            pid if pid == self.analysis.members[index].process.pid => format!("thread {}", self.id(other)),
            pid => format!("thread {} of process {pid}", self.id(other)),
        }
    }

    fn object(&self, index: usize, kind: WaitKind, address: usize, name: &str) -> String {
        let noun = words(kind).1;
        let way = match kind {
            WaitKind::LoaderLock | WaitKind::Gil | WaitKind::Channel => return noun.into(),
            WaitKind::ReadLock => " for reading",
            WaitKind::WriteLock => " for writing",
            _ => "",
        };
        match (shortened(&self.variable(self.analysis.members[index].process, address, name)), address) {
            (name, _) if !name.is_empty() => format!("{noun} {name}{way}"),
            (_, 0) => format!("a {noun}{way}"),
            _ => format!("{noun} {address:#x}{way}"),
        }
    }

    pub fn hold(&self, index: usize, hold: &Hold) -> String {
        let verb = if hold.kind == WaitKind::Initialization { "runs" } else { "holds" };
        format!("{verb} {}", self.object(index, hold.kind, hold.address, &hold.name))
    }

    /// The rest of a sentence about the thread.
    pub fn wait(&self, index: usize) -> String {
        let wait = self.analysis.wait(index);
        let Wait { kind, address, name, .. } = wait;
        let phrase = match (kind, wait.descriptor, wait.holders()) {
            (WaitKind::Running, ..) => return "is running".into(),
            (WaitKind::Stopped, ..) => return "is stopped".into(),
            (WaitKind::Unreadable, ..) => return "cannot be read".into(),
            (WaitKind::Sleep, ..) => return "sleeps".into(),
            (WaitKind::Yield, ..) => return "yields to avoid a known deadlock".into(),
            (WaitKind::SystemCall, ..) => format!("waits in {}", shortened(&demangle(&wait.function))),
            (WaitKind::Join, _, &[joined]) => format!("waits to join {}", self.other(index, joined)),
            (WaitKind::Join, ..) => "waits to join a thread".into(),
            (WaitKind::FileLock, ..) => format!("waits for a file lock on {}", shortened(name)),
            (_, Some(number), _) if !name.starts_with('/') => {
                format!("waits for {} (descriptor {number})", words(*kind).1)
            }
            (_, Some(number), _) => {
                format!("waits for {} (descriptor {number}, {})", words(*kind).1, shortened(name))
            }
            (WaitKind::Poll | WaitKind::Input | WaitKind::Child | WaitKind::Signal, ..) => {
                format!("waits for {}", words(*kind).1)
            }
            _ => format!("waits for {}", self.object(index, *kind, *address, name)),
        };
        if wait.is_timed { phrase + ", with a time limit" } else { phrase }
    }

    /// The function that the program has called.
    pub fn call(&self, index: usize) -> Option<String> {
        let wait = Some(self.analysis.wait(index))
            .filter(|wait| !wait.function.is_empty() && wait.kind != WaitKind::SystemCall)?;
        let family = wait.family.map(|family| format!(" ({})", family.title)).unwrap_or_default();
        let function = demangle(&wait.function);
        let without_parameters =
            function.split('(').next().filter(|name| !name.is_empty()).unwrap_or(&function);
        Some(format!("in {}{family}", shortened(without_parameters)))
    }

    /// The other threads of its process, and its signal handlers.
    fn own_enders(&self, index: usize) -> Vec<String> {
        let process = self.analysis.members[index].process;
        let others = process.threads.iter().filter(|thread| thread.tid != self.analysis.members[index].tid());
        let mut enders = match process.threads.len() {
            ..=3 => others.map(|thread| self.other(index, thread.tid)).collect(),
            _ => vec!["another thread of the process".into()],
        };
        let signals = self.handled_signals(process);
        enders.extend(
            (!signals.is_empty()).then(|| {
                format!("a handler of {}", some_of(signals.into_iter().map(signal_name)).join(", "))
            }),
        );
        enders
    }

    /// Who has what the thread waits for, and who could end the wait.
    pub fn enders(&self, index: usize) -> Vec<String> {
        let (wait, own) = (self.analysis.wait(index), self.analysis.members[index].process.pid);
        let holder = match &wait.holder {
            _ if wait.kind == WaitKind::Join => None,
            Holder::Threads(holders) => Some(format!(
                "held by {}",
                some_of(holders.iter().map(|&tid| self.other(index, tid))).join(", ")
            )),
            Holder::Gone(tid) => {
                Some(format!("held by thread {tid}, which has ended or stayed in the parent process"))
            }
            Holder::Unknown if wait.kind == WaitKind::FileLock => None,
            Holder::Unknown => wait.kind.is_lock().then(|| "this lock does not record its holder".into()),
        };
        let enders = match &wait.enders {
            Enders::Outside(Some(pid)) if wait.kind.is_lock() => Some(format!("held by process {pid}")),
            Enders::Outside(Some(pid)) => Some(format!("could be ended by process {pid}")),
            Enders::Outside(None) if wait.kind.is_lock() || wait.address != 0 => {
                Some("could be ended by another process".into())
            }
            Enders::Outside(None)
                if [WaitKind::PipeRead, WaitKind::PipeWrite, WaitKind::Socket].contains(&wait.kind) =>
            {
                Some("could be ended by another process".into())
            }
            Enders::Processes(pids) if wait.kind == WaitKind::FileLock => Some(format!(
                "held by {}",
                some_of(pids.iter().map(|pid| format!("process {pid}"))).join(", ")
            )),
            Enders::Processes(pids) if wait.holders().is_empty() => {
                let others = Vec::from_iter(
                    pids.iter().filter(|&&pid| pid != own).map(|pid| format!("process {pid}")),
                );
                let mut enders = some_of(others.into_iter());
                enders.extend(
                    (pids.is_empty() || pids.contains(&own))
                        .then(|| self.own_enders(index))
                        .into_iter()
                        .flatten(),
                );
                Some(if enders.is_empty() {
                    "no other thread is left to end it".into()
                } else {
                    format!("could be ended only by {}", any_of(enders))
                })
            }
            _ => None,
        };
        let holder = holder.filter(|_| !matches!(wait.enders, Enders::Outside(Some(_))));
        holder.into_iter().chain(enders).collect()
    }

    /// The lock for which the thread keeps trying in vain.
    pub fn retry(&self, index: usize) -> Option<String> {
        let member = &self.analysis.members[index];
        let lock = member.record()?.retried?;
        let name = member.process.modules().variable(lock);
        Some(format!("its last tries for {} have failed", self.object(index, WaitKind::Lock, lock, &name)))
    }
}
