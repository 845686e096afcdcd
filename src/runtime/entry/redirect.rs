//! Points the modules' imports of other libraries' lock functions at `library_calls`, once a feature asks for it.
//!
//! An export would cost every program, and would have to stand in for a library that may not be there. An import is
//! redirected only when the function behind it is known for sure, and a module gets all of a family's or none, so
//! that no lock is tracked without its unlock.
//!
//! Nothing can run after `dlopen`. So a module that is loaded later is covered at the next call of the loader, which
//! is usually the `dlsym` that comes right after, or when a thread is created.

use super::library_calls::{self, STUB_SIZE};
use super::registration;
use crate::immunity::lock_families::Family;
use crate::runtime::base::features::{self, Feature};
use crate::runtime::ops::loader;
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::imports::{self, Import};
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::module::LoadedModule;
use crate::sys::sort::SortRarely;
use crate::sys::{alt_stack, errno, exports, loader_locks};
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_millis(200);

/// The loader's functions, each with the feature under which it claims slots.
const LOADER_CALLS: [(&str, Option<Feature>); 5] = [
    ("dlopen", Some(Feature::Dlopen)),
    ("dlmopen", Some(Feature::Dlopen)),
    ("dl_iterate_phdr", Some(Feature::ModuleIteration)),
    ("dlsym", None),
    ("dlvsym", None),
];
static LOADER_FUNCTIONS: [AtomicUsize; LOADER_CALLS.len()] = [const { AtomicUsize::new(0) }; _];

/// A hash of the modules and features that the last update saw.
static COVERED: AtomicU64 = AtomicU64::new(0);
/// The biases of the modules that are done, each with the features that were on.
static DONE: InternalMutex<BTreeSet<(usize, u32)>> = InternalMutex::new(BTreeSet::new());
/// How often a module has been closed. One that is loaded again may get its old address.
static CLOSED: AtomicU64 = AtomicU64::new(0);

transparent_stubs!(loader_stubs, LOADER_CALLS.len(), before_loader_call);

extern "C-unwind" fn before_loader_call(index: u32) -> usize {
    if let Some(me) = registration::me().filter(|me| !me.busy.get()) {
        errno::preserve(|| {
            update(me);
            if LOADER_CALLS[index as usize].1.is_some_and(|feature| features::any([feature]))
                && registration::tracked().is_some()
            {
                loader::before_call(me);
            }
        });
    }
    LOADER_FUNCTIONS[index as usize].load(Relaxed)
}

pub fn on_module_closed() {
    CLOSED.fetch_add(1, Relaxed);
}

/// Covers the modules that are new. The caller could as well call the loader itself.
#[inline]
pub fn update(me: &'static Thread) {
    if features::any([Feature::Redirection]) {
        update_if_changed(me);
    }
}

#[cold]
fn update_if_changed(me: &'static Thread) {
    let fingerprint = || {
        let mut hash = mix(CLOSED.load(Relaxed), features::all_bits().into());
        exports::each_module(&mut |module| {
            hash = mix(hash, module.bias as u64);
            ControlFlow::Continue(())
        });
        hash
    };
    guard(me, |_| {
        // glibc shows a module before it has relocated it, unless this lock is held.
        let lock = loader_locks::both().map(|[lock, _]| lock);
        if fingerprint() != COVERED.load(Relaxed) && lock.is_none_or(|lock| lock.acquire_within(TIMEOUT) == 0)
        {
            alt_stack::run(cover_modules);
            COVERED.store(fingerprint(), Relaxed);
            lock.map(|lock| lock.release());
        }
    });
}

fn cover_modules() {
    static CLOSED_BEFORE: AtomicU64 = AtomicU64::new(0);
    let Some(mut done) = DONE.lock(TIMEOUT) else { return };
    if CLOSED_BEFORE.swap(CLOSED.load(Relaxed), Relaxed) != CLOSED.load(Relaxed) {
        done.clear();
    }
    let mut new = Vec::new();
    exports::each_module(&mut |module| {
        new.extend(
            (!module.is_ours && done.insert((module.bias, features::all_bits()))).then_some(module.bias),
        );
        ControlFlow::Continue(())
    });
    let modules = LoadedModule::all()
        .into_iter()
        .filter(|module| new.contains(&module.bias) && !module.is_system_library());
    modules.for_each(|module| cover(&module));
}

fn cover(module: &LoadedModule) {
    let is_wanted = |name: &[u8]| {
        loader_call(name).is_some()
            || features::tracked_families().any(|family| family.function(name).is_some())
    };
    let imports = imports::find_matching(module, &is_wanted);
    let of_families =
        features::tracked_families().filter_map(|family| changes_for(family, module, &imports)).flatten();
    let of_loader = imports.iter().filter_map(|import| {
        let (index, function) = (loader_call(&import.name)?, definition(module, import)?);
        let known =
            LOADER_FUNCTIONS[index].compare_exchange(0, function, Relaxed, Relaxed).err().unwrap_or(function);
        (known == function).then_some((import, loader_stubs as *const () as usize + index * STUB_SIZE))
    });
    imports::redirect_all(&Vec::from_iter(of_families.chain(of_loader)));
}

/// Unwinders call `dl_iterate_phdr` for every frame, so that is left alone unless a signature needs it.
fn loader_call(name: &[u8]) -> Option<usize> {
    let index = LOADER_CALLS.iter().position(|(other, _)| other.as_bytes() == name)?;
    (name != b"dl_iterate_phdr" || features::any([Feature::ModuleIteration])).then_some(index)
}

/// `None` unless all of the module's imports of the family can be redirected.
fn changes_for<'a>(
    family: &'static Family,
    module: &LoadedModule,
    imports: &'a [Import],
) -> Option<Vec<(&'a Import, usize)>> {
    let wanted = imports.iter().filter(|import| !library_calls::is_stub(import.current()));
    let mut wanted: Vec<_> =
        wanted.filter_map(|import| Some((import, family.function(&import.name)?))).collect();
    // Other threads may be running, so what releases a lock is redirected before what takes one.
    wanted.sort_rarely(|(_, function)| !function.action.releases());
    let stub =
        |(import, function)| Some((import, library_calls::stub_for(function, definition(module, import)?)?));
    wanted.into_iter().map(stub).collect()
}

/// The function that an import leads to, or will when it is first called. `None` if that is not certain.
fn definition(module: &LoadedModule, import: &Import) -> Option<usize> {
    let mut candidates = Vec::new();
    exports::each_module(&mut |other| {
        candidates.extend(other.function(&import.name, import.version.as_deref()).filter(|_| !other.is_ours));
        ControlFlow::Continue(())
    });
    match candidates[..] {
        _ if import.is_shared => None,
        [only] if module.range.contains(&import.current()) => Some(only),
        _ => candidates.into_iter().find(|&address| address == import.current()),
    }
}
