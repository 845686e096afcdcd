//! A vector clock with an entry for each chain of the happens-before graph.
//!
//! Clocks share the chunks in which they agree, and copy a chunk only to change it. That keeps them small
//! enough for every node to have one.

use std::rc::Rc;

const WIDTH: usize = 32;
type Chunk = [u32; WIDTH];

#[derive(Clone, Default)]
pub struct ChainClock(Vec<Option<Rc<Chunk>>>);

fn covers(a: &Chunk, b: &Chunk) -> bool {
    a.iter().zip(b).fold(true, |all, (a, b)| all & (a >= b))
}

impl ChainClock {
    /// How many of the chain's nodes happen before the clock's owner.
    #[inline]
    pub fn get(&self, chain: u32) -> u32 {
        self.0
            .get(chain as usize / WIDTH)
            .and_then(Option::as_ref)
            .map_or(0, |chunk| chunk[chain as usize % WIDTH])
    }

    pub fn raise(&mut self, chain: u32, count: u32) {
        if self.get(chain) < count {
            self.widen(chain as usize / WIDTH + 1);
            Rc::make_mut(self.0[chain as usize / WIDTH].get_or_insert_default())[chain as usize % WIDTH] =
                count;
        }
    }

    fn widen(&mut self, chunks: usize) {
        if self.0.len() < chunks {
            self.0.reserve_exact(chunks - self.0.len());
            self.0.resize(chunks, None);
        }
    }

    pub fn join(&mut self, other: &Self) {
        self.widen(other.0.len());
        for (own, theirs) in
            self.0.iter_mut().zip(&other.0).filter_map(|(own, theirs)| Some((own, theirs.as_ref()?)))
        {
            match own {
                Some(own) if Rc::ptr_eq(own, theirs) => {}
                Some(own) if !covers(theirs, own) => {
                    if !covers(own, theirs) {
                        Rc::make_mut(own)
                            .iter_mut()
                            .zip(theirs.iter())
                            .for_each(|(own, theirs)| *own = (*own).max(*theirs));
                    }
                }
                _ => *own = Some(theirs.clone()),
            }
        }
    }

    /// The chains for which this clock has a higher entry than `other`.
    pub fn ahead_of(&self, other: &Self) -> Vec<u32> {
        let mut chains = Vec::new();
        for (index, own) in self.0.iter().enumerate().filter_map(|(index, own)| Some((index, own.as_ref()?)))
        {
            let theirs = other.0.get(index).and_then(Option::as_deref).unwrap_or(&[0; WIDTH]);
            if !std::ptr::eq(&**own, theirs) && !covers(theirs, own) {
                chains.extend(
                    (0..WIDTH).filter(|&at| own[at] > theirs[at]).map(|at| (index * WIDTH + at) as u32),
                );
            }
        }
        chains
    }
}
