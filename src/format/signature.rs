//! A signature: the pattern of one hang, with one side for each thread that took part.
//!
//! Code is located by module identity and offset, so a signature holds across runs. Its id covers only what never
//! changes. What is learned later, such as outer stacks and counts, can be merged from any copy with that id.

use super::fingerprint::Fingerprints;
pub use super::frame::{Frame, Module};
use super::identity;
use super::keywords::keywords;
use super::relation::Relations;
use crate::sys::hash::Fnv;
use crate::sys::sort::SortRarely;
use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

/// The most frames in an inner stack.
pub const INNER_DEPTH: usize = 32;
/// The most frames in an outer stack.
pub const OUTER_DEPTH: usize = 12;

/// A hash of a signature's kind, sites and inner stacks. It also serves as a checksum in a history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u64);

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl Id {
    pub fn parse(word: &str) -> Option<Self> {
        u64::from_str_radix(word, 16).ok().filter(|_| word.len() == 16).map(Self)
    }
}

keywords! {
    Kind {
        #[default]
        Cycle = "cycle",
        Upgrade = "upgrade",
        BehindWriter = "reader-behind-writer",
        Join = "join",
        Relock = "relock",
        OwnerExited = "owner-exited",
        LostInFork = "lost-in-fork",
        /// A cycle that a yield closed.
        Starvation = "starvation",
        /// Starvation that could not be seen: a yield that ran into its time limit.
        Stall = "starvation-stall",
        /// The same for a wait for a future lockset.
        EffectsStall = "effects-stall",
        /// A cycle in which a thread repeats a try or a timed call.
        Retry = "retry-cycle",
        /// Threads wait on condition variables, and no thread is left to signal them.
        LostWakeup = "lost-wakeup",
        /// A thread waits for an event while it holds a lock that the event's sender needs.
        WaitUnderLock = "wait-under-lock",
        /// A hang through a lock whose holder was not known.
        UntrackedLock = "untracked-lock",
        /// A cycle of waits through several processes.
        Processes = "between-processes",
        /// Any other set of threads that only its own members could wake.
        Stuck = "stuck",
        /// A cycle in which a Java thread waits for another to initialize a class.
        ClassInitialization = "class-initialization",
    }
}

keywords! {
    /// How a signature came to be known.
    Evidence {
        #[default]
        Hung = "hung",
        Predicted = "predicted",
        /// It was predicted, and has happened since.
        Confirmed = "confirmed",
    }
}

keywords! {
    /// Something that a thread holds or waits for.
    Resource {
        #[default]
        Nothing = "nothing",
        Mutex = "mutex",
        Read = "read-lock",
        Write = "write-lock",
        Spin = "spin-lock",
        /// A waiting writer's place in line, which keeps readers out.
        Queue = "writer-queue",
        /// The mutex that a condition wait needs back.
        Reacquisition = "condition-mutex",
        /// A running thread. It counts as holding this until it exits, and a join waits for it.
        Thread = "thread",
        Fork = "fork",
        /// Permission to go on, for which a yielding thread waits.
        Turn = "turn",
        /// The right to run an initializer that runs once: that of `pthread_once`, of a local static or of `g_once`.
        Initialization = "initialization",
        Semaphore = "semaphore",
        /// A lock that the dynamic loader holds while it runs constructors and callbacks.
        Loader = "loader-lock",
        /// Python's global interpreter lock.
        Gil = "gil",
        /// A lock that a library implements itself, such as GLib's `GMutex`.
        LibraryLock = "library-lock",
        LibraryRead = "library-read-lock",
        /// A signal on a condition variable.
        Condition = "condition",
        Barrier = "barrier",
        Futex = "futex",
        /// Data or room in a pipe, or an event on another descriptor.
        Descriptor = "descriptor",
        FileLock = "file-lock",
        /// The end of a child process.
        Process = "process",
        /// The monitor of a Java object.
        Monitor = "monitor",
        /// The monitor that `Object.wait` needs back.
        MonitorAfterWait = "wait-monitor",
        /// A `ReentrantLock`, or the write lock of a `ReentrantReadWriteLock`.
        JavaLock = "java-lock",
        JavaRead = "java-read-lock",
        /// The lock that `Condition.await` needs back.
        LockAfterAwait = "await-lock",
        /// The right to run a Java class's static initializer.
        Class = "class-initialization",
    }
}

impl Resource {
    pub fn is_java(self) -> bool {
        self as u8 >= Self::Monitor as u8
    }
}

/// What the library does about a hang that no yield can avoid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cure {
    /// A thread is not cancelled while it holds a lock that it took at the site.
    DeferCancellation,
    /// These signals are blocked while a thread holds a lock that it took at the site. Bit 0 is signal 1.
    BlockSignals(u64),
    /// A condition wait at the site ends if it has missed a signal. The sides' outer stacks are those of the waits.
    KeepWakeups,
    /// A thread that has Python's lock and waits at the site gives that up, if the deadlock would follow otherwise.
    ReleaseGil,
}

impl Cure {
    pub const KEYWORDS: &[&str] = &["defer-cancellation", "block-signals", "keep-wakeups", "release-gil"];

    pub fn keyword(self) -> &'static str {
        Self::KEYWORDS[match self {
            Self::DeferCancellation => 0,
            Self::BlockSignals(_) => 1,
            Self::KeepWakeups => 2,
            Self::ReleaseGil => 3,
        }]
    }

    /// `block-signals` comes without its signals.
    pub fn parse(word: &str) -> Option<Self> {
        let all = [Self::DeferCancellation, Self::BlockSignals(0), Self::KeepWakeups, Self::ReleaseGil];
        all.into_iter().find(|cure| word.eq_ignore_ascii_case(cure.keyword()))
    }
}

/// One thread's part in a hang. It waits for what the next side holds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Side {
    pub thread: String,
    pub holds: Resource,
    pub held_name: String,
    pub wants: Resource,
    pub wanted_name: String,
    /// Where it took what it holds.
    pub site: Option<Frame>,
    /// How many locks it took after that one and still held.
    pub above: usize,
    /// The call paths to `site` that lead to the hang. Each starts with `site`.
    pub outers: Vec<Vec<Frame>>,
    /// How many such paths are known to exist.
    pub paths: usize,
    /// Where it waited.
    pub inner: Vec<Frame>,
    /// The place of the lock that it holds, if that is a global. It is data, and not a return address.
    pub global: Option<Frame>,
    pub relations: Relations,
}

impl Side {
    /// Whether an outer stack is still to be learned. Until then any caller of `site` may be the one.
    pub fn is_open(&self) -> bool {
        self.site.is_some() && self.outers.len() < self.paths && !self.matches_by_site()
    }

    /// Whether an outer stack is the site alone, so that every acquisition there matches without unwinding.
    pub fn matches_by_site(&self) -> bool {
        self.outers.iter().any(|outer| outer.len() == 1)
    }

    /// Returns the hash that this side adds to the signature's id.
    pub fn identity(&self) -> u64 {
        let (site, inner) = (self.site.as_ref().map(Frame::place), self.inner.iter().map(Frame::place));
        identity::of_side(self.holds.keyword(), site, self.wants.keyword(), inner, Fnv::bytes)
    }

    /// Whether both sides match the same acquisitions, now and later.
    pub fn matches_like(&self, other: &Self) -> bool {
        (self.holds, &self.site) == (other.holds, &other.site)
            && (self.matches_by_site() && other.matches_by_site() || self.identity() == other.identity())
    }

    /// Returns the site, and the frames of all outer stacks and of the inner stack.
    pub fn frames(&self) -> impl Iterator<Item = &Frame> {
        self.site.iter().chain(self.outers.iter().flatten()).chain(&self.inner)
    }

    /// Whether it took its lock in a Java method whose code the JVM did not show. Without a site, its wait tells.
    pub fn lacks_java_code(&self) -> bool {
        self.frames().next().is_some_and(|frame| frame.module.is_java_without_code())
    }

    pub fn add_outer(&mut self, outer: &[Frame]) {
        if !self.outers.iter().any(|known| known == outer) {
            self.outers.push(outer.into());
        }
    }
}

/// What a stall adds to its one side, which is the thread that was waited for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stall {
    /// The signature that caused the yield, or the [`Frame::key`] of the site that waited.
    pub of: Id,
    /// The system call that the thread slept in.
    pub call: Option<i64>,
}

/// Names one build of a signature's modules. The default is the build in which the signature was found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BuildTag {
    /// It is higher for a build that the signature was carried to later.
    pub serial: u32,
    /// A hash of the modules' identities.
    pub key: u64,
}

/// A signature's sides as they lie in one build.
#[derive(Clone, Debug, PartialEq)]
pub struct Build {
    pub tag: BuildTag,
    pub sides: Vec<Side>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Signature {
    pub id: Id,
    pub kind: Kind,
    pub evidence: Evidence,
    pub program: PathBuf,
    pub found: String,
    pub disabled: bool,
    pub avoidable: bool,
    pub hangs: u64,
    pub yields: u64,
    /// How long threads have waited in those yields.
    pub yield_ms: u64,
    /// When it last hung again or made a thread yield, in the form of `found`. Empty if it never has.
    pub last_met: String,
    /// Its sides match every acquisition of their global locks, wherever that is made.
    pub covers_all_sites: bool,
    /// A longer limit on yields, learned when the usual one let the deadlock happen.
    pub yield_limit_ms: u64,
    pub stall: Option<Stall>,
    /// If there is one, it takes the place of yields.
    pub cure: Option<Cure>,
    /// The families of lock that the library has to track in this program, beyond libc's. Their names are those of
    /// `immunity::lock_families`.
    pub tracks: BTreeSet<String>,
    /// In the selected build. The id is that of the sides in the first build, whichever is selected.
    pub sides: Vec<Side>,
    pub selected: BuildTag,
    /// Ordered by tag.
    pub other_builds: Vec<Build>,
    pub fingerprints: Fingerprints,
}

impl Signature {
    /// Every build, the selected one first.
    pub fn builds(&self) -> impl Iterator<Item = (BuildTag, &[Side])> {
        let others = self.other_builds.iter().map(|build| (build.tag, &build.sides[..]));
        [(self.selected, &self.sides[..])].into_iter().chain(others)
    }

    /// Whether a module is the program in which the signature was found, or took its place in a later build.
    pub fn is_executable(&self, module: &Module) -> bool {
        let has_name = |module: &Module| module.path.file_name() == self.program.file_name();
        let is_successor = |(old, new): (&Side, &Side)| {
            let mut pairs = old.site.iter().zip(&new.site).chain(old.inner.iter().zip(&new.inner));
            pairs.any(|(old, new)| new.module.key == module.key && has_name(&old.module))
        };
        let first = self.builds().find(|(tag, _)| tag.key == 0).map_or(&[][..], |(_, sides)| sides);
        has_name(module) || self.builds().any(|(_, sides)| first.iter().zip(sides).any(is_successor))
    }

    /// Makes `sides` those of the build with this key, if there is one.
    pub fn select(&mut self, key: u64) {
        if let Some(build) = self.other_builds.iter_mut().find(|build| build.tag.key == key) {
            std::mem::swap(&mut build.tag, &mut self.selected);
            std::mem::swap(&mut build.sides, &mut self.sides);
            self.other_builds.sort_rarely(|build| build.tag);
        }
    }

    /// Adds a build, or merges in what it has learned. True if it was new.
    pub fn add_build(&mut self, tag: BuildTag, sides: &[Side]) -> bool {
        let others = self.other_builds.iter_mut().map(|build| (&mut build.tag, &mut build.sides));
        let mut all = std::iter::once((&mut self.selected, &mut self.sides)).chain(others);
        let known = all.find(|(known, _)| known.key == tag.key).map(|(known, ours)| {
            known.serial = known.serial.max(tag.serial);
            absorb_sides(ours, sides);
        });
        self.other_builds.extend(known.is_none().then(|| Build { tag, sides: sides.into() }));
        self.other_builds.sort_rarely(|build| build.tag);
        known.is_none()
    }

    /// Computes the id from the content. The order of the sides and repeats of a side do not affect it.
    pub fn computed_id(&self) -> Id {
        let mut sides = self.sides.iter().map(Side::identity).collect();
        let stall = self.stall.map(|stall| [stall.of.0, stall.call.unwrap_or(-1) as u64]);
        Id(identity::of_signature(
            self.kind.keyword(),
            self.cure.map_or("", Cure::keyword),
            &mut sides,
            stall,
        ))
    }

    pub fn is_avoided(&self) -> bool {
        self.avoidable && !self.disabled
    }

    /// Whether this is the same bug, even if the threads went on to wait in other places.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let covers = |a: &Self, b: &Self| {
            a.sides.iter().all(|side| b.sides.iter().any(|counterpart| side.matches_like(counterpart)))
        };
        self.id == other.id
            || (self.kind, self.stall, self.cure.map(Cure::keyword))
                == (other.kind, None, other.cure.map(Cure::keyword))
                && covers(self, other)
                && covers(other, self)
    }

    /// Merges in what another copy of this signature has learned. This is idempotent and commutative, so histories
    /// can be merged in any order.
    pub fn absorb(&mut self, other: &Self) {
        if self.evidence != other.evidence {
            self.evidence = Evidence::Confirmed;
        }
        self.disabled |= other.disabled;
        self.avoidable &= other.avoidable;
        self.hangs = self.hangs.max(other.hangs);
        self.yields = self.yields.max(other.yields);
        self.yield_ms = self.yield_ms.max(other.yield_ms);
        if other.last_met > self.last_met {
            self.last_met.clone_from(&other.last_met);
        }
        self.covers_all_sites |= other.covers_all_sites;
        self.yield_limit_ms = self.yield_limit_ms.max(other.yield_limit_ms);
        self.tracks.extend(other.tracks.iter().cloned());
        if let (Some(Cure::BlockSignals(ours)), Some(Cure::BlockSignals(theirs))) =
            (&mut self.cure, other.cure)
        {
            *ours |= theirs;
        }
        if self.id == other.id {
            other.builds().for_each(|(tag, sides)| _ = self.add_build(tag, sides));
            other.fingerprints.iter().for_each(|fingerprint| self.fingerprints.add(fingerprint.clone()));
        } else {
            self.absorb_sides(other);
        }
    }

    /// Whether its cure does all that the other's does.
    pub fn covers_cure_of(&self, other: &Self) -> bool {
        match (self.cure, other.cure) {
            (Some(Cure::BlockSignals(ours)), Some(Cure::BlockSignals(theirs))) => {
                theirs & !ours == 0 || !self.is_avoided()
            }
            (ours, theirs) => ours == theirs,
        }
    }

    /// Whether Java's locks or Java's code take part.
    pub fn has_java(&self) -> bool {
        let is_java = |side: &Side| {
            side.holds.is_java() || side.wants.is_java() || side.frames().any(|frame| frame.module.is_java())
        };
        self.sides.iter().any(is_java)
    }

    /// The oldest version of the history format that can hold it.
    pub fn format_version(&self) -> u32 {
        let is_new = |resource: Resource| resource as u8 > Resource::Turn as u8;
        let has_new_words = self.kind as u8 > Kind::EffectsStall as u8
            || self.sides.iter().any(|side| is_new(side.holds) || is_new(side.wants));
        let has_new_lines = self.cure.is_some()
            || !self.tracks.is_empty()
            || self.yield_ms != 0
            || !self.last_met.is_empty()
            || self.covers_all_sites
            || !self.fingerprints.is_empty()
            || !self.other_builds.is_empty()
            || self.sides.iter().any(|side| side.global.is_some() || side.relations != Relations::Unknown);
        match has_new_words || has_new_lines {
            _ if self.has_java() => 3,
            true => 2,
            false => 1,
        }
    }

    /// Merges in what has been learned about each side.
    pub fn absorb_sides(&mut self, other: &Self) {
        absorb_sides(&mut self.sides, &other.sides);
    }

    /// What a suppression can name: its id, its locks, and each frame's module and `source` names.
    pub fn names(&self, source: impl Fn(&Frame) -> Vec<String>) -> Vec<String> {
        let mut names = vec![self.id.to_string()];
        for side in &self.sides {
            names.extend(
                [&side.held_name, &side.wanted_name]
                    .map(|name| name.split('+').next().unwrap_or_default().to_owned()),
            );
            names.extend(side.frames().flat_map(&source));
        }
        names.extend(self.modules().iter().map(|module| module.path.to_string_lossy().into()));
        names
    }

    /// The modules of all frames, each once.
    pub fn modules(&self) -> Vec<&Arc<Module>> {
        modules_of(&self.sides)
    }
}

fn absorb_sides(ours: &mut [Side], theirs: &[Side]) {
    let theirs: Vec<_> = theirs.iter().map(|side| (side.identity(), side)).collect();
    for (index, side) in ours.iter_mut().enumerate() {
        let identity = side.identity();
        // Sides with one identity can hold different globals.
        if let Some((_, same)) =
            theirs.get(index).filter(|(other, same)| *other == identity && same.held_name == side.held_name)
        {
            side.global = side.global.take().or_else(|| same.global.clone());
        }
        for (_, counterpart) in theirs.iter().filter(|(other, _)| *other == identity) {
            side.paths = side.paths.max(counterpart.paths);
            side.relations.absorb(&counterpart.relations);
            counterpart.outers.iter().for_each(|outer| side.add_outer(outer));
        }
    }
}

/// The modules of the sides' frames, each once.
pub fn modules_of<'a>(sides: impl IntoIterator<Item = &'a Side>) -> Vec<&'a Arc<Module>> {
    let mut modules: Vec<&Arc<Module>> = Vec::new();
    for frame in sides.into_iter().flat_map(|side| side.frames().chain(&side.global)) {
        if !modules.iter().any(|module| module.key == frame.module.key) {
            modules.push(&frame.module);
        }
    }
    modules
}
