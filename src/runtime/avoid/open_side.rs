//! A side of a signature whose outer stack is still to be learned, because its site may lie in a wrapper.
//!
//! Until then every caller of the site fits the side, except for *bystanders*: call paths that were seen to release
//! the lock without going on to the inner acquisition.

use crate::format::signature::{Frame, INNER_DEPTH, Side};
use crate::immunity::wrapper::InnerStack;
use crate::runtime::base::lossy_set::LargeLossySet;
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::stacks::backtrace::Backtrace;
use crate::sys::hash::mix;

pub struct OpenSide {
    pub inner: InnerStack,
    /// How many locks the thread took after the outer one, and still held when it hung.
    pub above: usize,
    /// If the site looks like a wrapper's: the other modules of the inner stack.
    clients: Vec<u64>,
}

impl OpenSide {
    pub fn of(side: &Side) -> Self {
        let functions: Option<Vec<u64>> = side.inner.iter().map(Frame::function_key).collect();
        let is_complete = (1..INNER_DEPTH).contains(&side.inner.len());
        let home = side.site.as_ref().map(|site| site.module.key);
        let is_direct = side.site.as_ref().zip(side.inner.first()).is_some_and(|(site, inner)| {
            site != inner && site.function.is_some() && site.function_key() == inner.function_key()
        });
        let others = side
            .inner
            .iter()
            .map(|frame| frame.module.key)
            .filter(|&module| !is_direct && Some(module) != home);
        Self {
            inner: InnerStack {
                keys: side.inner.iter().map(Frame::key).collect(),
                functions: functions.filter(|_| is_complete),
            },
            above: side.above,
            clients: others.collect(),
        }
    }

    /// False if a wrapper in a library is called from a module that had no part in the hang. That keeps
    /// a signature from applying to a rebuilt program through a library that is unchanged.
    pub fn may_fit(&self, backtrace: &Backtrace) -> bool {
        let mut modules = backtrace
            .infos()
            .filter(|frame| !frame.is_system())
            .filter_map(|frame| Some(frame.mapped?.module.key));
        let home = modules.next();
        self.clients.is_empty()
            || modules
                .find(|&module| Some(module) != home)
                .is_none_or(|client| self.clients.contains(&client))
    }
}

/// One that is forgotten only yields again.
static BYSTANDERS: LargeLossySet = LargeLossySet::new();

#[inline]
fn bystander(path: u64, signature: &ActiveSignature, slots: u64) -> u64 {
    mix(mix(path, signature.id.0), slots)
}

#[inline]
pub fn is_bystander(path: u64, signature: &ActiveSignature, slots: u64) -> bool {
    BYSTANDERS.contains(bystander(path, signature, slots))
}

pub fn add_bystander(path: u64, signature: &ActiveSignature, slots: u64) {
    BYSTANDERS.insert(bystander(path, signature, slots));
}
