//! Names for a generated file, each used once.

use crate::format::effects::Effects;
use std::collections::HashSet;

#[derive(Default)]
pub struct Names(HashSet<String>);

impl Names {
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
        let mut candidates =
            std::iter::once(wanted.to_owned()).chain((2..).map(|number| format!("{wanted}~{number}")));
        candidates.find(|name| self.0.insert(name.clone())).unwrap_or_default()
    }
}

/// Sets that can be joined. The least member stands for its set.
pub struct Sets<T>(std::collections::BTreeMap<T, T>);

impl<T: Ord + Clone> Sets<T> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    pub fn find(&self, member: &T) -> T {
        std::iter::successors(Some(member), |&member| self.0.get(member).filter(|parent| *parent != member))
            .last()
            .unwrap_or(member)
            .clone()
    }

    pub fn join(&mut self, a: &T, b: &T) {
        let roots = [self.find(a), self.find(b)];
        let least = roots[0].clone().min(roots[1].clone());
        self.0.extend(roots.into_iter().chain([a.clone(), b.clone()]).map(|member| (member, least.clone())));
    }

    pub fn members(&self) -> impl Iterator<Item = &T> {
        self.0.keys()
    }
}
