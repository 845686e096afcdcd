//! How many frames an outer stack needs.
//!
//! A hang shows only the return address at which each lock was taken. If that lies in a lock wrapper,
//! it fits all of the wrapper's callers. A later run sees whole stacks, and finds the holder: the
//! deepest call that lasts from the acquisition to the inner acquisition, or to the release. The outer
//! stack ends there. Frames below it are wrappers, and its callers make no difference.

/// A frame of a running thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LiveFrame {
    /// Stands for the return address.
    pub key: u64,
    /// Stands for its function. 0 if that is not known.
    pub function: u64,
    pub sp: usize,
}

/// A hang's inner stack.
pub struct InnerStack {
    pub keys: Vec<u64>,
    /// `None` unless all of them are known.
    pub functions: Option<Vec<u64>>,
}

/// The holder's index in `outer`, and how many frames of `later` lie in it or below it. That is 0
/// if the holder ended with a tail call.
pub fn holder(outer: &[LiveFrame], later: &[LiveFrame]) -> Option<(usize, usize)> {
    (1..outer.len()).find_map(|callers| {
        let shared = later.iter().position(|step| *step == outer[callers])?;
        outer[callers..].iter().zip(&later[shared..]).all(|(a, b)| a == b).then_some((callers - 1, shared))
    })
}

#[derive(Debug, PartialEq, Eq)]
pub enum Conclusion {
    Nothing,
    /// The outer stack is this many frames.
    Depth(usize),
    /// This is the path, but both locks were taken by one call in a loop. The release shows the holder.
    AwaitRelease,
    /// This path is another caller of the wrapper.
    Bystander,
    /// The same, unless its holder sometimes keeps the lock, and returns or makes a tail call.
    ProbableBystander,
}

/// Whether the hang alone shows that a site is in no wrapper, because its `function` was still running.
/// `inner` has the functions of the inner stack, and `waits_at_site` says that this starts at the site.
pub fn is_direct(function: Option<u64>, waits_at_site: bool, inner: &[Option<u64>]) -> bool {
    match inner {
        [] => false,
        [only] => function.is_some() && *only == function,
        // The first frame does not count, since a wrapper may try in one place and wait in another.
        [_, callers @ ..] => function.is_some() && !waits_at_site && callers.contains(&function),
    }
}

/// `later` is the part of a later stack that lies in the holder or below it.
fn made_tail_call(holder: &LiveFrame, later: &[LiveFrame]) -> bool {
    later.last().is_none_or(|step| step.function != holder.function)
}

impl InnerStack {
    /// A thread took a lock at `outer`, and now wants another at `current`.
    pub fn on_acquisition(&self, outer: &[LiveFrame], current: &[LiveFrame]) -> Conclusion {
        let Some((holder, below)) = holder(outer, current) else { return Conclusion::Nothing };
        let waits_alike =
            self.keys.iter().zip(current).take(below.max(1)).all(|(&key, step)| key == step.key);
        // A wrapper that tries first gets to where it waited only if the lock is taken. So it is enough
        // that the holder makes the same call, and that this starts as the first acquisition did.
        let tries_alike = holder > 0
            && current[0].key == outer[0].key
            && self.keys.first() != Some(&outer[0].key)
            && current[..below].last().is_some_and(|call| self.keys.contains(&call.key));
        if !waits_alike && !tries_alike {
            return Conclusion::Nothing;
        }
        let alike = outer.iter().zip(current).take_while(|(a, b)| a.key == b.key).count();
        if outer[0] == current[0] && alike == outer.len().min(current.len()) {
            return Conclusion::AwaitRelease;
        }
        // The holder took both locks at one place and is not recursive: it runs a callback under a lock.
        let takes_callback =
            alike == holder + 1 && current.get(alike).is_some_and(|s| s.function != outer[holder].function);
        // Then, or after a tail call, only the holder's caller tells the hang's path from others.
        let is_same_caller = self.keys.len() <= below || self.keys.contains(&outer[holder + 1].key);
        if !is_same_caller && (takes_callback || made_tail_call(&outer[holder], &current[..below])) {
            return Conclusion::Nothing;
        }
        Conclusion::Depth(holder + 1 + usize::from(takes_callback))
    }

    /// A thread took a lock at `outer`, and releases it at `current`.
    pub fn on_release(&self, outer: &[LiveFrame], current: &[LiveFrame], awaited: bool) -> Conclusion {
        let Some((holder, below)) = holder(outer, current) else { return Conclusion::Nothing };
        // The loop may lie in a helper that returns with both locks, and that has other callers.
        let is_same_path = || self.keys.iter().zip(&outer[..=holder]).all(|(&key, step)| key == step.key);
        if awaited && is_same_path() || holder == 0 && self.keys.first() != Some(&outer[0].key) {
            return Conclusion::Depth(holder + 1);
        }
        // The hang's holder is on its inner stack. A tail call can change a holder's function.
        let mut holders = [&outer[holder]].into_iter().chain(current[..below].last());
        match &self.functions {
            Some(functions) if holders.all(|s| s.function != 0 && !functions.contains(&s.function)) => {
                let caller = outer[holder + 1..].iter().find(|step| functions.contains(&step.function));
                let may_be_hangs = |caller: &LiveFrame| {
                    !self.keys.contains(&caller.key) || made_tail_call(&outer[holder], &current[..below])
                };
                if caller.is_some_and(may_be_hangs) {
                    Conclusion::ProbableBystander
                } else {
                    Conclusion::Bystander
                }
            }
            _ => Conclusion::Nothing,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A return address is written as 10 times its function, plus a digit. Function 9 is libc's.
    fn stack(keys: &[u64]) -> Vec<LiveFrame> {
        let all: Vec<_> = keys.iter().copied().chain([90]).collect();
        all.iter()
            .enumerate()
            .map(|(at, &key)| LiveFrame { key, function: key / 10, sp: 100 + at - all.len() })
            .collect()
    }

    fn inner(keys: &[u64]) -> InnerStack {
        InnerStack { keys: keys.into(), functions: Some(keys.iter().map(|key| key / 10).collect()) }
    }

    #[test]
    fn the_inner_stack_shows_the_holder() {
        let conclusion = |outer, current| inner(current).on_acquisition(&stack(outer), &stack(current));
        assert_eq!(conclusion(&[10, 50], &[11, 50]), Conclusion::Depth(1), "no wrapper");
        assert_eq!(
            conclusion(&[10, 20, 30, 50], &[10, 20, 40, 31, 50]),
            Conclusion::Depth(3),
            "two wrappers"
        );
        assert_eq!(conclusion(&[10, 50], &[10, 20, 11, 50]), Conclusion::Depth(2), "a callback");
        assert_eq!(conclusion(&[10, 50], &[10, 11, 50]), Conclusion::Depth(1), "recursion");
        assert_eq!(conclusion(&[10, 20, 50], &[10, 20, 50]), Conclusion::AwaitRelease, "a loop");

        let tried = inner(&[11, 31, 50]).on_acquisition(&stack(&[10, 30, 50]), &stack(&[10, 31, 50]));
        assert_eq!(tried, Conclusion::Depth(2), "a wrapper that tries first");

        let saved = inner(&[10, 31, 50]);
        assert_eq!(
            saved.on_acquisition(&stack(&[10, 30, 60]), &stack(&[10, 31, 60])),
            Conclusion::Depth(2),
            "another caller"
        );
        assert_eq!(
            saved.on_acquisition(&stack(&[10, 40, 50]), &stack(&[10, 41, 50])),
            Conclusion::Nothing,
            "another holder"
        );
    }

    #[test]
    fn another_caller_of_a_helper_that_takes_both_locks_is_not_learned() {
        let (outer, nested) = (stack(&[10, 60]), stack(&[10, 20, 11, 60]));
        assert_eq!(
            inner(&[10, 20, 11, 50]).on_acquisition(&outer, &nested),
            Conclusion::Nothing,
            "a callback"
        );
        let after_tail_call = stack(&[10, 30, 60]);
        assert_eq!(
            inner(&[10, 30, 50]).on_acquisition(&stack(&[10, 20, 60]), &after_tail_call),
            Conclusion::Nothing
        );
        assert_eq!(
            inner(&[10, 50]).on_release(&outer, &stack(&[30, 61]), true),
            Conclusion::Bystander,
            "a loop"
        );
    }

    #[test]
    fn the_release_shows_the_holder() {
        let conclusion =
            |saved, outer, current| inner(saved).on_release(&stack(outer), &stack(current), false);
        assert_eq!(conclusion(&[10, 31, 50], &[10, 40, 50], &[20, 41, 50]), Conclusion::Bystander);
        assert_eq!(
            conclusion(&[10, 31, 50], &[10, 40, 30, 50], &[20, 41, 30, 50]),
            Conclusion::ProbableBystander
        );
        assert_eq!(
            conclusion(&[10, 31, 50], &[10, 40, 50], &[20, 50]),
            Conclusion::ProbableBystander,
            "a tail call"
        );
        assert_eq!(conclusion(&[10, 31, 50], &[10, 30, 50], &[20, 32, 50]), Conclusion::Nothing);
        assert_eq!(conclusion(&[11, 50], &[10, 50], &[12, 50]), Conclusion::Depth(1));
        assert_eq!(conclusion(&[11, 50], &[10, 50], &[50]), Conclusion::Depth(1), "a tail call to unlock");
        assert_eq!(
            inner(&[10, 20]).on_release(&stack(&[10, 20]), &stack(&[30, 21]), true),
            Conclusion::Depth(2)
        );
    }
}
