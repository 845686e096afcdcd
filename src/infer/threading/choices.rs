//! Splits a path at a lock call whose lock a condition has chosen, as in `lock(c ? &global : &node->lock)`.
//!
//! Each alternative then has a name of its own, where the pointer would only have a class. That pays only if the unlock
//! can be split in the same way. So if a function has one that cannot, the walk starts again and splits nothing.

use super::held::Held;
use super::state::Known;
use super::terms::Term;
use super::walk::{Path, Walk};
use crate::infer::primitives::Primitive;
use crate::infer::steps::{Callee, Callees};
use crate::infer::targets::SetId;

impl Walk<'_, '_> {
    /// The argument whose lock a call takes or releases, and whether it takes it.
    fn lock_argument(&self, callees: &Callees) -> Option<(usize, bool)> {
        match callees.known[..] {
            _ if callees.is_open => None,
            [Callee::Primitive(Primitive::Wait)] => None,
            [Callee::Primitive(primitive)] => Some((primitive.argument(), primitive != Primitive::Unlock)),
            [Callee::Function(id)] => {
                let summary = self.context.summaries.get(&id).filter(|it| !it.varies())?;
                let [Held { counts, .. }] = &summary.outcomes[..] else { return None };
                let [(lock, count @ (1 | -1))] = counts[..] else { return None };
                Some((lock.parameter?, count > 0))
            }
            _ => None,
        }
    }

    /// The ways to make a call, each with its path and its arguments. Empty if the call is not split.
    pub fn alternatives(
        &mut self,
        path: &mut Path,
        callees: &Callees,
        arguments: &[Option<Known>],
    ) -> Vec<(Path, Vec<Option<Known>>)> {
        let found = self.lock_argument(callees).filter(|_| !self.lessons.splits_nothing).and_then(
            |(index, takes)| {
                let pointer = (*arguments.get(index)?)?;
                Some((index, takes, pointer.targets, path.state.choices.get(&pointer.term)?.clone()))
            },
        );
        let Some((index, takes, all, choices)) = found.filter(|it| it.3.len() > 1) else { return Vec::new() };
        // A member that comes first in the chosen object has the same address. And callers may pass null for a parameter.
        let union = choices.iter().fold(SetId::default(), |set, it| self.context.sets.union(set, it.targets));
        if union != all
            || choices.iter().any(|it| !it.has_field && matches!(self.terms[it.term], Term::Parameter(_)))
        {
            return Vec::new();
        }
        let mut ways = Vec::new();
        for choice in choices {
            let position = path.state.held.chosen.iter().position(|&it| it == (all, choice.targets));
            if takes || position.is_some() {
                let (mut path, mut arguments) = (self.fork(path), arguments.to_vec());
                arguments[index] = Some(choice);
                let chosen = &mut path.state.held.chosen;
                match position {
                    Some(position) if !takes => _ = chosen.remove(position),
                    Some(_) => self.stop_splitting(),
                    None => chosen.push((all, choice.targets)),
                }
                ways.push((path, arguments));
            }
        }
        ways
    }

    /// The path releases one of these locks, and has not been split for that.
    pub fn check_release(&mut self, held: &Held, lock: SetId) {
        let sets = &self.context.sets;
        if held.chosen.iter().any(|&(all, _)| !sets.is_known(lock) || sets.overlap(all, lock)) {
            self.stop_splitting();
        }
    }

    pub fn stop_splitting(&mut self) {
        self.lessons.needs_restart |= !std::mem::replace(&mut self.lessons.splits_nothing, true);
    }
}
