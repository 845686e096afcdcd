//! The one test of the fast path: is this call site known to need nothing more?
//!
//! Both tables are indexed by the low 12 bits of an address, which do not depend on where a module is
//! loaded. So most sites are cleared without finding their module, and no hook is needed for `dlopen`.

use crate::runtime::threads::thread::Thread;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

const SLOTS: usize = 4096;
/// Two busy sites that share a slot must not turn it into a shared write.
const MISSES_PER_EVICTION: u32 = 1024;

static CLEARED: [AtomicUsize; SLOTS] = [const { AtomicUsize::new(0) }; SLOTS];
/// A bit for each slot in which some signature has a site.
static WATCHED: [AtomicU64; SLOTS / 64] = [const { AtomicU64::new(0) }; SLOTS / 64];
/// 0 until the history is loaded. Rises whenever a cleared site may no longer be.
static GENERATION: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub fn is_clear(site: usize) -> bool {
    CLEARED[site % SLOTS].load(Relaxed) == site
}

#[inline]
pub fn generation() -> u64 {
    GENERATION.load(SeqCst)
}

#[inline]
pub fn may_be_watched(site: usize) -> bool {
    WATCHED[site % SLOTS / 64].load(Relaxed) >> (site % 64) & 1 != 0
}

pub fn watch(offset: u64) {
    WATCHED[offset as usize % SLOTS / 64].fetch_or(1 << (offset % 64), Relaxed);
}

pub fn watches_anything() -> bool {
    WATCHED.iter().any(|bits| bits.load(Relaxed) != 0)
}

/// Notes that a site needed nothing as of `generation`.
#[inline]
pub fn clear(me: &Thread, site: usize, generation: u64) {
    if crate::runtime::entry::modes::needs_site(site) {
        return;
    }
    let slot = &CLEARED[site % SLOTS];
    let holder = slot.load(Relaxed);
    if holder != 0 {
        me.misses.set(me.misses.get().wrapping_add(1));
        if holder == site || !me.misses.get().is_multiple_of(MISSES_PER_EVICTION) {
            return;
        }
    }
    slot.store(site, SeqCst);
    if self::generation() != generation {
        slot.store(0, SeqCst);
    }
}

pub fn invalidate() {
    if GENERATION.fetch_add(1, SeqCst) != 0 {
        CLEARED.iter().filter(|slot| slot.load(SeqCst) != 0).for_each(|slot| slot.store(0, SeqCst));
    }
}
