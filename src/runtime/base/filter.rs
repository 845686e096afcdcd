//! The one test of the fast path: is this call site known to need nothing more?
//!
//! A site is *cleared* once the slow path has found that no signature and no mode wants it. A site is *watched*
//! if a signature may mention it. Both tables are indexed by the low 12 bits of an address, which do not depend on
//! where a module is loaded. So most sites are cleared without finding their module, and `dlopen` needs no hook.
//!
//! A site is never left cleared on outdated grounds. [`clear`] stores the site and then reads the generation, while
//! [`invalidate`] raises the generation and then reads the slots. All four accesses are sequentially consistent, so
//! at least one of the two sees the other and empties the slot.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

const SLOTS: usize = 4096;
/// Two busy sites that share a slot must not turn it into a shared write.
const MISSES_PER_EVICTION: u32 = 1024;

#[repr(C)]
struct Filter {
    /// 0 until the history is loaded. Rises whenever a cleared site may no longer be.
    generation: AtomicU64,
    /// In each slot a cleared site, or 0.
    cleared: [AtomicUsize; SLOTS],
    /// A bit for each slot in which some signature has a site.
    watched: [AtomicU64; SLOTS / 64],
}

static FILTER: Filter = Filter::new();

impl Filter {
    const fn new() -> Self {
        Self {
            cleared: [const { AtomicUsize::new(0) }; _],
            watched: [const { AtomicU64::new(0) }; _],
            generation: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    fn is_clear(&self, site: usize) -> bool {
        self.cleared[site % SLOTS].load(Relaxed) == site
    }

    #[inline]
    fn clear(&self, site: usize, generation: u64, misses: &Cell<u32>) {
        let slot = &self.cleared[site % SLOTS];
        let occupant = slot.load(Relaxed);
        if occupant != 0 {
            misses.set(misses.get().wrapping_add(1));
            if occupant == site || !misses.get().is_multiple_of(MISSES_PER_EVICTION) {
                return;
            }
        }
        slot.store(site, SeqCst);
        if self.generation.load(SeqCst) != generation {
            slot.store(0, SeqCst);
        }
    }

    fn invalidate(&self) {
        // Nothing is cleared in generation 0, so start-up need not touch the table's pages.
        if self.generation.fetch_add(1, SeqCst) != 0 {
            self.cleared.iter().filter(|slot| slot.load(SeqCst) != 0).for_each(|slot| slot.store(0, SeqCst));
        }
    }
}

#[inline(always)]
pub fn is_clear(site: usize) -> bool {
    FILTER.is_clear(site)
}

/// Notes that a site needed nothing as of `generation`, which is not 0. `misses` is the calling thread's count of
/// the times that it found a slot taken.
#[inline]
pub fn clear(site: usize, generation: u64, misses: &Cell<u32>) {
    FILTER.clear(site, generation, misses);
}

/// Sends every site through the slow path again.
pub fn invalidate() {
    FILTER.invalidate();
}

#[inline]
pub fn generation() -> u64 {
    FILTER.generation.load(SeqCst)
}

#[inline]
pub fn may_be_watched(site: usize) -> bool {
    FILTER.watched[site % SLOTS / 64].load(Relaxed) >> (site % 64) & 1 != 0
}

/// `offset` is that of a site in its module. Sites that are cleared already stay so until [`invalidate`].
pub fn watch(offset: u64) {
    FILTER.watched[offset as usize % SLOTS / 64].fetch_or(1 << (offset % 64), Relaxed);
}

pub fn watches_anything() -> bool {
    FILTER.watched.iter().any(|bits| bits.load(Relaxed) != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SITE: usize = 0x40_1234;

    fn loaded() -> Box<Filter> {
        let filter = Box::new(Filter::new());
        filter.invalidate();
        filter
    }

    #[test]
    fn a_site_is_clear_until_the_next_generation() {
        let (filter, misses) = (loaded(), Cell::new(0));
        filter.clear(SITE, 1, &misses);
        assert!(filter.is_clear(SITE) && !filter.is_clear(SITE + SLOTS));
        filter.invalidate();
        assert!(!filter.is_clear(SITE));
        filter.clear(SITE, 1, &misses);
        assert!(!filter.is_clear(SITE), "the answer was found in an earlier generation");
    }

    #[test]
    fn a_site_rarely_evicts_another() {
        let (filter, misses) = (loaded(), Cell::new(0));
        filter.clear(SITE, 1, &misses);
        (1..MISSES_PER_EVICTION).for_each(|_| filter.clear(SITE + SLOTS, 1, &misses));
        assert!(filter.is_clear(SITE));
        filter.clear(SITE + SLOTS, 1, &misses);
        assert!(filter.is_clear(SITE + SLOTS) && !filter.is_clear(SITE));
    }

    #[test]
    fn a_watched_offset_fits_every_load_address() {
        watch(0x2abc);
        assert!(watches_anything() && [0x7000_0abc, 0x5555_5abc].into_iter().all(may_be_watched));
    }
}
