//! The instructions of a method that take and release locks, and which of those locks are held at each instruction.
//!
//! An acquisition and a release belong together if they name their lock by the same expression.

use super::body::{Body, Operand};
use super::opcodes::*;
use super::pool::Member;
use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

pub const TIMED_TRY: &str = "(JLjava/util/concurrent/TimeUnit;)Z";

#[derive(Clone, Debug, PartialEq)]
pub enum Root {
    Local(u16),
    Static(Member),
    Class(String),
}

/// An expression such as `this.table.readLock()`.
#[derive(Clone, Debug, PartialEq)]
pub struct Expression {
    pub root: Root,
    /// The fields that are read from there, and the methods without parameters that are called.
    pub steps: Vec<Member>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Monitor,
    /// A call that looks like one of `java.util.concurrent.locks.Lock`.
    Lock,
    /// A call of any other method that takes or releases such a lock for its caller.
    Wrapper,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub index: usize,
    pub family: Family,
    pub is_release: bool,
    /// It returns whether it has the lock.
    pub is_try: bool,
    /// `None` if it is too complex.
    pub lock: Option<Expression>,
}

/// The operations of one method, in the order of the code.
pub struct Operations(pub Vec<Operation>);

/// The expression whose value is on top of the stack before the instruction at `end`.
fn expression(body: &Body, end: usize, joins: &BTreeSet<usize>) -> Option<Expression> {
    let mut steps = Vec::new();
    for index in (0..end).rev().take_while(|index| !joins.contains(&(index + 1))) {
        let instruction = &body.instructions[index];
        let root = match (instruction.opcode, &instruction.operand) {
            (CHECKCAST, _) => continue,
            (GETFIELD | INVOKEVIRTUAL | INVOKEINTERFACE, Operand::Member(member))
                if instruction.opcode == GETFIELD || member.descriptor.starts_with("()L") =>
            {
                steps.insert(0, member.clone());
                continue;
            }
            (ALOAD, &Operand::Local(local)) => Root::Local(local),
            (ASTORE, &Operand::Local(local)) if body.opcode(index.checked_sub(1)?) == Some(DUP) => {
                Root::Local(local)
            }
            (GETSTATIC, Operand::Member(member)) => Root::Static(member.clone()),
            (LDC, Operand::Class(class)) => Root::Class(class.clone()),
            _ => return None,
        };
        return Some(Expression { root, steps });
    }
    None
}

/// Where the two arguments of the timed try at `call` begin, if each is one instruction.
fn before_time_limit(body: &Body, call: usize) -> Option<usize> {
    let start = call.checked_sub(2)?;
    let is_simple = matches!(body.opcode(start)?, LCONST_0 | LCONST_1 | LDC2_W | LLOAD | LLOAD_0..=LLOAD_3)
        && matches!(body.opcode(start + 1)?, GETSTATIC | ALOAD);
    is_simple.then_some(start)
}

impl Operations {
    /// Those of monitors and locks. A body alone does not show its wrappers.
    pub fn of(body: &Body) -> Self {
        let joins = body.instructions.iter().flat_map(|it| it.targets()).copied().collect();
        let operation = |index: usize| {
            let instruction = &body.instructions[index];
            let call = instruction.callee().map(|callee| (&callee.name[..], &callee.descriptor[..]));
            let (family, is_release, is_try, end) = match (instruction.opcode, call) {
                (MONITORENTER, _) => (Family::Monitor, false, false, Some(index)),
                (MONITOREXIT, _) => (Family::Monitor, true, false, Some(index)),
                (INVOKESTATIC, _) => return None,
                (_, Some(("lock" | "lockInterruptibly", "()V"))) => (Family::Lock, false, false, Some(index)),
                (_, Some(("tryLock", "()Z"))) => (Family::Lock, false, true, Some(index)),
                (_, Some(("tryLock", TIMED_TRY))) => {
                    (Family::Lock, false, true, before_time_limit(body, index))
                }
                (_, Some(("unlock", "()V"))) => (Family::Lock, true, false, Some(index)),
                _ => return None,
            };
            let lock = end.and_then(|end| expression(body, end, &joins));
            Some(Operation { index, family, is_release, is_try, lock })
        };
        Self((0..body.instructions.len()).filter_map(operation).collect())
    }

    pub fn at(&self, index: usize) -> Option<&Operation> {
        self.0
            .binary_search_by_key(&index, |operation| operation.index)
            .ok()
            .map(|position| &self.0[position])
    }

    /// Whether `release` may give up what `acquisition` has taken. One whose expression is that of no acquisition
    /// may give up any.
    pub fn pairs(&self, acquisition: &Operation, release: &Operation) -> bool {
        let names_same = |other: &Operation| other.family == release.family && other.lock == release.lock;
        release.is_release
            && release.family == acquisition.family
            && (names_same(acquisition) || !self.0.iter().any(|other| !other.is_release && names_same(other)))
    }

    /// The acquisitions whose locks may be held when the instruction at `goal` begins, oldest first.
    pub fn held_at(&self, body: &Body, goal: usize) -> Vec<&Operation> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let mut states: Vec<Option<BTreeSet<usize>>> = vec![None; body.instructions.len()];
        for start in 0..=goal.min(states.len() - 1) {
            if states[start].is_none() {
                self.spread(body, start, &mut states);
            }
        }
        states.get(goal).into_iter().flatten().flatten().filter_map(|&index| self.at(index)).collect()
    }

    /// A JVM does not tell a method's exception table, so code that nothing jumps to is taken for a handler. Compilers
    /// put the one that releases a lock last. So a lock is held there if the next operation on it is a release.
    fn held_in_handler(&self, start: usize) -> BTreeSet<usize> {
        let (before, after) = self.0.split_at(self.0.partition_point(|operation| operation.index < start));
        let is_held = |&(position, acquisition): &(usize, &Operation)| {
            let is_again = |other: &Operation| {
                !other.is_release && (other.family, &other.lock) == (acquisition.family, &acquisition.lock)
            };
            let next = after.iter().find(|other| is_again(other) || self.pairs(acquisition, other));
            !acquisition.is_release
                && !before[position + 1..].iter().any(is_again)
                && next.is_some_and(|next| next.is_release)
        };
        before.iter().enumerate().filter(is_held).map(|(_, acquisition)| acquisition.index).collect()
    }

    fn spread(&self, body: &Body, start: usize, states: &mut [Option<BTreeSet<usize>>]) {
        let mut work = vec![(start, self.held_in_handler(start))];
        while let Some((index, arriving)) = work.pop() {
            let Some(state) = states.get_mut(index) else { continue };
            if state.as_ref().is_some_and(|known| known.is_superset(&arriving)) {
                continue;
            }
            state.get_or_insert_default().extend(arriving);
            let (mut held, instruction) = (state.clone().unwrap_or_default(), &body.instructions[index]);
            match self.at(index) {
                Some(release) if release.is_release => {
                    let is_paired = |&other: &usize| self.at(other).is_some_and(|it| self.pairs(it, release));
                    held.iter().copied().rfind(is_paired).map(|newest| held.remove(&newest));
                }
                Some(_) => _ = held.insert(index),
                None => {}
            }
            let tested_try = index.checked_sub(1).filter(|&call| self.at(call).is_some_and(|it| it.is_try));
            let jumps = instruction.targets().iter().map(|&target| (target, IFEQ));
            for (next, failing) in jumps.chain(falls_through(instruction.opcode).then_some((index + 1, IFNE)))
            {
                let failed = tested_try.filter(|_| instruction.opcode == failing);
                work.push((next, held.iter().copied().filter(|&other| Some(other) != failed).collect()));
            }
        }
    }
}
