//! Finds the locks of a future lockset that lie behind a pointer, or in an object that a variable points to.
//!
//! The file may be wrong, and a pointer that the program is not going to use may dangle. So memory is read only where
//! it is known to be mapped, and a lock that is found is never touched. One that is not found stands for its class.

use crate::format::effects::Lock;
use crate::format::relation::{Relation, Source};
use crate::immunity::relation_search;
use crate::lockset::grant::Objects;
use crate::runtime::stacks::holder_frame::HolderFrame;
use crate::runtime::threads::guard::Guarded;
use crate::sys::futex;

const PAGE: usize = 4096;

/// The way to one such lock.
pub struct ObjectPath {
    /// Its loads and its offset count from the lock that is taken, unless there are `frames`.
    pub lock: Lock,
    /// The return addresses at which its variable can be read, each with the relations that give the value.
    pub frames: Option<Vec<(usize, &'static [Relation])>>,
}

impl ObjectPath {
    /// `frame` is the one that the last path has used.
    fn follow(&self, guarded: &Guarded, taken: usize, frame: &mut Option<HolderFrame>) -> Option<usize> {
        let mut read = |address: usize| {
            let is_mapped = || address / PAGE == taken / PAGE || futex::is_readable(address);
            // SAFETY: it is aligned and readable.
            (address.is_multiple_of(size_of::<usize>()) && is_mapped())
                .then(|| unsafe { (address as *const usize).read_volatile() })
        };
        let mut address = taken;
        if let Some(frames) = &self.frames {
            let at = |address| frames.iter().find(|(other, _)| *other == address);
            if frame.as_ref().is_none_or(|frame| at(frame.return_address()).is_none()) {
                *frame = HolderFrame::find(guarded, &|_, address| at(address).is_some());
            }
            let frame = frame.as_ref()?;
            let value =
                |source| if source == Source::Held { Some(taken) } else { frame.value(guarded, source) };
            let relations = at(frame.return_address())?.1.iter();
            let mut values = relations.map(|relation| relation_search::evaluate(relation, value, &mut read));
            address = values.next()?.filter(|&first| values.all(|other| other == Some(first)))?;
        }
        for &load in self.lock.loads.iter() {
            address = read(address.wrapping_add_signed(load as isize))?;
        }
        // The program may yet fill in a null pointer.
        (address != 0).then(|| address.wrapping_add_signed(self.lock.offset as isize))
    }
}

/// The calling thread has just got the lock `taken`, which may guard the pointers.
pub fn find(guarded: &Guarded, paths: &[ObjectPath], taken: usize) -> Objects {
    let (mut objects, mut frame) = (Objects::default(), None);
    for (object, path) in objects.iter_mut().zip(paths) {
        *object = path.follow(guarded, taken, &mut frame).unwrap_or(0);
    }
    objects
}
