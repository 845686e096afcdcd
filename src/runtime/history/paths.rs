//! Which histories are this process's. That can change, since a daemon drops its privileges.

use crate::format::location;
use crate::runtime::base::settings;
use crate::sys::atomic_ref::AtomicRef;
use crate::sys::module::LoadedModule;
use crate::sys::{os, trust};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub struct HistoryPaths {
    user: u32,
    /// `None` if there is no place for one, or /dev/null asks for none.
    pub history: Option<PathBuf>,
    /// No setting names the history.
    pub is_default: bool,
    /// The vendors' histories, and the program's own in places that cannot be written.
    pub read_only: Vec<PathBuf>,
}

/// The address and the length of the history's path, for readers in other processes.
pub static PUBLISHED: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; _];
static CURRENT: AtomicRef<HistoryPaths> = AtomicRef::none();

fn default_history(program: &Path, read_only: &mut Vec<PathBuf>) -> Option<PathBuf> {
    // A setgid program runs as its caller, who could write whatever that user can.
    if os::is_secure_execution() && os::user_id() == os::real_user_id() {
        return None;
    }
    let label = LoadedModule::executable().map(|executable| executable.label()).unwrap_or_default();
    cfg!(target_os = "android").then(location::of_app).flatten().or_else(|| {
        location::directories(settings::from_environment).find_map(|directory| {
            let existing = location::all(&directory);
            let history = location::choose(&directory, &existing, program, &label);
            if trust::can_be_made(&directory) {
                return Some(history);
            }
            read_only.extend(existing.contains(&history).then_some(history));
            None
        })
    })
}

/// Whether the answer of [`get`] is for another user than the process now runs as.
fn has_user_changed() -> bool {
    CURRENT.get().is_some_and(|current| current.user != os::user_id())
}

/// The caller has signals blocked.
pub fn get() -> Option<&'static HistoryPaths> {
    let settings = settings::get()?;
    if CURRENT.get().is_none() || has_user_changed() {
        let mut read_only = location::of_vendors(settings.vendor_histories.as_deref());
        let history = settings.history.clone().or_else(|| default_history(&settings.program, &mut read_only));
        let history = history.filter(|path| path != Path::new("/dev/null"));
        let is_default = settings.history.is_none();
        let paths = Box::leak(Box::new(HistoryPaths { user: os::user_id(), history, is_default, read_only }));
        let bytes = paths.history.as_ref().map_or(&[][..], |path| path.as_os_str().as_encoded_bytes());
        PUBLISHED
            .iter()
            .zip([bytes.as_ptr() as usize, bytes.len()])
            .for_each(|(word, value)| word.store(value, Relaxed));
        CURRENT.set(Some(paths));
    }
    CURRENT.get()
}
