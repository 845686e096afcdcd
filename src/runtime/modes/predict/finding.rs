//! Adds requests to the process's graph, and saves and reports the cycles that they complete.

use super::tracked::TrackedLock;
use crate::format::incident::{Incident, Verdict};
use crate::format::signature::{Evidence, Frame, INNER_DEPTH, Kind, Resource, Side, Signature};
use crate::format::suppressions::{Subject, Suppressions};
use crate::format::text::printable_path;
use crate::immunity::wait_graph::{capture, resource_of};
use crate::immunity::wrapper::{self, LiveFrame};
use crate::predict::clock::SegmentClock;
use crate::predict::graph::{CycleStep, EdgeSource, LockOrderEdge, LockOrderGraph};
use crate::runtime::base::{log, settings};
use crate::runtime::detect::{process, report};
use crate::runtime::history::file;
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::stacks::symbols::{self, Symbolizer};
use crate::runtime::threads::guard::Guarded;
use crate::sys::hash::mix;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::{alt_stack, arch, os};
use std::sync::Arc;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(20);

/// A lock that a request was made under.
struct Outer {
    address: usize,
    resource: Resource,
    /// Only the site, if that may be a wrapper's and its callers are not known.
    stack: Vec<&'static FrameInfo>,
    is_whole: bool,
}

/// What a report needs to know about a request.
struct Detail {
    thread: [u8; 16],
    outers: Vec<Outer>,
    address: usize,
    resource: Resource,
    inner: Vec<&'static FrameInfo>,
}

static GRAPH: InternalMutex<Option<LockOrderGraph<Detail>>> = InternalMutex::new(None);

/// The outer stack ends at the holder: the deepest call that has lasted since the lock was taken. What lies
/// in and below that call is the place, so a bug is one bug whoever calls the holder.
fn describe(guarded: &Guarded, hold: &TrackedLock, inner: &[LiveFrame]) -> (EdgeSource, Outer) {
    let site = frames::info(guarded, hold.site);
    let functions: Vec<_> =
        inner.iter().map(|frame| Some(frame.function).filter(|&function| function != 0)).collect();
    let is_direct = site.is_some_and(|site| {
        let is_same_site = inner.first().is_some_and(|frame| frame.key == site.key);
        wrapper::is_direct(
            Some(site.function_key).filter(|&function| function != 0),
            is_same_site,
            &functions,
        )
    });
    // Where a loop takes both locks, the two stacks are the same and do not show which frames are a wrapper's.
    let find_holder = |outer: Vec<LiveFrame>| match inner.starts_with(&outer) {
        true => Some((outer.len().checked_sub(1)?, outer.len())),
        false => wrapper::holder(&outer, inner),
    };
    let holder = hold.stack.and_then(|(stack, base)| Some((stack, find_holder(stack.live_frames(base))?)));
    let (stack, shared) = match holder {
        Some((stack, (index, shared))) => {
            (stack.frames().take(if is_direct { 1 } else { index + 1 }).collect(), shared)
        }
        None => (Vec::from_iter(site), 1),
    };
    let keys = stack
        .iter()
        .map(|info: &&FrameInfo| info.key)
        .chain(inner.iter().take(shared.max(1)).map(|frame| frame.key));
    let held = EdgeSource { usage: hold.usage, since: hold.taken_since().into(), place: keys.fold(0, mix) };
    (
        held,
        Outer {
            address: hold.address,
            resource: resource_of(hold.mode),
            stack,
            is_whole: is_direct || holder.is_some(),
        },
    )
}

/// Adds a request for `wanted`, made while the thread has `holds`. `key` is its hash.
#[cold]
#[inline(never)]
pub fn add(
    guarded: &Guarded,
    key: u64,
    clock: &Arc<SegmentClock>,
    holds: &mut dyn Iterator<Item = &TrackedLock>,
    wanted: &TrackedLock,
    resource: Resource,
) {
    let registers = arch::registers();
    alt_stack::run(|| {
        let request = || {
            let walk = frames::walk_own(guarded, registers).take(INNER_DEPTH);
            let (inner, live_frames): (Vec<_>, Vec<_>) = walk
                .map(|(info, sp)| (info, LiveFrame { key: info.key, function: info.function_key, sp }))
                .unzip();
            let (held, outers) = holds.map(|hold| describe(guarded, hold, &live_frames)).unzip();
            LockOrderEdge {
                held,
                wanted: wanted.usage,
                detail: Detail {
                    thread: os::thread_name(),
                    outers,
                    address: wanted.address,
                    resource,
                    inner,
                },
            }
        };
        let mut found = Vec::new();
        if let Some(mut graph) = GRAPH.lock(TIMEOUT) {
            // A forked child has none of its parent's other threads.
            if graph.inherited {
                std::mem::forget(graph.take());
            }
            graph.get_or_insert_default().add(key, clock, request, |cycle| found.push(signatures(cycle)));
        }
        found.into_iter().for_each(|(saved, shown)| save_and_report(saved, shown));
    });
}

/// One for the history, and one with addresses for the report.
fn signatures(cycle: &[CycleStep<Detail>]) -> (Signature, Signature) {
    let side = |&(request, index): &CycleStep<Detail>| {
        let (detail, outer) = (&request.detail, &request.detail.outers[index]);
        let stack = frames::without_start_up(outer.stack.clone());
        Side {
            thread: String::from_utf8_lossy(
                detail.thread.split(|&byte| byte == 0).next().unwrap_or_default(),
            )
            .into(),
            holds: outer.resource,
            held_name: symbols::lock_name(outer.address),
            wants: detail.resource,
            wanted_name: symbols::lock_name(detail.address),
            site: stack.first().cloned(),
            above: if outer.is_whole { 0 } else { detail.outers.len() - index - 1 },
            outers: Vec::from_iter(Some(stack).filter(|stack| outer.is_whole && !stack.is_empty())),
            paths: 1,
            inner: frames::without_start_up(detail.inner.clone()),
            ..Side::default()
        }
    };
    let sides: Vec<_> = cycle.iter().map(side).collect();
    let avoidable = sides.iter().all(|side| side.site.is_some());
    let saved = process::completed(Signature {
        kind: Kind::Cycle,
        evidence: Evidence::Predicted,
        avoidable,
        sides,
        ..Signature::default()
    });
    let mut shown = saved.clone();
    for (side, (request, index)) in shown.sides.iter_mut().zip(cycle) {
        for (name, address) in [
            (&mut side.held_name, request.detail.outers[*index].address),
            (&mut side.wanted_name, request.detail.address),
        ] {
            if name.is_empty() {
                *name = format!("{address:#x}");
            }
        }
    }
    (capture::shortened(saved), shown)
}

/// The command can also match source files, so it decides if it is there.
fn is_suppressed(incident: &Incident) -> bool {
    let Some(path) = settings::get().and_then(|settings| settings.suppressions.as_ref()) else {
        return false;
    };
    log::ask_command(incident).unwrap_or_else(|| match Suppressions::load(path) {
        Ok(suppressions) => {
            let function = |frame: &Frame| Some(Symbolizer::default().function(frame)?.0);
            suppressions
                .covers(Subject::Deadlock, &incident.signature.names(|frame| Vec::from_iter(function(frame))))
        }
        Err(problem) => {
            log::warn(&format!("{}; nothing is suppressed", problem.describe(path)));
            false
        }
    })
}

fn save_and_report(saved: Signature, shown: Signature) {
    let question = Incident {
        verdict: Verdict::Question,
        process: std::process::id(),
        signature: shown,
        notes: Vec::new(),
    };
    if is_suppressed(&question) {
        return;
    }
    let outcome = file::update(TIMEOUT, |history| {
        let twin = history.signatures().find(|other| other.is_equivalent(&saved)).map(|other| other.id);
        match twin.and_then(|id| history.get_mut(id)) {
            Some(known) => known.absorb_sides(&saved),
            None => _ = history.add(saved.clone()),
        }
        twin.unwrap_or(saved.id)
    });
    let id = outcome.as_ref().and_then(|outcome| outcome.as_ref().ok().copied());
    let notes = match id.zip(file::path()) {
        Some((id, path)) => vec![
            format!("saved as signature {id} in {}", printable_path(path)),
            "it is avoided from the next run on; `dimmunix confirm` can prove it".into(),
        ],
        None => vec!["not saved, so it will not be avoided".into()],
    };
    report::publish(Verdict::Predicted, question.signature, notes, id);
    if let Some(Err(error)) = outcome {
        file::warn_not_saved(&error);
    }
}
