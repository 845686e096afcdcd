//! The processes that descend from a program that the command has started.
//!
//! The command does not adopt orphans, since a program can tell who has. So a process is a member if its parent was
//! one when it was first seen, or if it is an orphan with the command's mark in its environment. An orphan that has
//! dropped the mark counts as an outsider, which can only prevent a verdict.

use super::proc_dir::{ProcDir, numbers_in};
use super::sampler::Sampler;
use crate::inspect::code::Images;
use procfs::{Current, LoadAverage};
use rustc_hash::FxHashSet;

pub fn all_processes() -> Vec<i32> {
    numbers_in("/proc".as_ref()).unwrap_or_default()
}

/// Every process that has not ended, with its parent.
pub fn parents() -> Vec<(i32, i32)> {
    let parent = |pid| ProcDir::new(pid).stat().filter(|stat| stat.state != 'Z' || stat.num_threads > 1);
    all_processes().into_iter().filter_map(|pid| Some((pid, parent(pid)?.ppid))).collect()
}

pub struct Tree {
    pub members: Vec<Sampler>,
    root: Option<i32>,
    /// An entry of the environment, as `NAME=VALUE`.
    mark: String,
    images: Images,
    /// The processes at the last listing.
    seen: FxHashSet<i32>,
    /// The id that the kernel had given out last by then.
    latest: Option<u32>,
}

impl Tree {
    /// It reads nothing until the first update.
    pub fn new(root: i32, mark: String) -> Self {
        Self {
            members: Vec::new(),
            root: Some(root),
            mark,
            images: Images::default(),
            seen: FxHashSet::default(),
            latest: None,
        }
    }

    /// Adds the members that have started since the last update. Those that have ended are the caller's to remove.
    pub fn update(&mut self, is_thorough: bool) {
        let (own_pid, latest) =
            (std::process::id() as i32, LoadAverage::current().ok().map(|load| load.latest_pid));
        if !is_thorough && latest.is_some() && latest == self.latest {
            return;
        }
        // A /proc from another namespace has other processes under these numbers.
        let is_ours =
            std::fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == own_pid.to_string().as_str());
        let Some(own) = ProcDir::new(own_pid).stat().filter(|_| is_ours) else { return };
        self.latest = latest;
        self.members.extend(self.root.take().and_then(|root| Sampler::new(root, &self.images)));
        let (all, mut members) =
            (all_processes(), FxHashSet::from_iter(self.members.iter().map(|member| member.process.pid)));
        let unseen = all.iter().filter(|pid| !self.seen.contains(pid) && !members.contains(pid));
        let mut new = Vec::from_iter(
            unseen.filter_map(|&pid| ProcDir::new(pid).stat()).filter(|stat| stat.starttime >= own.starttime),
        );
        self.seen = all.into_iter().collect();
        if new.is_empty() {
            return;
        }

        // Whoever adopts an orphan of the tree is one of the command's own ancestors.
        let parent_of = |&pid: &i32| Some(ProcDir::new(pid).stat()?.ppid).filter(|&parent| parent != 0);
        let adopters = Vec::from_iter(std::iter::successors(Some(own.ppid), parent_of).chain([1]));
        let orphans = new.extract_if(.., |stat| adopters.contains(&stat.ppid) && stat.pid != own_pid);
        let mut found = Vec::from_iter(
            orphans.map(|stat| stat.pid).filter(|&pid| ProcDir::new(pid).has_variable(&self.mark)),
        );
        loop {
            members.extend(&found);
            self.members.extend(found.iter().filter_map(|&pid| Sampler::new(pid, &self.images)));
            found = new.extract_if(.., |stat| members.contains(&stat.ppid)).map(|stat| stat.pid).collect();
            if found.is_empty() {
                return;
            }
        }
    }
}
