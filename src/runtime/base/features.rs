//! The parts of the library that are off until a signature, a setting or a mode asks for them.
//!
//! A hook tests one word, so a program that needs none of them pays one load.

use crate::immunity::lock_families::{FAMILIES, Family, SEMAPHORES};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub enum Feature {
    /// The mode sees notifications, semaphores, barriers and once. No other feature may then hide a call from it.
    ObservedCalls = 1,
    /// Signals on condition variables are counted.
    Wakeups = 2,
    Semaphores = 4,
    /// `dlopen` and `dlclose` claim slots.
    Dlopen = 8,
    /// `dl_iterate_phdr` does.
    ModuleIteration = 16,
    /// Some thread may give up Python's lock.
    Gil = 32,
    /// Some module's imports are redirected.
    Redirection = 64,
    /// A signature matches acquisitions by their lock, so no site may take the fast path.
    AllSites = 128,
    /// A signature has its site in the code that a JVM generates, so the module of each new site has to be looked up.
    NativeMethods = 256,
}

/// The names in histories of the two features for the loader's locks.
pub const LOADER_NAMES: [&str; 2] = ["dlopen", "dl_iterate_phdr"];
const NAMED: [(&str, Feature); 3] = [
    (SEMAPHORES, Feature::Semaphores),
    (LOADER_NAMES[0], Feature::Dlopen),
    (LOADER_NAMES[1], Feature::ModuleIteration),
];
const FIRST_FAMILY: usize = 9;

/// | Bits | Meaning |
/// |---|---|
/// | 0 to 8 | a [`Feature`] each |
/// | 9 and up | the family with that index in [`FAMILIES`] is tracked |
static ON: AtomicU32 = AtomicU32::new(0);
const _: () = assert!(FIRST_FAMILY + FAMILIES.len() <= 32);

#[inline(always)]
pub fn any<const COUNT: usize>(features: [Feature; COUNT]) -> bool {
    // A loop would stay one, since the library is optimized for size.
    const { assert!(COUNT <= 2) };
    ON.load(Relaxed) & (features[0] as u32 | features[COUNT - 1] as u32) != 0
}

pub fn set(feature: Feature, is_on: bool) {
    if is_on {
        ON.fetch_or(feature as u32, Relaxed)
    } else {
        ON.fetch_and(!(feature as u32), Relaxed)
    };
}

/// Changes whenever a feature is switched on.
pub fn all_bits() -> u32 {
    ON.load(Relaxed)
}

/// Starts tracking a family of lock. A name of a later release is passed over.
pub fn track(name: &str) {
    let family =
        FAMILIES.iter().position(|family| family.name == name).map(|index| 1 << (FIRST_FAMILY + index));
    let bit = family
        .or(NAMED.iter().find(|&&(other, _)| other == name).map(|&(_, feature)| feature as u32))
        .unwrap_or(0);
    ON.fetch_or(
        bit | if bit & !(Feature::Semaphores as u32) != 0 { Feature::Redirection as u32 } else { 0 },
        Relaxed,
    );
}

pub fn tracked_families() -> impl Iterator<Item = &'static Family> {
    FAMILIES
        .iter()
        .enumerate()
        .filter(|(index, _)| ON.load(Relaxed) >> (FIRST_FAMILY + index) & 1 != 0)
        .map(|(_, family)| family)
}
