//! Watches a tree of processes for as long as it runs, and finds each hang in it once.
//!
//! It looks twice a second, and less often where that would cost more than its share of a processor. A hang
//! is found when two thorough looks, some time apart, see the same threads stuck, and none of them has run in between.

use super::analysis::Analysis;
use super::hangs::{self, Hang};
use super::snapshot::{Inspection, Snapshot};
use super::suspicions;
use super::target::{ProcDir, Process, Tree};
use super::waits::Scope;
use crate::immunity::wait_graph::check::SUSPECT_AFTER;
use crate::sys::launch::send_signal;
use nix::time::ClockId;
use rustc_hash::{FxHashMap, FxHashSet};
use std::time::{Duration, Instant};

/// A shorter run is never looked at.
const FIRST_LOOK: Duration = Duration::from_millis(400);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
/// The interval is at least this many times the cost of a look.
const COST_FACTOR: u32 = 200;
/// A tree in which nothing runs is still judged this often, since the processes around it can change.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const CONFIRMATION: Duration = Duration::from_millis(600);
const MAX_SUSPICIONS: usize = 100;

/// A thread, and the start of its wait.
type WaitId = (i32, Instant);

pub struct Watcher {
    tree: Tree,
    due: Instant,
    last_cost: Duration,
    last_verdict: Instant,
    /// The waits that were stuck at the last look, and since when they have been.
    candidates: FxHashMap<WaitId, Instant>,
    /// When the next of those can be confirmed.
    confirmation: Option<Instant>,
    /// The waits in hangs that have been found, or that the library has reported.
    settled: FxHashSet<WaitId>,
    /// The stacks of each suspicion so far.
    suspected: FxHashSet<Vec<Vec<u64>>>,
    /// The waits in those that still last.
    suspected_waits: FxHashSet<WaitId>,
}

fn own_processor_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

/// Whether a process is not the watcher's to judge: the user has excluded it, a debugger has it, or it runs under
/// another `dimmunix` command.
fn is_spared(process: &Process, all: &[&Process]) -> bool {
    let parent_of = |child: &&Process| all.iter().copied().find(|other| other.pid == child.parent);
    let mut ancestors = std::iter::successors(parent_of(&process), parent_of).take(all.len());
    process.records().is_some_and(|records| !records.is_active)
        || process
            .threads
            .first()
            .and_then(|thread| process.status(thread))
            .is_some_and(|status| status.tracerpid != 0)
        || ancestors.any(|ancestor| ancestor.program.ends_with("dimmunix"))
}

impl Watcher {
    /// `mark` is an entry of the program's environment, as `NAME=VALUE`, that no other process has.
    pub fn new(root: i32, mark: String) -> Self {
        let now = Instant::now();
        Self {
            tree: Tree::new(root, mark),
            due: now + FIRST_LOOK,
            last_cost: Duration::ZERO,
            last_verdict: now,
            candidates: FxHashMap::default(),
            confirmation: None,
            settled: FxHashSet::default(),
            suspected: FxHashSet::default(),
            suspected_waits: FxHashSet::default(),
        }
    }

    /// When [`Self::look`] is to be called next.
    pub fn due(&self) -> Instant {
        self.confirmation.map_or(self.due, |confirmation| confirmation.min(self.due))
    }

    /// Gives `found` each new hang and each new suspicion.
    pub fn look(&mut self, found: &mut dyn FnMut(&Analysis, &Hang)) {
        let before = own_processor_time();
        let is_thorough = self.confirmation.is_some_and(|due| due <= Instant::now());
        if is_thorough {
            self.tree.update(true);
        }
        let (count, mut has_changed) = (self.tree.members.len(), is_thorough);
        self.tree.members.retain_mut(|member| {
            let has_run =
                if is_thorough { member.look_thoroughly().map(|()| true) } else { member.look_quickly() };
            has_run.inspect(|has_run| has_changed |= has_run).is_ok()
        });
        has_changed |= count == 0 || count != self.tree.members.len();
        // Only a process that has run can have started another.
        if has_changed && !is_thorough {
            let known = self.tree.members.len();
            self.tree.update(false);
            self.tree.members.extract_if(known.., |new| new.look_quickly().is_err()).for_each(drop);
        }
        if has_changed || self.last_verdict.elapsed() >= REVIEW_INTERVAL {
            self.judge(is_thorough, found);
        }
        // A single costly look, such as the first one at a large program, does not delay the next.
        let cost = own_processor_time().saturating_sub(before);
        let usual = std::mem::replace(&mut self.last_cost, cost).min(cost);
        self.due = Instant::now() + (usual * COST_FACTOR).max(SHORTEST_INTERVAL);
    }

    fn judge(&mut self, is_thorough: bool, found: &mut dyn FnMut(&Analysis, &Hang)) {
        let processes = Vec::from_iter(self.tree.members.iter().map(|member| &member.process));
        let analysis =
            Analysis::of(Scope::new(processes.clone(), true), &|process, _| !is_spared(process, &processes));
        let id = |&index: &usize| (analysis.members[index].tid(), analysis.members[index].thread.since);
        let (now, earlier) = (Instant::now(), std::mem::take(&mut self.candidates));
        (self.last_verdict, self.confirmation) = (now, None);
        for waits in [&mut self.settled, &mut self.suspected_waits] {
            waits.retain(|wait| analysis.position(wait.0).is_some_and(|index| id(&index) == *wait));
        }

        for (members, dependents) in hangs::stuck_sets(&analysis) {
            let waits = Vec::from_iter(members.iter().map(id));
            if waits.iter().any(|wait| self.settled.contains(wait)) {
                continue;
            }
            self.candidates
                .extend(waits.iter().map(|wait| (*wait, earlier.get(wait).copied().unwrap_or(now))));
            let stuck_since = waits.iter().map(|wait| self.candidates[wait]).max().unwrap_or(now);
            let due = stuck_since + hangs::time_before_ending(&analysis, &members).max(CONFIRMATION);
            if !is_thorough || now < due {
                self.confirmation = Some(self.confirmation.map_or(due, |other| other.min(due)));
                continue;
            }
            self.settled.extend(waits);
            let hang = hangs::explain(&analysis, members, dependents);
            if !hang.is_reported(&analysis) {
                found(&analysis, &hang);
            }
        }

        for suspicion in suspicions::find(&analysis, SUSPECT_AFTER) {
            let members = || suspicion.cause.iter().map(|&index| &analysis.members[index]);
            let mut stacks = Vec::from_iter(members().map(|member| member.stack().key()));
            stacks.sort_unstable();
            stacks.dedup();
            let is_ours = !suspicions::is_left_to_library(&analysis, &suspicion)
                && !members().any(|member| is_spared(member.process, &processes));
            // More threads may queue up behind the same holder later.
            let is_new = suspicion.cause.iter().all(|index| !self.suspected_waits.contains(&id(index)));
            self.suspected_waits.extend(suspicion.cause.iter().map(id));
            if is_ours && is_new && self.suspected.len() < MAX_SUSPICIONS && self.suspected.insert(stacks) {
                found(&analysis, &suspicion);
            }
        }
    }

    /// Inspects the whole tree, which is about to be ended.
    pub fn inspect<T>(&mut self, report: impl FnOnce(&Inspection) -> T) -> T {
        self.tree.update(true);
        let snapshot = Snapshot::of_tree(std::mem::take(&mut self.tree.members));
        let result = report(&snapshot.inspection());
        self.tree.members = snapshot.into_samplers();
        result
    }

    /// The ids of the processes in the tree that have not ended.
    pub fn processes(&mut self) -> Vec<i32> {
        self.tree.update(true);
        self.tree.members.retain(|member| member.is_alive());
        self.tree.members.iter().map(|member| member.process.pid).collect()
    }

    /// Leaves out an id that no longer stands for a process of the tree.
    pub fn signal(&self, pids: &[i32], signal: i32) {
        let named = self.tree.members.iter().filter(|member| pids.contains(&member.process.pid));
        // All are checked first, since the end of one can let another go on.
        let alive = Vec::from_iter(named.filter(|member| member.is_alive()));
        alive.into_iter().for_each(|member| send_signal(member.process.pid as u32, signal as u32));
    }

    pub fn is_dumping_core(pid: i32) -> bool {
        let main = ProcDir::new(pid);
        let mut threads = main.threads().unwrap_or_default().into_iter().take(2);
        threads
            .any(|tid| main.of_thread(tid).status().is_some_and(|status| status.core_dumping == Some(true)))
    }
}
