//! Follows an effect forward, and collects the locks that are taken while something is still held.
//!
//! The walk does not end at the matching unlock if a lock that was taken meanwhile outlives it. Taking
//! that lock waits for its own future lockset, so the first lock depends on that set too. A try fails where it would
//! have to wait, so a lock that it has taken does not keep the walk going.

use super::sorted_set::SortedSet;
use super::state::{LockCounts, UNBOUNDED, join};
use crate::format::effects::{Action, Base, ENTRY, EXIT, Effects, Function, FunctionId, Lock};
use crate::sys::lock::Mode;
use std::collections::{BTreeMap, BTreeSet};

const MAX_CALL_DEPTH: usize = 12;
const MAX_VISITS: u32 = 1000;
/// Past this many steps, calls are no longer entered and their summaries stand in.
const MAX_STEPS: usize = 5_000;

/// A member of a future lockset: a lock that the thread may ask for, and the mode.
pub type Want = (Lock, Mode);

/// A function's lock in the terms of its caller.
pub fn bind(lock: Lock, function: &Function, arguments: &[Lock]) -> Lock {
    match lock.base {
        Base::Variable(variable) if function.parameters.contains(&variable) => {
            let argument = arguments[variable - function.parameters.start];
            let class = lock.class.or(argument.class.filter(|_| lock.loads.is_empty()));
            argument.followed(&lock.loads, lock.offset).in_class(class)
        }
        _ => lock,
    }
}

/// Names `lock` by the way to it from `taken`, if it lies in the same object or behind a pointer there.
pub fn relative_to(taken: Lock, lock: Lock) -> Lock {
    match lock.loads.strip_prefix(&*taken.loads) {
        Some(loads) if matches!(lock.base, Base::Variable(_)) && lock.base == taken.base => {
            let object = Lock::new(Base::Taken, taken.offset.saturating_neg(), None);
            object.followed(loads, lock.offset).in_class(lock.class)
        }
        _ => lock,
    }
}

/// Names `lock` by its class if it is reached through a local variable, which means nothing outside
/// `function`.
pub fn without_locals(lock: Lock, function: &Function) -> Lock {
    match lock.base {
        Base::Variable(variable) if function.locals.contains(&variable) => lock.without_base(),
        _ => lock,
    }
}

/// A call that is being followed.
struct ActiveCall {
    function: FunctionId,
    arguments: Vec<Lock>,
    before: LockCounts,
    /// What a recursive call is assumed to leave.
    after: Option<LockCounts>,
    is_recursive: bool,
}

/// How much a walk tells of the locks that it finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Detail {
    /// A variable that the library can read stays that one object. Otherwise it is followed into the callers, and ends
    /// as a global or a class.
    pub has_objects: bool,
    /// Each lock has its [`Source`].
    pub has_sources: bool,
}

impl Detail {
    pub const NAMES: Self = Self { has_objects: false, has_sources: false };
    pub const OBJECTS: Self = Self { has_objects: true, has_sources: false };
}

/// Two statements of one function. The first leaves a lock held, and the second then asks for `want`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub want: Want,
    pub holding: Place,
    pub asking: Place,
}

/// What a walk has found on all its paths together.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowResult {
    pub wants: SortedSet<Want>,
    pub sources: Vec<Source>,
    /// An unlock or wait matched nothing that was pending.
    pub releases_others: bool,
    /// The result would differ with another count of older locks.
    pub depends_on_older: bool,
    /// Some path never unlocks what it locks.
    pub is_unmatched: bool,
}

impl FlowResult {
    pub fn rename(&mut self, rename: &dyn Fn(Lock) -> Lock) {
        if self.wants.iter().any(|&(lock, _)| rename(lock) != lock) {
            self.wants = self.wants.iter().map(|&(lock, mode)| (rename(lock), mode)).collect();
        }
        self.sources.iter_mut().for_each(|Source { want: (lock, _), .. }| *lock = rename(*lock));
    }
}

/// Names `lock` by the value that its variable has at `place`, if the library can read that. `reassigned` is as in
/// [`LockCounts`]. Without a class there would be nothing to fall back on, so the caller is left to name such a lock.
pub fn located_at(effects: &Effects, (function, node): Place, reassigned: u64, lock: Lock) -> Lock {
    let mut located = effects.functions[function].nodes[node].located.iter().enumerate();
    match located.find(|&(_, &id)| lock.base == Base::Variable(effects.located[id].variable)) {
        Some((bit, &id)) if reassigned >> bit & 1 == 0 && lock.class.is_some() => {
            Lock { base: Base::Located(id), ..lock }
        }
        _ => lock,
    }
}

/// A function, and a node of its effect.
pub type Place = (FunctionId, usize);

/// All that a call of one function does, without the order.
#[derive(Default)]
pub struct Summary {
    pub found: FlowResult,
    /// How it changes the counts. `None` if it does not return.
    pub after: Option<LockCounts>,
}

/// One walk: a forward data-flow analysis that starts in the function `root`.
pub struct Flow<'a> {
    effects: &'a Effects,
    /// Indexed by function.
    summaries: &'a [Summary],
    /// The function in whose terms everything is named.
    root: FunctionId,
    /// The root's node after which the walk starts, and the one at which it is.
    start: usize,
    current: usize,
    detail: Detail,
    /// `None` while making a summary, which goes on when nothing is held.
    taken: Option<Lock>,
    entered: Vec<ActiveCall>,
    pub steps: usize,
    pub found: FlowResult,
}

impl<'a> Flow<'a> {
    pub fn new(
        effects: &'a Effects,
        summaries: &'a [Summary],
        (root, start): Place,
        taken: Option<Lock>,
        detail: Detail,
    ) -> Self {
        let (entered, found) = Default::default();
        Self { effects, summaries, root, start, current: start, detail, taken, entered, steps: 0, found }
    }

    /// The state in which the root returns, or `None` if by then nothing is held on any path.
    pub fn run(&mut self, state: LockCounts) -> Option<LockCounts> {
        let after = self.follow(self.root, None, self.start, state)?;
        Some(LockCounts { reassigned: 0, ..after })
    }

    fn follow(
        &mut self,
        id: FunctionId,
        arguments: Option<&[Lock]>,
        from: usize,
        state: LockCounts,
    ) -> Option<LockCounts> {
        let function = &self.effects.functions[id];
        let name = |lock| arguments.map_or(lock, |arguments| bind(lock, function, arguments));
        // Most walks end after a few nodes, however large the function is.
        let mut reached: BTreeMap<usize, (Option<LockCounts>, u32)> = BTreeMap::new();
        let mut work = BTreeSet::new();
        let mut done = Some((from, Some(state)));
        while let Some((node, state)) = done {
            for &next in &function.nodes[node].next {
                // Renaming at joins is not strictly monotonic, so the number of visits has a bound.
                let (before, visits) = reached.entry(next).or_default();
                if *visits < MAX_VISITS && join(before, state.clone()) {
                    *visits += u32::from(work.insert(next));
                }
            }
            done = work.pop_first().map(|node| {
                let before = reached[&node].0.clone();
                self.current = if arguments.is_none() { node } else { self.current };
                (node, before.and_then(|state| self.step(&function.nodes[node].action, &name, state)))
            });
        }
        let mut state = reached.get_mut(&EXIT)?.0.take()?;
        state.rename(|lock| without_locals(lock, function));
        Some(state)
    }

    fn step(
        &mut self,
        action: &Action,
        name: &dyn Fn(Lock) -> Lock,
        mut state: LockCounts,
    ) -> Option<LockCounts> {
        self.steps += 1;
        match *action {
            Action::Pass => {}
            Action::Lock { lock, mode, can_block } => {
                if can_block {
                    self.want(name(lock), mode, &state);
                }
                state.add(name(lock), 1, can_block);
            }
            Action::Unlock(lock) => state = self.unlock(name(lock), state)?,
            Action::Wait(lock) => {
                state = self.unlock(name(lock), state)?;
                self.want(name(lock), Mode::Mutex, &state);
                state.add(name(lock), 1, true);
            }
            Action::Let(variable) => {
                let base = Base::Variable(variable);
                let located = &self.effects.functions[self.root].nodes[self.start].located;
                let bit = located.iter().position(|&id| self.effects.located[id].variable == variable);
                state.reassigned |= bit.map_or(0, |bit| 1 << bit);
                state.is_anchored &= self.taken.is_none_or(|taken| taken.base != base);
                state.rename(|lock| if lock.base == base { lock.without_base() } else { lock });
            }
            Action::Call(callee, ref arguments) => {
                state = self.call(callee, arguments.iter().copied().map(name).collect(), state)?;
            }
        }
        self.found.is_unmatched |= state.pending.iter().any(|it| it.count == UNBOUNDED);
        Some(state)
    }

    fn want(&mut self, lock: Lock, mode: Mode, state: &LockCounts) {
        let mut lock =
            self.taken.filter(|_| state.is_anchored).map_or(lock, |taken| relative_to(taken, lock));
        if self.detail.has_objects {
            lock = located_at(self.effects, (self.root, self.start), state.reassigned, lock);
        }
        let parameters = &self.effects.functions[self.root].parameters;
        if matches!(lock.base, Base::Variable(variable) if !parameters.contains(&variable)) {
            lock = lock.without_base();
        }
        if self.found.wants.insert((lock, mode)) && self.detail.has_sources {
            let (holding, asking) = ((self.root, self.start), (self.root, self.current));
            self.found.sources.push(Source { want: (lock, mode), holding, asking });
        }
    }

    /// Whether two different names could be one lock.
    fn may_be_same(&self, a: Lock, b: Lock) -> bool {
        let is_member =
            |global, class: Option<usize>| class.is_some_and(|class| self.effects.is_member(global, class));
        match (a.base, b.base) {
            (Base::Global(_), _) => is_member(a, b.class),
            (_, Base::Global(_)) => is_member(b, a.class),
            (Base::Variable(_), _) if (a.base, a.loads) == (b.base, b.loads) => false,
            (Base::Variable(_), Base::Variable(_)) => a.class.is_some() && a.class == b.class,
            _ => a.class == b.class,
        }
    }

    fn unlock(&mut self, lock: Lock, mut state: LockCounts) -> Option<LockCounts> {
        let held = || state.pending.iter().filter(|it| it.count > 0);
        let same = held()
            .map(|it| it.lock)
            .find(|other| lock.base != Base::Unknown && other.in_class(None) == lock.in_class(None));
        // In doubt it is a tried lock that goes, since the walk must not end too early.
        let alike = || held().filter(|it| self.may_be_same(lock, it.lock)).min_by_key(|it| it.has_waited);
        let matched = same.or_else(|| Some(alike()?.lock));
        let may_be_older = |taken: Lock| self.may_be_same(lock, taken) || lock.class == taken.class;
        if matched != same && self.taken.is_some_and(may_be_older) {
            self.found.depends_on_older = true;
            if state.older > 0 {
                state.older -= 1;
                return Some(state);
            }
        }
        self.found.releases_others |= matched.is_none();
        match (matched, self.taken) {
            (Some(matched), _) => state.add(matched, -1, false),
            (None, None) => state.add(lock, -1, false),
            (None, Some(_)) => {}
        }
        (self.taken.is_none() || state.pending.iter().any(|it| it.has_waited)).then_some(state)
    }

    fn call(
        &mut self,
        callee: FunctionId,
        arguments: Vec<Lock>,
        mut state: LockCounts,
    ) -> Option<LockCounts> {
        let (function, summary) = (&self.effects.functions[callee], &self.summaries[callee]);
        // Only a function that unlocks for its caller can end the walk, so the others are not entered.
        if summary.found.releases_others && self.taken.is_some() {
            let same = |call: &&mut ActiveCall| {
                (call.function, &call.arguments, &call.before) == (callee, &arguments, &state)
            };
            if let Some(call) = self.entered.iter_mut().find(same) {
                call.is_recursive = true;
                return call.after.clone();
            }
            if self.entered.len() < MAX_CALL_DEPTH && self.steps < MAX_STEPS {
                return self.enter(callee, arguments, state);
            }
        }
        for &(lock, mode) in &summary.found.wants {
            self.want(bind(lock, function, &arguments), mode, &state);
        }
        // As in the paper, a summary has its unmatched unlocks at its end.
        let after = summary.after.as_ref()?;
        if summary.found.releases_others && !summary.found.wants.is_empty() {
            // It may release a tried lock, and wait to get it back.
            state.pending.iter_mut().for_each(|it| it.has_waited = it.count > 0);
        }
        for taken in after.pending.iter().filter(|it| it.count > 0) {
            state.add(bind(taken.lock, function, &arguments), taken.count, taken.has_waited);
        }
        self.found.releases_others |=
            summary.found.releases_others && after.pending.iter().all(|it| it.count >= 0);
        for released in &after.pending {
            for _ in released.count..0 {
                state = self.unlock(bind(released.lock, function, &arguments), state)?;
            }
        }
        Some(state)
    }

    fn enter(
        &mut self,
        function: FunctionId,
        arguments: Vec<Lock>,
        before: LockCounts,
    ) -> Option<LockCounts> {
        let depth = self.entered.len();
        self.entered.push(ActiveCall {
            function,
            arguments: arguments.clone(),
            before: before.clone(),
            after: None,
            is_recursive: false,
        });
        loop {
            let after = self.follow(function, Some(&arguments), ENTRY, before.clone());
            let call = &mut self.entered[depth];
            if !(join(&mut call.after, after) && call.is_recursive) {
                return self.entered.pop()?.after;
            }
        }
    }
}
