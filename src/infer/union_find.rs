//! Disjoint sets, for merging the locks that must share a class.

/// Each set is represented by its least member, so the result does not depend on the order of the joins.
pub struct UnionFind<T>(std::collections::BTreeMap<T, T>);

impl<T: Ord + Clone> UnionFind<T> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    pub fn find(&self, member: &T) -> T {
        std::iter::successors(Some(member), |&member| self.0.get(member).filter(|parent| *parent != member))
            .last()
            .unwrap_or(member)
            .clone()
    }

    pub fn join(&mut self, a: &T, b: &T) {
        let roots = [self.find(a), self.find(b)];
        let least = roots[0].clone().min(roots[1].clone());
        self.0.extend(roots.into_iter().chain([a.clone(), b.clone()]).map(|member| (member, least.clone())));
    }

    pub fn members(&self) -> impl Iterator<Item = &T> {
        self.0.keys()
    }
}
