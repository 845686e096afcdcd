//! Parses the histories that have been read, and sets the signatures of other programs aside. Callers are on the
//! alternate stack.

use super::dormant::{self, Dormant};
use super::file::Content;
use super::present::PresentModules;
use crate::format::history::{History, NewerVersion};
use crate::runtime::base::settings;

type Parsed = Result<History, NewerVersion>;

/// Parses the files without the signatures of other programs. `None` if one of those also has a copy that is needed,
/// since the two must be merged.
fn parse_without_foreign(files: &[Content], present: &PresentModules) -> Option<(Vec<Parsed>, Vec<Dormant>)> {
    let split = |file: &Content| match Dormant::split(&file.bytes, present.own_identity(), &|outline| {
        present.is_foreign(outline)
    }) {
        Some((history, dormant)) => (Ok(history), dormant),
        None => (History::parse(&file.bytes), Dormant::default()),
    };
    let (parsed, dormant): (Vec<_>, Vec<_>) = files.iter().map(split).unzip();
    let is_needed = |id| parsed.iter().flatten().any(|history: &History| history.contains(id));
    let is_apart = !dormant.iter().flat_map(Dormant::ids).any(is_needed);
    is_apart.then_some((parsed, dormant))
}

/// Returns the read-only histories, and the process's own.
pub fn histories(
    files: Vec<Content>,
    is_first: bool,
    present: &PresentModules,
) -> (Vec<History>, Option<History>) {
    // `confirm` may be given the id of any signature.
    let may_leave_out = is_first && settings::get().is_some_and(|settings| settings.confirm.is_none());
    let parse_all = || (files.iter().map(|file| History::parse(&file.bytes)).collect(), Vec::new());
    let (parsed, mut foreign) =
        may_leave_out.then(|| parse_without_foreign(&files, present)).flatten().unwrap_or_else(parse_all);
    let (mut read_only, mut own) = (Vec::new(), None);
    for (index, (file, history)) in files.into_iter().zip(parsed).enumerate() {
        if is_first {
            file.warn_of_problems(&history);
        }
        if file.is_own {
            own = history.ok()
        } else {
            read_only.extend(history)
        }
        if let Some(dormant) = foreign.get_mut(index) {
            dormant.content = file.bytes;
        }
    }
    dormant::keep(foreign);
    (read_only, own)
}
