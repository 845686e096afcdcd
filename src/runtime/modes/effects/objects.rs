//! Finds the locks of a future lockset that lie behind a pointer, or in an object that a variable points to.
//!
//! The file may be wrong, and a pointer that the program is not going to use may dangle. So memory is read only where
//! it is known to be mapped, and a lock that is found is never touched. One that is not found stands for its class.

use crate::format::effects::Lock;
use crate::format::relation::Source;
use crate::immunity::relation_search;
use crate::lockset::grant::Objects;
use crate::runtime::history::predictor::Candidate;
use crate::runtime::stacks::holder_frame::{self, HolderFrame};
use crate::runtime::threads::guard::Guarded;

/// The way to one such lock.
pub struct ObjectPath {
    /// Its loads and its offset count from the lock that is taken, unless there are `frames`.
    pub lock: Lock,
    /// The return addresses at which its variable can be read, each with the relations that give the value.
    pub frames: Option<Vec<(usize, Vec<Candidate>)>>,
    /// The future lockset has no other lock of its class, and the variable points to it directly.
    pub is_recognizable: bool,
}

/// An index that has been read before its array's address was known. The next lock of the class shows that address.
#[derive(Clone, Copy)]
pub struct Unanchored {
    pub taken: usize,
    pub path: &'static ObjectPath,
    candidate: &'static Candidate,
    result: usize,
}

impl Unanchored {
    /// False if another thread has seen another address.
    pub fn anchor_at(self, wanted: usize) -> bool {
        self.candidate.is_right(self.result, wanted.wrapping_sub(self.path.lock.offset as usize))
    }
}

struct Search<'a> {
    guarded: &'a Guarded,
    taken: usize,
    /// The one that the last path has used.
    frame: Option<HolderFrame>,
    unanchored: Option<Unanchored>,
}

impl Search<'_> {
    fn follow(&mut self, path: &'static ObjectPath) -> Option<usize> {
        let (guarded, taken) = (self.guarded, self.taken);
        let (mut address, mut read) = (taken, holder_frame::memory_near(taken));
        if let Some(frames) = &path.frames {
            let at = |address| frames.iter().find(|(other, _)| *other == address);
            if self.frame.as_ref().is_none_or(|frame| at(frame.return_address()).is_none()) {
                self.frame = HolderFrame::find(guarded, &|_, address| at(address).is_some());
            }
            let frame = self.frame.as_ref()?;
            let value =
                |source| if source == Source::Held { Some(taken) } else { frame.value(guarded, source) };
            let mut values = at(frame.return_address())?.1.iter().map(|candidate| {
                let result = relation_search::evaluate(&candidate.relation, value, &mut read)?;
                candidate.lock(result).or_else(|| {
                    self.unanchored =
                        path.is_recognizable.then_some(Unanchored { taken, path, candidate, result });
                    None
                })
            });
            address = values.next()?.filter(|&first| values.all(|other| other == Some(first)))?;
        }
        for &load in path.lock.loads.iter() {
            address = read(address.wrapping_add_signed(load as isize))?;
        }
        // The program may yet fill in a null pointer.
        (address != 0).then(|| address.wrapping_add_signed(path.lock.offset as isize))
    }
}

/// The calling thread has just got the lock `taken`, which may guard the pointers.
pub fn find(guarded: &Guarded, paths: &'static [ObjectPath], taken: usize) -> (Objects, Option<Unanchored>) {
    let (mut objects, mut search) =
        (Objects::default(), Search { guarded, taken, frame: None, unanchored: None });
    for (object, path) in objects.iter_mut().zip(paths) {
        *object = search.follow(path).unwrap_or(0);
    }
    (objects, search.unanchored)
}
