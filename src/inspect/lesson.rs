//! Turns a hang into a signature, and adds that to a history.
//!
//! A signature asks the library for something only if the process has the library: to track more kinds of lock, or to
//! end a condition wait that has missed its signal. It counts as news only if the next run will differ from this one.

use super::analysis::Analysis;
use super::hangs::Hang;
use super::recorded;
use super::waits::WaitKind;
use crate::format::history::History;
use crate::format::signature::{Cure, Frame, Id, Kind, OUTER_DEPTH, Resource, Side, Signature};
use crate::immunity::lock_families::SEMAPHORES;
use crate::immunity::wait_graph::capture::{completed, shortened};
use rustc_hash::FxHashSet;
use std::collections::BTreeSet;

const MAX_CURED_WAITS: usize = 8;

/// What saving a signature has changed.
#[derive(Debug, PartialEq)]
pub enum Novelty {
    /// The library tracks these families of lock from now on.
    Tracks(Vec<String>),
    /// The library avoids or cures the hang from now on.
    Avoided,
    /// The history had that already, and it has not helped.
    Recurred,
    Nothing,
}

pub struct Lesson {
    pub signature: Signature,
}

fn side(analysis: &Analysis, index: usize) -> Side {
    let (member, wait) = (&analysis.members[index], analysis.wait(index));
    let joined = analysis.holders(index).pop().filter(|_| wait.kind == WaitKind::Join);
    let wanted_name = match joined {
        Some(joined) => analysis.members[joined].name(),
        // The name of a pipe or a socket differs from run to run.
        None if wait.kind.resource() == Resource::Descriptor => String::new(),
        None => wait.name.clone(),
    };
    let inner = member.stack().inner_stack();
    let side = Side {
        thread: member.name(),
        wants: wait.kind.resource(),
        wanted_name,
        inner,
        paths: 1,
        ..Side::default()
    };
    match analysis.holds(index).into_iter().find(|hold| hold.is_awaited) {
        Some(hold) => {
            let outers = Vec::from_iter(hold.site.clone().map(|site| vec![site]));
            Side { holds: hold.kind.resource(), held_name: hold.name, site: hold.site, outers, ..side }
        }
        None if analysis.waiters(index).is_empty() => side,
        None => Side { holds: Resource::Thread, ..side },
    }
}

/// The side for a condition wait that the library is to cure. It matches every call that reaches the same place in
/// the program's own code.
fn cured_side(analysis: &Analysis, index: usize, is_users: &dyn Fn(&Frame) -> bool) -> Option<Side> {
    let side = Some(side(analysis, index)).filter(|_| analysis.wait(index).is_libc_condition)?;
    let depth = side.inner.iter().position(is_users).map_or(OUTER_DEPTH, |index| index + 1).min(OUTER_DEPTH);
    let outer = Vec::from_iter(side.inner.iter().take(depth).cloned());
    let site = Some(outer.first()?.clone());
    Some(Side {
        holds: Resource::Nothing,
        held_name: String::new(),
        wants: Resource::Condition,
        site,
        outers: vec![outer],
        ..side
    })
}

/// The families of lock that threads of the hang wait for, and that the library does not see.
fn untracked(analysis: &Analysis, hang: &Hang) -> BTreeSet<String> {
    let family = |&index: &usize| {
        let wait = Some(analysis.wait(index)).filter(|wait| !wait.is_published)?;
        let is_semaphore = wait.kind == WaitKind::Semaphore && wait.function.contains("sem_");
        wait.family.map(|family| family.name).or(is_semaphore.then_some(SEMAPHORES))
    };
    hang.cause.iter().filter_map(family).map(String::from).collect()
}

impl Lesson {
    /// `is_users` says whether a frame is in the program's own code.
    pub fn of(analysis: &Analysis, hang: &Hang, is_users: &dyn Fn(&Frame) -> bool) -> Self {
        let first = &analysis.members[hang.cause[0]];
        let is_protected =
            first.process.records().is_some_and(|records| records.is_active) && hang.kind != Kind::Processes;
        let is_recorded =
            ![Kind::Processes, Kind::WaitUnderLock, Kind::LostWakeup, Kind::Stuck].contains(&hang.kind);
        if let Some(signature) =
            is_recorded.then(|| recorded::signature(first.process, first.thread)).flatten()
        {
            return Self { signature };
        }
        let (mut seen, mut signature) =
            (FxHashSet::default(), Signature { kind: hang.kind, ..Signature::default() });
        if is_protected {
            signature.tracks = untracked(analysis, hang);
        }
        if is_protected && hang.kind == Kind::LostWakeup {
            let sides = hang
                .cause
                .iter()
                .chain(&hang.members)
                .filter_map(|&index| cured_side(analysis, index, is_users));
            let is_new = |side: &Side| seen.insert(Vec::from_iter(side.outers[0].iter().map(Frame::key)));
            signature.sides = sides.filter(is_new).take(MAX_CURED_WAITS).collect();
        }
        if signature.sides.is_empty() {
            signature.sides = hang.cause.iter().map(|&index| side(analysis, index)).collect();
            // Only in a cycle does it matter how many threads are at one place.
            let mut seen = FxHashSet::default();
            signature.sides.retain(|side| hang.kind == Kind::Cycle || seen.insert(side.identity()));
        } else {
            (signature.cure, signature.avoidable) = (Some(Cure::KeepWakeups), true);
        }
        Self { signature: completed(signature, first.process.program.clone()) }
    }

    /// Returns the signature as the history has it, and whether the history counts this hang. It does not if the hang
    /// teaches nothing, so that the file stays as it is.
    pub fn add_to(&self, history: &mut History) -> (Signature, Novelty, bool) {
        let new = shortened(Signature { hangs: 1, ..self.signature.clone() });
        let twin: Option<Id> =
            history.signatures().find(|other| other.is_equivalent(&new)).map(|other| other.id);
        let is_tracked = |family: &String| {
            history.signatures().any(|other| !other.disabled && other.tracks.contains(family))
        };
        let tracks = Vec::from_iter(new.tracks.iter().filter(|family| !is_tracked(family)).cloned());
        let Some(saved) = twin.and_then(|id| history.get_mut(id)) else {
            history.add(new.clone());
            let novelty = match (new.avoidable, tracks.is_empty()) {
                (true, _) => Novelty::Avoided,
                (_, false) => Novelty::Tracks(tracks),
                _ => Novelty::Nothing,
            };
            return (new, novelty, true);
        };
        if saved.disabled || tracks.is_empty() {
            let novelty = if saved.is_avoided() { Novelty::Recurred } else { Novelty::Nothing };
            return (saved.clone(), novelty, false);
        }
        saved.tracks.extend(tracks.iter().cloned());
        saved.hangs = saved.hangs.saturating_add(1);
        (saved.clone(), Novelty::Tracks(tracks), true)
    }
}
