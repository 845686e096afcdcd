//! The signatures that this process knows.

use super::{file, mentions};
use crate::format::signature::{Id, Resource, Side, Signature};
use crate::format::store::Stamp;
use crate::immunity::pattern::{MOST_SLOTS, Pattern};
use crate::immunity::slot_table::SlotTable;
use crate::runtime::avoid::stall::YieldLimit;
use crate::runtime::base::filter;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use crate::sys::append_list::AppendList;
use crate::sys::internal_mutex::InternalMutex;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// How long a thread waits for a table whose holder has been stopped. It then goes on without it.
const GATE_PATIENCE: Duration = Duration::from_millis(500);
const BOOK_PATIENCE: Duration = Duration::from_secs(5);

/// A signature that has met running code.
#[repr(C, align(64))]
pub struct ActiveSignature {
    table: InternalMutex<SlotTable>,
    pub pattern: Pattern,
    pub id: Id,
    /// Yields that the history does not count yet.
    pub yields: AtomicU64,
    /// All of this process's yields.
    pub all_yields: AtomicU64,
    /// A thread was let through to end a starvation that was new.
    pub starved: AtomicBool,
    pub yield_limit: YieldLimit,
    /// For each side, the slots that it stands for.
    side_slots: Vec<u64>,
}

static ACTIVE: AppendList<ActiveSignature> = AppendList::new();

pub fn active() -> impl Iterator<Item = &'static ActiveSignature> {
    ACTIVE.iter()
}

impl ActiveSignature {
    #[inline(always)]
    pub fn with_slots<T>(
        &self,
        guarded: &Guarded,
        body: impl FnOnce(&mut SlotTable, &Pattern) -> T,
    ) -> Option<T> {
        let mut table = self.table.lock_as(guarded.me.tid(), GATE_PATIENCE)?;
        if table.inherited {
            *table = SlotTable::default();
        }
        Some(body(&mut table, &self.pattern))
    }
}

/// Sides that match alike share a slot, and a signature has at least two. So one hang of a cycle
/// through one site covers cycles of every length.
fn layout(sides: &[Side]) -> (Pattern, Vec<u64>) {
    let tied = sides.len() <= MOST_SLOTS && sides.iter().any(|side| side.holds == Resource::Queue);
    let mut distinct: Vec<&Side> = Vec::new();
    let mut slots = Vec::new();
    for side in sides {
        let slot =
            distinct.iter().position(|other| !tied && other.matches_like(side)).unwrap_or(distinct.len());
        if slot == distinct.len() && slot < MOST_SLOTS {
            distinct.push(side);
        }
        slots.push(1u64.checked_shl(slot as u32).unwrap_or(0));
    }
    if distinct.len() < 2 {
        return (Pattern { slots: 2, tied_to_next: 0 }, vec![0b11; sides.len()]);
    }
    let queues = sides.iter().zip(&slots).filter(|(side, _)| tied && side.holds == Resource::Queue);
    (Pattern { slots: distinct.len(), tied_to_next: queues.fold(0, |bits, (_, slot)| bits | slot) }, slots)
}

struct Page {
    signature: Box<Signature>,
    known: Option<&'static ActiveSignature>,
}

/// The signatures that mention a frame.
#[derive(Default)]
pub struct Mentions {
    pub ids: Vec<Id>,
    /// Changes whenever one of them does.
    pub version: u64,
}

#[derive(Default)]
pub struct SignatureTable {
    pages: BTreeMap<Id, Page>,
    by_frame: BTreeMap<u64, Mentions>,
    /// Stalls by the signature that caused them.
    stalls: BTreeMap<Id, Vec<Id>>,
    /// Signatures with a side that forks.
    pub forks: Mentions,
    /// The state of the history when it was last read.
    read_at: Option<Option<Stamp>>,
}

static BOOK: InternalMutex<Option<SignatureTable>> = InternalMutex::new(None);
static HAS_HISTORY: AtomicBool = AtomicBool::new(false);
static HAS_FORK_SIGNATURES: AtomicBool = AtomicBool::new(false);

/// Runs `body` alone with the book. It must not wait for anything.
pub fn with_table<T>(_: &Guarded, body: impl FnOnce(&mut SignatureTable) -> T) -> Option<T> {
    // Threads that wait for it need no stack of the shelter's yet.
    alt_stack::run_after(|| BOOK.lock(BOOK_PATIENCE), |mut book| body(book.get_or_insert_default()))
}

impl SignatureTable {
    pub fn get(&self, id: Id) -> Option<&Signature> {
        self.pages.get(&id).map(|page| &*page.signature)
    }

    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.pages.values().map(|page| &*page.signature)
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

    pub fn known(&self, id: Id) -> Option<&'static ActiveSignature> {
        self.pages.get(&id)?.known
    }

    /// The sides of a signature that is avoided, each with its slots.
    pub fn avoided_sides(
        &mut self,
        id: Id,
    ) -> Option<(&'static ActiveSignature, impl Iterator<Item = (&Side, u64)>)> {
        let page = self.pages.get_mut(&id).filter(|page| page.signature.is_avoided())?;
        let known = *page.known.get_or_insert_with(|| {
            let (pattern, side_slots) = layout(&page.signature.sides);
            ACTIVE.push(ActiveSignature {
                table: InternalMutex::default(),
                pattern,
                id,
                yields: 0.into(),
                all_yields: 0.into(),
                starved: false.into(),
                yield_limit: YieldLimit::for_signature(&page.signature, self.stalls.contains_key(&id)),
                side_slots,
            })
        });
        Some((
            known,
            page.signature
                .sides
                .iter()
                .zip(known.side_slots.iter().copied())
                .filter(|(_, slots)| *slots != 0),
        ))
    }

    /// Adds a signature or takes in a newer copy of it. It applies after [`filter::invalidate`].
    pub fn put(&mut self, signature: Box<Signature>) {
        static VERSIONS: AtomicU64 = AtomicU64::new(1);
        let id = signature.id;
        match self.pages.get_mut(&id) {
            Some(page) => {
                let before = page.signature.clone();
                page.signature.absorb(&signature);
                page.signature.disabled = signature.disabled;
                page.known.inspect(|known| {
                    known.yield_limit.milliseconds.store(page.signature.patience_ms, Relaxed)
                });
                if before.sides == page.signature.sides && before.is_avoided() == page.signature.is_avoided()
                {
                    return;
                }
            }
            None => {
                if let Some(stall) = signature.stall {
                    self.stalls.entry(stall.of).or_default().push(id);
                    self.known(stall.of)
                        .inspect(|known| known.yield_limit.may_have_stalls.store(true, Relaxed));
                }
                let applies = signature.is_avoided();
                self.pages.insert(id, Page { signature, known: None });
                if !applies {
                    return;
                }
            }
        }
        let mention = |mentions: &mut Mentions| {
            mentions.version = VERSIONS.fetch_add(1, Relaxed);
            if !mentions.ids.iter().rev().any(|&other| other == id) {
                mentions.ids.push(id);
            }
        };
        for side in &self.pages[&id].signature.sides {
            if side.holds == Resource::Fork {
                HAS_FORK_SIGNATURES.store(true, Relaxed);
                mention(&mut self.forks);
            }
            for frame in side.site.iter().chain(side.inner.first().filter(|_| !side.matches_by_site())) {
                mentions::add(frame);
                mention(self.by_frame.entry(frame.key()).or_default());
            }
        }
    }
}

/// Applies a signature to this process at once.
pub fn apply(guarded: &Guarded, signature: &Signature) {
    with_table(guarded, |book| book.put(signature.clone().into()));
    filter::invalidate();
}

/// Whether the history existed when it was last looked for.
pub fn has_history() -> bool {
    HAS_HISTORY.load(Relaxed)
}

/// Whether a thread that forks may have to yield.
pub fn has_fork_signatures() -> bool {
    HAS_FORK_SIGNATURES.load(Relaxed)
}

/// Reads the history, if it has changed since the last time. True if it had.
pub fn refresh(guarded: &Guarded) -> bool {
    alt_stack::run(|| {
        let stamp = file::stamp();
        HAS_HISTORY.store(stamp.is_some(), Relaxed);
        let Some(before) =
            with_table(guarded, |book| book.read_at.replace(stamp)).filter(|&before| before != Some(stamp))
        else {
            return false;
        };
        let signatures = file::load(before.is_none());
        with_table(guarded, |book| signatures.for_each(|signature| book.put(signature))).is_some()
    })
}
