//! The call sites that signatures mention, and which slots an acquisition there fits.
//!
//! A site is built from the signature table once for each change to its signatures. After that it is found and
//! matched with no lock and no allocation. Sites are never freed, since other threads may still be using an old one.

use super::call_paths::{self, Matcher, PathMatch};
use super::open_side::{self, OpenSide};
use super::outer_stacks;
use crate::format::signature::{Frame, OUTER_DEPTH, Resource, Side};
use crate::runtime::base::features::{self, Feature};
use crate::runtime::base::filter;
use crate::runtime::history::active::{self, ActiveSignature};
use crate::runtime::history::match_set::{Cures, MatchSet, MatchedPath, SignatureMatch};
use crate::runtime::history::mentions;
use crate::runtime::history::predictor::Predictor;
use crate::runtime::history::table::{self, Mentions, SignatureTable};
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::Guarded;
use crate::runtime::threads::thread::Thread;
use crate::sys::alt_stack;
use crate::sys::append_list::AppendList;
use crate::sys::arch::Registers;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use crate::sys::sort::SortRarely;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// One side of one signature, as seen from its site.
pub struct SideAtSite {
    pub signature: &'static ActiveSignature,
    pub slots: u64,
    /// [`Side::identity`].
    pub identity: u64,
    /// Its outer stacks, as the keys of their first [`OUTER_DEPTH`] frames.
    pub outers: Vec<Vec<u64>>,
    pub open: Option<OpenSide>,
    claims_early: bool,
    predictor: Option<&'static Predictor>,
}

impl SideAtSite {
    /// One that every acquisition fits.
    fn new(signature: &'static ActiveSignature, slots: u64, side: &Side) -> Self {
        let identity = side.identity();
        Self {
            signature,
            slots,
            identity,
            outers: Vec::new(),
            open: None,
            claims_early: false,
            predictor: None,
        }
    }
}

/// What `ops::uncontended` reads comes first.
#[repr(C)]
pub struct Site {
    address: usize,
    /// The last filter generation in which it was found settled.
    settled_in: AtomicU64,
    sets: AppendList<MatchSet>,
    /// How many frames the longest outer stack has.
    depth: usize,
    /// [`Mentions::version`] when it was built.
    version: u64,
    /// The sides that took their outer lock here. Those of one signature are neighbours.
    pub sides: Vec<SideAtSite>,
    /// An open side waited here, or may try its inner lock here.
    pub is_inner: bool,
    /// The predictors of the sides that waited here.
    pub checked: Vec<&'static Predictor>,
    has_open_side: bool,
}

/// A return address that a signature mentions, or once did.
struct Mentioned {
    frame: &'static FrameInfo,
    site: AtomicRef<Site>,
    /// The filter generation for which `site` holds.
    checked_in: AtomicU64,
}

static MENTIONED: [AppendList<Mentioned>; 512] = [const { AppendList::new() }; _];
/// By their address, the sites at which no outer stack is still to be learned. Two of them can share a bucket.
static SETTLED: [[AtomicRef<Site>; 2]; 1024] = [const { [AtomicRef::none(), AtomicRef::none()] }; _];

#[inline(always)]
fn bucket<T, const COUNT: usize>(table: &'static [T; COUNT], address: usize) -> &'static T {
    &table[mix(0, address as u64) as usize % COUNT]
}

/// A site at which no outer stack is still to be learned, if it is cached. Finding it takes no guard.
#[inline(always)]
pub fn settled(address: usize) -> Option<&'static Site> {
    let [first, second] = bucket(&SETTLED, address);
    let mut site = first.get()?;
    if site.address != address {
        std::hint::cold_path();
        site = second.get().filter(|site| site.address == address)?;
    }
    (site.settled_in.load(Relaxed) == filter::generation()).then_some(site)
}

/// `None` if no signature has anything to do at `address`, as of the filter's `generation`.
#[inline]
pub fn find(guarded: &Guarded, address: usize, generation: u64) -> Option<&'static Site> {
    if features::any([Feature::NativeMethods]) && frames::info(guarded, address)?.mapped.is_none() {
        return find_in_java(guarded, frames::of_native_methods().address, generation);
    }
    if generation == 0 || !filter::may_be_watched(address) {
        return None;
    }
    find_if(guarded, address, generation, &|| mentions::is_mentioned(address, generation))
}

/// The same for an address that `frames::of_java` has given out. The filter does not know those.
pub fn find_in_java(guarded: &Guarded, address: usize, generation: u64) -> Option<&'static Site> {
    find_if(guarded, address, generation, &|| true)
}

fn find_if(
    guarded: &Guarded,
    address: usize,
    generation: u64,
    is_mentioned: &dyn Fn() -> bool,
) -> Option<&'static Site> {
    let is_checked = |mentioned: &Mentioned| mentioned.checked_in.load(Acquire) == generation;
    match bucket(&MENTIONED, address).iter().find(|mentioned| mentioned.frame.is_at(address)) {
        Some(mentioned) if is_checked(mentioned) => mentioned.site.get(),
        Some(mentioned) => revise(guarded, mentioned, generation),
        None if is_mentioned() => {
            let frame = frames::info(guarded, address)?;
            let mentioned = Mentioned { frame, site: AtomicRef::none(), checked_in: 0.into() };
            revise(guarded, bucket(&MENTIONED, address).push(mentioned), generation)
        }
        None => None,
    }
}

#[cold]
fn revise(guarded: &Guarded, mentioned: &Mentioned, generation: u64) -> Option<&'static Site> {
    let Mentioned { frame, site, checked_in } = mentioned;
    table::with_table(guarded, |table| {
        if let Some(mentions) = table.mentions(frame.key).filter(|_| frame.mapped.is_some())
            && site.get().is_none_or(|site| site.version != mentions.version)
        {
            let is_here = |other: Option<&Frame>| other.is_some_and(|other| other.key() == frame.key);
            let mentions = mentions.clone();
            site.set(Site::build(
                table,
                &mentions,
                frame.address,
                |side| is_here(side.site.as_ref()),
                is_here,
            ));
        }
        checked_in.store(generation, Release);
    });
    site.get()
}

/// The set of a thread that forks.
pub fn fork_set(guarded: &Guarded) -> Option<&'static MatchSet> {
    static SITE: AtomicRef<Site> = AtomicRef::none();
    table::has_fork_signatures()
        .then(|| set_without_site(guarded, &SITE, Resource::Fork, |table| &table.forks))?
}

/// The set of a thread that calls the loader.
pub fn loader_set(guarded: &Guarded) -> Option<&'static MatchSet> {
    static SITE: AtomicRef<Site> = AtomicRef::none();
    set_without_site(guarded, &SITE, Resource::Loader, |table| &table.loads)
}

/// The set of all sides that hold `resource`, wherever the call is made.
fn set_without_site(
    guarded: &Guarded,
    cache: &AtomicRef<Site>,
    resource: Resource,
    mentions: fn(&SignatureTable) -> &Mentions,
) -> Option<&'static MatchSet> {
    table::with_table(guarded, |table| {
        if cache.get().is_none_or(|site| site.version != mentions(table).version) {
            let mentions = mentions(table).clone();
            cache.set(Site::build(table, &mentions, 0, |side| side.holds == resource, |_| false));
        }
    });
    cache.get()?.whole_set()
}

/// Whether an acquisition fits a side.
#[derive(Clone, Copy, PartialEq)]
enum Fit {
    No,
    /// The side is open, and the path may be one of its outer stacks.
    Provisional,
    Yes,
}

/// Adds the side with this index to a [`MatchSet::selection`].
#[inline(always)]
fn select(selection: u64, index: usize, fit: Fit) -> u64 {
    if fit == Fit::No { selection } else { mix(selection, (index * 4 + fit as usize) as u64) | 1 }
}

impl Site {
    /// `None` if none of the signatures is avoided, or has anything to do here.
    fn build(
        table: &mut SignatureTable,
        mentions: &Mentions,
        address: usize,
        starts_here: impl Fn(&Side) -> bool,
        is_here: impl Fn(Option<&Frame>) -> bool,
    ) -> Option<&'static Self> {
        let (mut sides, mut is_inner, mut checked) = (Vec::new(), false, Vec::<&Predictor>::new());
        for &id in &mentions.ids {
            let Some((signature, saved, all)) = table.activate(id) else { continue };
            if active::is_by_lock(saved) {
                let own = all.into_iter().filter(|(side, _)| is_here(side.global.as_ref()));
                sides.extend(own.map(|(side, slots)| SideAtSite::new(signature, slots, side)));
                continue;
            }
            for (side, _) in all.iter().filter(|(side, _)| is_here(side.inner.first())) {
                let is_new =
                    |predictor: &&Predictor| !checked.iter().any(|other| std::ptr::eq(*other, *predictor));
                checked.extend(signature.predictor(saved, side).filter(is_new));
            }
            let forks = all.iter().any(|(side, _)| side.holds == Resource::Fork);
            is_inner |= all
                .iter()
                .any(|(side, _)| side.is_open() && (is_here(side.inner.first()) || starts_here(side)));
            sides.extend(all.into_iter().filter(|(side, _)| starts_here(side)).map(|(side, slots)| {
                SideAtSite {
                    outers: side
                        .outers
                        .iter()
                        .map(|outer| outer.iter().take(OUTER_DEPTH).map(Frame::key).collect())
                        .collect(),
                    open: side.is_open().then(|| OpenSide::of(side)),
                    claims_early: forks || side.holds == Resource::Queue,
                    predictor: signature.predictor(saved, side),
                    ..SideAtSite::new(signature, slots, side)
                }
            }));
        }
        let has_open_side = sides.iter().any(|side| side.open.is_some());
        let depth = sides.iter().flat_map(|side| &side.outers).map(Vec::len).max().unwrap_or(1);
        let site = Self {
            address,
            version: mentions.version,
            sides,
            is_inner,
            checked,
            depth,
            has_open_side,
            sets: AppendList::new(),
            settled_in: u64::MAX.into(),
        };
        (is_inner || !site.sides.is_empty() || !site.checked.is_empty()).then(|| &*Box::leak(Box::new(site)))
    }

    #[inline]
    fn needs_stack(&self) -> bool {
        self.depth > 1 || self.has_open_side
    }

    /// The set with every side, whatever the stack.
    #[inline]
    pub fn whole_set(&self) -> Option<&'static MatchSet> {
        (!self.sides.is_empty()).then(|| self.set(0, |_| Fit::Yes))
    }

    /// Lets [`settled`] find the site, if it qualifies. It was found in `generation`.
    #[inline]
    pub fn cache_if_settled(&'static self, generation: u64) {
        let is_usable = |slot: &&AtomicRef<Site>| {
            slot.get()
                .is_none_or(|it| it.address == self.address || it.settled_in.load(Relaxed) != generation)
        };
        if !self.has_open_side
            && !self.is_inner
            && settled(self.address).is_none()
            && let Some(slot) = bucket(&SETTLED, self.address).iter().find(is_usable)
        {
            self.settled_in.store(generation, Relaxed);
            slot.set(Some(self));
        }
    }

    /// For a settled site: what [`Self::matches`] would give, or `None` if that is not cached.
    #[inline(always)]
    pub fn known_set(&self, me: &'static Thread, from: Registers) -> Option<Option<&'static MatchSet>> {
        if self.depth > 1 {
            return call_paths::set_of(me, self, from);
        }
        if self.sides.is_empty() {
            return Some(None);
        }
        for set in self.sets.iter() {
            if set.selection == 0 {
                return Some(Some(set));
            }
        }
        None
    }

    /// What the calling thread's acquisition of `lock` here matches. `from` are the registers of a caller.
    #[inline]
    pub fn matches(&self, guarded: &Guarded, lock: usize, from: Registers) -> Option<MatchedPath> {
        if self.needs_stack() {
            self.matches_by_stack(guarded, lock, from)
        } else {
            self.whole_set().map(Into::into)
        }
    }

    #[inline(never)]
    fn matches_by_stack(&self, guarded: &Guarded, lock: usize, from: Registers) -> Option<MatchedPath> {
        let mut backtrace = outer_stacks::current_stack(guarded)?;
        backtrace.fill_from(guarded, from, if self.has_open_side { usize::MAX } else { self.depth });
        let path = if self.has_open_side {
            outer_stacks::remember(guarded, lock, self.address, &backtrace)
        } else {
            0
        };
        let fit = |side: &SideAtSite| match &side.open {
            _ if side.outers.iter().any(|outer| backtrace.starts_with(outer)) => Fit::Yes,
            Some(open)
                if open.may_fit(&backtrace) && !open_side::is_bystander(path, side.signature, side.slots) =>
            {
                Fit::Provisional
            }
            _ => Fit::No,
        };
        self.set_of_fitting(fit).map(|set| MatchedPath { set, path })
    }

    #[inline]
    fn set_of_fitting(&self, fit: impl Fn(&SideAtSite) -> Fit) -> Option<&'static MatchSet> {
        let selection =
            self.sides.iter().enumerate().fold(0, |hash, (index, side)| select(hash, index, fit(side)));
        (selection != 0).then(|| self.set(selection, fit))
    }

    #[inline]
    fn set(&self, selection: u64, fit: impl Fn(&SideAtSite) -> Fit) -> &'static MatchSet {
        self.sets
            .iter()
            .find(|set| set.selection == selection)
            .unwrap_or_else(|| self.new_set(selection, &fit))
    }

    #[cold]
    fn new_set(&self, selection: u64, fit: &dyn Fn(&SideAtSite) -> Fit) -> &'static MatchSet {
        alt_stack::run(|| {
            let fitting: Vec<_> =
                self.sides.iter().map(|side| (side, fit(side))).filter(|&(_, fit)| fit != Fit::No).collect();
            let of_signature = |sides: &[(&SideAtSite, Fit)]| {
                let slots =
                    |wanted| sides.iter().filter(move |&&(_, fit)| fit == wanted).map(|(side, _)| side.slots);
                let mut predictors: Vec<_> = sides.iter().map(|(side, _)| side.predictor).collect();
                let address = |predictor: &Option<&Predictor>| predictor.map(std::ptr::from_ref);
                predictors.sort_rarely(address);
                predictors.dedup_by_key(|predictor| address(predictor));
                SignatureMatch {
                    predictors,
                    signature: sides[0].0.signature,
                    slots: slots(Fit::Yes).fold(0, |all, more| all | more),
                    provisional: slots(Fit::Provisional).collect(),
                }
            };
            let cures: Cures = fitting.iter().filter_map(|(side, _)| side.signature.cure).collect();
            self.sets.push(
                MatchSet {
                    site: self.address,
                    matches: fitting
                        .chunk_by(|a, b| a.0.signature.id == b.0.signature.id)
                        .map(of_signature)
                        .collect(),
                    claims_early: cures.cover_critical_section()
                        || fitting.iter().any(|(side, _)| side.claims_early),
                    cures,
                    has_predictors: fitting.iter().any(|(side, _)| side.predictor.is_some()),
                    is_provisional: fitting.iter().any(|&(_, fit)| fit == Fit::Provisional),
                    selection,
                    plain: None,
                }
                .completed(),
            )
        })
    }
}

/// Only a settled site is asked, and that has no open side.
impl Matcher for Site {
    fn match_path(&self, keys: &[u64]) -> PathMatch {
        let fits = |side: &SideAtSite| side.outers.iter().any(|outer| keys.starts_with(outer));
        let may_fit = |side: &SideAtSite| side.outers.iter().any(|outer| outer.starts_with(keys));
        PathMatch {
            set: self.set_of_fitting(|side| if fits(side) { Fit::Yes } else { Fit::No }),
            is_final: self.sides.iter().all(|side| fits(side) || !may_fit(side)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::signature::Signature;
    use crate::runtime::testing::{cycle, side};

    /// The slots that an acquisition at `offset` fits in each signature.
    fn slots_at(signatures: &[Signature], offset: u64) -> Option<Vec<u64>> {
        let (mut table, here) = (SignatureTable::default(), side("s", offset).site);
        signatures.iter().for_each(|signature| table.put(signature.clone().into()));
        let mentions = table.mentions(here.as_ref()?.key())?.clone();
        let site = Site::build(&mut table, &mentions, 1, |side| side.site == here, |_| false)?;
        Some(site.whole_set()?.matches.iter().map(|matched| matched.slots).collect())
    }

    #[test]
    fn a_site_has_one_match_for_each_signature_that_is_avoided() {
        let signature = |sites: &[u64]| cycle(sites.iter().map(|&site| side("s", site)).collect());
        let disabled = Signature { disabled: true, ..signature(&[10, 40]) };
        let signatures = [signature(&[20, 10]), signature(&[10, 10, 10]), disabled];
        assert_eq!(slots_at(&signatures, 10), Some(vec![0b10, 0b11]));
        assert_eq!(slots_at(&signatures, 20), Some(vec![0b01]));
        assert_eq!(slots_at(&signatures, 40), None);
    }
}
