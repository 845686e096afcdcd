//! Which future locks are worth waiting for, and which acquisitions other threads therefore have to know of.

use super::aliases::{Membership, Name};
use super::future::FutureLockset;
use super::order::{Edge, LockOrder};
use super::program::{Detail, EffectsAnalysis, Place};
use crate::format::effects::link::Layout;
use crate::format::effects::{Base, Effects};

const MEMBERSHIP: Membership = Membership::Unsure;

/// A statement that takes a lock, and that lock as a caller names it.
pub type Site = (Place, Name);

/// What the remaining future locksets need of the acquisitions of one class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ClassUse {
    None,
    /// Their class must be known: to tell which of two nested locks an unlock means, or where a set names one
    /// object, to notice if that was the wrong one.
    Known,
    /// A set has the whole class, so they are counted as well.
    Counted,
}

pub struct Pruning<'a> {
    effects: &'a Effects,
    /// `None` if the graph is not known, so that any edge may be on a cycle.
    order: Option<LockOrder<'a>>,
    /// These have no future lockset any more.
    abandoned: Vec<Site>,
    /// The statements that take a lock with an edge on a cycle.
    pub sites_on_cycles: Vec<Place>,
    /// By class.
    pub uses: Vec<ClassUse>,
    /// Some set has a lock that lies behind a pointer or in a variable.
    pub has_objects: bool,
}

/// The graph for [`Pruning::new`].
pub fn edges(program: &EffectsAnalysis) -> Option<Vec<Edge>> {
    program.edges(MEMBERSHIP)
}

impl FutureLockset {
    pub fn site(&self, effects: &Effects) -> Site {
        (self.origin, MEMBERSHIP.name(effects, self.taken))
    }
}

impl<'a> Pruning<'a> {
    pub fn new(
        program: &'a EffectsAnalysis,
        layout: Option<&Layout>,
        edges: Option<&[Edge]>,
        abandoned: Vec<Site>,
    ) -> Self {
        let effects = &program.effects;
        let uses =
            vec![if edges.is_some() { ClassUse::None } else { ClassUse::Counted }; effects.classes.len()];
        let mut pruning = Self {
            effects,
            order: None,
            abandoned,
            sites_on_cycles: Vec::new(),
            uses,
            has_objects: edges.is_none(),
        };
        let Some(mut edges) = edges.map(<[Edge]>::to_vec) else { return pruning };
        let mut order = LockOrder::new(effects, layout, &edges, MEMBERSHIP);
        if !pruning.abandoned.is_empty() {
            // Nothing protects the cycles through those sites any more, so their other edges can go too.
            let is_at = |edge: &Edge, &(origin, held): &Site| {
                origin == edge.origin && order.may_be_same(held, edge.held)
            };
            edges.retain(|edge| !pruning.abandoned.iter().any(|site| is_at(edge, site)));
            order = LockOrder::new(effects, layout, &edges, MEMBERSHIP);
        }
        let mut is_on_cycle = Vec::from_iter(effects.functions.iter().map(|it| vec![false; it.nodes.len()]));
        for edge in edges.iter().filter(|edge| order.is_on_cycle(edge)) {
            is_on_cycle[edge.origin.0][edge.origin.1] = true;
        }
        pruning.order = Some(order);
        for place in program.acquisitions().filter(|&(function, node)| is_on_cycle[function][node]) {
            program
                .futures_of(place, Detail::OBJECTS)
                .all
                .into_iter()
                .for_each(|future| pruning.note_uses(future));
            pruning.sites_on_cycles.push(place);
        }
        pruning
    }

    fn note_uses(&mut self, future: FutureLockset) {
        let future = self.pruned(future);
        for &(lock, _) in &future.wants {
            self.has_objects |= lock.is_indirect();
            let needed = match lock.base {
                Base::Unknown => ClassUse::Counted,
                _ if lock.is_indirect() || lock.class == future.taken.class => ClassUse::Known,
                _ => ClassUse::None,
            };
            lock.class.inspect(|&class| self.uses[class] = self.uses[class].max(needed));
        }
    }

    /// Without the locks that could be part of no deadlock.
    pub fn pruned(&self, mut future: FutureLockset) -> FutureLockset {
        let is_abandoned = self.abandoned.contains(&future.site(self.effects));
        let is_kept =
            |edge: Edge| !is_abandoned && self.order.as_ref().is_none_or(|it| it.is_on_cycle(&edge));
        let mut edges = future.edges(self.effects, MEMBERSHIP).into_iter();
        future.wants.retain(|_| edges.next().is_some_and(is_kept));
        future
    }

    /// Whether other threads need to know the class of the lock that is taken.
    pub fn needs_class(&self, future: &FutureLockset) -> bool {
        match (future.taken.base, future.taken.class) {
            (Base::Unknown, Some(class)) => self.uses[class] != ClassUse::None,
            (Base::Unknown, None) => self.uses.iter().any(|&it| it != ClassUse::None),
            // Its address tells.
            _ => false,
        }
    }
}
