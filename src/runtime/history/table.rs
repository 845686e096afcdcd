//! The signatures that this process knows, indexed by the frames that they mention.
//!
//! One mutex protects the table. It is needed only when a site is met for the first time in a generation of the
//! filter, and when something is learned.

use super::active::{self, ActiveSignature};
use super::{dormant, file, mentions, needs, predictor};
use crate::format::signature::{Id, Resource, Side, Signature};
use crate::runtime::base::filter;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use crate::sys::internal_mutex::{Guard, InternalMutex};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

const TABLE_TIMEOUT: Duration = Duration::from_secs(5);

type SidesWithSlots<'a> = Vec<(&'a Side, u64)>;

struct Entry {
    signature: Box<Signature>,
    active: Option<&'static ActiveSignature>,
}

/// The signatures that mention a frame.
#[derive(Clone, Default)]
pub struct Mentions {
    pub ids: Vec<Id>,
    /// Changes whenever one of them does.
    pub version: u64,
}

impl Mentions {
    fn add(&mut self, id: Id) {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        self.version = VERSIONS.fetch_add(1, Relaxed);
        if !self.ids.iter().rev().any(|&other| other == id) {
            self.ids.push(id);
        }
    }
}

#[derive(Default)]
pub struct SignatureTable {
    entries: BTreeMap<Id, Entry>,
    by_frame: BTreeMap<u64, Mentions>,
    /// Stalls by the signature that caused them.
    stalls: BTreeMap<Id, Vec<Id>>,
    /// Signatures with a side that forks.
    pub forks: Mentions,
    /// Signatures with a side that holds a lock of the loader.
    pub loads: Mentions,
}

static TABLE: InternalMutex<Option<SignatureTable>> = InternalMutex::new(None);
static HAS_FORK_SIGNATURES: AtomicBool = AtomicBool::new(false);

/// Runs `body` alone with the table, on the alternate stack. It must not wait for anything.
pub fn with_table<T>(_: &Guarded, body: impl FnOnce(&mut SignatureTable) -> T) -> Option<T> {
    /// Not generic, so that the library has one copy of it.
    fn run(body: &mut dyn FnMut(&mut SignatureTable)) {
        let with = |mut table: Guard<Option<SignatureTable>>| {
            let table = table.get_or_insert_default();
            table.wake_dormant();
            body(table);
        };
        // A thread that waits for the mutex does not tie up an alternate stack.
        alt_stack::run_after(|| TABLE.lock(TABLE_TIMEOUT), with);
    }
    let (mut body, mut result) = (Some(body), None);
    run(&mut |table| result = body.take().map(|body| body(table)));
    result
}

impl SignatureTable {
    #[inline(never)]
    fn wake_dormant(&mut self) {
        if let Some(signatures) = dormant::take_if_wanted() {
            signatures.for_each(|signature| self.put(signature));
            filter::invalidate();
        }
    }

    pub fn get(&self, id: Id) -> Option<&Signature> {
        self.entries.get(&id).map(|entry| &*entry.signature)
    }

    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.entries.values().map(|entry| &*entry.signature)
    }

    pub fn equivalent(&self, signature: &Signature) -> Option<&Signature> {
        self.get(signature.id).or_else(|| self.signatures().find(|other| other.is_equivalent(signature)))
    }

    pub fn mentions(&self, frame_key: u64) -> Option<&Mentions> {
        self.by_frame.get(&frame_key)
    }

    pub fn stalls_of(&self, id: Id) -> impl Iterator<Item = &Signature> {
        self.stalls.get(&id).into_iter().flatten().filter_map(|&stall| self.get(stall))
    }

    /// `None` until running code has met the signature.
    pub fn active(&self, id: Id) -> Option<&'static ActiveSignature> {
        self.entries.get(&id)?.active
    }

    /// Makes a signature active, if it is avoided. Returns it with the sides that have slots, and those slots.
    pub fn activate(&mut self, id: Id) -> Option<(&'static ActiveSignature, &Signature, SidesWithSlots<'_>)> {
        let Entry { signature, active } =
            self.entries.get_mut(&id).filter(|entry| entry.signature.is_avoided())?;
        let active =
            *active.get_or_insert_with(|| ActiveSignature::create(signature, self.stalls.contains_key(&id)));
        let sides = signature.sides.iter().zip(active.side_slots.iter().copied());
        Some((active, signature, sides.filter(|&(_, slots)| slots != 0).collect()))
    }

    /// Adds a signature or takes in a newer copy of it. It takes effect at the next [`filter::invalidate`].
    pub fn put(&mut self, signature: Box<Signature>) {
        let id = signature.id;
        needs::switch_on(&signature);
        let affects_sites = match self.entries.get_mut(&id) {
            Some(Entry { signature: known, active }) => {
                let before = known.clone();
                known.absorb(&signature);
                known.disabled = signature.disabled;
                active.inspect(|active| active.yield_limit.learned_ms.store(known.yield_limit_ms, Relaxed));
                // A cure is fixed once it is active, and has no slots that could be lost.
                // So is the choice between sites and locks. The old claims are given up where they were made.
                let [was, is] =
                    [&before, &*known].map(|signature| (signature.cure, active::is_by_lock(signature)));
                if was != is {
                    *active = None;
                }
                (&before.sides, was) != (&known.sides, is) || before.is_avoided() != known.is_avoided()
            }
            None => {
                if let Some(stall) = signature.stall {
                    self.stalls.entry(stall.of).or_default().push(id);
                    self.active(stall.of)
                        .inspect(|active| active.yield_limit.may_have_stalls.store(true, Relaxed));
                }
                let is_avoided = signature.is_avoided();
                self.entries.insert(id, Entry { signature, active: None });
                is_avoided
            }
        };
        if affects_sites {
            self.index(id);
        }
    }

    fn index(&mut self, id: Id) {
        let signature = &self.entries[&id].signature;
        for side in &signature.sides {
            if side.holds == Resource::Fork {
                HAS_FORK_SIGNATURES.store(true, Relaxed);
                self.forks.add(id);
            }
            if side.holds == Resource::Loader {
                self.loads.add(id);
            }
            // The inner site is needed to learn an outer stack, and to learn and check relations.
            let inner = side
                .inner
                .first()
                .filter(|_| !side.matches_by_site() || predictor::is_predictable(signature, side));
            let global = side.global.as_ref().filter(|_| active::is_by_lock(signature));
            for frame in side.site.iter().chain(inner).chain(global) {
                mentions::add(frame.module.key, frame.offset);
                self.by_frame.entry(frame.key()).or_default().add(id);
            }
        }
    }
}

/// Applies a signature to this process at once.
pub fn apply(guarded: &Guarded, signature: &Signature) {
    with_table(guarded, |table| table.put(signature.clone().into()));
    filter::invalidate();
}

/// Applies and saves the signature of a starvation or a stall. False if it was known.
pub fn remember(guarded: &Guarded, signature: Signature) -> bool {
    let added = with_table(guarded, |table| {
        table.equivalent(&signature).is_none().then(|| table.put(signature.clone().into()))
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

/// Whether a thread that forks may have to yield.
pub fn has_fork_signatures() -> bool {
    HAS_FORK_SIGNATURES.load(Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::signature::{Kind, Stall};
    use crate::runtime::testing::{cycle, side};

    #[test]
    fn a_frames_version_changes_only_when_its_signature_does() {
        let (mut table, signature) = (SignatureTable::default(), cycle(vec![side("m", 10), side("m", 20)]));
        let (id, key) = (signature.id, signature.sides[0].site.as_ref().unwrap().key());
        let mut put = |signature: Signature| {
            table.put(signature.into());
            let mentions = table.mentions(key).unwrap().clone();
            assert_eq!(mentions.ids, [id]);
            (mentions.version, table.activate(id).is_some())
        };
        let (first, is_avoided) = put(signature.clone());
        assert!(is_avoided);
        assert_eq!(put(Signature { hangs: 9, ..signature.clone() }), (first, true));
        let (second, is_avoided) = put(Signature { disabled: true, ..signature });
        assert!(second != first && !is_avoided);
    }

    #[test]
    fn an_active_signature_hears_of_a_later_stall() {
        let (mut table, signature) = (SignatureTable::default(), cycle(vec![side("m", 30), side("m", 40)]));
        let id = signature.id;
        table.put(signature.into());
        let limit = &table.activate(id).unwrap().0.yield_limit;
        assert!(!limit.may_have_stalls.load(Relaxed));
        let stall = Some(Stall { of: id, call: None });
        table.put(Signature { id: Id(1), kind: Kind::Stall, stall, ..Signature::default() }.into());
        assert!(limit.may_have_stalls.load(Relaxed) && table.stalls_of(id).count() == 1);
    }
}
