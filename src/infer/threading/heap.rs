//! Follows a new object on the heap like one on the stack, as long as no other code can reach it.
//!
//! An iterator may note in such an object whether it holds a lock. Only `calloc` counts, since the first test of the note
//! needs a known value.

use super::graph::{Anchor, Event};
use super::state::Known;
use super::terms::{FrameId, Place, Term};
use super::walk::{Path, Walk};
use crate::infer::ir::Local;

impl Walk<'_, '_> {
    /// Goes on after a call of `calloc`, once with null and once with the object. Gives the path back if that object is
    /// not followed.
    pub fn allocate(&mut self, mut path: Path) -> Option<Path> {
        let frame = path.at.frame;
        let result = self.frames[frame].function.instructions[path.at.index].result;
        let Some(local) =
            result.filter(|&it| self.tracks_memory && !self.lessons.escaped.contains(&(frame, it)))
        else {
            return Some(path);
        };
        let object =
            Known { targets: self.targets_of(frame, local), ..self.plain(Term::Object(frame, local)) };
        // One term cannot stand for two objects, so the walk starts again if the last one is still in use.
        self.lessons.read.insert((frame, local));
        if path.state.values.iter().any(|(&place, known)| {
            place != Place::Local(frame, local) && self.terms.parts(known.term).contains(&object.term)
        }) {
            self.escape(&path.state, Some(object));
        }
        self.overwrite(&mut path, Some(object), i64::MAX);
        path.state.forget(&self.terms, &[object.term]);
        path.events.push(Event::Define(Anchor::Variable(object.term)));
        path.at = path.at.next();
        let (zero, mut failed) = (self.plain(Term::Number(0)), self.fork(&mut path));
        self.assign(&mut failed, frame, local, zero);
        self.assign(&mut path, frame, local, object);
        let members = self.lessons.zeroed.entry((frame, local)).or_default();
        path.state.values.extend(members.iter().map(|&member| (member, zero)));
        self.paths.extend([failed, path]);
        None
    }

    pub fn is_on_heap(&self, (frame, local): (FrameId, Local)) -> bool {
        self.frames[frame].flow.objects[local].is_none()
    }

    /// A path reads this member. The next pass knows that it starts as zero, if the object is on the heap.
    pub fn note_member(&mut self, object: (FrameId, Local), member: Place) {
        if self.lessons.zeroed.get_mut(&object).is_some_and(|members| members.insert(member)) {
            (self.lessons.needs_restart, self.lessons.has_new_members) = (true, true);
        }
    }
}
