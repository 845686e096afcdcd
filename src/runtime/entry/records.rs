//! The exported table from which `dimmunix inspect` and `dimmunix run` learn where the thread records are.

use crate::format::records::Layout;
use crate::runtime::history::paths;
use crate::runtime::threads::held_list::HeldList;
use crate::runtime::threads::registry;
use crate::runtime::threads::thread::{SpawnInfo, Thread};
use crate::sys::append_list::AppendList;
use crate::sys::fork_generation;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// A [`Layout`]. Its addresses are references here, since only the loader knows them.
#[repr(C)]
struct Exported {
    first_record: &'static AppendList<Thread>,
    fork_generation: &'static AtomicU32,
    history_path: &'static [AtomicUsize; 2],
    offsets: [usize; 14],
}

const _: () = assert!(size_of::<Exported>() == size_of::<Layout>());

#[unsafe(export_name = "dimmunix_records_3")]
static LAYOUT: Exported = Exported {
    first_record: &registry::ALL,
    fork_generation: &fork_generation::FORKS,
    history_path: &paths::PUBLISHED,
    offsets: [
        AppendList::<Thread>::NEXT_OFFSET,
        Thread::STATE_OFFSETS[0],
        Thread::STATE_OFFSETS[1],
        offset_of!(Thread, tid),
        offset_of!(Thread, former_tid),
        offset_of!(Thread, handle),
        offset_of!(Thread, spawn) + offset_of!(SpawnInfo, routine),
        offset_of!(Thread, held) + HeldList::OFFSETS[0],
        offset_of!(Thread, held) + HeldList::OFFSETS[1],
        offset_of!(Thread, held) + HeldList::OFFSETS[2],
        offset_of!(Thread, wait),
        offset_of!(Thread, polled),
        offset_of!(Thread, reported),
        offset_of!(Thread, retried),
    ],
};
