//! Finds the relations that give the lock which a side wants, from a few acquisitions on distinct objects.
//!
//! The second sample proposes every relation that fits it, and the others strike out those that fit by chance. Some
//! chances last, such as a fixed distance between neighbours in an array. So several relations of different forms are
//! kept, and a prediction counts only while they agree.

use crate::format::relation::{MAX_LOADS, MAX_RELATIONS, Relation, Source};
use crate::sys::sort::SortRarely;
use std::collections::BTreeMap;
use std::ops::Range;

/// How many distinct pairs of locks a relation has to fit.
const SAMPLES: usize = 3;
/// The most relations that a search returns.
pub const MAX_FOUND: usize = 64;
const MAX_CANDIDATES: usize = 20_000;
const WORD: i32 = size_of::<usize>() as i32;
/// No mapping lies below this.
const LOWEST_ADDRESS: usize = 0x1_0000;
/// Where a lock can lie from a pointer to its object, or to another member of that.
const OFFSETS: Range<isize> = -4096..65_536;
const OFFSETS_FROM_HELD: Range<isize> = -65_536..65_536;
/// Where pointers are looked for around the held lock, and around what another pointer points to.
const NEAR_HELD: Range<i32> = -1024..1024;
const NEAR_POINTER: Range<i32> = -64..384;
/// No lock is smaller.
const LEAST_STRIDE: i64 = 4;

/// Returns the word at an address, if that can be read.
pub type Read<'a> = &'a mut dyn FnMut(usize) -> Option<usize>;

/// One acquisition of a first lock, and the second lock that followed.
#[derive(Clone)]
pub struct Sample {
    pub held: usize,
    pub wanted: usize,
    /// The registers and the aligned words of the stack, in the order of their sources.
    pub values: Vec<(Source, usize)>,
}

impl Sample {
    pub fn value(&self, source: Source) -> Option<usize> {
        let (whole, shift) = match source {
            Source::Held => return Some(self.held),
            Source::Stack(offset) => (Source::Stack(offset & !(WORD as u16 - 1)), offset % WORD as u16 * 8),
            register => (register, 0),
        };
        let index = self.values.binary_search_by_key(&whole, |&(source, _)| source).ok()?;
        Some(self.values[index].1 >> shift)
    }
}

/// Whether the relation gives the lock only up to an *anchor*: an address that differs in each process, and has to be
/// added.
pub fn needs_anchor(relation: &Relation) -> bool {
    !matches!(relation, Relation::Path { .. })
}

/// What the relation gives, without its anchor.
#[inline]
pub fn evaluate(relation: &Relation, value: impl Fn(Source) -> Option<usize>, read: Read) -> Option<usize> {
    let add = |address: usize, offset: i32| address.wrapping_add_signed(offset as isize);
    match relation {
        Relation::Fixed => Some(0),
        Relation::Element { index, stride } => {
            Some((value(*index)? as u32 as usize).wrapping_mul(*stride as usize))
        }
        Relation::Path { source, loads, offset } => {
            let load =
                |pointer, &load| read(Some(add(pointer, load)).filter(|&address| is_pointer(address))?);
            Some(add(loads.iter().try_fold(value(*source)?, load)?, *offset))
        }
    }
}

fn is_pointer(word: usize) -> bool {
    word >= LOWEST_ADDRESS && word.is_multiple_of(WORD as usize)
}

/// The steps of a path after its source: its loads, and its offset.
type Steps = (Vec<i32>, i32);

/// Finds the paths from a pointer to one lock.
struct PathSearch<'a> {
    wanted: usize,
    read: Read<'a>,
    /// By the pointer, and how many loads are left.
    known: BTreeMap<(usize, usize), Vec<Steps>>,
}

impl PathSearch<'_> {
    fn from(&mut self, pointer: usize, loads_left: usize, is_held: bool) -> Vec<Steps> {
        let (offsets, window) =
            if is_held { (OFFSETS_FROM_HELD, NEAR_HELD) } else { (OFFSETS, NEAR_POINTER) };
        let distance = self.wanted.wrapping_sub(pointer) as isize;
        let mut paths = Vec::from_iter(offsets.contains(&distance).then(|| (Vec::new(), distance as i32)));
        // A lock of four bytes need not be aligned as the pointers around it are.
        let skew = if is_held { (pointer % WORD as usize) as i32 } else { 0 };
        if loads_left == 0 || !is_pointer(pointer - skew as usize) {
            return paths;
        }
        if let Some(known) = self.known.get(&(pointer, loads_left)).filter(|_| !is_held) {
            return known.clone();
        }
        for load in window.step_by(WORD as usize).map(|load| load - skew) {
            let next = (self.read)(pointer.wrapping_add_signed(load as isize))
                .filter(|&word| word >= LOWEST_ADDRESS);
            let further = next.map(|next| self.from(next, loads_left - 1, false)).unwrap_or_default();
            paths.extend(further.into_iter().map(|(loads, offset)| ([vec![load], loads].concat(), offset)));
        }
        paths.sort_rarely(|(loads, offset)| (loads.len(), offset.unsigned_abs()));
        paths.truncate(MAX_FOUND * 2);
        self.known.insert((pointer, loads_left), paths.clone());
        paths
    }
}

/// Every relation that fits `sample`. Those with an anchor also fit `earlier`.
fn propose(earlier: &Sample, sample: &Sample, read: Read) -> Vec<Relation> {
    let mut search = PathSearch { wanted: sample.wanted, read, known: BTreeMap::new() };
    let mut relations = Vec::from_iter((earlier.wanted == sample.wanted).then_some(Relation::Fixed));
    let halves = sample.values.iter().flat_map(|&(source, _)| match source {
        Source::Stack(offset) if WORD == 8 => vec![source, Source::Stack(offset + 4)],
        _ => vec![source],
    });
    relations.extend(halves.filter_map(|index| {
        let steps = i64::from(sample.value(index)? as u32) - i64::from(earlier.value(index)? as u32);
        let distance = sample.wanted.wrapping_sub(earlier.wanted) as isize as i64;
        let stride = distance
            .checked_div(steps)
            .filter(|&stride| stride >= LEAST_STRIDE && stride * steps == distance)?;
        Some(Relation::Element { index, stride: stride.try_into().ok()? })
    }));
    for &(source, value) in [(Source::Held, sample.held)].iter().chain(&sample.values) {
        let paths = search.from(value, MAX_LOADS, source == Source::Held).into_iter();
        relations.extend(paths.map(|(loads, offset)| Relation::Path { source, loads, offset }));
    }
    relations.truncate(MAX_CANDIDATES);
    relations
}

/// Relations of one form go wrong together. The simpler forms have the lower numbers.
fn form(relation: &Relation) -> usize {
    match relation {
        Relation::Path { source: Source::Held, loads, .. } if loads.len() < 2 => 1 + loads.len(),
        Relation::Path { loads, .. } => [3, 5, 6][loads.len()],
        Relation::Element { .. } => 4,
        Relation::Fixed => 0,
    }
}

/// Orders relations so that any first few have the likeliest one of each form.
fn by_turns(mut relations: Vec<Relation>) -> Vec<Relation> {
    // A program adds a member's offset to a pointer, so the smallest that is not negative is the likeliest.
    relations.sort_rarely(|relation| match relation {
        Relation::Path { loads, offset, .. } => {
            (*offset as u32, loads.iter().map(|load| load.unsigned_abs()).sum())
        }
        _ => (0, 0u32),
    });
    let mut taken = [0; 7];
    let turn = |relation: Relation| {
        taken[form(&relation)] += 1;
        ((taken[form(&relation)], form(&relation)), relation)
    };
    let mut turns: Vec<_> = relations.into_iter().map(turn).collect();
    turns.sort_rarely(|&(turn, _)| turn);
    turns.into_iter().map(|(_, relation)| relation).collect()
}

/// The relations to keep, of those that have always been right.
pub fn choose(relations: Vec<Relation>) -> Vec<Relation> {
    by_turns(relations).into_iter().take(MAX_RELATIONS).collect()
}

#[derive(Default)]
pub struct RelationSearch {
    samples: Vec<Sample>,
    checks: Vec<Sample>,
    candidates: Vec<Relation>,
}

impl RelationSearch {
    pub fn is_new(&self, held: usize, wanted: usize) -> bool {
        !self.samples.iter().any(|sample| (sample.held, sample.wanted) == (held, wanted))
    }

    /// Takes a sample that the relations have to fit, but that does not count as evidence for them.
    pub fn add_check(&mut self, sample: Sample) {
        self.checks.push(sample);
    }

    /// Takes a new sample, while its pointers are still as they were. Returns the result once there is one.
    /// `is_symmetric` says that all sides of the deadlock were this one.
    pub fn add(&mut self, sample: Sample, is_symmetric: bool, read: Read) -> Option<Vec<Relation>> {
        if let [earlier] = &self.samples[..] {
            self.candidates = propose(earlier, &sample, read);
        }
        self.samples.push(sample);
        let (samples, last) = (&self.samples, self.samples.len() - 1);
        self.candidates.retain(|relation| {
            let mut rest = |sample: &Sample| {
                Some(sample.wanted.wrapping_sub(evaluate(relation, |source| sample.value(source), read)?))
            };
            let anchor = if needs_anchor(relation) { rest(&samples[0]) } else { Some(0) };
            // The pointers of an earlier sample may have changed since.
            let has_loads = matches!(relation, Relation::Path { loads, .. } if !loads.is_empty());
            // Threads that all want one lock, or all go the same distance, could not have made that cycle.
            let is_impossible = is_symmetric && form(relation) < 2;
            !is_impossible
                && anchor.is_some()
                && samples[if has_loads { last } else { 0 }..].iter().all(|sample| rest(sample) == anchor)
                && (has_loads || self.checks.iter().all(|sample| rest(sample) == anchor))
        });
        (self.samples.len() >= SAMPLES)
            .then(|| by_turns(std::mem::take(self).candidates).into_iter().take(MAX_FOUND).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECTS: usize = 0x100_0000;
    const SIZE: usize = 0x2_0000;
    const PEER: usize = 80;

    fn object(index: usize) -> usize {
        OBJECTS + index * SIZE
    }

    /// Each object has a pointer to the one with three times its index.
    fn read(address: usize) -> Option<usize> {
        let within = address.checked_sub(OBJECTS)?;
        Some(if within % SIZE == PEER { object(within / SIZE * 3) } else { 0 })
    }

    /// The relations for a function that locks its first object, and has `values` for its second.
    fn found(
        is_symmetric: bool,
        wanted: fn(usize, usize) -> usize,
        values: fn(usize) -> Vec<(Source, usize)>,
    ) -> Vec<String> {
        let mut search = RelationSearch::default();
        let mut add = |(from, to)| {
            let sample = Sample { held: object(from), wanted: wanted(from, to), values: values(to) };
            search.add(sample, is_symmetric, &mut read)
        };
        let relations = [(1, 7), (2, 4), (5, 19)].into_iter().find_map(&mut add).unwrap();
        choose(relations).iter().map(Relation::to_string).collect()
    }

    #[test]
    fn each_form_is_found() {
        assert_eq!(found(false, |from, _| object(from) + 40, |_| vec![]), ["held+40"]);
        assert_eq!(found(false, |_, _| 0x5000, |_| vec![]), ["fixed"]);
        assert_eq!(found(true, |from, _| object(from * 3) + 8, |_| vec![]), ["[held+80]+8"]);
        assert_eq!(found(true, |from, _| object(from * 9), |_| vec![]), ["[[held+80]+80]+0"]);
        assert_eq!(
            found(true, |_, to| object(to) + 8, |to| vec![(Source::Register(3), object(to))]),
            ["r3+8"]
        );
        assert_eq!(
            found(true, |_, to| object(to * 3), |to| vec![(Source::Stack(16), object(to))]),
            ["[stack16+80]+0"]
        );
        assert_eq!(
            found(true, |_, to| object(to), |to| vec![(Source::Stack(8), to << 32 | 5)]),
            ["stack12*131072"]
        );
    }

    #[test]
    fn a_check_strikes_out_a_distance_that_all_samples_share() {
        let sample = |from, to| Sample { held: object(from), wanted: object(0) + to, values: Vec::new() };
        for (check, count) in [(sample(7, 7 * SIZE + 40), 1), (sample(7, SIZE + 40), 0)] {
            let mut search = RelationSearch::default();
            search.add_check(check);
            let add = |from| search.add(sample(from, from * SIZE + 40), false, &mut read);
            assert_eq!([1, 2, 5].into_iter().find_map(add).unwrap().len(), count);
        }
    }

    #[test]
    fn nothing_is_found_where_nothing_fits_or_could_have_hung() {
        assert!(found(false, |_, to| object(to * to), |to| vec![(Source::Register(3), to)]).is_empty());
        assert!(found(true, |from, _| object(from) + 40, |_| vec![]).is_empty());
    }
}
