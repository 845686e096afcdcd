//! What `dimmunix run` does with the watcher's findings: it saves, reports, and takes the deadlock action. It also
//! explains and ends a program that has reached its time limit.
//!
//! A fault in the watcher only switches the watcher off. It must not end the command, since the program would die too.

use super::learning::learn;
use super::message::say;
use crate::format::settings::{Action, DEADLOCK_STATUS};
use crate::format::signature::Kind;
use crate::inspect::{Analysis, Hang, WaitKind, Watcher};
use crate::report::inspection;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// How long a process has to end after SIGTERM or SIGABRT, before it is killed.
const TIME_TO_END: Duration = Duration::from_secs(2);
const END_CHECK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub struct Findings {
    pub deadlocked: bool,
    /// The history has gained something that may prevent the deadlock in another run.
    pub learned: bool,
}

pub struct Watching {
    watcher: Watcher,
    action: Action,
    history: Option<PathBuf>,
    has_failed: bool,
    /// The processes that have been aborted, each with the time at which it is killed.
    aborted: Vec<(i32, Instant)>,
    /// The threads of the hangs that have been reported.
    reported: Vec<i32>,
    pub findings: Findings,
}

/// The processes to end. One that only waits for those, for their output or for their file locks, then goes on.
fn stuck_processes(analysis: &Analysis, hang: &Hang) -> Vec<i32> {
    let is_freed = |index: usize| {
        let wait = analysis.wait(index);
        wait.kind.is_on_descriptors() || [WaitKind::Child, WaitKind::FileLock].contains(&wait.kind)
    };
    let goes_on = |pid: i32| {
        let mut threads = analysis.members.iter().enumerate().filter(|(_, member)| member.process.pid == pid);
        threads.any(|(index, member)| !member.is_stuck || is_freed(index))
    };
    let mut others = Vec::from_iter(hang.dependents.iter().map(|&index| analysis.members[index].process.pid));
    others.dedup();
    let own = hang.processes(analysis);
    others.retain(|pid| !own.contains(pid) && !goes_on(*pid));
    [own, others].concat()
}

impl Watching {
    /// `history` is the one from the option or the variable.
    pub fn new(watcher: Watcher, action: Action, history: Option<PathBuf>) -> Self {
        let (aborted, reported, findings) = Default::default();
        Self { watcher, action, history, has_failed: false, aborted, reported, findings }
    }

    pub fn due(&self) -> Option<Instant> {
        (!self.has_failed).then(|| self.watcher.due())
    }

    fn contained(&mut self, work: impl FnOnce(&mut Self)) {
        if catch_unwind(AssertUnwindSafe(|| work(self))).is_err() {
            self.has_failed = true;
            say(
                "warning: the watcher has failed, and is switched off; the library still protects the program",
            );
        }
    }

    /// Does nothing before [`Self::due`].
    pub fn look(&mut self) {
        if self.due().is_some_and(|due| due <= Instant::now()) {
            self.contained(Self::look_and_act);
        }
    }

    fn look_and_act(&mut self) {
        let mut to_end = Vec::new();
        self.watcher.look(&mut |analysis, hang| {
            let symbols = inspection::symbols_for(analysis);
            let (mut notes, has_learned) = learn(analysis, hang, self.history.as_deref(), &symbols);
            notes.push(match self.action {
                _ if !hang.is_certain => {
                    "something could still end these waits, so the program carries on".into()
                }
                Action::Wait => format!(
                    "the threads stay blocked; to inspect them: gdb -p {}",
                    hang.processes(analysis)[0]
                ),
                Action::Exit => {
                    format!("ending the stuck processes; the exit status will be {DEADLOCK_STATUS}")
                }
                Action::Abort => "aborting".into(),
            });
            let _ = writeln!(anstream::stderr(), "{}", inspection::hang(analysis, hang, &notes, &symbols));
            self.findings.learned |= has_learned;
            if hang.is_certain {
                self.findings.deadlocked = true;
                self.reported.extend(hang.cause.iter().map(|&index| analysis.members[index].tid()));
                to_end.extend(
                    (self.action != Action::Wait)
                        .then(|| stuck_processes(analysis, hang))
                        .into_iter()
                        .flatten(),
                );
            }
        });
        if self.action == Action::Exit {
            self.watcher.signal(&to_end, libc::SIGKILL);
        } else {
            self.watcher.signal(&to_end, libc::SIGABRT);
            self.aborted.extend(to_end.into_iter().map(|pid| (pid, Instant::now() + TIME_TO_END)));
        }
        // A process may block or catch the signal.
        let is_overdue =
            |&mut (pid, due): &mut (i32, Instant)| due <= Instant::now() && !Watcher::is_dumping_core(pid);
        self.aborted
            .extract_if(.., is_overdue)
            .for_each(|(pid, _)| self.watcher.signal(&[pid], libc::SIGKILL));
    }

    /// Explains what every thread is doing, and ends all processes of the tree.
    pub fn time_out(&mut self, limit: Duration) {
        say(format_args!("the time limit of {} s is reached", limit.as_secs_f64()));
        self.contained(Self::explain);
        let processes = self.watcher.processes();
        // A stopped process acts on SIGTERM only once it continues.
        [libc::SIGTERM, libc::SIGCONT].into_iter().for_each(|signal| self.watcher.signal(&processes, signal));
        let deadline = Instant::now() + TIME_TO_END;
        while let remaining @ [_, ..] = &self.watcher.processes()[..]
            && Instant::now() < deadline + TIME_TO_END
        {
            if Instant::now() >= deadline {
                self.watcher.signal(remaining, libc::SIGKILL);
            }
            std::thread::sleep(END_CHECK_INTERVAL);
        }
    }

    fn explain(&mut self) {
        self.watcher.inspect(|found| {
            let (analysis, symbols) = (&found.analysis, inspection::symbols_for(&found.analysis));
            let mut notes = |hang: &Hang| {
                let is_known = hang.is_reported(analysis)
                    || hang.kind == Kind::Retry
                    || self.reported.contains(&analysis.members[hang.cause[0]].tid());
                if is_known { Vec::new() } else { learn(analysis, hang, self.history.as_deref(), &symbols).0 }
            };
            let _ = write!(anstream::stderr(), "{}", inspection::text(found, &mut notes, &symbols));
            self.findings.deadlocked |= found.has_deadlock();
        });
    }
}
