//! Call sites that signatures mention, and which places an acquisition there fits.

use super::learn::{self, Open, Trail};
use crate::format::signature::{Frame, Id, OUTER_DEPTH, Resource, Side};
use crate::runtime::base::filter;
use crate::runtime::entry::start;
use crate::runtime::history::mentions;
use crate::runtime::history::table::{self, Book, Known};
use crate::runtime::stacks::frames;
use crate::runtime::threads::guard::Inside;
use crate::sys::alt_stack;
use crate::sys::append_list::AppendList;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::hash::mix;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// One side of one signature, as seen from its site.
pub struct Watch {
    pub known: &'static Known,
    pub places: u64,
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
    posts: AppendList<Post>,
}

/// One gate of a post.
pub struct Seat {
    pub known: &'static Known,
    pub places: u64,
    /// Places that an acquisition fits only until its path proves to be a bystander's.
    pub provisional: Vec<u64>,
}

/// The gates that acquisitions on some call paths pass. Posts are never freed, so that a held lock
/// can name its own in one word.
pub struct Post {
    pub site: usize,
    pub seats: Vec<Seat>,
    /// The places must be claimed before the lock is asked for, since asking or having it does the harm.
    pub early: bool,
    pub is_provisional: bool,
    /// A hash of the watches that it stands for.
    selection: u64,
    /// The filter generation in which every acquisition at the site comes here, and teaches nothing.
    direct_in: AtomicU64,
}

/// Such posts by their site, to save looking up the spot.
static DIRECT: [AtomicRef<Post>; 4096] = [const { AtomicRef::none() }; 4096];

#[inline]
fn direct_slot(address: usize) -> &'static AtomicRef<Post> {
    &DIRECT[mix(0, address as u64) as usize % DIRECT.len()]
}

#[inline]
pub fn direct_post(address: usize) -> Option<&'static Post> {
    direct_slot(address)
        .get()
        .filter(|post| post.site == address && post.direct_in.load(Relaxed) == filter::generation())
}

/// A post, and the hash of the call path that led to it.
#[derive(Clone, Copy)]
pub struct Route {
    pub post: &'static Post,
    pub path: u64,
}

impl From<&'static Post> for Route {
    fn from(post: &'static Post) -> Self {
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
pub fn find(inside: &Inside, address: usize) -> Option<&'static Site> {
    if filter::generation() == 0 {
        start::load(inside);
    }
    let generation = filter::generation();
    if generation == 0 || is_plain(inside.me, address) {
        return None;
    }
    let is_checked =
        |spot: &&frames::Spot| spot.site.get().is_some() || spot.checked.load(Acquire) == generation;
    let spot = frames::cached(address)
        .filter(is_checked)
        .or_else(|| mentions::is_mentioned(address, generation).then(|| frames::spot(inside, address))?);
    let site = spot.and_then(|spot| {
        if spot.checked.load(Acquire) != generation {
            revise(inside, spot, generation);
        }
        spot.site.get()
    });
    if site.is_none() {
        filter::clear(inside.me, address, generation);
    }
    site
}

#[cold]
fn revise(inside: &Inside, spot: &frames::Spot, generation: u64) {
    table::with_book(inside, |book| {
        if let Some(mentions) = book.mentions(spot.key).filter(|_| spot.mapped.is_some())
            && spot.site.get().is_none_or(|site| site.version != mentions.version)
        {
            let (ids, version) = (mentions.ids.clone(), mentions.version);
            let is_here = |frame: Option<&Frame>| frame.is_some_and(|frame| frame.key() == spot.key);
            spot.site.set(build(
                book,
                &ids,
                spot.address,
                version,
                |side| is_here(side.site.as_ref()),
                is_here,
            ));
        }
        spot.checked.store(generation, Release);
    });
}

fn build(
    book: &mut Book,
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
        for (side, places) in sides {
            is_inner |= side.is_open() && (is_here(side.inner.first()) || starts_here(side));
            if starts_here(side) {
                watches.push(Watch {
                    known,
                    places,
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
pub fn fork_post(inside: &Inside) -> Option<&'static Post> {
    static SITE: AtomicRef<Site> = AtomicRef::none();
    if !table::has_fork_signatures() {
        return None;
    }
    table::with_book(inside, |book| {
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
    pub fn whole_post(&self) -> Option<&'static Post> {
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

    /// The gates for the calling thread's acquisition of `lock` here.
    #[inline]
    pub fn route(&'static self, inside: &Inside, lock: usize) -> Option<Route> {
        if self.depth == 1 && !self.has_open {
            self.whole_post().map(Route::from)
        } else {
            self.route_by_stack(inside, lock)
        }
    }

    #[inline(never)]
    fn route_by_stack(&'static self, inside: &Inside, lock: usize) -> Option<Route> {
        let mut trail = Trail::new();
        trail.fill(inside, if self.has_open { usize::MAX } else { self.depth });
        let path = if self.has_open { learn::sight(inside, lock, self.address, &trail) } else { 0 };
        let fit = |watch: &Watch| match &watch.open {
            _ if watch.outers.iter().any(|outer| trail.starts_with(outer)) => Fit::Yes,
            Some(open) if open.may_fit(&trail) && !learn::is_bystander(path, watch.known, watch.places) => {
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
    fn post(&self, selection: u64, fit: impl Fn(&Watch) -> Fit) -> &'static Post {
        self.posts
            .iter()
            .find(|post| post.selection == selection)
            .unwrap_or_else(|| self.new_post(selection, &fit))
    }

    #[cold]
    fn new_post(&self, selection: u64, fit: &dyn Fn(&Watch) -> Fit) -> &'static Post {
        alt_stack::with_signals_blocked(|| {
            let mut post = Post {
                site: self.address,
                seats: Vec::new(),
                early: false,
                is_provisional: false,
                selection,
                direct_in: u64::MAX.into(),
            };
            // A signature's watches are neighbours.
            for watch in &self.watches {
                let fit = fit(watch);
                if fit != Fit::No && post.seats.last().is_none_or(|seat| seat.known.id != watch.known.id) {
                    post.seats.push(Seat { known: watch.known, places: 0, provisional: Vec::new() });
                }
                match (fit, post.seats.last_mut()) {
                    (Fit::Yes, Some(seat)) => seat.places |= watch.places,
                    (Fit::Provisional, Some(seat)) => seat.provisional.push(watch.places),
                    _ => continue,
                }
                post.early |= watch.early;
                post.is_provisional |= fit == Fit::Provisional;
            }
            self.posts.push(post)
        })
    }
}
