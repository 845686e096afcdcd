//! Saves what the watcher has learned from a hang, and says what that means for the next run.
//!
//! The history is the one that the process itself reads. Its path comes from that process's memory, so it is used only
//! if the process runs as the command's own user, and under the library's rules for files.

use super::carry::run::change_in_build_of;
use crate::format::history::History;
use crate::format::location;
use crate::format::signature::{Cure, Signature};
use crate::format::store::Store;
use crate::format::store::counts::{Count, Counts};
use crate::format::text::printable_path;
use crate::format::wording;
use crate::immunity::lock_families::FAMILIES;
use crate::inspect::{Analysis, Hang, Lesson, Novelty, Process};
use crate::report::{Symbols, inspection};
use crate::sys::time;
use crate::sys::{os, trust};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The report waits this long for other writers of the history.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// `None` if there is to be none. `named` is the one from the option or the variable.
fn history_of(process: &Process, named: Option<&Path>) -> Option<PathBuf> {
    let is_ours =
        process.directory?.status().is_some_and(|status| [status.ruid, status.euid] == [os::user_id(); 2]);
    if let Some(records) = process.records().filter(|_| is_ours) {
        return records.history.clone();
    }
    let default = || {
        let program = process.modules().iter().find(|module| module.image().path == process.program);
        let label = program.and_then(|program| Some(program.image().module().identity.split_once(':')?.1));
        let directory = location::directories(|name| std::env::var_os(name))
            .find(|directory| trust::can_be_made(directory))?;
        Some(location::choose(
            &directory,
            &location::all(&directory),
            &process.program,
            label.unwrap_or_default(),
        ))
    };
    named.map(PathBuf::from).or_else(default).filter(|path| path != Path::new("/dev/null"))
}

fn prospect(signature: &Signature, novelty: &Novelty, process: &Process) -> String {
    let title = |name: &String| match FAMILIES.iter().find(|family| family.name == name) {
        Some(family) if family.name == "c++" => "C++ local statics".into(),
        Some(family) => format!("the locks of {}", family.title),
        None => "semaphores that are used as locks".into(),
    };
    match novelty {
        Novelty::Tracks(names) => format!(
            "from the next run on the library tracks {}; it may hang once more, and is avoided after that if it is a cycle of locks",
            Vec::from_iter(names.iter().map(title)).join(" and ")
        ),
        Novelty::Avoided => wording::prospect(signature),
        Novelty::Recurred if signature.cure == Some(Cure::KeepWakeups) => {
            "nothing can avoid it: the wait had missed no signal, so the program needs a fix".into()
        }
        Novelty::Recurred => "its signature was known, but nothing could prevent it this time".into(),
        Novelty::Nothing if signature.disabled => wording::prospect(signature),
        Novelty::Nothing if process.records().is_none() => {
            "nothing can avoid it, since the program runs without the library".into()
        }
        Novelty::Nothing => "nothing can avoid it: the program needs a fix".into(),
    }
}

/// Returns the notes for the report, and whether the next run may fare better. A suspicion is saved only if it names
/// locks to track.
pub fn learn(
    analysis: &Analysis,
    hang: &Hang,
    named: Option<&Path>,
    symbols: &Symbols,
) -> (Vec<String>, bool) {
    let process = analysis.members[hang.cause[0]].process;
    let lesson = Lesson::of(analysis, hang, &|frame| inspection::is_users_code(frame, process, symbols));
    if !hang.is_certain && lesson.signature.tracks.is_empty() {
        return (vec!["nothing is saved, so it will not be avoided next time".into()], false);
    }
    let unsaved = |reason: String| {
        let (signature, novelty, _) = lesson.add_to(&mut History::default());
        let prospect = (novelty == Novelty::Nothing).then(|| prospect(&signature, &novelty, process));
        ([reason].into_iter().chain(prospect).collect(), false)
    };
    let Some(path) = history_of(process, named) else {
        return unsaved("not saved, because there is no history: set DIMMUNIX_HISTORY".into());
    };
    let store = Store { path: &path, unattended: true, lock_timeout: LOCK_TIMEOUT };
    match store
        .update(|history| change_in_build_of(&process.program, history, |history| lesson.add_to(history)))
    {
        Ok((signature, novelty, is_counted)) => {
            if !is_counted {
                _ = store.add_counts(&Counts(vec![(
                    signature.id,
                    Count { hangs: 1, latest: time::since_epoch().as_secs(), ..Count::default() },
                )]));
            }
            let saved = format!("saved as signature {} in {}", signature.id, printable_path(&path));
            (
                vec![saved, prospect(&signature, &novelty, process)],
                matches!(novelty, Novelty::Tracks(_) | Novelty::Avoided),
            )
        }
        Err(error) => unsaved(format!("not saved in {}: {error}", printable_path(&path))),
    }
}
