//! Remembers what the call paths that have led to a site match, so that an acquisition only follows return addresses.
//!
//! The paths of a site form a tree, with a node for each frame. A branch ends as soon as further callers cannot change
//! what it matches. So a wrapper's callers that are in no signature cost one frame, however deep its outer stacks are.

use crate::format::signature::OUTER_DEPTH;
use crate::runtime::history::match_set::MatchSet;
use crate::runtime::stacks::frames::{self, FrameInfo};
use crate::runtime::threads::guard::guard;
use crate::runtime::threads::thread::Thread;
use crate::sys::append_list::AppendList;
use crate::sys::arch::Registers;
use crate::sys::hash::mix;

/// What a stack matches, judged by its innermost frames.
pub struct PathMatch {
    /// The set, if the stack ends with those.
    pub set: Option<&'static MatchSet>,
    /// It is also the set if the stack goes on.
    pub is_final: bool,
}

/// What judges the stacks at one site. It is never freed.
pub trait Matcher {
    /// `keys` are those of the program's frames, innermost first.
    fn match_path(&self, keys: &[u64]) -> PathMatch;
}

struct Node {
    /// The address of `callee`, or else that of the matcher.
    parent: usize,
    callee: Option<&'static Node>,
    frame: &'static FrameInfo,
    matched: PathMatch,
}

impl Node {
    #[inline(always)]
    fn is_at(&self, parent: usize, address: usize) -> bool {
        self.parent == parent && self.frame.is_at(address)
    }
}

static CACHE: [AppendList<Node>; 512] = [const { AppendList::new() }; _];

#[inline(always)]
fn bucket(parent: usize, address: usize) -> &'static AppendList<Node> {
    &CACHE[mix(0, (parent ^ address) as u64) as usize % CACHE.len()]
}

/// The set of the calling thread's stack, from the caller with the registers `from`. `None` if it cannot be told now.
#[inline(never)]
pub fn set_of<M: Matcher>(
    me: &'static Thread,
    matcher: &M,
    from: Registers,
) -> Option<Option<&'static MatchSet>> {
    let (mut parent, mut at) = (std::ptr::from_ref(matcher) as usize, from);
    loop {
        let node = match bucket(parent, at.ip).iter().next() {
            Some(node) if node.is_at(parent, at.ip) => node,
            _ => find_or_add(me, matcher, parent, at.ip)?,
        };
        let caller = match &node.frame.code.rule {
            Some(rule) if !node.matched.is_final => rule.step(
                at,
                #[inline(always)]
                |address| me.stack.read(address),
            ),
            _ => None,
        };
        let Some(caller) = caller else { return Some(node.matched.set) };
        (parent, at) = (std::ptr::from_ref(node) as usize, caller);
    }
}

#[cold]
#[inline(never)]
fn find_or_add<M: Matcher>(
    me: &'static Thread,
    matcher: &M,
    parent: usize,
    address: usize,
) -> Option<&'static Node> {
    if let Some(node) = bucket(parent, address).iter().find(|node| node.is_at(parent, address)) {
        return Some(node);
    }
    // SAFETY: a parent is the matcher or a node, and nodes are never freed.
    let callee =
        (parent != std::ptr::from_ref(matcher) as usize).then(|| unsafe { &*(parent as *const Node) });
    guard(me, |guarded| {
        let frame = frames::info(guarded, address)?;
        let callees = std::iter::successors(callee, |node| node.callee).map(|node| node.frame);
        let (mut keys, mut start) = ([0; OUTER_DEPTH], OUTER_DEPTH);
        for frame in [frame].into_iter().chain(callees).filter(|frame| !frame.is_ours()) {
            start = start.checked_sub(1)?;
            keys[start] = frame.key;
        }
        let matched = matcher.match_path(&keys[start..]);
        Some(bucket(parent, address).push(Node { parent, callee, frame, matched }))
    })?
}
