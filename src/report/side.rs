//! The two frames that stand for a side of a deadlock where there is no room for its stacks.

use super::holder::{self, Acquisition};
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

fn users_frame(side: &Side, symbols: &Symbols) -> Option<Frame> {
    let stack = match holder::acquisition(side, symbols) {
        Acquisition::Known(stacks) => stacks.into_iter().next()?,
        Acquisition::Probable(stack) => stack,
        Acquisition::Unknown => return None,
    };
    stack.into_iter().find(|frame| !symbols.is_library_code(frame))
}

/// Where the sides took their locks, in a few words.
pub fn places(signature: &Signature, symbols: &Symbols) -> String {
    let mut places = Vec::new();
    for side in signature.sides.iter().take(4) {
        let frame = match holding_frame(side) {
            Some(frame) if symbols.is_library_code(frame) => {
                users_frame(side, symbols).or(Some(frame.clone()))
            }
            frame => frame.cloned(),
        };
        places.extend(frame.map(|frame| brief(&frame, symbols)).filter(|place| !places.contains(place)));
    }
    places.join(", ")
}
