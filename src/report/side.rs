//! The two frames that stand for a side of a deadlock where there is no room for its stacks.

use super::stack::brief;
use super::symbols::Symbols;
use crate::format::signature::{Frame, Side, Signature};

/// Returns the frame at which the side took its lock: the outermost of its outer stack, and so not a lock wrapper's.
pub fn holding_frame(side: &Side) -> Option<&Frame> {
    side.outers.first().and_then(|outer| outer.last()).or(side.site.as_ref())
}

/// Returns the frame at which the side waits, preferably in the function that holds its lock.
pub fn waiting_frame(side: &Side) -> Option<&Frame> {
    let holder = holding_frame(side).and_then(Frame::function_key);
    side.inner.iter().find(|frame| holder.is_some() && frame.function_key() == holder).or(side.inner.first())
}

/// Where the sides took their locks, in a few words.
pub fn places(signature: &Signature, symbols: &Symbols) -> String {
    let mut places = Vec::new();
    for side in signature.sides.iter().take(4) {
        places.extend(
            holding_frame(side).map(|frame| brief(frame, symbols)).filter(|place| !places.contains(place)),
        );
    }
    places.join(", ")
}
