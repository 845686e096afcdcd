//! Depth-first search without recursion, for graphs of calls, of blocks and of locks.

pub type Successors<'a> = &'a dyn Fn(usize) -> Vec<usize>;

/// Adds the nodes that `root` leads to and that are not seen yet to `finished`, each after its successors as far as
/// cycles allow.
pub fn visit(root: usize, successors: Successors, seen: &mut [bool], finished: &mut Vec<usize>) {
    let mut stack = vec![(root, false)];
    while let Some((node, is_finished)) = stack.pop() {
        if is_finished {
            finished.push(node);
        } else if !std::mem::replace(&mut seen[node], true) {
            stack.push((node, true));
            stack.extend(successors(node).into_iter().filter(|&next| !seen[next]).map(|next| (next, false)));
        }
    }
}

/// The nodes that `roots` lead to, in the order of [`visit`]. The graph has `size` nodes.
pub fn post_order(size: usize, roots: impl IntoIterator<Item = usize>, successors: Successors) -> Vec<usize> {
    let (mut order, mut seen) = (Vec::new(), vec![false; size]);
    roots.into_iter().for_each(|root| visit(root, successors, &mut seen, &mut order));
    order
}
