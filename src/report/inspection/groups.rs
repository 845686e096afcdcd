//! Puts the threads of a report in order: the cause of each hang first, and threads with one stack together.

use crate::format::signature::Frame;
use crate::inspect::{Analysis, Hang, Inspection, Process};
use crate::report::symbols::Symbols;
use rustc_hash::{FxHashMap, FxHashSet};
use std::path::PathBuf;

/// Threads that wait in the same way at the same place, by their indices in the analysis.
pub type Group = Vec<usize>;

/// Finds the modules also where their paths lead elsewhere, as in a container or after an upgrade.
pub fn symbols_for(analysis: &Analysis) -> Symbols {
    let modules = analysis.scope.processes.iter().flat_map(|process| process.modules().iter());
    let moved =
        modules.filter_map(|module| module.image().file().filter(|(_, path)| *path != module.image().path));
    Symbols::with_copies(&Vec::from_iter(moved.map(|(_, path)| PathBuf::from(path))))
}

/// Whether a frame is neither in a system header nor in one of the system's libraries.
pub fn is_users_code(frame: &Frame, process: &Process, symbols: &Symbols) -> bool {
    let path = &frame.module.path;
    let is_installed =
        ["/usr/lib", "/usr/lib64", "/lib", "/lib64"].iter().any(|directory| path.starts_with(directory));
    (!is_installed || *path == process.program) && !symbols.is_library_code(frame)
}

/// In the order of each group's first thread.
pub fn grouped(analysis: &Analysis, threads: impl IntoIterator<Item = usize>) -> Vec<Group> {
    let (mut groups, mut positions) = (Vec::<Group>::new(), FxHashMap::default());
    for index in threads {
        let (member, wait) = (&analysis.members[index], analysis.wait(index));
        let sites =
            Vec::from_iter(analysis.holds(index).iter().map(|hold| hold.site.as_ref().map(Frame::key)));
        let key =
            (member.process.pid, member.is_stuck, wait.kind, wait.is_timed, member.stack().key(), sites);
        let position = *positions.entry(key).or_insert(groups.len());
        groups.resize_with(groups.len().max(position + 1), Vec::new);
        groups[position].push(index);
    }
    groups
}

/// The threads of a hang that are not its cause.
pub fn bystanders(hang: &Hang) -> Vec<usize> {
    let cause = FxHashSet::from_iter(hang.cause.iter().copied());
    hang.members.iter().chain(&hang.dependents).copied().filter(|index| !cause.contains(index)).collect()
}

/// The threads of the inspected processes that are in no hang. Those that wait for a lock come first.
pub fn remaining(inspection: &Inspection) -> Vec<usize> {
    let Inspection { analysis, hangs, subjects, .. } = inspection;
    let shown = FxHashSet::from_iter(
        hangs.iter().flat_map(|hang| hang.cause.iter().chain(&hang.members).chain(&hang.dependents)),
    );
    let threads = subjects
        .iter()
        .flat_map(|process| &process.threads)
        .filter_map(|thread| analysis.position(thread.tid));
    let mut threads = Vec::from_iter(threads.filter(|index| !shown.contains(index)));
    threads.sort_by_key(|&index| !analysis.wait(index).kind.is_lock());
    threads
}
