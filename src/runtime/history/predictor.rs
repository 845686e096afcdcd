//! What a process knows about the lock that a side of a signature will want. `avoid::relations` keeps it up to date.
//!
//! Sides that take both their locks along the same paths share one predictor.

use crate::format::relation::{Relation, Relations, Source};
use crate::format::signature::{Frame, Id, Kind, OUTER_DEPTH, Resource, Side, Signature};
use crate::immunity::relation_search::{self, RelationSearch};
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::internal_mutex::InternalMutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

/// The search sees pointers as they are at the second lock. A trial shows that they were so at the first.
const TRIAL_PREDICTIONS: u32 = 4;

/// A predictor only moves down this list.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// It collects samples.
    Searching,
    /// It has relations, and makes predictions that nobody relies on.
    OnTrial,
    Trusted,
    /// No relation fits, or one has been wrong.
    Off,
}

/// The way from the holder to each of its two acquisitions, as the keys of frames, innermost first.
#[derive(PartialEq)]
pub struct CallPaths {
    pub outer: Vec<u64>,
    pub inner: Vec<u64>,
}

pub struct Candidate {
    pub relation: Relation,
    /// What has to be added in this process, if the relation needs that. 0 until it has been seen.
    pub anchor: AtomicUsize,
}

impl Candidate {
    pub fn new(relation: Relation) -> Self {
        Self { relation, anchor: 0.into() }
    }

    /// The lock, given what the relation has evaluated to. `None` until its anchor has been seen.
    #[inline]
    pub fn lock(&self, result: usize) -> Option<usize> {
        let anchor = self.anchor.load(Relaxed);
        (anchor != 0 || !relation_search::needs_anchor(&self.relation)).then(|| result.wrapping_add(anchor))
    }

    /// Whether `result` leads to `wanted`. The first one that is asked about sets the anchor.
    #[inline]
    pub fn is_right(&self, result: usize, wanted: usize) -> bool {
        let rest = wanted.wrapping_sub(result);
        match relation_search::needs_anchor(&self.relation) {
            true if self.anchor.load(Relaxed) == rest => true,
            true => self.anchor.compare_exchange(0, rest, Relaxed, Relaxed).err().is_none_or(|it| it == rest),
            false => rest == 0,
        }
    }
}

/// The default one is searching, and belongs to no signature.
#[derive(Default)]
pub struct Predictor {
    pub signature: Id,
    pub paths: Vec<CallPaths>,
    /// It stands for all sides of the signature.
    pub is_symmetric: bool,
    stage: AtomicU8,
    candidates: AtomicRef<Vec<Candidate>>,
    /// A bit for each candidate that has always been right.
    pub alive: AtomicU64,
    /// While it is searching, how many samples in a row were of no use. On trial, how many predictions were right.
    pub streak: AtomicU32,
    pub search: InternalMutex<RelationSearch>,
}

fn has_address(resource: Resource) -> bool {
    use Resource::*;
    matches!(resource, Mutex | Read | Write | Spin | Initialization | Semaphore | LibraryLock | LibraryRead)
}

/// Whether the side could yield by lock, now or once its outer stack is known.
pub fn is_predictable(signature: &Signature, side: &Side) -> bool {
    matches!(signature.kind, Kind::Cycle | Kind::Retry)
        && signature.cure.is_none()
        && has_address(side.holds)
        && has_address(side.wants)
        && !side.inner.is_empty()
        && side.relations != Relations::Dropped
}

pub fn call_paths(side: &Side) -> Vec<CallPaths> {
    let keys = |frames: &[Frame]| frames.iter().take(OUTER_DEPTH).map(Frame::key).collect();
    let paths = |outer: &Vec<Frame>| {
        let holder = outer.last().and_then(Frame::function_key);
        // After a tail call the holder is not on the inner stack.
        let depth = side.inner.iter().position(|frame| holder.is_some() && frame.function_key() == holder);
        let depth = depth.map_or(outer.len(), |index| index + 1).min(side.inner.len());
        CallPaths { outer: keys(outer), inner: keys(&side.inner[..depth]) }
    };
    side.outers.iter().map(paths).collect()
}

impl Predictor {
    pub fn new(signature: &Signature, side: &Side) -> Self {
        let paths = call_paths(side);
        let predictor = Self {
            signature: signature.id,
            is_symmetric: signature.sides.iter().all(|other| call_paths(other) == paths),
            paths,
            ..Self::default()
        };
        if let Relations::Known(relations) = &side.relations {
            predictor.start(relations.clone(), Stage::Trusted);
        }
        predictor
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        [Stage::Searching, Stage::OnTrial, Stage::Trusted, Stage::Off]
            [usize::from(self.stage.load(SeqCst) % 4)]
    }

    /// Whether some relation starts from a register or the stack.
    pub fn reads_holder(&self) -> bool {
        self.candidates().any(|(_, candidate)| {
            !matches!(candidate.relation, Relation::Fixed | Relation::Path { source: Source::Held, .. })
        })
    }

    /// False if it was there already, or beyond.
    pub fn advance(&self, stage: Stage) -> bool {
        self.stage.fetch_max(stage as u8, SeqCst) < stage as u8
    }

    /// Ends the search. There are at most 64 relations.
    pub fn start(&self, relations: Vec<Relation>, stage: Stage) {
        const _: () = assert!(relation_search::MAX_FOUND <= 64);
        let count = relations.len() as u32;
        let candidates = relations.into_iter().map(Candidate::new);
        self.candidates.set(Some(Box::leak(Box::new(candidates.collect()))));
        self.alive.store(u64::MAX.checked_shr(64 - count).unwrap_or(0), SeqCst);
        self.streak.store(0, SeqCst);
        self.advance(if count == 0 { Stage::Off } else { stage });
    }

    /// Strikes out the candidates with these bits. If none is left, it turns itself off and returns false.
    pub fn strike_out(&self, wrong: u64) -> bool {
        let has_any = self.alive.fetch_and(!wrong, SeqCst) & !wrong != 0;
        if !has_any {
            self.advance(Stage::Off);
        }
        has_any
    }

    /// Counts a right prediction. True for the one that ends the trial.
    pub fn passes_trial(&self) -> bool {
        self.streak.fetch_add(1, SeqCst) + 1 == TRIAL_PREDICTIONS
    }

    /// Keeps only as many candidates as a file does, and returns their relations.
    pub fn narrow(&self) -> Vec<Relation> {
        let chosen = relation_search::choose(self.relations());
        let bits = self.candidates().filter(|(_, candidate)| chosen.contains(&candidate.relation));
        self.alive.fetch_and(bits.fold(0, |bits, (bit, _)| bits | bit), SeqCst);
        chosen
    }

    /// The candidates that are alive, each with its bit.
    #[inline]
    pub fn candidates(&self) -> impl Iterator<Item = (u64, &'static Candidate)> + use<> {
        let (alive, all) = (self.alive.load(SeqCst), self.candidates.get().into_iter().flatten());
        all.enumerate()
            .map(|(index, candidate)| (1 << index, candidate))
            .filter(move |(bit, _)| alive & bit != 0)
    }

    pub fn relations(&self) -> Vec<Relation> {
        self.candidates().map(|(_, candidate)| candidate.relation.clone()).collect()
    }
}
