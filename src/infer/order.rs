//! The order in which the stages visit a graph of calls or of blocks.

/// The nodes that `roots` lead to, each after its successors as far as cycles allow.
pub fn post_order(
    size: usize,
    roots: impl IntoIterator<Item = usize>,
    successors: &dyn Fn(usize) -> Vec<usize>,
) -> Vec<usize> {
    let (mut order, mut seen) = (Vec::new(), vec![false; size]);
    for root in roots {
        let mut stack = vec![(root, false)];
        while let Some((node, is_finished)) = stack.pop() {
            if is_finished {
                order.push(node);
            } else if !std::mem::replace(&mut seen[node], true) {
                stack.push((node, true));
                stack.extend(
                    successors(node).into_iter().filter(|&next| !seen[next]).map(|next| (next, false)),
                );
            }
        }
    }
    order
}
