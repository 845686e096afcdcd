//! The processes that are judged together, and the search for those that share a file or memory with them.
//!
//! The rest of the machine is read at most once for a scope, and only when a verdict or a report depends on it.

use super::wait::Enders;
use crate::inspect::target::{Descriptor, ProcDir, Process, all_processes, parents};
use crate::sys::other_process::unix_peer;
use rustc_hash::FxHashMap;
use std::cell::OnceCell;

/// How much may be read to classify a wait. With less, a wait can look more hopeless than it is.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Effort {
    /// The call, and the memory that it names.
    Memory,
    /// Also the records and descriptors of the scope's processes.
    Scope,
    /// Also those of every other process.
    Machine,
}

/// A process that is not in the scope.
struct Outsider {
    directory: ProcDir,
    descriptors: OnceCell<Option<Vec<Descriptor>>>,
    shared_files: OnceCell<Vec<FileId>>,
}

/// A device and an inode.
type FileId = ((i32, i32), u64);

impl Outsider {
    fn descriptors(&self) -> Option<&[Descriptor]> {
        self.descriptors.get_or_init(|| self.directory.descriptors()).as_deref()
    }

    fn maps(&self, file: FileId) -> bool {
        let mappings = || self.directory.mappings().into_iter().flatten().filter(|mapping| mapping.is_shared);
        self.shared_files.get_or_init(|| mappings().map(|mapping| mapping.file).collect()).contains(&file)
    }
}

pub struct Scope<'a> {
    pub processes: Vec<&'a Process>,
    /// Every child of one of the processes is among them.
    has_all_children: bool,
    positions: FxHashMap<i32, usize>,
    parents: OnceCell<Vec<(i32, i32)>>,
    outsiders: OnceCell<Vec<Outsider>>,
}

impl<'a> Scope<'a> {
    pub fn new(processes: Vec<&'a Process>, has_all_children: bool) -> Self {
        let positions = processes.iter().map(|process| process.pid).zip(0..).collect();
        Self { processes, has_all_children, positions, parents: OnceCell::new(), outsiders: OnceCell::new() }
    }

    pub fn position(&self, pid: i32) -> Option<usize> {
        self.positions.get(&pid).copied()
    }

    pub fn process(&self, pid: i32) -> Option<&'a Process> {
        Some(self.processes[self.position(pid)?])
    }

    /// Those that have not ended.
    pub fn children(&self, process: &Process) -> Vec<i32> {
        let own = || self.processes.iter().map(|process| (process.pid, process.parent)).collect();
        let all = self.parents.get_or_init(|| if self.has_all_children { own() } else { parents() });
        all.iter().filter(|&&(_, parent)| parent == process.pid).map(|&(child, _)| child).collect()
    }

    fn outsiders(&self, effort: Effort) -> &[Outsider] {
        let outsider = |pid| Outsider {
            directory: ProcDir::new(pid),
            descriptors: OnceCell::new(),
            shared_files: OnceCell::new(),
        };
        let all = || {
            all_processes().into_iter().filter(|&pid| self.position(pid).is_none()).map(outsider).collect()
        };
        if effort == Effort::Machine { self.outsiders.get_or_init(all) } else { &[] }
    }

    /// Whether it has a Unix socket, other than a standard stream, whose peer is not in the scope.
    fn can_send_out(&self, process: &Process) -> bool {
        let is_inside = |peer| {
            let mut all = self.processes.iter().flat_map(|process| process.descriptors().unwrap_or_default());
            all.any(|descriptor| descriptor.inode("socket") == Some(peer))
        };
        let own = process
            .descriptors()
            .unwrap_or_default()
            .iter()
            .filter(|descriptor| descriptor.number > libc::STDERR_FILENO);
        own.filter_map(|descriptor| unix_peer(descriptor.inode("socket")?)).any(|peer| !is_inside(peer))
    }

    /// The processes that have a descriptor which `fits`, as the enders of a wait.
    ///
    /// Another user's descriptors cannot be read. Such a process is taken to have one if it is in the scope, or could
    /// have got it from there: as a parent, as a child, or over a socket.
    pub fn with_descriptor(&self, effort: Effort, fits: &dyn Fn(ProcDir, &Descriptor) -> bool) -> Enders {
        let has = |directory, descriptors: &[Descriptor]| {
            descriptors.iter().any(|descriptor| fits(directory, descriptor))
        };
        let mut inside = Vec::<&Process>::new();
        for &process in &self.processes {
            let Some((directory, descriptors)) = process.directory.zip(process.descriptors()) else {
                return Enders::Outside(None);
            };
            inside.extend(has(directory, descriptors).then_some(process));
        }
        let can_send = OnceCell::new();
        let could_have_it = |Outsider { directory, .. }: &Outsider| {
            directory.stat().is_some_and(|stat| {
                self.position(stat.ppid).is_some()
                    || directory.pid != 1 && inside.iter().any(|process| process.parent == directory.pid)
                    || *can_send.get_or_init(|| inside.iter().any(|process| self.can_send_out(process)))
            })
        };
        let (mut is_unsure, own_pid) = (inside.is_empty(), std::process::id() as i32);
        for outsider in self.outsiders(effort) {
            match outsider.descriptors().map(|descriptors| has(outsider.directory, descriptors)) {
                Some(true) if outsider.directory.pid != own_pid => {
                    return Enders::Outside(Some(outsider.directory.pid));
                }
                Some(found) => is_unsure |= found,
                None => is_unsure = is_unsure || could_have_it(outsider),
            }
        }
        if is_unsure {
            Enders::Outside(None)
        } else {
            Enders::Processes(inside.iter().map(|process| process.pid).collect())
        }
    }

    /// The processes that have mapped a file which has no name, as the enders of a wait.
    pub fn with_mapping(&self, effort: Effort, file: FileId) -> Enders {
        if let Some(outsider) = self.outsiders(effort).iter().find(|outsider| outsider.maps(file)) {
            return Enders::Outside(Some(outsider.directory.pid));
        }
        let may_map = |process: &&&Process| process.mappings().is_empty() || process.maps(file);
        Enders::Processes(self.processes.iter().filter(may_map).map(|process| process.pid).collect())
    }
}
