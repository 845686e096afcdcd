//! The Java sites of the signatures that are avoided. Rewritten code names one by its position here.

use crate::interface::{Frame, Resource, Site};
use crate::library::library;
use crate::methods::ORIGINALS;
use crate::once::Once;
use crate::place::Place;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

const MAX_SITES: usize = u16::MAX as usize;

pub struct JavaSite {
    pub place: Place,
    pub site: Site,
    label: String,
}

impl JavaSite {
    pub fn warn(&self, reason: &str) {
        library().warn(&format!("{} is left as it is, so its deadlock is not avoided: {reason}", self.label));
    }
}

/// In the order of their classes' hashes.
static SITES: Once<Vec<JavaSite>> = Once::new();

pub fn load() {
    let parse = |(frame, site): (Frame, Site)| {
        Some(JavaSite { place: Place::parse(&frame.identity)?, site, label: frame.label })
    };
    let mut sites = Vec::from_iter(library().sites().into_iter().filter_map(parse));
    if sites.len() > MAX_SITES {
        library()
            .warn(&format!("the history has more than {MAX_SITES} Java sites; the others are not avoided"));
        sites.truncate(MAX_SITES);
    }
    sites.sort_unstable_by_key(|it| it.place.class);
    ORIGINALS.set(sites.iter().map(|_| Once::new()).collect());
    SITES.set(sites);
}

#[inline(always)]
pub fn all() -> &'static [JavaSite] {
    SITES.get().map_or(&[], Vec::as_slice)
}

/// The sites in the classes with this hash, each with its number.
pub fn of_class(hash: u32) -> impl Iterator<Item = (usize, &'static JavaSite)> {
    let first = all().partition_point(|it| it.place.class < hash);
    all().iter().enumerate().skip(first).take_while(move |(_, it)| it.place.class == hash)
}

pub fn any_for_monitors(is_for_monitor: bool) -> bool {
    all().iter().any(|it| (it.site.resource == Resource::Monitor) == is_for_monitor)
}
