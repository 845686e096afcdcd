//! Whether a signature mentions a return address, decided with no lock and no system call but futex.
//!
//! The fast path's filter compares only the low bits of an address. Those also match sites of other programs
//! and of earlier builds, and such signatures must not cost a sandboxed process anything.

use super::dormant;
use crate::format::signature::Module;
use crate::runtime::base::filter;
use crate::runtime::base::lossy_set::LossySet;
use crate::sys::append_list::AppendList;
use crate::sys::hash::mix;
use crate::sys::module::LoadedModule;

const PAGE: usize = 4096;

struct Mention {
    offset: usize,
    /// [`Module::key`].
    module: u64,
}

/// By the low bits of the offset, which are also those of the address.
static MENTIONS: [AppendList<Mention>; 256] = [const { AppendList::new() }; _];
/// Addresses that are not mentioned, each mixed with the filter's generation.
static UNMENTIONED: LossySet<512> = LossySet::new();

fn with_low_bits(address: usize) -> impl Iterator<Item = &'static Mention> {
    MENTIONS[address % MENTIONS.len()].iter().filter(move |mention| mention.offset % PAGE == address % PAGE)
}

/// `module` is a [`Module::key`]. It takes effect at the next [`filter::invalidate`].
pub fn add(module: u64, offset: u64) {
    filter::watch(offset);
    let offset = offset as usize;
    if !with_low_bits(offset).any(|other| (other.offset, other.module) == (offset, module)) {
        MENTIONS[offset % MENTIONS.len()].push(Mention { offset, module });
    }
}

/// `generation` is the filter's.
#[cold]
pub fn is_mentioned(address: usize, generation: u64) -> bool {
    let (key, mut identity) = (mix(generation, address as u64), None);
    // The key of the address's module, if the address has this offset there.
    let mut module_with = |offset: usize| {
        let module = LoadedModule::with_offset(address, offset)?;
        Some(*identity.get_or_insert_with(|| Module::key_for(module.identity().as_bytes())))
    };
    let is_found = !UNMENTIONED.contains(key)
        && (with_low_bits(address).any(|mention| module_with(mention.offset) == Some(mention.module))
            || dormant::has_site(address, |site| {
                site.offset as usize % PAGE == address % PAGE
                    && module_with(site.offset as usize).is_some_and(|module| site.is_in(module))
            }));
    match identity.filter(|_| is_found) {
        Some(module) => dormant::note_running(module),
        None => _ = UNMENTIONED.insert(key),
    }
    is_found
}
