//! Carries signatures over to a library that is loaded after the history was read, from a path that they do not name.
//!
//! `dlopen` has no hook, so the library is noticed at its first lock call. No system call but futex and memory mapping
//! is made unless it has the name of a signature's library, and a function of that signature.

use super::builds;
use super::present::PresentModules;
use super::table::with_table;
use crate::format::signature::{Id, Module, Signature};
use crate::rebuild::carry::{self, Modules, Presence, Resolution, name_key};
use crate::rebuild::code::image::Image;
use crate::rebuild::{fingerprint, frames};
use crate::runtime::base::filter;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::threads::guard::Guarded;
use crate::sys::append_list::AppendList;
use crate::sys::clib;
use crate::sys::hash::mix;
use crate::sys::module::LoadedModule;
use crate::sys::sort::SortRarely;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// A library of a signature that was not loaded, and one function that the signature needs in it.
struct Awaited {
    signature: Id,
    name: u64,
    size: u32,
    shape: u64,
    /// The key of the module of that name that was last looked at.
    latest: AtomicU64,
}

static AWAITED: AppendList<Awaited> = AppendList::new();
static AWAITS_ANY: AtomicBool = AtomicBool::new(false);
/// The sites, and the starts of modules, that need no further look, each mixed with the filter's generation.
static SEEN: LossySet<512> = LossySet::new();

/// Looks out for the libraries of a signature that are not loaded.
pub fn await_modules(signature: &Signature, present: &PresentModules) {
    for (_, sides) in signature.builds().filter(|_| signature.is_avoided()) {
        let mut frames = frames::required(signature, sides, 0);
        frames.retain(|frame| !signature.is_executable(&frame.module));
        frames.sort_rarely(|frame| frame.module.key);
        frames.dedup_by_key(|frame| frame.module.key);
        for function in frames.into_iter().filter_map(|frame| signature.fingerprints.of(frame)) {
            let (module, name) = (&*function.module, name_key(&function.module.path));
            let is_same =
                |it: &Awaited| (it.signature, it.name, it.shape) == (signature.id, name, function.shape);
            if !present.is_loaded(signature, module) && !AWAITED.iter().any(is_same) {
                let in_force = signature.modules().into_iter().find(|other| name_key(&other.path) == name);
                let latest =
                    present.key_of_successor(signature, module).or(in_force.map(|it| it.key)).unwrap_or(0);
                let (size, shape) = (function.size, function.shape);
                AWAITED.push(Awaited { signature: signature.id, name, size, shape, latest: latest.into() });
                AWAITS_ANY.store(true, Relaxed);
            }
        }
    }
}

/// The new library and the executable. Whatever else a signature has stays as it is.
struct Arrival {
    library: Rc<Image>,
    executable: Option<Rc<Image>>,
}

impl Modules for Arrival {
    fn find(&self, signature: &Signature, module: &Module) -> Presence {
        let image = match name_key(&module.path) == name_key(&self.library.module.path) {
            true => Some(&self.library),
            false => self.executable.as_ref().filter(|_| signature.is_executable(module)),
        };
        match image {
            Some(image) if image.module.key == module.key => Presence::Same,
            Some(image) => Presence::Rebuilt(image.clone()),
            None => Presence::Absent,
        }
    }
}

/// Whether the site may lie in such a library. `generation` is the filter's.
#[inline]
pub fn may_be_awaited(site: usize, generation: u64) -> bool {
    AWAITS_ANY.load(Relaxed) && !SEEN.contains(mix(generation, site as u64))
}

/// To be called before the signatures at a site are looked up.
#[inline]
pub fn notice(guarded: &Guarded, site: usize) {
    let generation = filter::generation();
    if may_be_awaited(site, generation) {
        look_at_module(guarded, site, generation);
        SEEN.insert(mix(generation, site as u64));
    }
}

#[cold]
fn look_at_module(guarded: &Guarded, site: usize, generation: u64) -> Option<()> {
    let mapping = clib::find_mapping(site)??;
    let key = Some(mix(generation, mapping.start as u64)).filter(|&key| !SEEN.contains(key))?;
    let name = name_key(&mapping.path);
    let image = |loaded: LoadedModule, path| {
        Image::of_memory(Module::new(loaded.identity(), path), loaded).map(Rc::new)
    };
    let awaited = || AWAITED.iter().filter(|awaited| awaited.name == name);
    let loaded = awaited().next().and_then(|_| LoadedModule::at(mapping.start, mapping.path.clone()));
    if let Some(library) = loaded.and_then(|loaded| image(loaded, mapping.path)) {
        for awaited in awaited().filter(|awaited| awaited.latest.load(Relaxed) != library.module.key) {
            if fingerprint::with_shape(&library, awaited.size, awaited.shape)
                .is_some_and(|found| !found.is_empty())
            {
                let executable = LoadedModule::executable().and_then(|loaded| image(loaded, PathBuf::new()));
                carry_over(guarded, awaited.signature, &Arrival { library: library.clone(), executable });
            }
            awaited.latest.store(library.module.key, Relaxed);
        }
    }
    SEEN.insert(key);
    None
}

/// The build that was in force stays so, because its library may be loaded too.
fn carry_over(guarded: &Guarded, id: Id, arrival: &Arrival) {
    with_table(guarded, |table| {
        let mut signature = table.get(id)?.clone();
        let in_force = signature.selected.key;
        let found = match carry::resolve(&mut signature, arrival) {
            Resolution::Several(found) => found,
            _ => Vec::from_iter((signature.selected.key != in_force).then(|| carry::detached(&signature))),
        };
        for detached in found {
            builds::add_detached(detached.id, id);
            table.put(detached.into());
        }
        Some(())
    });
    filter::invalidate();
}
