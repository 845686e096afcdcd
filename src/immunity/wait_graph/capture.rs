//! Turns blocked threads into a signature, with one side for each thread.

use super::edges::Edge;
use super::kinds;
use super::process::{HeldResource, Process, Stack, ThreadState};
use super::suspicion::Suspicion;
use super::wait::Wait;
use crate::format::signature::{Cure, Frame, Id, Kind, Resource, Side, Signature};
use crate::format::text;
use crate::format::wording::MAX_THREADS_SHOWN;
use crate::immunity::wrapper;
use crate::sys::clib::LockState;
use crate::sys::time;
use std::collections::BTreeSet;
use std::path::PathBuf;

/// What is true of a side only in this run, so that the history does not keep it.
struct Detail<Thread> {
    /// The thread, and what it holds.
    holder: Option<(Thread, HeldResource)>,
    tid: i32,
    /// The addresses of the locks, or 0.
    held: usize,
    wanted: usize,
    /// The kernel id of the thread that it joins.
    wanted_tid: i32,
    is_in_handler: bool,
    signals: u64,
    interrupted: Vec<Frame>,
}

struct CapturedSide<Thread> {
    side: Side,
    detail: Detail<Thread>,
}

pub struct Capture<Thread> {
    signature: Signature,
    details: Vec<Detail<Thread>>,
}

/// Fills in what every new signature has: its id, its program and the time.
pub fn completed(signature: Signature, program: PathBuf) -> Signature {
    let found = text::timestamp(time::since_epoch().as_secs());
    Signature { id: signature.computed_id(), program, found, ..signature }
}

/// The signature as the history keeps it. A long cycle keeps one of each distinct side, and at least two sides.
pub fn shortened(mut signature: Signature) -> Signature {
    if signature.sides.len() > MAX_THREADS_SHOWN {
        let mut seen = BTreeSet::new();
        signature.sides.retain(|side| seen.insert(side.identity()) || seen.len() == 1 && seen.insert(0));
    }
    signature
}

impl<Thread: Copy> CapturedSide<Thread> {
    fn new(side: Side, tid: i32) -> Self {
        let detail = Detail {
            holder: None,
            tid,
            held: 0,
            wanted: 0,
            wanted_tid: 0,
            is_in_handler: false,
            signals: 0,
            interrupted: Vec::new(),
        };
        Self { side: Side { paths: 1, ..side }, detail }
    }

    /// A side that has only its wait so far. `named` looks up the names of threads and locks, which is slow.
    fn waiting<P: Process<Thread = Thread>>(process: &P, thread: Thread, wait: Wait, named: bool) -> Self {
        let (wanted, Stack { frames, is_in_handler, signals, interrupted }) =
            (wait.target.wanted_address(), process.stack(thread, wait));
        let side = Side {
            thread: if named { process.thread_name(thread) } else { String::new() },
            wants: kinds::wanted(wait.target),
            wanted_name: if named && wanted != 0 { process.lock_name(wanted) } else { String::new() },
            inner: frames,
            ..Side::default()
        };
        let Self { side, detail } = Self::new(side, process.tid(thread));
        Self { side, detail: Detail { wanted, is_in_handler, signals, interrupted, ..detail } }
    }

    /// Adds what the thread holds, as one of `count` locks.
    fn add_held(&mut self, process: &impl Process, held: &HeldResource, count: usize, named: bool) {
        let Self { side, detail } = self;
        let is_lock =
            !matches!(held.resource, Resource::Thread | Resource::Fork | Resource::Loader | Resource::Gil);
        side.holds = held.resource;
        if is_lock {
            detail.held = held.lock;
            side.global = named.then(|| process.global_at(held.lock)).flatten();
            side.held_name = if named { process.lock_name(held.lock) } else { String::new() };
        }
        side.site = match held.resource {
            // The harm is done by waiting there.
            Resource::Queue | Resource::Gil => side.inner.first().cloned(),
            _ => Some(held.site).filter(|&site| site != 0).and_then(|site| process.frame_at(site)),
        };
        let Some(site) = side.site.clone() else { return };
        // The site is the whole outer stack, unless it may lie in a wrapper. A later run then learns the rest.
        let functions: Vec<_> = side.inner.iter().map(Frame::function_key).collect();
        let can_learn = is_lock && held.resource != Resource::Queue && !side.inner.is_empty();
        if can_learn && !wrapper::is_direct(site.function_key(), side.inner[0] == site, &functions) {
            side.above = count.saturating_sub(held.position + 1);
        } else {
            side.outers.push(vec![site]);
        }
    }
}

/// What can be done about a hang that no yield avoids.
fn cure_of<P: Process>(process: &P, kind: Kind, sides: &[CapturedSide<P::Thread>]) -> Option<Cure> {
    let was_cancelled =
        |(thread, held): (P::Thread, HeldResource)| process.was_cancelled_under(thread, held.lock);
    let mut with_sites = sides.iter().filter(|captured| captured.side.site.is_some());
    with_sites.find_map(|CapturedSide { side, detail }| match kind {
        _ if side.holds == Resource::Gil => Some(Cure::ReleaseGil),
        Kind::Relock | Kind::Upgrade if detail.signals != 0 => Some(Cure::BlockSignals(detail.signals)),
        Kind::OwnerExited if detail.holder.is_some_and(was_cancelled) => Some(Cure::DeferCancellation),
        _ => None,
    })
}

impl<Thread: Copy + Ord> Capture<Thread> {
    pub fn of<P: Process<Thread = Thread>>(process: &P, suspicion: &Suspicion<Thread>) -> Self {
        match suspicion {
            Suspicion::Deadlock(edges) | Suspicion::Cycle(edges) => Self::of_cycle(process, edges, true),
            Suspicion::OwnerGone(edge) => Self::of_ownerless(process, edge.waiter, edge.wait, Some(edge)),
            Suspicion::Unlisted(waiter, wait, _) => Self::of_ownerless(process, *waiter, *wait, None),
        }
    }

    fn new<P: Process<Thread = Thread>>(
        process: &P,
        kind: Kind,
        avoidable: bool,
        sides: Vec<CapturedSide<Thread>>,
    ) -> Self {
        let cure = cure_of(process, kind, &sides);
        let (sides, details) = sides.into_iter().map(|captured| (captured.side, captured.detail)).unzip();
        let mut signature =
            Signature { kind, avoidable: avoidable || cure.is_some(), cure, sides, ..Signature::default() };
        // Learning an outer stack needs the holder's whole inner stack, which these hangs do not give.
        if cure.is_some()
            || signature.has_java()
            || signature.sides.iter().any(|side| side.holds == Resource::Loader)
        {
            for side in &mut signature.sides {
                (side.outers, side.above) = (Vec::from_iter(side.site.clone().map(|site| vec![site])), 0);
            }
        }
        Self { signature: completed(signature, process.program()), details }
    }

    /// `named` looks up the names of threads and locks.
    pub fn of_cycle<P: Process<Thread = Thread>>(process: &P, edges: &[Edge<Thread>], named: bool) -> Self {
        let (mut sides, mut avoidable) = (Vec::new(), edges.len() > 1);
        for (index, edge) in edges.iter().enumerate() {
            // A thread holds what the one before it waits for.
            let held = edges[(index + edges.len() - 1) % edges.len()].held;
            let named = named && index < MAX_THREADS_SHOWN;
            let mut captured = CapturedSide::waiting(process, edge.waiter, edge.wait, named);
            captured.add_held(process, &held, edge.wait.held, named);
            let CapturedSide { side, detail } = &mut captured;
            detail.holder = Some((edge.waiter, held));
            if side.wants == Resource::Thread {
                (side.wanted_name, detail.wanted_tid) =
                    (process.thread_name(edge.holder), process.tid(edge.holder));
            }
            // A join is avoided by letting the thread finish first. It cannot, if it was started under the
            // lock that it needs, or if it waits to be signalled.
            if side.holds == Resource::Thread {
                avoidable &= !matches!(side.wants, Resource::Reacquisition | Resource::Loader)
                    && !process.was_spawned_under(edge.waiter, edge.holder, edge.held.lock);
            }
            avoidable &= side.site.is_some() || matches!(side.holds, Resource::Fork | Resource::Loader);
            avoidable &= !side.lacks_java_code();
            sides.push(captured);
        }
        let any = |test: fn(&Side) -> bool| sides.iter().any(|captured| test(&captured.side));
        let kind = match &sides[..] {
            _ if any(|side| side.wants == Resource::Turn) => Kind::Starvation,
            _ if any(|side| side.holds == Resource::Class) => Kind::ClassInitialization,
            _ if any(|side| side.holds == Resource::Thread) => Kind::Join,
            [only] if matches!(only.side.holds, Resource::Read | Resource::JavaRead) => Kind::Upgrade,
            [_] => Kind::Relock,
            _ if any(|side| side.holds == Resource::Queue) => Kind::BehindWriter,
            _ => Kind::Cycle,
        };
        avoidable &= any(|side| side.holds != Resource::Thread) && !any(|side| side.holds == Resource::Class);
        Self::new(process, kind, avoidable, sides)
    }

    /// A thread waits for a lock whose owner is gone or, without `edge`, is not known.
    fn of_ownerless<P: Process<Thread = Thread>>(
        process: &P,
        waiter: Thread,
        wait: Wait,
        edge: Option<&Edge<Thread>>,
    ) -> Self {
        let mut first = CapturedSide::waiting(process, waiter, wait, true);
        let (state, is_in_handler) = (process.awaited_lock(waiter, wait), first.detail.is_in_handler);
        let unlisted =
            HeldResource { resource: first.side.wants, lock: first.detail.wanted, ..HeldResource::default() };
        // In each case of a relock, a signal came before this very thread could list the lock.
        let kind = match (edge, state) {
            (Some(edge), _) if process.state(edge.holder) == ThreadState::Lost => Kind::LostInFork,
            (None, Some(LockState::Exclusive(tid)))
                if tid.map_or(is_in_handler, |tid| tid == first.detail.tid) =>
            {
                Kind::Relock
            }
            (None, Some(LockState::Unnamed)) if is_in_handler || !process.could_unnamed_owner_be_gone() => {
                Kind::Relock
            }
            _ => Kind::OwnerExited,
        };
        if kind == Kind::Relock {
            let site =
                process.unlisted_site(waiter, wait, unlisted.lock).filter(|_| is_in_handler).unwrap_or(0);
            first.add_held(process, &HeldResource { site, ..unlisted }, 0, true);
            return Self::new(process, kind, false, vec![first]);
        }
        let (thread, tid) = match (edge, state) {
            (Some(edge), _) => (process.thread_name(edge.holder), process.tid(edge.holder)),
            (None, Some(LockState::Exclusive(Some(tid)))) => (String::new(), tid),
            _ => (String::new(), 0),
        };
        let mut owner = CapturedSide::new(Side { thread, ..Side::default() }, tid);
        owner.add_held(process, edge.map_or(&unlisted, |edge| &edge.held), 0, true);
        owner.detail.holder = edge.map(|edge| (edge.holder, edge.held));
        // The fork can wait until the lock is free. Nothing can be done about a thread that exits with a lock.
        if kind == Kind::LostInFork {
            first.side.holds = Resource::Fork;
        }
        Self::new(process, kind, kind == Kind::LostInFork && owner.side.site.is_some(), vec![first, owner])
    }

    /// Changes what the hang alone does not show.
    pub fn amend(&mut self, change: impl FnOnce(&mut Signature)) {
        change(&mut self.signature);
        self.signature.id = self.signature.computed_id();
    }

    pub fn id(&self) -> Id {
        self.signature.id
    }

    /// For the history.
    pub fn saved(&self) -> Signature {
        shortened(self.signature.clone())
    }

    /// For a report, with kernel ids and addresses.
    pub fn shown(&self) -> Signature {
        let thread = |name: &str, tid| match (name, tid) {
            (_, 0) => String::new(),
            ("", _) => format!("{tid}"),
            _ => format!("{tid} \"{name}\""),
        };
        let lock = |name: &str, address| {
            if name.is_empty() && address != 0 { format!("{address:#x}") } else { name.into() }
        };
        let mut shown = self.signature.clone();
        for (side, detail) in shown.sides.iter_mut().zip(&self.details) {
            side.thread = thread(&side.thread, detail.tid);
            side.held_name = lock(&side.held_name, detail.held);
            side.wanted_name = match side.wants {
                Resource::Thread => thread(&side.wanted_name, detail.wanted_tid),
                _ => lock(&side.wanted_name, detail.wanted),
            };
            side.inner.extend_from_slice(&detail.interrupted);
        }
        Signature { id: shown.computed_id(), ..shown }
    }

    /// Each side, with its thread and what that holds, where those are known.
    pub fn sides(&self) -> impl Iterator<Item = (&Side, Option<(Thread, HeldResource)>)> {
        self.signature.sides.iter().zip(self.details.iter().map(|detail| detail.holder))
    }
}
