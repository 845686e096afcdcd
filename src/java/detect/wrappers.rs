//! Finds the calls of a method that take or release a `Lock` for it, as `lockAll()` or `guard.close()` may.
//!
//! A callee takes a lock for its caller if it has an acquisition and no release, and releases one if it is the other
//! way round. A virtual call counts as any of its loaded implementations.

use super::look::Look;
use crate::bytecode::class_file::NATIVE;
use crate::bytecode::locking::{Family, Operation, Operations};
use crate::bytecode::opcodes::{INVOKEINTERFACE, INVOKEVIRTUAL};
use crate::bytecode::pool::Member;
use crate::jvm::{Method, Object};
use crate::library::library;
use crate::locks;
use crate::methods::MethodInfo;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::iter::successors;
use core::time::Duration;

/// How many wrappers may lie between a method and its lock.
const MAX_NESTING: u32 = 3;
const MAX_IMPLEMENTATIONS: usize = 16;
/// The report waits for this search, which starts at the innermost frame.
const TIME_LIMIT: Duration = Duration::from_millis(150);

pub struct Wrappers<'a> {
    look: &'a Look,
    end: Duration,
    /// Whether a callee releases. `None` if it is no wrapper.
    known: RefCell<BTreeMap<Member, Option<bool>>>,
}

impl<'a> Wrappers<'a> {
    pub fn new(look: &'a Look) -> Self {
        Self { look, end: library().now() + TIME_LIMIT, known: RefCell::default() }
    }

    /// Whether the class is `Lock`, or one of the JDK's two locks, or derived from one of those two.
    fn is_lock_class(&self, name: &str) -> bool {
        let is_jdks = |name: &str| {
            name.strip_prefix(locks::PACKAGE)
                .is_some_and(|name| name == "Lock" || locks::VIEWS.contains(&name))
        };
        let jvm = self.look.jvm;
        let ancestors = |class| successors(Some(class), |&class| jvm.superclass(class));
        is_jdks(name)
            || self
                .look
                .methods
                .classes_named(name)
                .flat_map(ancestors)
                .any(|it| is_jdks(&jvm.ti.class_name(it)))
    }

    fn implementations(&self, callee: &Member, is_virtual: bool) -> Vec<Method> {
        let (jvm, methods) = (self.look.jvm, &self.look.methods);
        let declared = |class: Object| {
            jvm.ti.methods(class).into_iter().find(|&method| {
                let (name, descriptor) = jvm.ti.method_name(method);
                (&name, &descriptor) == (&callee.name, &callee.descriptor)
                    && jvm.ti.method_access(method) & NATIVE == 0
            })
        };
        let of_class = |class: Object| {
            let inherited = successors(Some(class), |&class| jvm.superclass(class)).find_map(declared);
            let others = methods.classes().iter().take_while(|_| is_virtual).map(|&(_, other)| other);
            let subtypes =
                others.filter(move |&other| jvm.is_subtype(other, class) && !jvm.is_same(other, class));
            inherited.into_iter().chain(subtypes.filter_map(declared))
        };
        methods.classes_named(&callee.class).flat_map(of_class).take(MAX_IMPLEMENTATIONS).collect()
    }

    fn releases(&self, callee: &Member, is_virtual: bool, nesting: u32) -> Option<bool> {
        let is_jdks = ["java/", "jdk/", "sun/"].iter().any(|package| callee.class.starts_with(package));
        let may_wrap =
            !is_jdks || callee.name == "close" || callee.name.to_ascii_lowercase().contains("lock");
        if !may_wrap || nesting == 0 || library().now() > self.end {
            return None;
        }
        if let Some(&known) = self.known.borrow().get(callee) {
            return known;
        }
        let of_method = |method| {
            let all = self.within(&*self.look.methods.get(method)?, nesting - 1).0;
            all.first()
                .map(|first| first.is_release)
                .filter(|&first| all.iter().all(|it| it.is_release == first))
        };
        let releases = self.implementations(callee, is_virtual).into_iter().find_map(of_method);
        self.known.borrow_mut().insert(callee.clone(), releases);
        releases
    }

    fn within(&self, method: &MethodInfo, nesting: u32) -> Operations {
        let operation = |index: usize| {
            let instruction = &method.body.instructions[index];
            let callee = instruction.callee()?;
            if let Some(direct) = method.operations.at(index).filter(|_| self.is_lock_class(&callee.class)) {
                return Some(direct.clone());
            }
            let is_virtual = [INVOKEVIRTUAL, INVOKEINTERFACE].contains(&instruction.opcode);
            let is_release = self.releases(callee, is_virtual, nesting)?;
            let is_try = !is_release && callee.descriptor.ends_with(")Z");
            Some(Operation { index, family: Family::Wrapper, is_release, is_try, lock: None })
        };
        Operations((0..method.body.instructions.len()).filter_map(operation).collect())
    }

    /// The method's operations on the JDK's locks, whether direct or through wrappers.
    pub fn operations(&self, method: &MethodInfo) -> Operations {
        self.within(method, MAX_NESTING)
    }
}
