//! Makes the identifiers of a generated effects file unique.

use crate::format::effects::Effects;
use std::collections::HashSet;

#[derive(Default)]
pub struct UniqueNames(HashSet<String>);

impl UniqueNames {
    /// Leaves alone the names that `effects` has.
    pub fn beside(effects: &Effects) -> Self {
        let symbols = effects.symbols.iter().map(|symbol| &symbol.name);
        let others = effects
            .classes
            .iter()
            .map(|class| &class.name)
            .chain(effects.aliases.iter().map(|alias| &alias.0));
        Self(symbols.chain(others).cloned().collect())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    pub fn claim(&mut self, wanted: &str) -> String {
        // A demangler takes a number after a dot for that of a clone.
        let separator = if wanted.starts_with("_Z") { '.' } else { '~' };
        let mut candidates = std::iter::once(wanted.to_owned())
            .chain((2..).map(|number| format!("{wanted}{separator}{number}")));
        candidates.find(|name| self.0.insert(name.clone())).unwrap_or_default()
    }
}
