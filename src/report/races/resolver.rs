//! Resolves the access sites of a trace to stacks of source lines, and tells the user's code from libraries.
//!
//! The race analysis knows only addresses, and asks its questions about source code through [`SourceInfo`]. Each address
//! and each site is resolved once.

use crate::format::signature::{Frame, Module};
use crate::format::suppressions::{Subject, Suppressions};
use crate::format::trace::{Mapped, Trace};
use crate::races::{Sites, SourceInfo, Verdict};
use crate::report::symbols::{SourceLocation, Symbols};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// Only this many of a stack's innermost frames are shown and compared.
const MAX_DEPTH: usize = 32;
/// libstdc++ counts references without atomics while a program has one thread.
const ALWAYS_COMMUTES: [&str; 3] = ["_Sp_counted_base", "__exchange_and_add_single", "__atomic_add_single"];

/// One function on a stack. With inlining, several of these share one `frame`.
pub struct Call {
    pub frame: Frame,
    pub place: SourceLocation,
    pub is_library: bool,
    commutes: bool,
}

pub struct SiteResolver<'a> {
    pub symbols: Symbols,
    pub suppressions: Suppressions,
    sites: &'a Sites,
    modules: Vec<(&'a Mapped, Arc<Module>)>,
    by_pc: RefCell<FxHashMap<u64, Vec<Rc<Call>>>>,
    by_site: RefCell<FxHashMap<u32, Rc<Stack>>>,
}

pub struct Stack {
    /// Innermost first.
    pub calls: Vec<Rc<Call>>,
    commutes: bool,
    is_inside_libraries: bool,
}

impl<'a> SiteResolver<'a> {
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

    fn calls(&self, pc: u64) -> Vec<Rc<Call>> {
        let Some(frame) = self.frame(pc).filter(|frame| !frame.module.path.ends_with("libdimmunix-races.so"))
        else {
            return Vec::new();
        };
        let is_system = ["/usr/lib", "/lib", "/usr/lib64", "/lib64"]
            .iter()
            .any(|directory| frame.module.path.starts_with(directory));
        let call = |place: SourceLocation| {
            let names = names_of(&frame, &place);
            let is_library =
                is_system || place.is_library_code() || self.suppressions.covers(Subject::Library, &names);
            let commutes = self.suppressions.covers(Subject::Commutative, &names)
                || names.iter().any(|name| ALWAYS_COMMUTES.iter().any(|part| name.contains(part)));
            Rc::new(Call { frame: frame.clone(), place, is_library, commutes })
        };
        self.symbols.places(&frame).into_iter().map(call).collect()
    }

    pub fn stack(&self, site: u32) -> Rc<Stack> {
        let make = || {
            let calls_at = |pc| self.by_pc.borrow_mut().entry(pc).or_insert_with(|| self.calls(pc)).clone();
            let by_address: Vec<_> = self.sites.stack(site).take(MAX_DEPTH).map(calls_at).collect();

            let is_inside_libraries =
                by_address.len() < MAX_DEPTH && by_address.iter().flatten().all(|call| call.is_library);
            let calls = by_address.concat();
            Rc::new(Stack {
                commutes: calls.first().is_some_and(|call| call.commutes)
                    || calls.iter().any(|call| call.commutes && self.is_declared(call)),
                is_inside_libraries,
                calls,
            })
        };
        self.by_site.borrow_mut().entry(site).or_insert_with(make).clone()
    }

    /// Whether a suppression declares the function commutative. That covers its callees too. [`ALWAYS_COMMUTES`] does
    /// not, because releasing a reference may call the user's destructor.
    fn is_declared(&self, call: &Call) -> bool {
        self.suppressions.covers(Subject::Commutative, &names_of(&call.frame, &call.place))
    }

    pub fn frames(&self, site: u32) -> Vec<Frame> {
        let mut frames: Vec<_> = self.stack(site).calls.iter().map(|call| call.frame.clone()).collect();
        frames.dedup_by_key(|frame| (frame.module.key, frame.offset));
        frames
    }

    /// Returns the innermost frame of the site that is in the user's own code.
    pub fn line(&self, site: u32) -> Option<Rc<Call>> {
        self.stack(site).calls.iter().find(|call| !call.is_library).cloned()
    }

    /// Returns the positions of the user's frames. Races are grouped by this, so that copies of a line count as one.
    pub fn context(&self, site: u32) -> Vec<String> {
        self.stack(site).calls.iter().filter(|call| !call.is_library).map(|call| call.position()).collect()
    }

    /// Returns the function, file and module names that a suppression can match.
    pub fn names(&self, site: u32) -> Vec<String> {
        self.stack(site).calls.iter().flat_map(|call| names_of(&call.frame, &call.place)).collect()
    }
}

fn names_of(frame: &Frame, place: &SourceLocation) -> Vec<String> {
    [place.function.clone(), place.file.clone(), Some(frame.module.path.to_string_lossy().into())]
        .into_iter()
        .flatten()
        .collect()
}

impl Call {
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

impl SourceInfo for SiteResolver<'_> {
    fn dismissal(&self, sites: [u32; 2]) -> Option<Verdict> {
        let [a, b] = sites.map(|site| self.stack(site));
        (a.is_inside_libraries && b.is_inside_libraries)
            .then_some(Verdict::InsideLibraries)
            .or((a.commutes || b.commutes).then_some(Verdict::Commutative))
    }

    fn is_same_line(&self, sites: [u32; 2]) -> bool {
        let [a, b] = sites.map(|site| self.stack(site).calls.first().map(|call| call.position()));
        a == b
    }

    fn is_users(&self, site: u32) -> bool {
        self.stack(site).calls.first().is_some_and(|call| !call.is_library)
    }
}
