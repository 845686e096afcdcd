//! Stalls: yields for a thread that waits on something invisible, such as a pipe.
//!
//! Such a yield ends at a time limit. What that thread was doing is saved, and a yield that meets it
//! again ends early.

use crate::format::signature::{Id, Kind, Side, Signature, Stall};
use crate::runtime::base::{filter, log, settings};
use crate::runtime::detect::capture;
use crate::runtime::detect::edges::Edge;
use crate::runtime::history::{file, table};
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::Guarded;
use crate::sys::procfs;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

/// Longer than almost any time between two acquisitions, and short enough to sit through once.
pub const DEFAULT_LIMIT: Duration = Duration::from_secs(5);
/// How long a yield waits for a thread that is in a known stall. Halves each time that happens.
const KNOWN_STALL: Duration = Duration::from_millis(100);
/// The same for a thread that is in the same system call at another slot.
const SIMILAR_STALL: Duration = Duration::from_millis(500);
const STALL_DEPTH: usize = 3;
/// How many of the threads in the way are looked at.
const MOST_SAMPLED: usize = 8;

/// How long threads yield for one signature, or at one site of an effects file.
pub struct YieldLimit {
    pub id: Id,
    kind: Kind,
    /// The stall that let a thread through last, or 0.
    pub last_stall: AtomicU64,
    pub may_have_stalls: AtomicBool,
    /// How many yields ended early.
    pub stalls_met: AtomicU32,
    /// A longer limit than the usual one.
    pub milliseconds: AtomicU64,
}

impl YieldLimit {
    pub fn for_signature(signature: &Signature, has_stalls: bool) -> Self {
        let (may_have_stalls, milliseconds) = (has_stalls.into(), signature.patience_ms.into());
        Self { kind: Kind::Stall, may_have_stalls, milliseconds, ..Self::for_site(signature.id) }
    }

    pub fn for_site(id: Id) -> Self {
        let kind = Kind::EffectsStall;
        Self {
            id,
            kind,
            last_stall: 0.into(),
            may_have_stalls: true.into(),
            stalls_met: 0.into(),
            milliseconds: 0.into(),
        }
    }

    pub fn limit(&self) -> Duration {
        let learned = Duration::from_millis(self.milliseconds.load(Relaxed));
        settings::get().and_then(|settings| settings.max_yield).unwrap_or(DEFAULT_LIMIT.max(learned))
    }

    pub fn grace(&self, first: Duration) -> Duration {
        first / (1 << self.stalls_met.load(Relaxed).min(7))
    }

    fn is_known(&self, guarded: &Guarded, stall: &Signature, waited: Duration) -> bool {
        let call = stall.stall.and_then(|stall| stall.call);
        let verdict = table::with_table(guarded, |book| match book.get(stall.id) {
            // A running thread shows no slot, and may just be at work.
            Some(same) => !same.disabled && (call.is_some() || waited >= KNOWN_STALL / 4),
            None => {
                call.is_some_and(|call| !procfs::is_sleep(call))
                    && waited >= self.grace(SIMILAR_STALL)
                    && book.stalls_of(self.id).any(|other| !other.disabled && other.stall == stall.stall)
            }
        });
        verdict == Some(true)
    }

    /// What a thread that is in the way is doing.
    fn sample(&self, guarded: &Guarded, edge: &Edge) -> Signature {
        // A thread that polls is caught running now and then.
        let call = (0..3).find_map(|_| procfs::system_call(edge.holder.tid()));
        let frames = call
            .into_iter()
            .flat_map(|(_, registers)| frames::walk(guarded, registers, procfs::memory_reader()));
        let own = frames
            .map(|(frame_info, _)| frame_info)
            .skip_while(|frame_info| frame_info.is_system())
            .take_while(|frame_info| !frame_info.is_system());
        let side = Side {
            thread: edge.holder.name(),
            holds: edge.hold.resource,
            site: frames::frame_info(guarded, edge.hold.site).and_then(frames::FrameInfo::frame),
            inner: own.take(STALL_DEPTH).map_while(frames::FrameInfo::frame).collect(),
            ..Side::default()
        };
        let stall = Stall { of: self.id, call: call.map(|(number, _)| number) };
        capture::signature(Signature {
            kind: self.kind,
            stall: Some(stall),
            sides: vec![side],
            ..Signature::default()
        })
    }
}

/// Whether a yield ends that `obstacles` have caused for `waited`. The caller is on the alternate stack.
pub fn is_over<'a>(
    guarded: &Guarded,
    patience: &YieldLimit,
    waited: Duration,
    obstacles: impl Iterator<Item = &'a Edge>,
) -> bool {
    let (limit, mut stalls) =
        (patience.limit(), obstacles.take(MOST_SAMPLED).map(|edge| patience.sample(guarded, edge)));
    let stall = if waited >= limit {
        stalls.next()
    } else if patience.may_have_stalls.load(Relaxed) && waited >= patience.grace(KNOWN_STALL) {
        stalls
            .find(|stall| patience.is_known(guarded, stall, waited))
            .inspect(|_| _ = patience.stalls_met.fetch_add(1, Relaxed))
    } else {
        None
    };
    let Some(stall) = stall else { return false };
    patience.last_stall.store(stall.id.0, Relaxed);
    if remember(guarded, stall) && waited >= limit {
        let cause = if patience.kind == Kind::Stall {
            format!("signature {}", patience.id)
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

/// Applies and saves a starvation signature. False if it was known.
pub fn remember(guarded: &Guarded, signature: Signature) -> bool {
    let added = table::with_table(guarded, |book| {
        book.equivalent(&signature).is_none().then(|| book.put(signature.clone().into()))
    });
    let is_new = added.flatten().is_some();
    if is_new {
        filter::invalidate();
        file::update_quietly(|history| {
            if !history.signatures().any(|other| other.is_equivalent(&signature)) {
                history.add(signature);
            }
        });
    }
    is_new
}
