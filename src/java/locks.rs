//! What the fields of `ReentrantLock` and `ReentrantReadWriteLock` say.
//!
//! A lock, its read and write views and its conditions all refer to one *synchronizer*, which has the state and stands
//! for the lock here. These fields have had their names from Java 8 on, and have the same on Android.

use crate::jvm::{Jvm, Object};
use alloc::format;
use alloc::string::String;

pub const PACKAGE: &str = "java/util/concurrent/locks/";
/// The classes whose objects a program locks.
pub const VIEWS: [&str; 3] =
    ["ReentrantLock", "ReentrantReadWriteLock$ReadLock", "ReentrantReadWriteLock$WriteLock"];

#[derive(Clone, Copy)]
pub struct Synchronizer(pub Object);

/// What a parked thread names as its reason.
pub enum Blocker {
    Lock(Synchronizer),
    Condition(Object),
}

impl Blocker {
    /// `None` for anything else, such as a semaphore or a future.
    pub fn of(jvm: Jvm, object: Object) -> Option<Self> {
        let class = jvm.class_name_of(object);
        match class.strip_prefix(PACKAGE)?.split_once('$')? {
            ("ReentrantLock" | "ReentrantReadWriteLock", "FairSync" | "NonfairSync") => {
                Some(Self::Lock(Synchronizer(object)))
            }
            (_, "ConditionObject") => Some(Self::Condition(object)),
            _ => None,
        }
    }
}

impl Synchronizer {
    fn checked(jvm: Jvm, object: Object) -> Option<Self> {
        if let Blocker::Lock(lock) = Blocker::of(jvm, object)? { Some(lock) } else { None }
    }

    /// That of a lock, or of one of its views.
    pub fn of_lock(jvm: Jvm, lock: Object) -> Option<Self> {
        Self::checked(jvm, jvm.read(lock, "sync")?)
    }

    pub fn of_condition(jvm: Jvm, condition: Object) -> Option<Self> {
        Self::checked(jvm, jvm.read(condition, "this$0")?)
    }

    /// The thread that has it exclusively.
    pub fn owner(self, jvm: Jvm) -> Option<Object> {
        jvm.read(self.0, "exclusiveOwnerThread")
    }

    /// Each reader but the first keeps its count in a thread-local variable.
    pub fn is_read_by(self, jvm: Jvm, thread: Object) -> bool {
        let count = || {
            let (variable, map) = (jvm.read(self.0, "readHolds")?, jvm.read(thread, "threadLocals")?);
            let is_its =
                |&entry: &Object| jvm.read(entry, "referent").is_some_and(|key| jvm.is_same(key, variable));
            let entry = jvm.elements(jvm.read(map, "table")?).find(is_its)?;
            jvm.read_int(jvm.read(entry, "value")?, "count")
        };
        jvm.read(self.0, "firstReader").is_some_and(|first| jvm.is_same(first, thread))
            || jvm.in_frame(count).flatten().is_some_and(|count| count > 0)
    }

    pub fn has_readers(self, jvm: Jvm) -> bool {
        jvm.class_name_of(self.0).contains("ReadWrite")
    }

    /// As in `java.util.concurrent.locks.ReentrantLock@1b6d3586`.
    pub fn describe(self, jvm: Jvm) -> String {
        let class = jvm.class_name_of(self.0).replace('/', ".");
        format!("{}@{:x}", class.split('$').next().unwrap_or_default(), jvm.ti.identity_hash(self.0))
    }
}
