//! A list that only grows, so that threads can read and extend it without a lock.
//!
//! A writer fills in a node and then publishes it with a releasing compare-and-swap of the head. Every change
//! of the head is such an update, so a reader that acquires the head sees all earlier nodes complete too.
//! Nodes are never removed or freed, which rules out both dangling readers and the ABA problem.

use super::arena;
use std::alloc::Layout;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Rounding a larger node up to a power of two would waste more than a cache line.
const LARGEST_BOXED: usize = 128;

#[repr(C)]
struct ListNode<T> {
    value: T,
    next: *mut ListNode<T>,
}

#[repr(transparent)]
pub struct AppendList<T>(AtomicPtr<ListNode<T>>);

impl<T: Sync + 'static> AppendList<T> {
    /// For a reader in another process: the distance from a value to the word with the next one's address.
    pub const NEXT_OFFSET: usize = std::mem::offset_of!(ListNode<T>, next);

    pub const fn new() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    pub fn push(&self, value: T) -> &'static T {
        let node = ListNode { value, next: null_mut() };
        let node = if size_of_val(&node) <= LARGEST_BOXED {
            Box::into_raw(Box::new(node))
        } else {
            let block = arena::allocate_permanent(Layout::for_value(&node)).cast::<ListNode<T>>();
            // SAFETY: the block is new, and has the node's layout.
            unsafe { block.write(node) };
            block
        };
        let _ = self.0.fetch_update(Release, Relaxed, |head| {
            // SAFETY: no other thread sees the node yet.
            unsafe { (*node).next = head };
            Some(node)
        });
        // SAFETY: nodes are never freed.
        unsafe { &(*node).value }
    }

    /// The values that the list has now, newest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        let mut next = self.0.load(Acquire);
        std::iter::from_fn(move || {
            // SAFETY: nodes are never freed, nor changed once published.
            let node = unsafe { next.as_ref() }?;
            next = node.next;
            Some(&node.value)
        })
    }
}
