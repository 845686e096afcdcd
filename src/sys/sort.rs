//! A stable sort of which the library has only one copy.
//!
//! The standard library's takes 4 KiB of code for each type and key, and all of that counts against a program's limit
//! on locked memory. This one is slower, so it is for code that runs rarely.

use std::cmp::Ordering;

pub trait SortRarely<T> {
    fn sort_rarely<K: Ord>(&mut self, key: impl Fn(&T) -> K);
}

/// As `collect`. For a B-tree that would sort the items first, with a copy of the standard sort for each type.
pub fn inserted<C: Default + Extend<T>, T>(items: impl IntoIterator<Item = T>) -> C {
    let mut collection = C::default();
    collection.extend(items);
    collection
}

#[inline(never)]
fn order(length: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut order = Vec::from_iter(0..length);
    order.sort_unstable_by(|&a, &b| compare(a, b).then(a.cmp(&b)));
    order
}

impl<T> SortRarely<T> for [T] {
    fn sort_rarely<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        let mut order = order(self.len(), &|a, b| key(&self[a]).cmp(&key(&self[b])));
        // Each cycle of the permutation is followed once, and its places are marked as done.
        for start in 0..order.len() {
            let mut place = start;
            while let source = std::mem::replace(&mut order[place], place)
                && source != start
                && source != place
            {
                self.swap(place, source);
                place = source;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn agrees_with_the_standard_sort(mut items in prop::collection::vec((0..9u8, any::<u8>()), 0..60)) {
            let mut expected = items.clone();
            expected.sort_by_key(|item| item.0);
            items.sort_rarely(|item| item.0);
            prop_assert_eq!(items, expected);
        }
    }
}
