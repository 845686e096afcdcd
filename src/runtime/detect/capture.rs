//! Turning blocked threads into a signature. Callers are on the alternate stack.

use super::edges::{self, Edge, Hold};
use crate::format::signature::{Frame, INNER_DEPTH, Id, Kind, Resource, Side, Signature};
use crate::format::text;
use crate::format::wording::MOST_THREADS_SHOWN;
use crate::immunity::wrapper;
use crate::runtime::avoid::sites::MatchSet;
use crate::runtime::base::settings;
use crate::runtime::ops::lifecycle;
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{State, Thread};
use crate::runtime::threads::wait::{Target, Wait};
use crate::sys::clib::{self, LockState};
use crate::sys::{real, time, unwind};

/// What a report says about a side and the history does not keep.
#[derive(Default)]
struct Detail {
    tid: i32,
    held: usize,
    wanted: usize,
    /// The joined thread.
    wanted_tid: i32,
    post: Option<&'static MatchSet>,
    /// The frames that a signal interrupted. They differ from one hang to the next.
    interrupted: Vec<Frame>,
}

pub struct Capture {
    signature: Signature,
    details: Vec<Detail>,
}

impl Capture {
    pub fn id(&self) -> Id {
        self.signature.id
    }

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

    /// The sides whose acquisition did not pass the gate of the signature `id`.
    pub fn unclaimed(&self, id: Id) -> impl Iterator<Item = &Side> {
        let passed = move |detail: &Detail| {
            detail.post.is_some_and(|post| post.matches.iter().any(|matched| matched.known.id == id))
        };
        self.signature
            .sides
            .iter()
            .zip(&self.details)
            .filter(move |(_, detail)| !passed(detail))
            .map(|(side, _)| side)
    }
}

/// For the history. A long cycle keeps one of each distinct side.
pub fn shortened(mut signature: Signature) -> Signature {
    if signature.sides.len() > MOST_THREADS_SHOWN {
        let mut seen = std::collections::BTreeSet::new();
        signature.sides.retain(|side| seen.insert(side.identity()) || seen.len() == 1 && seen.insert(0));
    }
    signature
}

/// Fills in what every signature has.
pub fn signature(signature: Signature) -> Signature {
    Signature {
        id: signature.computed_id(),
        program: settings::get().map(|settings| settings.program.clone()).unwrap_or_default(),
        found: text::timestamp(time::since_epoch().as_secs()),
        ..signature
    }
}

/// The variable that holds a lock, or nothing.
pub fn lock_name(address: usize) -> String {
    let symbol = frames::module_at(address).and_then(|(mapped, _)| {
        let file = frames::file_of(&mapped.module)?;
        file.symbol_at(address.wrapping_sub(mapped.bias) as u64)
    });
    symbol
        .map(|(name, distance)| if distance == 0 { name } else { format!("{name}+{distance:#x}") })
        .unwrap_or_default()
}

/// A waiting thread's stack, and whether it is inside a signal handler.
fn inner_stack(guarded: &Guarded, thread: &Thread, wait: Wait) -> (Vec<Frame>, bool) {
    let reader = unwind::StackReader::default();
    let walk =
        |from| frames::walk(guarded, from, |address| reader.read(address)).map(|(frame_info, _)| frame_info);
    let frames: Vec<&FrameInfo> =
        thread.wait.pinned(wait, |from| walk(from).take(INNER_DEPTH).collect()).unwrap_or_default();
    let in_handler = frames.last().is_some_and(|frame_info| frame_info.code.is_signal_return);
    (own_frames(frames), in_handler)
}

/// The frames that start a thread differ between builds of libc, and say nothing.
pub fn own_frames(mut frames: Vec<&FrameInfo>) -> Vec<Frame> {
    while frames.len() > 1
        && frames
            .last()
            .is_some_and(|frame_info| frame_info.is_system() || lifecycle::is_process_entry(frame_info))
    {
        frames.pop();
    }
    frames.into_iter().map_while(FrameInfo::frame).collect()
}

/// The calling thread's frames beyond the signal handler that it is in.
fn interrupted_frames(guarded: &Guarded) -> Vec<Frame> {
    // Where the loader cannot answer without its lock, libgcc would wait for that.
    let addresses = if real::FIND_OBJECT.optional().is_some() {
        unwind::through_libgcc(3 * INNER_DEPTH)
    } else {
        Vec::new()
    };
    let frames = addresses.into_iter().filter_map(|address| frames::frame_info(guarded, address));
    let beyond = frames.skip_while(|frame_info| !frame_info.code.is_signal_return);
    let own = beyond.filter(|frame_info| {
        !frame_info.is_ours() && !frame_info.is_system() && !lifecycle::is_process_entry(frame_info)
    });
    own.take(INNER_DEPTH).filter_map(FrameInfo::frame).collect()
}

fn waiting_side(guarded: &Guarded, thread: &Thread, wait: Wait, named: bool) -> (Side, Detail, bool) {
    let wanted = wait.target.lock().map_or(0, |lock| lock.address);
    let (inner, in_handler) = inner_stack(guarded, thread, wait);
    let side = Side {
        thread: if named { thread.name() } else { String::new() },
        wants: match wait.target {
            Target::Lock(lock) | Target::TimedLock(lock) => edges::resource(lock.mode),
            Target::Condition { .. } => Resource::Reacquisition,
            Target::Join { .. } => Resource::Thread,
            Target::Yield(_) | Target::Future { .. } => Resource::Turn,
        },
        wanted_name: if named && wanted != 0 { lock_name(wanted) } else { String::new() },
        inner,
        paths: 1,
        ..Side::default()
    };
    let is_me = thread.id() == guarded.me.id();
    let interrupted = if in_handler && is_me { interrupted_frames(guarded) } else { Vec::new() };
    (side, Detail { tid: thread.tid(), wanted, interrupted, ..Detail::default() }, in_handler)
}

fn add_hold(
    guarded: &Guarded,
    (side, detail): (&mut Side, &mut Detail),
    hold: &Hold,
    held: usize,
    named: bool,
) {
    let is_lock = !matches!(hold.resource, Resource::Thread | Resource::Fork);
    (side.holds, detail.post) = (hold.resource, hold.post);
    if is_lock {
        detail.held = hold.lock;
        side.held_name = if named { lock_name(hold.lock) } else { String::new() };
    }
    side.site = match hold.resource {
        Resource::Queue => side.inner.first().cloned(),
        _ => Some(hold.site)
            .filter(|&site| site != 0)
            .and_then(|site| frames::frame_info(guarded, site)?.frame()),
    };
    let Some(site) = side.site.clone() else { return };
    let functions: Vec<_> = side.inner.iter().map(Frame::function_key).collect();
    let can_learn = is_lock && hold.resource != Resource::Queue && !side.inner.is_empty();
    if can_learn && !wrapper::is_direct(site.function_key(), side.inner[0] == site, &functions) {
        side.above = held.saturating_sub(hold.position + 1);
    } else {
        side.outers.push(vec![site]);
    }
}

/// `named` looks up the names of threads and locks.
pub fn cycle(guarded: &Guarded, edges: &[Edge], named: bool) -> Capture {
    let (mut sides, mut details) = (Vec::new(), Vec::new());
    let mut avoidable = edges.len() > 1;
    for (index, edge) in edges.iter().enumerate() {
        let hold = &edges[(index + edges.len() - 1) % edges.len()].hold;
        let named = named && index < MOST_THREADS_SHOWN;
        let (mut side, mut detail, _) = waiting_side(guarded, edge.waiter, edge.wait, named);
        add_hold(guarded, (&mut side, &mut detail), hold, edge.wait.held, named);
        if side.wants == Resource::Thread {
            (side.wanted_name, detail.wanted_tid) = (edge.holder.name(), edge.holder.tid());
        }
        // A join is avoided by letting the thread finish first. It cannot, if it was started under the
        // lock that it needs, or if it waits to be signalled.
        if side.holds == Resource::Thread {
            avoidable &= side.wants != Resource::Reacquisition
                && !lifecycle::was_spawned_under(edge.waiter, edge.holder, edge.hold.lock);
        }
        avoidable &= side.site.is_some() || side.holds == Resource::Fork;
        sides.push(side);
        details.push(detail);
    }
    let any = |test: fn(&Side) -> bool| sides.iter().any(test);
    let kind = match &sides[..] {
        _ if any(|side| side.wants == Resource::Turn) => Kind::Starvation,
        _ if any(|side| side.holds == Resource::Thread) => Kind::Join,
        [only] if only.holds == Resource::Read => Kind::Upgrade,
        [_] => Kind::Relock,
        _ if any(|side| side.holds == Resource::Queue) => Kind::BehindWriter,
        _ => Kind::Cycle,
    };
    avoidable &= !sides.iter().all(|side| side.holds == Resource::Thread);
    Capture { signature: signature(Signature { kind, avoidable, sides, ..Signature::default() }), details }
}

/// A thread waits for a lock whose owner is gone, or is not known.
pub fn orphan(guarded: &Guarded, waiter: &Thread, wait: Wait, edge: Option<&Edge>) -> Capture {
    let (mut first, mut first_detail, in_handler) = waiting_side(guarded, waiter, wait, true);
    let (mut owner, mut owner_detail) = (Side { paths: 1, ..Side::default() }, Detail::default());
    let holding = waiter.wait.holding(wait);
    let unlisted = Hold { resource: first.wants, lock: first_detail.wanted, ..Hold::default() };
    let kind = match (edge, holding) {
        (Some(edge), _) if edge.holder.state() == State::Lost => Kind::LostInFork,
        (None, Some(LockState::Exclusive(tid)))
            if tid == Some(waiter.tid()) || tid.is_none() && in_handler =>
        {
            Kind::Relock
        }
        // An owner that had exited would be listed. So a signal came before this thread could list the lock.
        (None, Some(LockState::Unnamed))
            if in_handler || !clib::TRAITS.names_owners && !registry::any_exited_with_locks() =>
        {
            Kind::Relock
        }
        _ => Kind::OwnerExited,
    };
    if kind == Kind::Relock {
        add_hold(guarded, (&mut first, &mut first_detail), &unlisted, 0, true);
        let signature = signature(Signature { kind, sides: vec![first], ..Signature::default() });
        return Capture { signature, details: vec![first_detail] };
    }
    add_hold(guarded, (&mut owner, &mut owner_detail), edge.map_or(&unlisted, |edge| &edge.hold), 0, true);
    (owner.thread, owner_detail.tid) = match (edge, holding) {
        (Some(edge), _) => (edge.holder.name(), edge.holder.tid()),
        (None, Some(LockState::Exclusive(Some(tid)))) => (String::new(), tid),
        _ => (String::new(), 0),
    };
    let avoidable = kind == Kind::LostInFork && owner.site.is_some();
    if kind == Kind::LostInFork {
        first.holds = Resource::Fork;
    }
    let signature =
        signature(Signature { kind, avoidable, sides: vec![first, owner], ..Signature::default() });
    Capture { signature, details: vec![first_detail, owner_detail] }
}
