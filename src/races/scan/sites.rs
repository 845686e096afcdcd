//! Interns calling contexts, so that an access needs only one number for its whole stack.

use rustc_hash::FxHashMap;

/// A tree of calling contexts. The root is 0.
pub struct Sites {
    nodes: Vec<(u32, u64)>,
    numbers: FxHashMap<(u32, u64), u32>,
}

impl Sites {
    pub(super) fn new() -> Self {
        Self { nodes: vec![(0, 0)], numbers: FxHashMap::default() }
    }

    #[inline]
    pub(super) fn child(&mut self, parent: u32, pc: u64) -> u32 {
        *self.numbers.entry((parent, pc)).or_insert_with(|| {
            self.nodes.push((parent, pc));
            self.nodes.len() as u32 - 1
        })
    }

    /// Return addresses, innermost first. Inside an event they end at its dispatcher.
    pub fn stack(&self, site: u32) -> impl Iterator<Item = u64> {
        let sites = std::iter::successors(Some(site), |&site| Some(self.nodes[site as usize].0));
        sites.take_while(|&site| site != 0).map(|site| self.nodes[site as usize].1).filter(|&pc| pc != 0)
    }
}
