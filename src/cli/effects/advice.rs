//! Warns of the sites whose future locksets will keep unrelated threads apart, and says how to narrow them.

use super::sites::Labels;
use crate::format::effects::{Base, Effects, Lock, writer};
use crate::format::text::printable;
use crate::infer::coverage::{self, Reason};
use crate::lockset::aliases::{Membership, Name};
use crate::lockset::future::Futures;
use crate::lockset::program::Place;
use crate::lockset::pruning::Pruning;
use crate::report;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Why a set is too large, with the lock and the statement that make it so.
type Cause = (Reason, Option<(Lock, Place)>);

/// What to write in the effect of the function that asks for `wanted` while it holds `held`.
fn annotation(reason: Reason, held: &str, wanted: &str) -> String {
    let ordered = "or `try lock` in place of `lock` if these locks are always taken in one order";
    match reason {
        Reason::TooManyCallers | Reason::Unmatched => {
            format!("`unlock {held}` on each path that releases it")
        }
        Reason::UnknownPointer => {
            "`lock NAME` or `lock p in CLASS` for the lock that the pointer stands for".into()
        }
        Reason::Array | Reason::Class => format!(
            "`lock p+BYTES in {wanted}` or `lock [p+BYTES]+BYTES in {wanted}` if the second lock can be reached from \
             the first one's object p, {ordered}"
        ),
    }
}

/// What the sites have in common that get the same advice.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    held: Name,
    wanted: Name,
    is_whole: bool,
    reason: Reason,
}

impl Group {
    /// Each site has its label, and the symbol of its function.
    fn message(&self, effects: &Effects, sites: &BTreeSet<(String, &str)>) -> String {
        let function = |symbol: &str| format!("`function {}`", writer::name(symbol));
        let symbols = BTreeSet::from_iter(sites.iter().map(|site| site.1));
        let only = symbols.first().filter(|_| symbols.len() == 1);
        let line =
            |(label, symbol): &(String, &str)| match only.is_some() || report::demangle(symbol) == *symbol {
                true => format!("  at {label}\n"),
                false => format!("  at {label}, which is {}\n", function(symbol)),
            };
        let written = |name: Name| printable(&name.describe(effects));
        format!(
            "a thread takes {} only while {}{} is free, which costs parallelism: {}\n{}  to narrow the set, give \
             --annotations an effect for {} that has {}",
            coverage::readable(effects, self.held),
            if self.is_whole { "every lock of " } else { "" },
            coverage::readable(effects, self.wanted),
            self.reason.explanation(),
            String::from_iter(sites.iter().map(line)),
            only.map_or("each of these functions".into(), |symbol| function(symbol)),
            annotation(self.reason, &written(self.held), &written(self.wanted)),
        )
    }
}

/// One message for each cause, with a line for each of its sites. Only the locks that are on a cycle count, since threads
/// wait for no others. `futures_of` gives the sets of a place, with their sources.
pub fn warnings(
    labels: &Labels,
    pruning: &Pruning,
    futures_of: &dyn Fn(Place) -> Rc<Futures>,
) -> Vec<String> {
    let effects = &labels.program.effects;
    let Some(edges) = &pruning.edges else {
        return vec![
            "the lock order takes too long to work out, so every site will wait for its whole set".into(),
        ];
    };
    let mut worst = BTreeMap::<(Place, Lock), Cause>::new();
    for place in BTreeSet::from_iter(edges.iter().map(|edge| edge.origin)) {
        let futures = futures_of(place);
        for future in futures.all.iter().map(|future| pruning.pruned(future.clone())) {
            let mut note = |holding, found: Cause| {
                worst.entry((holding, future.taken)).and_modify(|it| *it = found.min(*it)).or_insert(found);
            };
            let sources = Vec::from_iter(future.sources.iter().filter(|it| future.wants.contains(&it.want)));
            for source in &sources {
                let reason = Reason::of_lock(effects, source.want.0)
                    .or(future.is_unmatched.then_some(Reason::Unmatched));
                reason
                    .inspect(|&reason| note(source.holding, (reason, Some((source.want.0, source.asking)))));
            }
            if futures.is_cut_short && sources.is_empty() && !future.wants.is_empty() {
                note(place, (Reason::TooManyCallers, None));
            }
        }
    }
    let mut groups = BTreeMap::<_, BTreeSet<_>>::new();
    for ((holding, taken), (reason, want)) in worst {
        let name = |lock| Membership::Declared.name(effects, lock);
        let (wanted, asking) = want.unwrap_or((Lock::default(), holding));
        let is_whole = wanted.base == Base::Unknown && wanted.class.is_some();
        let group = Group { held: name(taken), wanted: name(wanted), is_whole, reason };
        groups.entry(group).or_default().insert((labels.label(holding), labels.symbol(asking)));
    }
    groups.iter().map(|(group, sites)| group.message(effects, sites)).collect()
}
