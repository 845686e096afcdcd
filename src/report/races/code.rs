//! From a trace's addresses to source lines.

use crate::format::signature::{Frame, Module};
use crate::format::suppressions::{Subject, Suppressions};
use crate::format::trace::{Mapped, Trace};
use crate::races::{Judge, Sites, Verdict};
use crate::report::symbols::{Place, Symbols};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// Of a deeper stack, the innermost frames are shown and compared.
const DEEPEST: usize = 32;
/// libstdc++ counts references without atomics while a program has one thread.
const ALWAYS_COMMUTES: [&str; 3] = ["_Sp_counted_base", "__exchange_and_add_single", "__atomic_add_single"];

pub struct Step {
    pub frame: Frame,
    pub place: Place,
    pub is_library: bool,
    commutes: bool,
}

pub struct Code<'a> {
    pub symbols: Symbols,
    pub suppressions: Suppressions,
    sites: &'a Sites,
    modules: Vec<(&'a Mapped, Arc<Module>)>,
    by_pc: RefCell<FxHashMap<u64, Vec<Rc<Step>>>>,
    by_site: RefCell<FxHashMap<u32, Rc<Stack>>>,
}

pub struct Stack {
    /// Innermost first.
    pub steps: Vec<Rc<Step>>,
    commutes: bool,
    is_inside_libraries: bool,
}

impl<'a> Code<'a> {
    pub fn new(trace: &'a Trace, sites: &'a Sites, symbols: Symbols, suppressions: Suppressions) -> Self {
        let modules = trace
            .modules
            .iter()
            .rev()
            .map(|mapped| (mapped, Module::new(mapped.identity.clone(), mapped.path.clone())))
            .collect();
        Self { symbols, suppressions, sites, modules, by_pc: RefCell::default(), by_site: RefCell::default() }
    }

    pub fn frame(&self, address: u64) -> Option<Frame> {
        let (mapped, module) = self.modules.iter().find(|(mapped, _)| mapped.range.contains(&address))?;
        Some(Frame { module: module.clone(), offset: address.wrapping_sub(mapped.bias), function: None })
    }

    fn steps(&self, pc: u64) -> Vec<Rc<Step>> {
        let Some(frame) = self.frame(pc).filter(|frame| !frame.module.path.ends_with("libdimmunix-races.so"))
        else {
            return Vec::new();
        };
        let is_system = ["/usr/lib", "/lib", "/usr/lib64", "/lib64"]
            .iter()
            .any(|directory| frame.module.path.starts_with(directory));
        let step = |place: Place| {
            let names = names_of(&frame, &place);
            let is_library =
                is_system || place.is_library_code() || self.suppressions.covers(Subject::Library, &names);
            let commutes = self.suppressions.covers(Subject::Commutative, &names)
                || names.iter().any(|name| ALWAYS_COMMUTES.iter().any(|part| name.contains(part)));
            Rc::new(Step { frame: frame.clone(), place, is_library, commutes })
        };
        self.symbols.places(&frame).into_iter().map(step).collect()
    }

    pub fn stack(&self, site: u32) -> Rc<Stack> {
        let make = || {
            let steps_at = |pc| self.by_pc.borrow_mut().entry(pc).or_insert_with(|| self.steps(pc)).clone();
            let calls: Vec<_> = self.sites.stack(site).take(DEEPEST).map(steps_at).collect();

            let is_inside_libraries =
                calls.len() < DEEPEST && calls.iter().flatten().all(|step| step.is_library);
            let steps = calls.concat();
            Rc::new(Stack {
                commutes: steps.first().is_some_and(|step| step.commutes)
                    || steps.iter().any(|step| step.commutes && self.is_declared(step)),
                is_inside_libraries,
                steps,
            })
        };
        self.by_site.borrow_mut().entry(site).or_insert_with(make).clone()
    }

    /// What the user has declared covers its callees too. A reference count's destructor is no such case.
    fn is_declared(&self, step: &Step) -> bool {
        self.suppressions.covers(Subject::Commutative, &names_of(&step.frame, &step.place))
    }

    pub fn frames(&self, site: u32) -> Vec<Frame> {
        let mut frames: Vec<_> = self.stack(site).steps.iter().map(|step| step.frame.clone()).collect();
        frames.dedup_by_key(|frame| (frame.module.key, frame.offset));
        frames
    }

    /// The user's own line that is nearest to the site.
    pub fn line(&self, site: u32) -> Option<Rc<Step>> {
        self.stack(site).steps.iter().find(|step| !step.is_library).cloned()
    }

    /// The same for sites on the same lines.
    pub fn context(&self, site: u32) -> Vec<String> {
        self.stack(site).steps.iter().filter(|step| !step.is_library).map(|step| step.position()).collect()
    }

    pub fn names(&self, site: u32) -> Vec<String> {
        self.stack(site).steps.iter().flat_map(|step| names_of(&step.frame, &step.place)).collect()
    }
}

fn names_of(frame: &Frame, place: &Place) -> Vec<String> {
    [place.function.clone(), place.file.clone(), Some(frame.module.path.to_string_lossy().into())]
        .into_iter()
        .flatten()
        .collect()
}

impl Step {
    /// The file's name and the line, or else the module and offset.
    pub fn position(&self) -> String {
        let name =
            |path: &std::path::Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        match (&self.place.file, self.place.line) {
            (Some(file), Some(line)) => format!("{}:{line}", name(file.as_ref())),
            _ => format!("{}+{:#x}", name(&self.frame.module.path), self.frame.offset),
        }
    }
}

impl Judge for Code<'_> {
    fn excuse(&self, sites: [u32; 2]) -> Option<Verdict> {
        let [a, b] = sites.map(|site| self.stack(site));
        (a.is_inside_libraries && b.is_inside_libraries)
            .then_some(Verdict::InsideLibraries)
            .or((a.commutes || b.commutes).then_some(Verdict::Commutative))
    }

    fn is_same_line(&self, sites: [u32; 2]) -> bool {
        let [a, b] = sites.map(|site| self.stack(site).steps.first().map(|step| step.position()));
        a == b
    }

    fn is_users(&self, site: u32) -> bool {
        self.stack(site).steps.first().is_some_and(|step| !step.is_library)
    }
}
