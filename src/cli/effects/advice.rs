//! Warns of the sites whose future locksets will keep unrelated threads apart, and says how to narrow them.

use super::sites::Labels;
use crate::format::effects::{Base, Lock, writer};
use crate::format::text::printable;
use crate::infer::coverage::{self, Reason};
use crate::lockset::aliases::Membership;
use crate::lockset::program::{Detail, Place};
use crate::lockset::pruning::Pruning;
use std::collections::{BTreeMap, BTreeSet};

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

/// One message for each such site. Only the locks that are on a cycle count, since threads wait for no others.
pub fn warnings(labels: &Labels, pruning: &Pruning) -> Vec<String> {
    let (program, effects) = (labels.program, &labels.program.effects);
    let Some(edges) = &pruning.edges else {
        return vec![
            "the lock order takes too long to work out, so every site will wait for its whole set".into(),
        ];
    };
    let mut worst = BTreeMap::<(Place, Lock), Cause>::new();
    for place in BTreeSet::from_iter(edges.iter().map(|edge| edge.origin)) {
        let futures = program.futures_of(place, Detail { has_sources: true, ..Detail::OBJECTS });
        for future in futures.all.into_iter().map(|future| pruning.pruned(future)) {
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
    let message = |((holding, taken), (reason, want)): ((Place, Lock), Cause)| {
        let name = |lock| Membership::Declared.name(effects, lock);
        let (wanted, asking) = want.unwrap_or((Lock::default(), holding));
        let whole =
            if wanted.base == Base::Unknown && wanted.class.is_some() { "every lock of " } else { "" };
        let written = |lock| printable(&name(lock).describe(effects));
        format!(
            "{} takes {} only while {whole}{} is free, which costs parallelism: {}\n  to narrow the set, give \
             --annotations an effect for `function {}` that has {}",
            labels.label(holding),
            coverage::readable(effects, name(taken)),
            coverage::readable(effects, name(wanted)),
            reason.explanation(),
            writer::name(labels.symbol(asking)),
            annotation(reason, &written(taken), &written(wanted)),
        )
    };
    let mut messages = Vec::from_iter(worst.into_iter().map(message));
    messages.sort();
    messages.dedup();
    messages
}
