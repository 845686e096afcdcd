//! Ends a yield for a thread that waits on something invisible, such as a pipe.
//!
//! Such a yield ends at its time limit. What the thread in its way was doing is then saved as a stall. The next
//! run recognizes the same stall, and does not wait out the whole limit again. Callers are on the alternate stack.

use crate::format::signature::{Kind, Side, Signature, Stall};
use crate::runtime::base::log;
use crate::runtime::detect::process::{self, Edge};
use crate::runtime::history::yield_limit::YieldLimit;
use crate::runtime::history::{builds, table};
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::Guarded;
use crate::sys::procfs;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a yield waits for a thread that is in a known stall. Halves each time that happens.
const KNOWN_STALL: Duration = Duration::from_millis(100);
/// The same for a thread that makes the same system call from another place.
const SIMILAR_STALL: Duration = Duration::from_millis(500);
const STALL_DEPTH: usize = 3;
/// How many of the threads in the way are looked at.
const MAX_SAMPLED: usize = 8;

/// What a thread that is in the way is doing.
fn sample(guarded: &Guarded, limit: &YieldLimit, edge: &Edge) -> Signature {
    // A thread that polls is caught running now and then.
    let call = (0..3).find_map(|_| procfs::system_call(edge.holder.tid()));
    let stack =
        call.into_iter().flat_map(|call| frames::walk(guarded, call.registers, procfs::memory_reader()));
    let own = stack
        .map(|(frame, _)| frame)
        .skip_while(|frame| frame.is_system())
        .take_while(|frame| !frame.is_system());
    let side = Side {
        thread: edge.holder.name(),
        holds: edge.held.resource,
        site: frames::info(guarded, edge.held.site).and_then(FrameInfo::frame),
        inner: own.take(STALL_DEPTH).map_while(FrameInfo::frame).collect(),
        ..Side::default()
    };
    let stall = Some(Stall { of: limit.id, call: call.map(|call| call.number) });
    let sample = process::completed(Signature {
        kind: limit.stall_kind,
        stall,
        sides: vec![side],
        ..Signature::default()
    });
    // In a later build, a stall that was carried over has kept its first id.
    Signature { id: builds::stored_id(sample.id), ..sample }
}

/// Whether the history says that waiting longer for this is of no use.
fn is_known(guarded: &Guarded, limit: &YieldLimit, sample: &Signature, waited: Duration) -> bool {
    let call = sample.stall.and_then(|stall| stall.call);
    let is_known = table::with_table(guarded, |table| match table.get(sample.id) {
        // A running thread shows no place, and may just be at work.
        Some(same) => !same.disabled && (call.is_some() || waited >= KNOWN_STALL / 4),
        None => {
            call.is_some_and(|call| !procfs::is_sleep(call))
                && waited >= limit.grace(SIMILAR_STALL)
                && table.stalls_of(limit.id).any(|other| !other.disabled && other.stall == sample.stall)
        }
    });
    is_known == Some(true)
}

/// Whether a yield has to end that `obstacles` have caused for the time `waited`. If it `is_at_limit`, it has
/// to, and the stall is saved.
pub fn ends_yield<'a>(
    guarded: &Guarded,
    limit: &YieldLimit,
    waited: Duration,
    is_at_limit: bool,
    obstacles: impl Iterator<Item = &'a Edge>,
) -> bool {
    let mut samples = obstacles.take(MAX_SAMPLED).map(|edge| sample(guarded, limit, edge));
    let stall = if is_at_limit {
        samples.next()
    } else if limit.may_have_stalls.load(Relaxed) && waited >= limit.grace(KNOWN_STALL) {
        let known = samples.find(|sample| is_known(guarded, limit, sample, waited));
        known.inspect(|_| _ = limit.stalls_met.fetch_add(1, Relaxed))
    } else {
        None
    };
    let Some(stall) = stall else { return false };
    limit.last_stall.store(stall.id.0, Relaxed);
    if table::remember(guarded, stall) && is_at_limit {
        let cause = if limit.stall_kind == Kind::Stall {
            format!("signature {}", limit.id)
        } else {
            "a future lockset".into()
        };
        log::write(&format!(
            "dimmunix: note: a thread starved for {} ms behind {cause} and went on; this stall is remembered\n",
            waited.as_millis()
        ));
    }
    true
}
