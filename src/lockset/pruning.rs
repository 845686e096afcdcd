//! Which future locks are worth waiting for, and which acquisitions other threads therefore have to know of.

use super::aliases::{Membership, Name};
use super::future::{FutureLockset, Futures};
use super::order::{Edge, LockOrder};
use super::program::{Detail, EffectsAnalysis, Place};
use crate::format::effects::link::Layout;
use crate::format::effects::{Base, Effects};
use crate::sys::sort::SortRarely;
use std::rc::Rc;

const MEMBERSHIP: Membership = Membership::Unsure;

/// A statement that takes a lock, and that lock as a caller names it.
pub type Site = (Place, Name);

/// How the remaining future locksets have the locks of one class.
#[derive(Clone, Copy, Default)]
pub struct ClassUse {
    /// Some set has the whole class.
    pub is_whole: bool,
    /// Some set has one object of it, which may turn out to be the wrong one.
    pub has_object: bool,
    /// Its locks nest, so an unlock may mean an older one.
    pub nests: bool,
}

pub struct Pruning<'a> {
    effects: &'a Effects,
    /// `None` if the graph is not known, so that any edge may be on a cycle.
    order: Option<LockOrder<'a>>,
    /// These have no future lockset any more.
    abandoned: Vec<Site>,
    /// Those that are on a cycle.
    pub edges: Option<Vec<Edge>>,
    /// By class.
    pub uses: Vec<ClassUse>,
}

/// The graph for [`Pruning::new`], if it can be found in so many steps.
pub fn edges(program: &EffectsAnalysis, max_steps: usize) -> Option<Vec<Edge>> {
    edges_with(program, max_steps, &|place| {
        Rc::new(program.futures_within(place, Detail::OBJECTS, max_steps))
    })
}

/// The same, for a caller that keeps the future locksets with objects. `futures_of` gives those of a place.
pub fn edges_with(
    program: &EffectsAnalysis,
    max_steps: usize,
    futures_of: &dyn Fn(Place) -> Rc<Futures>,
) -> Option<Vec<Edge>> {
    let (effects, mut edges) = (&program.effects, program.edges(MEMBERSHIP, max_steps)?);
    if effects.located.is_empty() {
        return Some(edges);
    }
    // The graph names variables as their callers do. Where the library can read them, it needs no whole class.
    let order = LockOrder::new(effects, None, &edges, MEMBERSHIP);
    let mut doubtful =
        Vec::from_iter(edges.iter_mut().filter(|edge| edge.is_whole && order.is_on_cycle(edge)));
    doubtful.sort_rarely(|edge| edge.origin);
    for of_site in doubtful.chunk_by_mut(|a, b| a.origin == b.origin) {
        let futures = futures_of(of_site[0].origin);
        let found = Vec::from_iter(futures.all.iter().flat_map(|future| future.edges(effects, MEMBERSHIP)));
        for edge in of_site {
            edge.is_whole = found.iter().any(|other| other.is_whole && other.wanted == edge.wanted);
        }
    }
    Some(edges)
}

impl FutureLockset {
    pub fn site(&self, effects: &Effects) -> Site {
        (self.origin, MEMBERSHIP.name(effects, self.taken))
    }
}

impl<'a> Pruning<'a> {
    /// `edges` need only have those that are on a cycle.
    pub fn new(
        effects: &'a Effects,
        layout: Option<&Layout>,
        edges: Option<&[Edge]>,
        abandoned: Vec<Site>,
    ) -> Self {
        let is_unknown = edges.is_none();
        let mut uses = vec![
            ClassUse { is_whole: is_unknown, has_object: is_unknown, nests: is_unknown };
            effects.classes.len()
        ];
        let (mut edges, mut order) = (edges.map(<[Edge]>::to_vec), None);
        if let Some(edges) = &mut edges {
            let mut graph = LockOrder::new(effects, layout, edges, MEMBERSHIP);
            if !abandoned.is_empty() {
                // Nothing protects the cycles through those sites any more, so their other edges can go too.
                let is_at = |edge: &Edge, &(origin, held): &Site| {
                    origin == edge.origin && graph.may_be_same(held, edge.held)
                };
                edges.retain(|edge| !abandoned.iter().any(|site| is_at(edge, site)));
                graph = LockOrder::new(effects, layout, edges, MEMBERSHIP);
            }
            edges.retain(|edge| graph.is_on_cycle(edge));
            order = Some(graph);
        }
        for edge in edges.iter().flatten() {
            let classes = match edge.wanted {
                Name::Class(class) => class..class + 1,
                Name::Any if !edge.is_whole => 0..uses.len(),
                _ => 0..0,
            };
            for class in classes {
                uses[class].is_whole |= edge.is_whole;
                uses[class].has_object |= !edge.is_whole;
                uses[class].nests |= !matches!(edge.held, Name::Class(other) if other != class);
            }
        }
        Self { effects, order, abandoned, edges, uses }
    }

    /// Whether no future lockset has any lock left.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.edges.as_ref().is_some_and(Vec::is_empty)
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

    /// Whether the class of the lock that is taken matters, even if its own set is empty.
    pub fn needs_class(&self, future: &FutureLockset) -> bool {
        let matters = |it: &ClassUse| it.has_object || it.nests && future.depends_on_older;
        match (future.taken.base, future.taken.class) {
            (Base::Unknown, Some(class)) => matters(&self.uses[class]),
            (Base::Unknown, None) => self.uses.iter().any(matters),
            // Its address tells.
            _ => false,
        }
    }
}
