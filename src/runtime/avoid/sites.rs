//! Call sites that signatures mention, and which slots an acquisition there fits.

use super::learn::{self, Backtrace, Open};
use crate::format::signature::{Frame, Id, OUTER_DEPTH, Resource, Side};
use crate::runtime::base::filter;
use crate::runtime::entry::start;
use crate::runtime::history::mentions;
use crate::runtime::history::table::{self, ActiveSignature, SignatureTable};
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::Guarded;
use crate::sys::alt_stack;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// One side of one signature, as seen from its site.
pub struct Watch {
    pub known: &'static ActiveSignature,
    pub slots: u64,
    /// [`Side::identity`].
    pub side: u64,
    pub outers: Vec<Vec<u64>>,
    pub open: Option<Open>,
    early: bool,
}

pub struct Site {
    address: usize,
    version: u64,
    pub watches: Vec<Watch>,
    /// A side that is still open waited here, or may try its inner lock here.
    pub is_inner: bool,
    /// How many frames matching needs.
    depth: usize,
    has_open: bool,
    posts: AppendList<MatchSet>,
}

/// One table of a post.
pub struct SignatureMatch {
    pub known: &'static ActiveSignature,
    pub slots: u64,
    /// Places that an acquisition fits only until its path proves to be a bystander's.
    pub provisional: Vec<u64>,
}

/// The tables that acquisitions on some call paths pass. Posts are never freed, so that a held lock
/// can name its own in one word.
pub struct MatchSet {
    pub site: usize,
    pub matches: Vec<SignatureMatch>,
    /// The slots must be claimed before the lock is asked for, since asking or having it does the harm.
    pub early: bool,
    pub is_provisional: bool,
    /// A hash of the watches that it stands for.
    selection: u64,
    /// The filter generation in which every acquisition at the site comes here, and teaches nothing.
    direct_in: AtomicU64,
}

/// Such posts by their site, to save looking up the frame_info.
static DIRECT: [AtomicRef<MatchSet>; 4096] = [const { AtomicRef::none() }; 4096];

#[inline]
fn direct_slot(address: usize) -> &'static AtomicRef<MatchSet> {
    &DIRECT[mix(0, address as u64) as usize % DIRECT.len()]
}

#[inline]
pub fn direct_post(address: usize) -> Option<&'static MatchSet> {
    direct_slot(address)
        .get()
        .filter(|post| post.site == address && post.direct_in.load(Relaxed) == filter::generation())
}

/// A post, and the hash of the call path that led to it.
#[derive(Clone, Copy)]
pub struct Route {
    pub post: &'static MatchSet,
    pub path: u64,
}

impl From<&'static MatchSet> for Route {
    fn from(post: &'static MatchSet) -> Self {
        Self { post, path: 0 }
    }
}

/// True if the site needs nothing. Tells the fast path so.
#[inline]
pub fn is_plain(me: &crate::runtime::threads::thread::Thread, address: usize) -> bool {
    let generation = filter::generation();
    let plain = generation != 0 && !filter::may_be_watched(address);
    if plain {
        filter::clear(me, address, generation);
    }
    plain
}

#[inline]
pub fn find(guarded: &Guarded, address: usize) -> Option<&'static Site> {
    if filter::generation() == 0 {
        start::load(guarded);
    }
    let generation = filter::generation();
    if generation == 0 || is_plain(guarded.me, address) {
        return None;
    }
    let is_checked = |frame_info: &&frames::FrameInfo| {
        frame_info.site.get().is_some() || frame_info.checked.load(Acquire) == generation
    };
    let frame_info = frames::cached(address).filter(is_checked).or_else(|| {
        mentions::is_mentioned(address, generation).then(|| frames::frame_info(guarded, address))?
    });
    let site = frame_info.and_then(|frame_info| {
        if frame_info.checked.load(Acquire) != generation {
            revise(guarded, frame_info, generation);
        }
        frame_info.site.get()
    });
    if site.is_none() {
        filter::clear(guarded.me, address, generation);
    }
    site
}

#[cold]
fn revise(guarded: &Guarded, frame_info: &frames::FrameInfo, generation: u64) {
    table::with_table(guarded, |book| {
        if let Some(mentions) = book.mentions(frame_info.key).filter(|_| frame_info.mapped.is_some())
            && frame_info.site.get().is_none_or(|site| site.version != mentions.version)
        {
            let (ids, version) = (mentions.ids.clone(), mentions.version);
            let is_here = |frame: Option<&Frame>| frame.is_some_and(|frame| frame.key() == frame_info.key);
            frame_info.site.set(build(
                book,
                &ids,
                frame_info.address,
                version,
                |side| is_here(side.site.as_ref()),
                is_here,
            ));
        }
        frame_info.checked.store(generation, Release);
    });
}

fn build(
    book: &mut SignatureTable,
    ids: &[Id],
    address: usize,
    version: u64,
    starts_here: impl Fn(&Side) -> bool,
    is_here: impl Fn(Option<&Frame>) -> bool,
) -> Option<&'static Site> {
    let (mut watches, mut is_inner) = (Vec::new(), false);
    for &id in ids {
        let Some((known, sides)) = book.avoided_sides(id) else { continue };
        let sides: Vec<_> = sides.collect();
        let forks = sides.iter().any(|(side, _)| side.holds == Resource::Fork);
        for (side, slots) in sides {
            is_inner |= side.is_open() && (is_here(side.inner.first()) || starts_here(side));
            if starts_here(side) {
                watches.push(Watch {
                    known,
                    slots,
                    side: side.identity(),
                    outers: side.outers.iter().map(|outer| outer.iter().map(Frame::key).collect()).collect(),
                    open: side.is_open().then(|| Open::of(side)),
                    early: forks || side.holds == Resource::Queue,
                });
            }
        }
    }
    let has_open = watches.iter().any(|watch| watch.open.is_some());
    let depth =
        watches.iter().flat_map(|watch| &watch.outers).map(Vec::len).max().unwrap_or(1).min(OUTER_DEPTH);
    (is_inner || !watches.is_empty()).then(|| {
        &*Box::leak(Box::new(Site {
            address,
            version,
            watches,
            is_inner,
            depth,
            has_open,
            posts: AppendList::new(),
        }))
    })
}

/// The post of a thread that forks.
pub fn fork_post(guarded: &Guarded) -> Option<&'static MatchSet> {
    static SITE: AtomicRef<Site> = AtomicRef::none();
    if !table::has_fork_signatures() {
        return None;
    }
    table::with_table(guarded, |book| {
        let (ids, version) = (book.forks.ids.clone(), book.forks.version);
        if SITE.get().is_none_or(|site| site.version != version) {
            SITE.set(build(book, &ids, 0, version, |side| side.holds == Resource::Fork, |_| false));
        }
    });
    SITE.get()?.whole_post()
}

#[derive(Clone, Copy, PartialEq)]
enum Fit {
    No,
    Provisional,
    Yes,
}

impl Site {
    /// The post for every watch, whatever the stack.
    #[inline]
    pub fn whole_post(&self) -> Option<&'static MatchSet> {
        (!self.watches.is_empty()).then(|| self.post(0, |_| Fit::Yes))
    }

    /// Lets [`direct_post`] find the site, if it qualifies. It was found in `generation`.
    #[inline]
    pub fn offer_direct(&self, generation: u64) {
        let slot = direct_slot(self.address);
        let is_direct = self.depth == 1 && !self.has_open && !self.is_inner;
        if is_direct
            && slot.get().is_none_or(|other| other.direct_in.load(Relaxed) != generation)
            && let Some(post) = self.whole_post()
        {
            post.direct_in.store(generation, Relaxed);
            slot.set(Some(post));
        }
    }

    /// The tables for the calling thread's acquisition of `lock` here.
    #[inline]
    pub fn route(&'static self, guarded: &Guarded, lock: usize) -> Option<Route> {
        if self.depth == 1 && !self.has_open {
            self.whole_post().map(Route::from)
        } else {
            self.route_by_stack(guarded, lock)
        }
    }

    #[inline(never)]
    fn route_by_stack(&'static self, guarded: &Guarded, lock: usize) -> Option<Route> {
        let mut backtrace = Backtrace::new();
        backtrace.fill(guarded, if self.has_open { usize::MAX } else { self.depth });
        let path = if self.has_open { learn::sight(guarded, lock, self.address, &backtrace) } else { 0 };
        let fit = |watch: &Watch| match &watch.open {
            _ if watch.outers.iter().any(|outer| backtrace.starts_with(outer)) => Fit::Yes,
            Some(open)
                if open.may_fit(&backtrace) && !learn::is_bystander(path, watch.known, watch.slots) =>
            {
                Fit::Provisional
            }
            _ => Fit::No,
        };
        let selection = self.watches.iter().enumerate().fold(0, |hash, (index, watch)| match fit(watch) {
            Fit::No => hash,
            fit => mix(hash, (index * 4 + fit as usize) as u64) | 1,
        });
        (selection != 0).then(|| Route { post: self.post(selection, fit), path })
    }

    #[inline]
    fn post(&self, selection: u64, fit: impl Fn(&Watch) -> Fit) -> &'static MatchSet {
        self.posts
            .iter()
            .find(|post| post.selection == selection)
            .unwrap_or_else(|| self.new_post(selection, &fit))
    }

    #[cold]
    fn new_post(&self, selection: u64, fit: &dyn Fn(&Watch) -> Fit) -> &'static MatchSet {
        alt_stack::with_signals_blocked(|| {
            let mut post = MatchSet {
                site: self.address,
                matches: Vec::new(),
                early: false,
                is_provisional: false,
                selection,
                direct_in: u64::MAX.into(),
            };
            // A signature's watches are neighbours.
            for watch in &self.watches {
                let fit = fit(watch);
                if fit != Fit::No
                    && post.matches.last().is_none_or(|matched| matched.known.id != watch.known.id)
                {
                    post.matches.push(SignatureMatch {
                        known: watch.known,
                        slots: 0,
                        provisional: Vec::new(),
                    });
                }
                match (fit, post.matches.last_mut()) {
                    (Fit::Yes, Some(matched)) => matched.slots |= watch.slots,
                    (Fit::Provisional, Some(matched)) => matched.provisional.push(watch.slots),
                    _ => continue,
                }
                post.early |= watch.early;
                post.is_provisional |= fit == Fit::Provisional;
            }
            self.posts.push(post)
        })
    }
}
