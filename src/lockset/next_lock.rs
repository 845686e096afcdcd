//! Whether a thread is sure to ask for another lock before it releases any. A wait for that lock cannot be in vain.

use super::flow::Place;
use crate::format::effects::{Action, ENTRY, EXIT, Effects};

/// It is small, since it bounds the recursion, and is also what ends the search in a loop.
const MAX_STEPS: u32 = 64;

/// What comes next on all paths, apart from those on which the thread ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Next {
    Lock,
    Return,
    Unknown,
}

/// What follows the statement at `place`. Only an inferred effect tells: others may list locks that are never taken.
pub fn after(effects: &Effects, place: Place) -> Next {
    search(effects, place, &mut 0).unwrap_or(Next::Unknown)
}

/// `None` if the thread ends on all paths.
fn search(effects: &Effects, (id, node): Place, steps: &mut u32) -> Option<Next> {
    let function = &effects.functions[id];
    let is_inferred =
        function.path.is_empty() && function.binary.is_some_and(|it| effects.binaries[it].identity.is_some());
    let mut branches = function.nodes[node].next.iter().filter_map(|&next| {
        *steps += 1;
        match function.nodes[next].action {
            _ if *steps > MAX_STEPS || !is_inferred => Some(Next::Unknown),
            _ if next == EXIT => Some(Next::Return),
            Action::Lock { can_block: true, .. } => Some(Next::Lock),
            Action::Pass | Action::Let(_) => search(effects, (id, next), steps),
            Action::Call(callee, _) => match search(effects, (callee, ENTRY), steps)? {
                Next::Return => search(effects, (id, next), steps),
                inside => Some(inside),
            },
            _ => Some(Next::Unknown),
        }
    });
    let first = branches.next()?;
    Some(if branches.all(|other| other == first) { first } else { Next::Unknown })
}
