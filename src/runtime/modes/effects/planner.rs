//! Finds the plan for an acquisition. It is worked out once for each call path and kind of address, and the stack
//! is read only as far as the answer depends on it.

use super::file::{self, Linked};
use super::holds;
use super::objects::ObjectPath;
use super::plan::{Answer, FreeCheck, PreparedPlan, SiteRecord, Spinning};
use crate::format::effects::{Base, Lock};
use crate::format::relation::Relation;
use crate::format::signature::Id;
use crate::lockset::future::FutureLockset;
use crate::lockset::grant::{Objects, Plan, Wanted};
use crate::lockset::pruning::ClassUse;
use crate::lockset::sorted_set::SortedSet;
use crate::lockset::stack::{AcquisitionQuery, MAX_STACK_DEPTH};
use crate::runtime::history::predictor::Candidate;
use crate::runtime::history::yield_limit::YieldLimit;
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::held_list::Entry;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::lock::Mode;
use crate::sys::time;
use crate::sys::{alt_stack, arch};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A thread that holds more locks of one class is treated as if it held this many.
const MAX_OLDER: usize = 4;
/// A large program can have new call paths without end. So each time that they have taken this long to work out,
/// half as many frames are read, which makes for fewer paths and larger sets.
const SOLVING_PER_HALVING: Duration = Duration::from_millis(25);
/// Enough to see through two wrappers.
const LEAST_CALLERS: usize = 2;

/// In microseconds.
static SOLVING: AtomicU64 = AtomicU64::new(0);

/// False once the site is known to need nothing, whatever the lock and the callers.
#[inline]
pub fn wants_site(site: usize) -> bool {
    file::is_needed() && file::current().is_none_or(|linked| !linked.cache.idle.contains(mix(0, site as u64)))
}

/// True if an acquisition at the site is known to need nothing, given that its thread has no hold with a plan.
#[inline]
pub fn is_idle_when_first(site: usize) -> bool {
    file::current().is_some_and(|linked| linked.cache.idle_when_first.contains(mix(0, site as u64)))
}

/// `is_wait` says that the lock is taken back at the end of a condition wait.
#[inline]
pub fn find(me: &'static Thread, lock: usize, site: usize, is_wait: bool) -> Option<&'static PreparedPlan> {
    if !(if is_wait { file::is_needed() } else { wants_site(site) }) {
        return None;
    }
    let linked = file::current().or_else(|| guard(me, |guarded| file::refresh(guarded, None))?)?;
    let request = AcquisitionQuery { address: Some(lock), is_wait, older: 0 };
    let first = lookup(me, linked, site, request)?;
    match if first.depends_on_older { holds::count_alike(me, &first.plan).min(MAX_OLDER) } else { 0 } {
        0 => Some(first),
        older => lookup(me, linked, site, AcquisitionQuery { older: older as u8, ..request }),
    }
}

/// The answer of [`for_any_caller`], if it needs no work.
pub fn known_for_any_caller(entry: &Entry) -> Option<Option<&'static PreparedPlan>> {
    if !wants_site(entry.site()) {
        return Some(None);
    }
    let linked = file::current()?;
    match linked.cache.get(any_caller_key(linked, entry))? {
        Answer::Plan(plan) => Some(plan),
        Answer::Deeper => None,
    }
}

/// The plan of a lock that is already held, whatever the callers were. The caller is on the alternate stack.
pub fn for_any_caller(entry: &Entry) -> Option<&'static PreparedPlan> {
    let linked = file::current()?;
    let request = AcquisitionQuery { address: Some(entry.lock), is_wait: false, older: 0 };
    let futures = linked.image.possible_futures(entry.site(), request)?;
    let plan = linked.prepare(&futures, request.address, 0).filter(|it| !it.plan.wants.is_empty());
    linked.cache.put(any_caller_key(linked, entry), Answer::Plan(plan));
    plan
}

/// No stack has a frame with the last address.
fn any_caller_key(linked: &Linked, entry: &Entry) -> u64 {
    let request = AcquisitionQuery { address: Some(entry.lock), is_wait: false, older: 0 };
    mix(key(linked, entry.site(), request), u64::MAX)
}

#[inline]
fn key(linked: &Linked, site: usize, request: AcquisitionQuery) -> u64 {
    let address = request.address.unwrap_or_default();
    // Between two borders the file says the same of every address that it does not name.
    let kind = if !linked.globals.contains(&address) {
        0
    } else if linked.has_named_lock(address) {
        address
    } else {
        linked.borders.partition_point(|&border| border <= address)
    };
    mix(mix(u64::from(request.older) << 1 | u64::from(request.is_wait), kind as u64), site as u64)
}

#[inline]
fn lookup(
    me: &'static Thread,
    linked: &'static Linked,
    site: usize,
    request: AcquisitionQuery,
) -> Option<&'static PreparedPlan> {
    let key = key(linked, site, request);
    match linked.cache.get(key) {
        Some(Answer::Plan(plan)) => plan,
        first => guard(me, |guarded| {
            by_stack(guarded, linked, key, first).unwrap_or_else(|| solve(guarded, site, request))
        })?,
    }
}

/// `None` if this path is new.
#[inline(always)]
fn by_stack(
    guarded: &Guarded,
    linked: &Linked,
    mut key: u64,
    first: Option<Answer>,
) -> Option<Option<&'static PreparedPlan>> {
    let mut callers = frames::walk_own(guarded, arch::registers()).skip(1);
    let mut answer = first?;
    loop {
        if let Answer::Plan(plan) = answer {
            return Some(plan);
        }
        key = mix(key, callers.next().map_or(0, |(info, _)| info.address as u64));
        answer = linked.cache.get(key)?;
    }
}

#[cold]
#[inline(never)]
fn solve(guarded: &Guarded, site: usize, request: AcquisitionQuery) -> Option<&'static PreparedPlan> {
    let registers = arch::registers();
    alt_stack::run(|| {
        let walk = frames::walk_own(guarded, registers);
        let frames: Vec<_> = walk.take(MAX_STACK_DEPTH).map(|(info, _)| info).collect();
        let mut linked = file::refresh(guarded, frames::info(guarded, site))?;
        for info in frames.windows(2).filter(|pair| !pair[1].is_in_module_of(pair[0])).map(|pair| pair[1]) {
            linked = file::refresh(guarded, Some(info))?;
        }
        if linked.cache.is_full() {
            return None;
        }
        let frame = |depth: usize| {
            if depth == 0 { Some(site) } else { frames.get(depth).map(|info| info.address) }
        };
        let mut used = 0;
        let mut stack = |depth| {
            used = used.max(depth);
            frame(depth)
        };
        let (started, halvings) =
            (time::now(), SOLVING.load(Relaxed) / SOLVING_PER_HALVING.as_micros() as u64);
        let callers = (MAX_STACK_DEPTH >> halvings.min(MAX_STACK_DEPTH.ilog2().into())).max(LEAST_CALLERS);
        let futures = linked.image.futures(&mut stack, callers, request);
        // Several threads do this at once, and a thread can be preempted. So one path counts for at most 1 ms.
        SOLVING.fetch_add((time::now() - started).as_micros().min(1000) as u64, Relaxed);
        let plan =
            linked.prepare(&futures, request.address, frames::info(guarded, site).map_or(0, |info| info.key));

        let mut key = key(linked, site, request);
        for depth in 1..=used {
            linked.cache.put(key, Answer::Deeper);
            key = mix(key, frame(depth).unwrap_or(0) as u64);
        }
        linked.cache.put(key, Answer::Plan(plan));
        if plan.is_none_or(|it| it.plan.wants.is_empty()) && !request.is_wait {
            linked.judge(site);
        }
        plan
    })
}

impl Linked {
    #[inline]
    fn has_named_lock(&self, address: usize) -> bool {
        self.named[..self.named.partition_point(|range| range.start <= address)]
            .last()
            .is_some_and(|range| address < range.end)
    }

    fn classes_of(&self, addresses: &std::ops::Range<usize>) -> impl Iterator<Item = usize> {
        let overlaps =
            |range: std::ops::Range<usize>| range.start < addresses.end && addresses.start < range.end;
        (0..self.image.pruning.uses.len()).filter(move |&class| self.image.members(class).any(overlaps))
    }

    /// Without an address, it has every class that the lock could be of. Also returns the locks that its objects
    /// stand for.
    fn plan(&self, futures: &SortedSet<FutureLockset>, address: Option<usize>) -> (Plan, Vec<Lock>) {
        let (mut wants, mut classes, mut is_of_any_class) =
            (SortedSet::default(), SortedSet::default(), false);
        let mut objects = Vec::new();
        let mut object = |lock: Lock| {
            let index = objects.iter().position(|other| *other == lock).unwrap_or(objects.len());
            (index < Objects::default().len()).then(|| {
                objects.extend((index == objects.len()).then_some(lock));
                Wanted::Object(index, lock.class)
            })
        };
        for FutureLockset { taken, wants: locks, .. } in futures {
            let own = match (address, taken.base, taken.class) {
                (Some(address), ..) => Vec::from_iter(Some(address..address + 1)),
                (_, Base::Global(symbol), _) => {
                    Vec::from_iter(self.image.address(symbol, taken.offset).map(|at| at..at + 1))
                }
                (_, _, class) => class.into_iter().flat_map(|class| self.image.members(class)).collect(),
            };
            classes.extend(own.iter().flat_map(|addresses| self.classes_of(addresses)).chain(taken.class));
            is_of_any_class |= taken.base == Base::Unknown && taken.class.is_none();
            wants.extend(locks.iter().filter_map(|&(lock, mode)| match (lock.base, lock.class) {
                (Base::Global(symbol), _) => {
                    Some((Wanted::At(self.image.address(symbol, lock.offset)?), mode))
                }
                (Base::Taken, _) if !lock.is_indirect() => Some((Wanted::Near(lock.offset as isize), mode)),
                (_, class) => {
                    let object = lock.is_indirect().then(|| object(lock)).flatten();
                    Some((object.unwrap_or(class.map_or(Wanted::Any, Wanted::Class)), mode))
                }
            }));
        }
        (
            Plan {
                wants: wants.into_iter().collect(),
                classes: classes.into_iter().collect(),
                is_of_any_class,
            },
            objects,
        )
    }

    /// The classes of its lock whose use passes `test`. The last index stands for an unknown class.
    fn used_classes(&self, plan: &Plan, test: impl Fn(&ClassUse) -> bool) -> impl Iterator<Item = usize> {
        let uses = &self.image.pruning.uses;
        let of_any = (plan.is_of_any_class && uses.iter().any(&test)).then_some(uses.len());
        plan.classes.iter().copied().filter(move |&class| test(&uses[class])).chain(of_any)
    }

    fn is_needed(&self, plan: &Plan, futures: &SortedSet<FutureLockset>) -> bool {
        let depends_on_older = futures.iter().any(|future| future.depends_on_older);
        !plan.wants.is_empty()
            || self.used_classes(plan, |it| it.has_object || it.nests && depends_on_older).next().is_some()
    }

    /// Works out, once, whether a site needs nothing whatever its lock and its callers are.
    fn judge(&self, site: usize) {
        let (key, request) =
            (mix(0, site as u64), AcquisitionQuery { address: None, is_wait: false, older: 0 });
        let futures = self.cache.judged.insert(key).then(|| self.image.possible_futures(site, request));
        let Some(futures) = futures.flatten() else { return };
        let (plan, _) = self.plan(&futures, None);
        if !self.is_needed(&plan, &futures) {
            self.cache.idle.insert(key);
        } else if plan.wants.is_empty() {
            self.cache.idle_when_first.insert(key);
        }
    }

    fn record(&self, futures: &SortedSet<FutureLockset>) -> &'static SiteRecord {
        let (file, mut sites) = (self.file, Vec::new());
        for future in futures.iter().filter(|future| !future.wants.is_empty()) {
            sites.extend(Some(future.site(&file.program.effects)).filter(|site| !sites.contains(site)));
        }
        let known = file.records.iter().find(|record| record.sites == sites);
        known.unwrap_or_else(|| file.records.push(SiteRecord { sites, ..SiteRecord::default() }))
    }

    fn free_check(&self, wanted: Wanted, mode: Mode) -> FreeCheck {
        match wanted {
            Wanted::At(address) if self.file.permanent.iter().any(|module| module.contains(&address)) => {
                // A file may say `lock` for any type.
                let size = self.named.iter().find(|range| range.start == address).map(|range| range.len());
                FreeCheck::At(
                    address,
                    size.and_then(|size| Mode::by_size(size).filter(|_| mode == Mode::Mutex)).unwrap_or(mode),
                )
            }
            Wanted::Near(distance) => FreeCheck::Near(distance, mode),
            Wanted::Object(index, Some(class))
                if self.image.pruning.uses[class].has_object
                    && self.file.program.effects.classes[class].is_exact =>
            {
                self.file.by_hash.as_ref().map_or(FreeCheck::None, |it| FreeCheck::Object(index, it))
            }
            Wanted::Class(class) if self.image.pruning.uses[class].is_whole => {
                FreeCheck::Class(class, &self.file.counters[class])
            }
            _ => FreeCheck::None,
        }
    }

    fn prepare(
        &self,
        futures: &SortedSet<FutureLockset>,
        address: Option<usize>,
        site_key: u64,
    ) -> Option<&'static PreparedPlan> {
        let (plan, objects) = self.plan(futures, address);
        if !self.is_needed(&plan, futures) {
            return None;
        }
        let (file, id, site) = (self.file, Id(site_key), self.record(futures));
        let depends_on_older = futures.iter().any(|future| future.depends_on_older);
        let is_certain = plan.wants.len() == 1 && futures.iter().all(|future| future.is_certain);
        let is_same = |other: &&PreparedPlan| {
            (&other.plan, other.yield_limit.id, other.depends_on_older) == (&plan, id, depends_on_older)
                && other.is_certain == is_certain
                && std::ptr::eq(other.site, site)
                && other.objects.iter().map(|path| &path.lock).eq(&objects)
        };
        let path = |&lock: &Lock| {
            let with_anchors = |(at, relations): (usize, &[Relation])| {
                (at, relations.iter().cloned().map(Candidate::new).collect())
            };
            let frames = match lock.base {
                Base::Located(id) => Some(self.image.frames_with(id).into_iter().map(with_anchors).collect()),
                _ => None,
            };
            let mut alike = futures
                .iter()
                .flat_map(|future| &future.wants)
                .filter(|(other, _)| other.class == lock.class);
            ObjectPath {
                lock,
                frames,
                is_recognizable: lock.loads.is_empty() && alike.all(|(other, _)| *other == lock),
            }
        };
        self.cache.plans.iter().find(is_same).or_else(|| {
            Some(
                self.cache.plans.push(PreparedPlan {
                    free_checks: plan
                        .wants
                        .iter()
                        .map(|&(wanted, mode)| self.free_check(wanted, mode))
                        .collect(),
                    of_any_class: self.file.counters.last()?,
                    yield_limit: YieldLimit::for_site(id),
                    spinning: Spinning::default(),
                    counters: self
                        .used_classes(&plan, |it| it.is_whole)
                        .map(|class| &file.counters[class])
                        .collect(),
                    objects: objects.iter().map(path).collect(),
                    by_hash: file
                        .by_hash
                        .as_ref()
                        .filter(|_| self.used_classes(&plan, |it| it.has_object).next().is_some()),
                    budget: &file.budget,
                    site,
                    plan,
                    is_certain,
                    depends_on_older,
                }),
            )
        })
    }
}
