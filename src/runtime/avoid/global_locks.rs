//! Signatures that cover every site which takes their global locks.
//!
//! Such a signature is indexed by the addresses of its locks, as if those were sites. While one applies, no site is
//! cleared for the fast path, since any of them could take such a lock next.

use super::sites;
use crate::runtime::base::filter;
use crate::runtime::history::match_set::{MatchSet, MatchedPath};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::append_list::AppendList;
use crate::sys::hash::mix;
use crate::sys::lazy_table::LazyTable;

// SAFETY: zeros are empty lists.
static COMBINED: LazyTable<[AppendList<MatchSet>; 512]> = unsafe { LazyTable::zeroed() };

/// Adds the signatures of `lock` to what its acquisition at `site` matches.
#[inline]
pub fn add_matches(
    me: &'static Thread,
    lock: usize,
    site: usize,
    own: Option<MatchedPath>,
    is_new: &dyn Fn() -> bool,
) -> Option<MatchedPath> {
    if lock == 0 || !filter::may_be_watched(lock) {
        return own;
    }
    let set = guard(me, |guarded| combined(guarded, lock, site, own.map(|own| own.set)).filter(|_| is_new()))
        .flatten();
    set.map(|set| MatchedPath { set, path: own.map_or(0, |own| own.path) }).or(own)
}

fn combined(
    guarded: &Guarded,
    lock: usize,
    site: usize,
    own: Option<&'static MatchSet>,
) -> Option<&'static MatchSet> {
    let of_lock = sites::find(guarded, lock, filter::generation())?.whole_set()?;
    let parts = [Some(of_lock), own].map(|set| set.map_or(0, |set| std::ptr::from_ref(set) as u64));
    let (selection, table) = (parts.into_iter().fold(site as u64, mix), COMBINED.get()?);
    let list = &table[selection as usize % table.len()];
    let known = list.iter().find(|set| (set.site, set.selection) == (site, selection));
    Some(known.unwrap_or_else(|| {
        let matches = own.into_iter().chain([of_lock]).flat_map(|set| set.matches.clone()).collect();
        list.push(MatchSet { site, matches, selection, ..*own.unwrap_or(of_lock) }.completed())
    }))
}
