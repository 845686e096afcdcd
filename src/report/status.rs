//! Whether a stored signature still applies, given the modules that are on disk now.

use super::symbols::{State, Symbols};
use crate::format::signature::{Evidence, Frame, Kind, Signature};

/// A signature cannot match once a module that it matches by has been rebuilt.
pub fn is_stale(signature: &Signature, symbols: &Symbols) -> bool {
    let rebuilt =
        |frames: &[Frame]| frames.iter().any(|frame| symbols.state(&frame.module) == State::Rebuilt);
    signature.sides.iter().any(|side| match side.is_open() {
        true => rebuilt(side.site.as_slice()) || rebuilt(&side.inner),
        false => !side.outers.is_empty() && side.outers.iter().all(|outer| rebuilt(outer)),
    })
}

pub fn status(signature: &Signature, symbols: &Symbols) -> &'static str {
    match signature {
        Signature { disabled: true, .. } => "disabled",
        _ if is_stale(signature, symbols) => "stale",
        Signature { avoidable: false, kind: Kind::UntrackedLock, tracks, .. } if !tracks.is_empty() => {
            "tracking"
        }
        Signature { avoidable: false, stall: None, .. } => "unavoidable",
        Signature { evidence: Evidence::Hung, .. } => "active",
        _ => signature.evidence.keyword(),
    }
}
