//! Reads the process's effects file, and starts to use it as late as possible.
//!
//! A single thread cannot deadlock with another. So a file that a tool has written comes into use with the second thread,
//! and one that is as inference left it is not even parsed until then. No file is read after start-up.
//!
//! A file that does not fit the process gets one warning, and the program goes on with immunity alone.

use super::file::{self, File, Linked, modules, warn};
use crate::format::effects::link::Module;
use crate::format::effects::{self, Effects};
use crate::lockset::saved_order::{self, SavedOrder};
use crate::runtime::base::settings;
use crate::runtime::ops::observer;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::Thread;
use crate::sys::module::LoadedModule;
use spin::mutex::SpinMutex;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// What was found at start-up.
struct Source {
    path: &'static Path,
    text: String,
    modules: Vec<Module>,
    ranges: Vec<Range<usize>>,
}

enum Pending {
    Unparsed(Source),
    Parsed(Box<File>),
}

/// It is only ever tried, by the first thread that gets to it.
static PENDING: SpinMutex<Option<Pending>> = SpinMutex::new(None);
/// The id of the process's only thread, while something is pending. Otherwise 0.
static ONLY_THREAD: AtomicUsize = AtomicUsize::new(0);

impl Source {
    /// Whether nothing can be wrong with it, unless it has been edited.
    fn is_inferred_for_process(&self) -> bool {
        let is_loaded = |first: Effects| self.modules.iter().any(|module| first.binaries[0].is(module));
        saved_order::is_in(&self.text) && Effects::parse_first_build(&self.text).is_some_and(is_loaded)
    }

    /// `None` if the file is of no use.
    fn parse(self) -> Option<Box<File>> {
        let saved = SavedOrder::of(&self.text);
        if saved.as_ref().is_some_and(|saved| !saved.has_cycle()) && self.is_inferred_for_process() {
            return None;
        }
        let effects = Effects::parse(&self.text).inspect_err(|problem| warn(self.path, problem)).ok()?;
        // Child processes inherit the variable. `dimmunix run` has checked the program that the file is for.
        let is_checked = settings::get().is_some_and(|settings| settings.launcher.is_some());
        let layout = effects.link(&self.modules);
        if layout.is_err()
            && is_checked
            && (effects.binaries.is_empty() || effects.is_for_another_program(&self.modules))
        {
            return None;
        }
        let edges = saved.and_then(|saved| saved.edges(&effects));
        File::new(self.path, effects, layout, edges, self.ranges)
            .inspect_err(|problem| warn(self.path, problem))
            .ok()
    }
}

/// False if the file is of no use. The caller is on the alternate stack.
pub fn open(me: &Thread, path: &'static Path) -> bool {
    let Ok(text) = effects::load(path).inspect_err(|problem| warn(path, problem)) else { return false };
    let loaded = LoadedModule::all();
    let source = Source {
        path,
        text,
        modules: modules(&loaded),
        ranges: loaded.into_iter().map(|it| it.range).collect(),
    };
    let (pending, can_wait) = if source.is_inferred_for_process() {
        (Pending::Unparsed(source), true)
    } else {
        let Some(file) = source.parse() else { return false };
        // The site of a lock that is held would not lead to a function that has locked through an unknown wrapper.
        let can_wait = file.mismatch.is_none() && !file.program.effects.has_hand_written_function();
        (Pending::Parsed(file), can_wait)
    };
    *PENDING.lock() = Some(pending);
    ONLY_THREAD.store(me.id(), Relaxed);
    can_wait && registry::live().all(|thread| thread == me) || begin().is_some()
}

/// Whether the file is still to come into use, although this is a second thread.
#[inline]
pub fn is_due_to(thread: &Thread) -> bool {
    ![0, thread.id()].contains(&ONLY_THREAD.load(Relaxed))
}

/// Starts to use the file, or ends the mode if no site has to wait. The caller is on the alternate stack.
pub fn begin() -> Option<&'static Linked> {
    let pending = PENDING.try_lock()?.take()?;
    ONLY_THREAD.store(0, Relaxed);
    let file = match pending {
        Pending::Unparsed(source) => source.parse(),
        Pending::Parsed(file) => Some(file),
    };
    let linked = file.and_then(file::start_using).filter(|_| file::is_needed());
    if linked.is_none() {
        observer::stop();
    }
    linked
}
