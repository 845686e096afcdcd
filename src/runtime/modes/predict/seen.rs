//! The hashes of the requests that one thread has made.
//!
//! The table is only as large as the thread needs, so that it stays in the cache. When it is full it starts again.

const FIRST_SLOTS: usize = 64;
const MAX_SLOTS: usize = 1 << 17;

pub struct Seen {
    /// A power of two of them, at most half in use. 0 is a free one.
    slots: Box<[u64]>,
    count: usize,
}

impl Default for Seen {
    fn default() -> Self {
        Self::with_slots(FIRST_SLOTS)
    }
}

impl Seen {
    fn with_slots(slots: usize) -> Self {
        Self { slots: vec![0; slots].into(), count: 0 }
    }

    /// Its slot, or else the free one where it belongs.
    #[inline(always)]
    fn find(&self, hash: u64) -> Result<usize, usize> {
        let mut at = (hash >> 1) as usize;
        loop {
            at &= self.slots.len().wrapping_sub(1);
            match self.slots.get(at) {
                Some(&slot) if slot == hash | 1 => return Ok(at),
                None | Some(0) => return Err(at),
                Some(_) => {
                    std::hint::cold_path();
                    at += 1
                }
            }
        }
    }

    #[inline(always)]
    pub fn contains(&self, hash: u64) -> bool {
        self.find(hash).is_ok()
    }

    /// True if it was not a member.
    pub fn insert(&mut self, hash: u64) -> bool {
        let Err(free) = self.find(hash) else { return false };
        self.slots[free] = hash | 1;
        self.count += 1;
        if self.count * 2 > self.slots.len() {
            self.make_room();
        }
        true
    }

    #[cold]
    fn make_room(&mut self) {
        if self.slots.len() == MAX_SLOTS {
            self.slots.fill(0);
            self.count = 0;
        } else {
            let old = std::mem::replace(self, Self::with_slots(self.slots.len() * 2));
            old.slots.iter().filter(|&&hash| hash != 0).for_each(|&hash| _ = self.insert(hash));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::hash::mix;

    #[test]
    fn it_forgets_only_when_it_is_full() {
        let (mut seen, most) = (Seen::default(), MAX_SLOTS as u64 / 2);
        assert!((1..=most).all(|number| seen.insert(mix(0, number))));
        assert!((1..=most).all(|number| !seen.insert(mix(0, number))));
        assert!(!seen.contains(mix(0, most + 1)));
        assert!(seen.insert(mix(0, most + 1)));
        assert!(!seen.contains(mix(0, 1)));
        assert_eq!(seen.slots.len(), MAX_SLOTS);
    }
}
