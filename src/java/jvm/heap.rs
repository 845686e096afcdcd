//! Reads the local variables of a waiting thread from the roots of the heap.
//!
//! JVMTI's own functions for locals need a capability that slows all compiled code down. The roots cost nothing until
//! they are asked for, and have every reference that the code is still going to use.

use super::handles::{Jvmti, Method, Object};
use alloc::vec::Vec;
use core::ptr::null_mut;

const STACK_LOCAL: i32 = 24;

pub struct Local {
    pub depth: usize,
    pub slot: u16,
    pub value: Object,
}

/// A `jvmtiHeapReferenceInfoStackLocal`.
#[repr(C)]
struct Root {
    thread_tag: i64,
    thread_id: i64,
    depth: i32,
    method: Option<Method>,
    location: i64,
    slot: i32,
}

struct Search {
    thread_tag: i64,
    /// The depth, the slot and the tag of each local. It has all the room that it needs, so a callback cannot fault.
    found: Vec<(i32, i32, i64)>,
}

const MAX_LOCALS: usize = 1 << 14;

/// Returning 0 follows no reference any further.
extern "C" fn visit(
    kind: i32,
    root: *const Root,
    _class_tag: i64,
    _referrer_class_tag: i64,
    _size: i64,
    tag: &mut i64,
    _referrer_tag: usize,
    _length: i32,
    Search { thread_tag, found }: &mut Search,
) -> i32 {
    // SAFETY: this kind of reference has such a description.
    let root = (kind == STACK_LOCAL).then(|| unsafe { &*root }).filter(|root| root.thread_tag == *thread_tag);
    if let Some(root) = root.filter(|_| found.len() < MAX_LOCALS) {
        if *tag == 0 {
            *tag = 1 + found.len() as i64;
        }
        found.push((root.depth, root.slot, *tag));
    }
    0
}

impl Jvmti {
    /// It stops all threads for a moment. The tags that it gives are positive, and are taken off again.
    pub fn locals(self, thread: Object) -> Vec<Local> {
        let thread_tag = -i64::from(self.thread_id(thread));
        let (mut search, mut callbacks) =
            (Search { thread_tag, found: Vec::with_capacity(MAX_LOCALS) }, [0usize; 16]);
        callbacks[1] = visit as *const () as usize;
        let (mut count, mut objects, mut their_tags) = (0i32, null_mut::<Object>(), null_mut::<i64>());
        // SAFETY: these are `FollowReferences`, `GetObjectsWithTags`, which allocates the two arrays, and `SetTag`.
        let tagged: Vec<_> = unsafe {
            call!(self, 114, i32, 0i32, 0usize, 0usize, callbacks.as_ptr(), &raw mut search);
            let tags = Vec::from_iter(search.found.iter().map(|&(.., tag)| tag));
            call!(
                self,
                113,
                i32,
                tags.len() as i32,
                tags.as_ptr(),
                &raw mut count,
                &raw mut objects,
                &raw mut their_tags
            );
            let tagged = self.take(objects, count).into_iter().zip(self.take(their_tags, count));
            tagged
                .inspect(|&(object, tag)| _ = (tag > 0).then(|| call!(self, 106, i32, object, 0i64)))
                .collect()
        };
        let local = |&(depth, slot, tag): &(i32, i32, i64)| {
            let &(value, _) = tagged.iter().find(|(_, other)| *other == tag)?;
            Some(Local { depth: depth.try_into().ok()?, slot: slot.try_into().ok()?, value })
        };
        search.found.iter().filter_map(local).collect()
    }
}
