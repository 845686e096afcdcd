//! Whether a stored signature still applies, given the modules that are on disk now.

use super::symbols::{State, Symbols};
use crate::format::signature::{Evidence, Frame, Kind, Signature};
use std::path::{Path, PathBuf};

/// A signature and the file that it is in.
pub struct StoredSignature {
    pub file: PathBuf,
    pub signature: Signature,
    /// Why it could not be carried over to the files that are there now. Safe to print.
    pub stale_reason: Option<String>,
}

impl StoredSignature {
    pub fn new(file: &Path, signature: Signature) -> Self {
        Self { file: file.into(), signature, stale_reason: None }
    }

    /// `None` unless a module that the signature matches by has been rebuilt, and it was not found there.
    pub fn why_stale(&self, symbols: &Symbols) -> Option<&str> {
        let rebuilt =
            |frames: &[Frame]| frames.iter().any(|frame| symbols.state(&frame.module) == State::Rebuilt);
        let is_rebuilt = self.signature.sides.iter().any(|side| match side.is_open() {
            true => rebuilt(side.site.as_slice()),
            false => !side.outers.is_empty() && side.outers.iter().all(|outer| rebuilt(outer)),
        });
        // One without a site only says what to track, and that goes by the program's name.
        let has_site = self.signature.sides.iter().any(|side| side.site.is_some());
        self.stale_reason
            .as_deref()
            .filter(|_| has_site)
            .or(is_rebuilt.then_some("it applies only to the old build"))
    }

    pub fn status(&self, symbols: &Symbols) -> &'static str {
        match &self.signature {
            Signature { disabled: true, .. } => "disabled",
            Signature {
                avoidable: false,
                kind: Kind::UntrackedLock | Kind::WaitUnderLock | Kind::Stuck,
                tracks,
                ..
            } if !tracks.is_empty() => "tracking",
            _ if self.why_stale(symbols).is_some() => "stale",
            Signature { avoidable: false, stall: None, .. } => "unavoidable",
            Signature { evidence: Evidence::Hung, .. } => "active",
            signature => signature.evidence.keyword(),
        }
    }
}
