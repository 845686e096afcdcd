//! What a pointer can point to, and numbered sets of that.

use super::cloning::Cloning;
use super::ir::{Field, FieldId, GlobalId, Local, Program};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// A function, or one of its clones.
pub type InstanceId = usize;

/// Parts that lie further into an object are not told apart. That ends a loop which selects a part of a part.
const MAX_PART_OFFSET: i64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Object {
    /// That member in all objects of its type.
    Field(FieldId),
    Global(GlobalId),
    /// Any element of an array in the global.
    Element(GlobalId),
    /// By the result of the call that allocates it.
    Heap(InstanceId, Local),
    Stack(InstanceId, Local),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub object: Object,
    pub offset: i64,
}

pub const UNKNOWN: Target = Target { object: Object::Unknown, offset: 0 };

impl Target {
    pub fn at(object: Object) -> Self {
        Self { object, offset: 0 }
    }

    pub fn global(id: GlobalId, offset: i64) -> Self {
        Self { object: Object::Global(id), offset }
    }

    pub fn function(self, program: &Program) -> Option<GlobalId> {
        if let Object::Global(id) = self.object
            && program.globals[id].is_function
        {
            Some(id)
        } else {
            None
        }
    }

    pub fn part(self, distance: i64, program: &Program) -> Self {
        let (offset, limit) = match self.object {
            Object::Global(id) | Object::Element(id) => {
                (self.offset + distance, program.globals[id].layout.as_ref().map_or(0, |it| it.size))
            }
            Object::Unknown => return self,
            _ => (self.offset + distance, MAX_PART_OFFSET),
        };
        if (0..limit).contains(&offset) { Self { offset, ..self } } else { self }
    }

    pub fn element(self) -> Self {
        if let Object::Global(id) = self.object { Self { object: Object::Element(id), ..self } } else { self }
    }

    /// The one name for the memory here. A member of a global is also that field of any object.
    pub fn cell(self, program: &Program, cloning: &Cloning) -> Self {
        let (Object::Global(id) | Object::Element(id)) = self.object else { return self };
        let Some(layout) = &program.globals[id].layout else { return Self::at(Object::Element(id)) };
        let counts =
            |field: &Field| program.field_ids.get(field).is_none_or(|id| !cloning.transparent.contains(id));
        let position = layout.position(self.offset, &counts);
        match position.field.map(|field| program.field_ids.get(&field)) {
            Some(Some(&field)) => Self { object: Object::Field(field), offset: position.offset },
            // A field that no instruction selects is reached only through constants.
            _ => {
                Self { object: Object::Element(id), offset: layout.position(self.offset, &|_| false).offset }
            }
        }
    }
}

/// The index of a set in [`TargetSets`]. The default is the empty one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(u32);

pub struct TargetSets {
    sets: Vec<Rc<[Target]>>,
    ids: FxHashMap<Rc<[Target]>, SetId>,
}

impl Default for TargetSets {
    fn default() -> Self {
        let mut sets = Self { sets: Vec::new(), ids: FxHashMap::default() };
        sets.add([]);
        sets
    }
}

impl std::ops::Index<SetId> for TargetSets {
    type Output = [Target];
    fn index(&self, id: SetId) -> &[Target] {
        &self.sets[id.0 as usize]
    }
}

impl TargetSets {
    pub fn add(&mut self, targets: impl IntoIterator<Item = Target>) -> SetId {
        let mut targets = Vec::from_iter(targets);
        targets.sort_unstable();
        targets.dedup();
        *self.ids.entry(targets.into()).or_insert_with_key(|targets| {
            self.sets.push(targets.clone());
            SetId(self.sets.len() as u32 - 1)
        })
    }

    pub fn map(&mut self, id: SetId, map: impl Fn(Target) -> Target) -> SetId {
        self.add(self[id].iter().copied().map(map).collect::<Vec<_>>())
    }

    pub fn union(&mut self, a: SetId, b: SetId) -> SetId {
        if a == b { a } else { self.add([&self[a], &self[b]].concat()) }
    }

    pub fn overlap(&self, a: SetId, b: SetId) -> bool {
        self[a].iter().any(|target| self[b].binary_search(target).is_ok())
    }

    pub fn is_known(&self, id: SetId) -> bool {
        self[id].last().is_some_and(|&last| last != UNKNOWN)
    }
}
