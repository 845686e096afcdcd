//! Decides which threads of some processes are stuck: those from which no chain of "could end my wait" leads to a
//! thread that runs, to a time limit, to a signal handler or to the outside.
//!
//! This is the verdict for one look. It proves a hang only if a later look finds that those threads have not run.

use super::code::Stack;
use super::graph::{self, Needs};
use super::target::{Process, Record, Thread};
use super::waits::{Effort, Enders, Scope, Wait, WaitKind, could_be_lock, wait_of, with_names};
use crate::format::signature::Frame;
use crate::sys::other_process::share_memory;
use crate::sys::signals::Signals;
use rustc_hash::FxHashMap;
use std::cell::OnceCell;

/// A report lists this many locks of one thread, the newest ones.
const MAX_HOLDS: usize = 64;

/// A lock that a thread has.
pub struct Hold {
    pub kind: WaitKind,
    pub address: usize,
    pub name: String,
    /// Where it was taken, if the library has recorded that.
    pub site: Option<Frame>,
    /// How many locks the thread has taken since, and still has.
    pub above: usize,
    /// Whether another thread waits for it.
    pub is_awaited: bool,
}

pub struct Member<'a> {
    pub process: &'a Process,
    pub thread: &'a Thread,
    pub is_stuck: bool,
    /// As far as the verdict has needed it.
    wait: Wait,
    effort: Effort,
    described: OnceCell<Wait>,
}

impl<'a> Member<'a> {
    pub fn tid(&self) -> i32 {
        self.thread.tid
    }

    pub fn name(&self) -> String {
        self.process.thread_name(self.thread)
    }

    pub fn stack(&self) -> &'a Stack {
        self.process.stack(self.thread)
    }

    pub fn record(&self) -> Option<&'a Record> {
        self.process.record(self.thread)
    }

    /// Whether it goes on without any help. This reads nothing more.
    pub fn is_active(&self) -> bool {
        self.wait.enders == Enders::Itself
            || [WaitKind::Stopped, WaitKind::Unreadable, WaitKind::Sleep].contains(&self.wait.kind)
    }

    /// Whether it sleeps in the way that its call says. A stop or a page fault does not show in the call.
    fn is_asleep(&self) -> bool {
        let Some(directory) = self.process.directory else { return true };
        let states: &[char] = if self.thread.is_polling() { &['S', 'R'] } else { &['S'] };
        self.process.status(self.thread).is_some_and(|status| status.state.starts_with(states))
            && !directory.of_thread(self.tid()).is_frozen()
    }
}

/// The nodes of its graph are the members, and after them the processes. A process can go on if any of its threads or
/// signal handlers can.
pub struct Analysis<'a> {
    pub scope: Scope<'a>,
    pub members: Vec<Member<'a>>,
    positions: FxHashMap<i32, usize>,
    needs: Vec<Needs>,
    /// For each thread, those that wait for it.
    waiters: OnceCell<FxHashMap<i32, Vec<usize>>>,
}

/// The signals that would run a handler in the process if they came now. None for a core file, which does not say.
pub fn deliverable_signals(process: &Process) -> Signals {
    let Some(directory) = process.directory else { return Signals(0) };
    let caught = directory.status().map_or(u64::MAX, |status| status.sigcgt) & Signals::asynchronous().0;
    let mut deliverable = 0;
    for thread in &process.threads {
        if deliverable != caught {
            deliverable |= caught & !process.status(thread).map_or(0, |status| status.sigblk);
        }
    }
    Signals(deliverable)
}

impl<'a> Analysis<'a> {
    /// A thread for which `may_be_stuck` is false counts as able to go on.
    pub fn of(scope: Scope<'a>, may_be_stuck: &dyn Fn(&Process, &Thread) -> bool) -> Self {
        let threads = scope
            .processes
            .iter()
            .flat_map(|&process| process.threads.iter().map(move |thread| (process, thread)));
        let members = Vec::from_iter(threads.map(|(process, thread)| {
            let (effort, described) = (Effort::Memory, OnceCell::new());
            Member {
                process,
                thread,
                is_stuck: false,
                wait: wait_of(&scope, process, thread, effort),
                effort,
                described,
            }
        }));
        let positions = members.iter().map(Member::tid).zip(0..).collect();
        let mut analysis = Self { scope, members, positions, needs: Vec::new(), waiters: OnceCell::new() };
        analysis.connect();
        if !analysis.rule_out(Self::add_signals_and_relatives) {
            return analysis;
        }
        for effort in [Effort::Scope, Effort::Machine] {
            analysis.rule_out_by_descriptors(effort);
            if !analysis.rule_out(|analysis, node| analysis.look_closer(node, effort)) {
                return analysis;
            }
            analysis.leave_cycles_to_library();
        }
        analysis.rule_out(|analysis, node| {
            let member = analysis.members.get(node).filter(|member| member.wait.enders != Enders::Nobody);
            if member
                .is_some_and(|member| !may_be_stuck(member.process, member.thread) || !member.is_asleep())
            {
                analysis.needs[node] = Needs::Nothing;
            }
        });
        let is_live = graph::live(&analysis.needs);
        analysis.members.iter_mut().zip(is_live).for_each(|(member, is_live)| member.is_stuck = !is_live);
        analysis
    }

    fn node_of_process(&self, pid: i32) -> Option<usize> {
        Some(self.members.len() + self.scope.position(pid)?)
    }

    fn needs_of(&self, member: &Member) -> Needs {
        let nodes = match &member.wait.enders {
            Enders::Itself | Enders::Outside(_) => None,
            Enders::Holder(tid) => self.position(*tid).map(|holder| vec![holder]),
            Enders::Processes(others) => {
                others.iter().chain([&member.process.pid]).map(|&pid| self.node_of_process(pid)).collect()
            }
            Enders::Nobody => Some(Vec::new()),
        };
        nodes.map_or(Needs::Nothing, Needs::Any)
    }

    fn connect(&mut self) {
        let mut needs = Vec::from_iter(self.members.iter().map(|member| self.needs_of(member)));
        let mut first = 0;
        for process in &self.scope.processes {
            let threads = first..first + process.threads.len();
            first = threads.end;
            needs.push(if process.has_all_threads && !threads.is_empty() {
                Needs::Any(threads.collect())
            } else {
                Needs::Nothing
            });
        }
        self.needs = needs;
    }

    /// Gives `examine` each node that is stuck as far as is known. False if there is none.
    fn rule_out(&mut self, examine: impl Fn(&mut Self, usize)) -> bool {
        let is_live = graph::live(&self.needs);
        (0..is_live.len()).filter(|&node| !is_live[node]).for_each(|node| examine(self, node));
        is_live.contains(&false)
    }

    /// For the node of a process: a handler can run, the kernel works for it, a child can raise SIGCHLD, or a relative
    /// can use its memory.
    fn add_signals_and_relatives(&mut self, node: usize) {
        let Some(process) = node.checked_sub(self.members.len()).map(|index| self.scope.processes[index])
        else {
            return;
        };
        let signals = deliverable_signals(process);
        if signals.0 & !(1 << (libc::SIGCHLD - 1)) != 0
            || process.has_asynchronous_io()
            || self.is_idle_python(process)
        {
            self.needs[node] = Needs::Nothing;
            return;
        }
        let shares = |other| process.directory.is_some() && share_memory([process.pid, other]);
        let mut relatives = self.scope.children(process);
        relatives.retain(|&child| signals.has(libc::SIGCHLD) || shares(child));
        relatives.extend(shares(process.parent).then_some(process.parent));
        let nodes: Option<Vec<_>> = relatives.into_iter().map(|pid| self.node_of_process(pid)).collect();
        match (nodes, &mut self.needs[node]) {
            (Some(nodes), Needs::Any(own)) => own.extend(nodes),
            (_, needs) => *needs = Needs::Nothing,
        }
    }

    /// A Python program stays until it is told to end by waiting for a lock or an event, which are semaphores inside.
    /// Its handler for SIGINT shows that, but is missing if a shell has started it in the background.
    fn is_idle_python(&self, process: &Process) -> bool {
        process.directory.is_some()
            && self.position(process.pid).is_some_and(|main| self.wait(main).kind == WaitKind::Semaphore)
            && process.modules().iter().any(|module| module.is_python())
    }

    /// One thread that waits for input usually settles it for a whole process, so no other needs a closer look.
    fn rule_out_by_descriptors(&mut self, effort: Effort) {
        let (is_live, mut live_process) = (graph::live(&self.needs), None);
        for node in (0..self.members.len()).filter(|&node| !is_live[node]) {
            let Member { process, wait, .. } = &self.members[node];
            let pid = Some(process.pid);
            if wait.kind.is_on_descriptors() && pid != live_process {
                self.look_closer(node, effort);
                live_process = pid.filter(|_| self.needs[node] == Needs::Nothing);
            }
        }
    }

    fn look_closer(&mut self, node: usize, effort: Effort) {
        let Some(member) = self.members.get_mut(node).filter(|member| member.effort != effort) else {
            return;
        };
        (member.wait, member.effort) = (wait_of(&self.scope, member.process, member.thread, effort), effort);
        self.needs[node] = self.needs_of(&self.members[node]);
    }

    /// The library knows which locks a program releases from another thread. So a cycle that it can see, and has not
    /// reported, is a deadlock only if nothing else in the process can go on either.
    fn leave_cycles_to_library(&mut self) {
        let next = |member: &Member| match member.wait.enders {
            Enders::Holder(tid) if member.wait.is_published => {
                self.position(tid).filter(|&holder| self.members[holder].process.pid == member.process.pid)
            }
            _ => None,
        };
        let edges = Vec::from_iter(self.members.iter().map(|member| Vec::from_iter(next(member))));
        for node in
            graph::knots(&edges).into_iter().filter(|knot| knot.nodes.len() > 1).flat_map(|knot| knot.nodes)
        {
            self.needs[node] =
                Needs::Any(Vec::from_iter(self.node_of_process(self.members[node].process.pid)));
        }
    }

    /// Takes the library's word for the deadlocks that it has reported, which this analysis may not be able to prove.
    pub fn add_reported(&mut self) {
        for node in 0..self.members.len() {
            if self.members[node].record().is_some_and(|record| record.is_reported) {
                self.look_closer(node, Effort::Machine);
            }
        }
        let is_live = graph::live(&self.needs);
        let is_blocked = |member: &Member| matches!(member.wait.enders, Enders::Nobody | Enders::Holder(_));
        self.members
            .iter_mut()
            .zip(is_live)
            .for_each(|(member, is_live)| member.is_stuck |= !is_live && is_blocked(member));
    }

    /// The index in `members` of a thread.
    pub fn position(&self, tid: i32) -> Option<usize> {
        self.positions.get(&tid).copied()
    }

    /// The edges of all nodes that lead to what they need. A thread that the library has reported needs its holders.
    pub fn edges(&self) -> Vec<Vec<usize>> {
        let edges = |(node, needs): (usize, &Needs)| match needs {
            Needs::Any(nodes) if nodes.is_empty() => {
                self.holders(node).into_iter().filter(|&holder| self.members[holder].is_stuck).collect()
            }
            Needs::Any(nodes) => nodes.clone(),
            Needs::Nothing => Vec::new(),
        };
        self.needs.iter().enumerate().map(edges).collect()
    }

    /// All that can be said about a member's wait. This unwinds its stack.
    pub fn wait(&self, index: usize) -> &Wait {
        let Member { process, thread, wait, effort, described, .. } = &self.members[index];
        described.get_or_init(|| {
            let wait = if *effort == Effort::Machine {
                wait.clone()
            } else {
                wait_of(&self.scope, process, thread, Effort::Machine)
            };
            with_names(wait, process, thread)
        })
    }

    /// Whether the member waits for a lock with no time limit. For most that do not, this unwinds nothing.
    pub fn awaits_lock(&self, index: usize) -> bool {
        let member @ Member { process, thread, .. } = &self.members[index];
        if member.is_active() || thread.awaits_no_lock.get() {
            return false;
        }
        let is_lock = could_be_lock(process, thread) && self.wait(index).kind.is_lock();
        thread.awaits_no_lock.set(!is_lock);
        is_lock
    }

    /// The members that have what this one waits for.
    pub fn holders(&self, index: usize) -> Vec<usize> {
        self.wait(index).holders().iter().filter_map(|&tid| self.position(tid)).collect()
    }

    /// The members that wait for this one, or for a lock that it has.
    pub fn waiters(&self, index: usize) -> &[usize] {
        let all = self.waiters.get_or_init(|| {
            let mut all = FxHashMap::<_, Vec<_>>::default();
            for waiter in (0..self.members.len()).filter(|&waiter| {
                self.members[waiter].is_stuck
                    || self.awaits_lock(waiter)
                    || self.members[waiter].wait.kind == WaitKind::Join
            }) {
                self.wait(waiter)
                    .holders()
                    .iter()
                    .for_each(|&holder| all.entry(holder).or_default().push(waiter));
            }
            all
        });
        all.get(&self.members[index].tid()).map_or(&[], Vec::as_slice)
    }

    /// Oldest first. Without the library, only the locks that other threads wait for are known.
    pub fn holds(&self, index: usize) -> Vec<Hold> {
        let (member, mut holds) = (&self.members[index], Vec::<Hold>::new());
        let (modules, record) = (member.process.modules(), member.record());
        let listed = record
            .into_iter()
            .flat_map(|record| record.holds.iter().filter(|held| record.released_lock() != Some(held.lock)));
        for (above, held) in listed.rev().take(MAX_HOLDS).enumerate() {
            let kind = WaitKind::of_resource(held.primitive.resource(held.mode));
            let (name, site) = (modules.variable(held.lock), modules.frame(held.site));
            holds.retain(|later| later.address != held.lock);
            holds.insert(0, Hold { kind, address: held.lock, name, site, above, is_awaited: false });
        }
        for wait in self
            .waiters(index)
            .iter()
            .map(|&waiter| self.wait(waiter))
            .filter(|wait| wait.kind != WaitKind::Join)
        {
            let address = wait.address;
            match holds.iter_mut().find(|hold| hold.address == address) {
                Some(hold) => hold.is_awaited = true,
                // Python's lock can change hands between the looks at two threads.
                None if wait.kind == WaitKind::Gil && self.wait(index).kind == WaitKind::Gil => {}
                None if wait.kind.is_lock() => {
                    let kind = if wait.kind == WaitKind::ReadLock { WaitKind::WriteLock } else { wait.kind };
                    holds.push(Hold {
                        kind,
                        address,
                        name: wait.name.clone(),
                        site: None,
                        above: 0,
                        is_awaited: true,
                    });
                }
                None => {}
            }
        }
        holds
    }
}
