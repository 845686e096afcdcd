//! What this process has seen at each call path that takes a lock.
//!
//! Nothing here is ever freed. Two threads may each add a record for one path, and the newer one then counts.

use super::names::Name;
use super::nesting::Nesting;
use super::output;
use crate::format::observation::{MAX_LOCKS_APART, NestingId};
use crate::sys::append_list::AppendList;
use crate::sys::arena;
use crate::sys::lazy_table::LazyTable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const BUCKETS: usize = 4096;
/// Further inner paths get no record, so the locks that they take stand for their classes.
const MAX_NESTINGS: usize = 32;

// SAFETY: zeros are empty lists.
static PATHS: LazyTable<[AppendList<PathRecord>; BUCKETS]> = unsafe { LazyTable::zeroed() };

pub struct PathRecord {
    key: u64,
    /// The keys of the first names that it has taken, and then zeros.
    names: [AtomicU64; MAX_LOCKS_APART],
    pub nestings: AppendList<Nesting>,
}

fn bucket(key: u64) -> &'static AppendList<PathRecord> {
    &PATHS.get().unwrap_or_else(|| arena::give_up())[key as usize % BUCKETS]
}

impl PathRecord {
    pub fn find(key: u64) -> Option<&'static Self> {
        bucket(key).iter().find(|record| record.key == key)
    }

    pub fn find_or_add(key: u64) -> &'static Self {
        let new = || Self { key, names: Default::default(), nestings: AppendList::new() };
        Self::find(key).unwrap_or_else(|| bucket(key).push(new()))
    }

    /// Whether this is among the first few locks that the path has taken.
    pub fn keeps_apart(&self, name: Name) -> bool {
        self.names.iter().any(|slot| {
            if slot.load(Relaxed) == 0 {
                _ = slot.compare_exchange(0, name.key(), Relaxed, Relaxed);
            }
            slot.load(Relaxed) == name.key()
        })
    }

    /// `holder` is the last return address of this path. `None` if the path has too many nestings.
    pub fn nesting(&self, id: NestingId, holder: usize) -> Option<&'static Nesting> {
        let find = || self.nestings.iter().find(|nesting| nesting.id == id && nesting.holder == holder);
        if find().is_none() && self.nestings.iter().count() < MAX_NESTINGS {
            output::rarely(&mut || {
                _ = find().unwrap_or_else(|| self.nestings.push(Nesting::new(id, holder)))
            });
        }
        find()
    }
}
