//! The names in a lock-order graph, and which of them can mean the same lock.

use crate::format::effects::link::Layout;
use crate::format::effects::{Base, ClassId, Effects, Lock, SymbolId};
use crate::sys::sort::SortRarely;
use std::ops::Range;

/// A lock, or a group of locks, apart from how a function comes by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Global(SymbolId, i64),
    Class(ClassId),
    Any,
}

/// How far to rely on the classes of a hand-written file.
#[derive(Clone, Copy, PartialEq)]
pub enum Membership {
    /// A class has the globals that it lists, and a lock has the class that is written beside it.
    Declared,
    /// Neither is sure. The library finds a global or a neighbour by its address, under whichever name it is held, so
    /// a file works without getting those right.
    Unsure,
}

impl Membership {
    pub fn is_sure_of(self, effects: &Effects, class: ClassId) -> bool {
        self == Self::Declared || effects.classes[class].is_exact
    }

    pub fn name(self, effects: &Effects, lock: Lock) -> Name {
        match (lock.base, lock.class) {
            (Base::Global(symbol), _) => Name::Global(symbol, lock.offset),
            (base, Some(class)) if base == Base::Unknown || self.is_sure_of(effects, class) => {
                Name::Class(class)
            }
            _ => Name::Any,
        }
    }
}

impl Name {
    pub fn describe(self, effects: &Effects) -> String {
        match self {
            Self::Global(symbol, offset) => {
                let lock = Lock::new(Base::Global(symbol), offset, None);
                match (
                    effects.aliases.iter().find(|(_, other)| *other == lock),
                    &effects.symbols[symbol].name,
                ) {
                    (Some((alias, _)), _) => alias.clone(),
                    (None, name) if offset == 0 => name.clone(),
                    (None, name) => format!("{name}{offset:+}"),
                }
            }
            Self::Class(class) => effects.classes[class].name.clone(),
            Self::Any => "any lock".into(),
        }
    }
}

/// Addresses. The upper half tells apart the modules and symbols whose addresses are not known.
type Extent = Range<u128>;

/// A set of names, each with its index.
pub struct Aliases<'a> {
    effects: &'a Effects,
    /// By symbol. Two symbols can be one variable, as in a file that is partly learned.
    symbols: Vec<Extent>,
    /// In order.
    pub names: Vec<Name>,
    /// The globals and the members of classes, in order of their starts.
    extents: Vec<(Extent, usize)>,
    /// Those of them that are whole arrays.
    arrays: Vec<(Extent, usize)>,
}

impl<'a> Aliases<'a> {
    pub fn new(effects: &'a Effects, layout: Option<&Layout>, mut names: Vec<Name>) -> Self {
        let extent = |symbol: SymbolId| {
            let (declared, binary) =
                (effects.symbols[symbol].declared.first(), effects.symbols[symbol].binary);
            let identity = |binary: usize| &effects.binaries[binary].identity;
            let first_alike =
                |binary| (0..binary).find(|&other| identity(other) == identity(binary)).unwrap_or(binary);
            let (space, range) =
                match (layout.and_then(|layout| layout.ranges[symbol].first()), declared, binary) {
                    (Some(loaded), ..) => (0, loaded.start as u64..loaded.end as u64),
                    (_, Some(declared), Some(binary)) => (1 + first_alike(binary), declared.clone()),
                    _ => (1 + effects.binaries.len() + symbol, 0..u64::MAX),
                };
            let address = |offset: u64| (space as u128) << 64 | u128::from(offset);
            address(range.start)..address(range.end.max(range.start + 1))
        };
        let is_variable = |symbol: SymbolId| effects.symbols[symbol].is_variable;
        let symbols =
            (0..effects.symbols.len()).map(|id| if is_variable(id) { extent(id) } else { 0..0 }).collect();
        names.sort_rarely(|&name| name);
        names.dedup();
        let mut all = Self { effects, symbols, names, extents: Vec::new(), arrays: Vec::new() };
        let extents_of = |(index, &name)| all.extents_of(name).into_iter().map(move |extent| (extent, index));
        all.extents = all.names.iter().enumerate().flat_map(extents_of).collect();
        all.extents.sort_rarely(|(extent, _)| extent.start);
        all.arrays =
            all.extents.iter().filter(|(extent, _)| extent.end > extent.start + 1).cloned().collect();
        all
    }

    fn extents_of(&self, name: Name) -> Vec<Extent> {
        let extent = |&(symbol, offset): &(SymbolId, Option<i64>)| match offset {
            Some(offset) => {
                let address = self.symbols[symbol].start.wrapping_add_signed(offset.into());
                address..address.saturating_add(1)
            }
            None => self.symbols[symbol].clone(),
        };
        match name {
            Name::Global(symbol, offset) => vec![extent(&(symbol, Some(offset)))],
            Name::Class(class) => self.effects.classes[class].members.iter().map(extent).collect(),
            Name::Any => Vec::new(),
        }
    }

    pub fn index(&self, name: Name) -> Option<usize> {
        self.names.binary_search(&name).ok()
    }

    /// The indexes of the names that can mean the same lock as `name`, which need not be in the set.
    pub fn of(&self, name: Name) -> Vec<usize> {
        if name == Name::Any {
            return (0..self.names.len()).collect();
        }
        let mut found = Vec::from_iter(self.index(name).into_iter().chain(self.index(Name::Any)));
        for own in self.extents_of(name) {
            let later = &self.extents[self.extents.partition_point(|(other, _)| other.start < own.start)..];
            let inside = later.iter().take_while(|(other, _)| other.start < own.end);
            let around = self.arrays.iter().filter(|(other, _)| other.contains(&own.start));
            found.extend(inside.chain(around).map(|&(_, index)| index));
        }
        found
    }
}
