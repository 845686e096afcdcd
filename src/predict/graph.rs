//! The lock-order graph, and the cycles in it that some schedule could close.
//!
//! An edge is a whole request: a thread asked for one lock while it held others. A cycle counts only if
//! its requests could all be under way at once. So their threads are concurrent, no two hold the same
//! lock except as readers, and there is an order in which they can have taken what they hold.

use super::clock::SegmentClock;
use crate::sys::sort::inserted;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// How many requests are kept for one place in the code, and in all. The oldest go first.
const MAX_PER_PLACE: usize = 4096;
const MAX_REQUESTS: usize = 65_536;
/// How many threads are kept for one request.
const MAX_REQUESTERS: usize = 16;
const MAX_CYCLE_LENGTH: usize = 512;
/// The budget of one search. Each search that runs out halves it for the next, down to `MIN_STEPS`.
const MAX_STEPS: usize = 1 << 20;
const MIN_STEPS: usize = 1 << 11;

/// A lock, and whether it is taken for reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LockUse {
    pub lock: u64,
    pub is_shared: bool,
}

impl LockUse {
    fn excludes(self, other: Self) -> bool {
        self.lock == other.lock && !(self.is_shared && other.is_shared)
    }
}

/// A lock that the thread held when it made a request.
#[derive(Clone, Debug, PartialEq)]
pub struct EdgeSource {
    pub usage: LockUse,
    /// Some of the locks that the thread has waited for and got since it took this one.
    pub since: Vec<LockUse>,
    /// A hash of the code that took this lock and then made the request.
    pub place: u64,
}

/// An edge of the graph. `detail` is whatever the caller needs to report it.
pub struct LockOrderEdge<T> {
    pub held: Vec<EdgeSource>,
    pub wanted: LockUse,
    pub detail: T,
}

struct StoredRequest<T> {
    request: LockOrderEdge<T>,
    requesters: Vec<Arc<SegmentClock>>,
}

/// A request on a cycle, and the index of its lock that the request before it wants.
pub type CycleStep<'a, T> = (&'a LockOrderEdge<T>, usize);

pub struct LockOrderGraph<T> {
    requests: BTreeMap<u64, StoredRequest<T>>,
    /// Pairs of a lock and a request's key.
    holding: BTreeSet<(u64, u64)>,
    wanting: BTreeSet<(u64, u64)>,
    by_place: BTreeMap<u64, VecDeque<u64>>,
    /// The places of each cycle that has been found.
    found: BTreeSet<Vec<u64>>,
    exhausted_searches: u32,
}

impl<T> Default for LockOrderGraph<T> {
    fn default() -> Self {
        let (requests, holding, wanting, by_place, found) = Default::default();
        Self { requests, holding, wanting, by_place, found, exhausted_searches: 0 }
    }
}

fn with_lock(index: &BTreeSet<(u64, u64)>, lock: u64) -> impl Iterator<Item = u64> {
    index.range((lock, 0)..=(lock, u64::MAX)).map(|&(_, key)| key)
}

/// Whether the threads can have taken their held locks in some order. If one thread took and released a lock
/// that another still holds, it must have done so before the other took it. The cycle is feasible if those
/// constraints have no cycle of their own.
fn is_feasible<T>(cycle: &[CycleStep<T>]) -> bool {
    let mut waiting: Vec<_> = (0..cycle.len())
        .flat_map(|thread| cycle[thread].0.held.iter().map(move |held| (thread, held)))
        .collect();
    while let Some(last) = waiting.iter().position(|(thread, held)| {
        !waiting.iter().any(|(other, theirs)| {
            other != thread && held.since.iter().any(|passed| passed.excludes(theirs.usage))
        })
    }) {
        waiting.swap_remove(last);
    }
    waiting.is_empty()
}

/// An iterative-deepening search for cycles through one new request, which is `path[0]`.
struct CycleSearch<'a, T> {
    graph: &'a LockOrderGraph<T>,
    /// For each request from which the first can be reached, in how many steps.
    distances: BTreeMap<u64, usize>,
    path: Vec<CycleStep<'a, T>>,
    clocks: Vec<&'a SegmentClock>,
    max_length: usize,
    hit_max_length: bool,
    steps: usize,
    cycles: BTreeMap<Vec<u64>, Vec<CycleStep<'a, T>>>,
}

impl<'a, T> CycleSearch<'a, T> {
    /// Goes backward from the first request, so that the search forward meets no dead end.
    fn compute_distances(&mut self, first: u64) {
        let mut work = VecDeque::from([(first, 0)]);
        let mut seen_locks = BTreeSet::new();
        while let Some((key, distance)) = work.pop_front() {
            for held in self.graph.requests[&key]
                .request
                .held
                .iter()
                .filter(|held| seen_locks.insert(held.usage.lock))
            {
                for other in with_lock(&self.graph.wanting, held.usage.lock) {
                    self.distances.entry(other).or_insert_with(|| {
                        work.push_back((other, distance + 1));
                        distance + 1
                    });
                }
            }
        }
    }

    fn try_close_cycle(&mut self, wanted: LockUse) {
        let Some(index) = self.path[0].0.held.iter().position(|held| held.usage.excludes(wanted)) else {
            return;
        };
        self.path[0].1 = index;
        let places = Vec::from_iter(inserted::<BTreeSet<_>, _>(
            self.path.iter().map(|&(request, index)| request.held[index].place),
        ));
        if !self.graph.found.contains(&places)
            && !self.cycles.contains_key(&places)
            && is_feasible(&self.path)
        {
            self.cycles.insert(places, self.path.clone());
        }
    }

    fn extend(&mut self, wanted: LockUse) {
        for key in with_lock(&self.graph.holding, wanted.lock) {
            self.steps = self.steps.saturating_sub(1);
            let Some(&distance) = self.distances.get(&key).filter(|_| self.steps > 0) else { continue };
            let StoredRequest { request, requesters } = &self.graph.requests[&key];
            let shares_held_lock = |(other, _): &CycleStep<T>| {
                other.held.iter().any(|a| request.held.iter().any(|b| a.usage.excludes(b.usage)))
            };
            let Some(index) = request.held.iter().position(|held| held.usage.excludes(wanted)) else {
                continue;
            };
            if self
                .path
                .iter()
                .any(|link| shares_held_lock(link) || link.0.wanted.lock == request.wanted.lock)
            {
                continue;
            }
            for clock in requesters {
                if !self.clocks.iter().all(|other| other.is_concurrent_with(clock)) {
                    continue;
                }
                if self.path.len() + distance > self.max_length {
                    self.hit_max_length = true;
                    break;
                }
                self.path.push((request, index));
                self.clocks.push(clock);
                self.try_close_cycle(request.wanted);
                self.extend(request.wanted);
                self.path.pop();
                self.clocks.pop();
            }
        }
    }
}

impl<T> LockOrderGraph<T> {
    fn forget_oldest(&mut self, place: u64) {
        let Some(key) = self.by_place.get_mut(&place).and_then(VecDeque::pop_front) else { return };
        if let Some(StoredRequest { request, .. }) = self.requests.remove(&key) {
            self.wanting.remove(&(request.wanted.lock, key));
            request.held.iter().for_each(|held| _ = self.holding.remove(&(held.usage.lock, key)));
        }
    }

    fn store(&mut self, key: u64, request: LockOrderEdge<T>) {
        let place = request.held.last().map_or(0, |held| held.place);
        if self.by_place.get(&place).is_some_and(|keys| keys.len() >= MAX_PER_PLACE) {
            self.forget_oldest(place);
        } else if self.requests.len() >= MAX_REQUESTS {
            let fullest =
                self.by_place.iter().max_by_key(|(_, keys)| keys.len()).map_or(place, |(place, _)| *place);
            (0..64).for_each(|_| self.forget_oldest(fullest));
        }
        self.by_place.entry(place).or_default().push_back(key);
        self.wanting.insert((request.wanted.lock, key));
        self.holding.extend(request.held.iter().map(|held| (held.usage.lock, key)));
        self.requests.insert(key, StoredRequest { request, requesters: Vec::new() });
    }

    /// Adds a request, which `key` stands for. Gives `report` a shortest cycle for each new set of places
    /// that it completes. On a cycle, each request wants what the next holds.
    pub fn add(
        &mut self,
        key: u64,
        clock: &Arc<SegmentClock>,
        request: impl FnOnce() -> LockOrderEdge<T>,
        mut report: impl FnMut(&[CycleStep<T>]),
    ) {
        if !self.requests.contains_key(&key) {
            self.store(key, request());
        }
        let Some(StoredRequest { requesters, .. }) = self.requests.get_mut(&key) else { return };
        if requesters.len() == MAX_REQUESTERS {
            requesters.remove(requesters.iter().position(|requester| requester.precedes(clock)).unwrap_or(0));
        }
        requesters.push(clock.clone());
        let request = &self.requests[&key].request;
        if with_lock(&self.holding, request.wanted.lock).next().is_none() {
            return;
        }
        let steps = (MAX_STEPS >> self.exhausted_searches).max(MIN_STEPS);
        let (distances, cycles) = Default::default();
        let mut search = CycleSearch {
            graph: self,
            distances,
            path: vec![(request, 0)],
            clocks: vec![clock],
            max_length: 1,
            hit_max_length: true,
            steps,
            cycles,
        };
        search.compute_distances(key);
        while !search.distances.is_empty()
            && std::mem::take(&mut search.hit_max_length)
            && search.steps > 0
            && search.max_length < MAX_CYCLE_LENGTH
        {
            search.max_length += search.max_length.div_ceil(4);
            search.extend(request.wanted);
        }
        search.cycles.values().for_each(|cycle| report(cycle));
        let (ran_out, found) = (search.steps == 0, Vec::from_iter(search.cycles.into_keys()));
        self.exhausted_searches = (self.exhausted_searches + u32::from(ran_out)).min(20);
        self.found.extend(found);
    }
}
