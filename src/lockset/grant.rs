//! Decides whether a lock can be granted, given what other threads hold.
//!
//! Take the graph with a node for each held lock, and an edge from it to each lock in its future lockset that
//! another thread holds. A deadlock needs a cycle in this graph. The paper grants a lock only if its node
//! would have no edge. It is enough that the node would be on no cycle, and a thread that has waited too long
//! falls back on that weaker rule.

use crate::sys::lock::Mode;

/// A member of a future lockset, resolved as far as is possible at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    /// The lock at this address.
    At(usize),
    /// This far from the lock that is taken.
    Near(isize),
    /// The lock in this place of [`GrantNode::objects`], or if that is not known, any lock of the class.
    Object(usize, Option<usize>),
    /// Any lock of this class.
    Class(usize),
    Any,
}

/// The addresses of the locks that an acquisition has found through pointers or variables, or 0 where it has not.
pub type Objects = [usize; 4];

/// An acquisition's future lockset, and the classes that the acquired lock belongs to.
#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Plan {
    pub wants: Vec<(Wanted, Mode)>,
    pub classes: Vec<usize>,
    /// Its class is not known, so it counts for all.
    pub is_of_any_class: bool,
}

/// A node of the graph: a lock that a thread holds or is about to take.
#[derive(Clone, Copy, Debug)]
pub struct GrantNode<'a> {
    pub thread: usize,
    pub lock: usize,
    /// It keeps no reader out.
    pub admits_readers: bool,
    /// `None` if it needs nothing more, or nothing is known.
    pub plan: Option<&'a Plan>,
    pub objects: Objects,
}

impl GrantNode<'_> {
    pub fn has_future(&self) -> bool {
        self.plan.is_some_and(|plan| !plan.wants.is_empty())
    }

    /// Whether `other` makes this hold's future lockset unavailable.
    pub fn is_blocked_by(&self, other: &GrantNode) -> bool {
        other.thread != self.thread && self.wants(other)
    }

    /// The same, whichever thread has `other`.
    pub fn wants(&self, other: &GrantNode) -> bool {
        let is_it = |wanted| match wanted {
            Wanted::At(address) => other.lock == address,
            Wanted::Near(distance) => other.lock == self.lock.wrapping_add_signed(distance),
            Wanted::Object(index, _) if self.objects[index] != 0 => other.lock == self.objects[index],
            Wanted::Class(class) | Wanted::Object(_, Some(class)) => {
                other.plan.is_some_and(|plan| plan.is_of_any_class || plan.classes.contains(&class))
            }
            Wanted::Any | Wanted::Object(_, None) => true,
        };
        let conflicts =
            |&(wanted, mode): &(Wanted, Mode)| is_it(wanted) && !(mode == Mode::Read && other.admits_readers);
        self.plan.is_some_and(|plan| plan.wants.iter().any(conflicts))
    }

    /// One of `others` that blocks this lock directly and leads back to it. `None` if this lock is on no
    /// cycle.
    pub fn on_cycle<'a>(&self, others: &[GrantNode<'a>]) -> Option<GrantNode<'a>> {
        let mut unreached: Vec<_> = others.iter().collect();
        let mut leading_back: Vec<_> = unreached.extract_if(.., |other| other.is_blocked_by(self)).collect();
        while let Some(hold) = leading_back.pop() {
            if self.is_blocked_by(hold) {
                return Some(*hold);
            }
            leading_back.extend(unreached.extract_if(.., |other| other.is_blocked_by(hold)));
        }
        None
    }
}
