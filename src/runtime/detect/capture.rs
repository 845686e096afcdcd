//! Turning blocked threads into a signature. Callers are on the alternate stack.

use super::edges::{self, Edge, Hold};
use crate::format::signature::{Frame, INNER_DEPTH, Id, Kind, Resource, Side, Signature};
use crate::format::text;
use crate::format::wording::MOST_THREADS_SHOWN;
use crate::immunity::wrapper;
use crate::runtime::avoid::sites::Post;
use crate::runtime::base::settings;
use crate::runtime::ops::lifecycle;
use crate::runtime::stacks::frames::{self, Spot};
use crate::runtime::threads::guard::Inside;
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
    post: Option<&'static Post>,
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
            detail.post.is_some_and(|post| post.seats.iter().any(|seat| seat.known.id == id))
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
fn inner_stack(inside: &Inside, thread: &Thread, wait: Wait) -> (Vec<Frame>, bool) {
    let reader = unwind::StackReader::default();
    let walk = |from| frames::walk(inside, from, |address| reader.read(address)).map(|(spot, _)| spot);
    let spots: Vec<&Spot> =
        thread.wait.pinned(wait, |from| walk(from).take(INNER_DEPTH).collect()).unwrap_or_default();
    let in_handler = spots.last().is_some_and(|spot| spot.code.is_signal_return);
    (own_frames(spots), in_handler)
}

/// The frames that start a thread differ between builds of libc, and say nothing.
pub fn own_frames(mut spots: Vec<&Spot>) -> Vec<Frame> {
    while spots.len() > 1
        && spots.last().is_some_and(|spot| spot.is_system() || lifecycle::is_process_entry(spot))
    {
        spots.pop();
    }
    spots.into_iter().map_while(Spot::frame).collect()
}

/// The calling thread's frames beyond the signal handler that it is in.
fn interrupted_frames(inside: &Inside) -> Vec<Frame> {
    // Where the loader cannot answer without its lock, libgcc would wait for that.
    let addresses = if real::FIND_OBJECT.optional().is_some() {
        unwind::through_libgcc(3 * INNER_DEPTH)
    } else {
        Vec::new()
    };
    let spots = addresses.into_iter().filter_map(|address| frames::spot(inside, address));
    let beyond = spots.skip_while(|spot| !spot.code.is_signal_return);
    let own =
        beyond.filter(|spot| !spot.is_ours() && !spot.is_system() && !lifecycle::is_process_entry(spot));
    own.take(INNER_DEPTH).filter_map(Spot::frame).collect()
}

fn waiting_side(inside: &Inside, thread: &Thread, wait: Wait, named: bool) -> (Side, Detail, bool) {
    let wanted = wait.target.lock().map_or(0, |lock| lock.address);
    let (inner, in_handler) = inner_stack(inside, thread, wait);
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
    let is_me = thread.id() == inside.me.id();
    let interrupted = if in_handler && is_me { interrupted_frames(inside) } else { Vec::new() };
    (side, Detail { tid: thread.tid(), wanted, interrupted, ..Detail::default() }, in_handler)
}

fn add_hold(
    inside: &Inside,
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
        _ => Some(hold.site).filter(|&site| site != 0).and_then(|site| frames::spot(inside, site)?.frame()),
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
pub fn cycle(inside: &Inside, edges: &[Edge], named: bool) -> Capture {
    let (mut sides, mut details) = (Vec::new(), Vec::new());
    let mut avoidable = edges.len() > 1;
    for (index, edge) in edges.iter().enumerate() {
        let hold = &edges[(index + edges.len() - 1) % edges.len()].hold;
        let named = named && index < MOST_THREADS_SHOWN;
        let (mut side, mut detail, _) = waiting_side(inside, edge.waiter, edge.wait, named);
        add_hold(inside, (&mut side, &mut detail), hold, edge.wait.held, named);
        if side.wants == Resource::Thread {
            (side.wanted_name, detail.wanted_tid) = (edge.holder.name(), edge.holder.tid());
        }
        // A join is avoided by letting the thread finish first. It cannot, if it was started under the
        // lock that it needs, or if it waits to be signalled.
        if side.holds == Resource::Thread {
            avoidable &= side.wants != Resource::Reacquisition
                && !lifecycle::was_born_under(edge.waiter, edge.holder, edge.hold.lock);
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
pub fn orphan(inside: &Inside, waiter: &Thread, wait: Wait, edge: Option<&Edge>) -> Capture {
    let (mut first, mut first_detail, in_handler) = waiting_side(inside, waiter, wait, true);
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
        add_hold(inside, (&mut first, &mut first_detail), &unlisted, 0, true);
        let signature = signature(Signature { kind, sides: vec![first], ..Signature::default() });
        return Capture { signature, details: vec![first_detail] };
    }
    add_hold(inside, (&mut owner, &mut owner_detail), edge.map_or(&unlisted, |edge| &edge.hold), 0, true);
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
