//! Learns the outer stacks of open sides from the running program. `immunity::wrapper` has the rules.
//!
//! What is learned only narrows a signature to the call paths that can deadlock. It is saved at once.

use super::open_side::{self, OpenSide};
use super::outer_stacks;
use super::sites::{self, SideAtSite};
use crate::format::signature::INNER_DEPTH;
use crate::immunity::wrapper::Conclusion;
use crate::runtime::base::filter;
use crate::runtime::history::{file, table};
use crate::runtime::stacks::backtrace::Backtrace;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use std::sync::atomic::Ordering::Relaxed;

/// A path that is probably a bystander's keeps its slots until the signature has cost this many yields.
const YIELDS_BEFORE_GUESSING: u64 = 8;

fn open_sides(
    guarded: &Guarded,
    site: usize,
) -> impl Iterator<Item = (&'static SideAtSite, &'static OpenSide)> + use<> {
    let sides = sites::find(guarded, site, filter::generation()).into_iter().flat_map(|site| &site.sides);
    sides.filter_map(|side| Some((side, side.open.as_ref()?)))
}

fn bloom_bit(side: &SideAtSite) -> u64 {
    1 << (side.identity % 64)
}

/// The calling thread is about to make a call that can wait, at a site where an open side waited.
#[inline(never)]
pub fn on_inner_call(guarded: &Guarded) {
    let held = &guarded.me.held;
    let Some(mut outers) = outer_stacks::all(guarded).filter(|_| held.count() != 0) else { return };
    let Some(mut current) = outer_stacks::later_stack(guarded) else { return };
    for outer in outers.iter_mut() {
        let Some(entry) = held.find_first_recent(outer.lock).filter(|entry| entry.site() == outer.site)
        else {
            continue;
        };
        let above = held.count() - entry.position - 1;
        for (side, open) in open_sides(guarded, outer.site).filter(|(_, open)| open.above == above) {
            current.fill(guarded, INNER_DEPTH);
            match open.inner.on_acquisition(outer.backtrace.live_frames(), current.live_frames()) {
                Conclusion::Depth(depth) => add_outer_stack(guarded, side, &outer.backtrace, depth),
                Conclusion::AwaitRelease => outer.awaited_by |= bloom_bit(side),
                Conclusion::Nothing | Conclusion::Bystander | Conclusion::ProbableBystander => {}
            }
        }
    }
}

/// The calling thread has released a lock with which it had provisional slots.
#[inline(never)]
pub fn on_release(guarded: &Guarded, lock: usize, site: usize) {
    let Some(outers) = outer_stacks::all(guarded) else { return };
    let Some(outer) = outers.iter().find(|outer| (outer.lock, outer.site) == (lock, site)) else { return };
    let Some(mut current) = outer_stacks::later_stack(guarded) else { return };
    current.fill(guarded, INNER_DEPTH);
    for (side, open) in open_sides(guarded, site) {
        let is_awaited = outer.awaited_by & bloom_bit(side) != 0;
        match open.inner.on_release(outer.backtrace.live_frames(), current.live_frames(), is_awaited) {
            Conclusion::Depth(depth) => add_outer_stack(guarded, side, &outer.backtrace, depth),
            Conclusion::ProbableBystander
                if side.signature.all_yields.load(Relaxed) < YIELDS_BEFORE_GUESSING => {}
            Conclusion::Bystander | Conclusion::ProbableBystander => {
                open_side::add_bystander(outer.path, side.signature, side.slots)
            }
            Conclusion::Nothing | Conclusion::AwaitRelease => {}
        }
    }
}

#[cold]
fn add_outer_stack(guarded: &Guarded, open: &SideAtSite, backtrace: &Backtrace, depth: usize) {
    if open.outers.iter().any(|outer| backtrace.starts_with(outer)) {
        return;
    }
    alt_stack::run(|| {
        let outer = backtrace.outer_stack(depth);
        let narrowed = table::with_table(guarded, |table| {
            let mut signature = table.get(open.signature.id)?.clone();
            let sides = signature.sides.iter_mut().filter(|side| side.identity() == open.identity);
            sides.filter(|side| outer.first() == side.site.as_ref()).for_each(|side| side.add_outer(&outer));
            table.put(signature.clone().into());
            Some(signature)
        });
        let Some(signature) = narrowed.flatten() else { return };
        filter::invalidate();
        // A vendor's signature is no reason to start a history.
        if file::stamp().is_some() {
            file::update_quietly(|history| {
                _ = history.get_mut(signature.id).map(|saved| saved.absorb_sides(&signature))
            });
        }
    });
}
