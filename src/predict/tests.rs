//! Predictions for small random programs, against a search of all their schedules.

use super::clock::SegmentClock;
use super::graph::{EdgeSource, LockOrderEdge, LockOrderGraph, LockUse};
use crate::sys::hash::mix;
use proptest::prelude::*;
use std::collections::BTreeSet;
use std::sync::Arc;

const THREADS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Take(LockUse),
    Give(u64),
    Create(usize),
    Join(usize),
}

/// A deadlock: for each thread in it, the step at which it took a lock and the step at which it waits.
type Bug = BTreeSet<(usize, usize, usize)>;

/// Each choice takes a lock, or releases it if it is held.
fn locking(choices: &[(u64, bool)]) -> Vec<Step> {
    let (mut steps, mut held) = (Vec::new(), BTreeSet::new());
    for &(lock, reads) in choices {
        steps.push(if held.insert(lock) {
            Step::Take(LockUse { lock, is_shared: reads && lock < 2 })
        } else {
            Step::Give(lock)
        });
        held.retain(|&other| steps.last() != Some(&Step::Give(other)));
    }
    steps.into_iter().chain(held.into_iter().map(Step::Give)).collect()
}

fn held(steps: &[Step], at: usize) -> impl Iterator<Item = (usize, LockUse)> {
    let taken = steps[..at]
        .iter()
        .enumerate()
        .filter_map(|(index, step)| if let Step::Take(usage) = step { Some((index, *usage)) } else { None });
    taken.filter(move |(index, usage)| !steps[*index..at].contains(&Step::Give(usage.lock)))
}

fn conflict(a: LockUse, b: LockUse) -> bool {
    a.lock == b.lock && !(a.is_shared && b.is_shared)
}

fn cycles(program: &[Vec<Step>], at: &[usize], path: &mut Vec<(usize, usize)>, bugs: &mut BTreeSet<Bug>) {
    let (last, _) = path[path.len() - 1];
    let Some(&Step::Take(wanted)) = program[last].get(at[last]) else { return };
    for thread in 0..THREADS {
        for (index, _) in held(&program[thread], at[thread]).filter(|(_, usage)| conflict(*usage, wanted)) {
            if thread == path[0].0 {
                bugs.insert(
                    path[1..]
                        .iter()
                        .chain([&(thread, index)])
                        .map(|&(thread, index)| (thread, index, at[thread]))
                        .collect(),
                );
            } else if path.iter().all(|link| link.0 != thread) {
                path.push((thread, index));
                cycles(program, at, path, bugs);
                path.pop();
            }
        }
    }
}

fn exhaustive(program: &[Vec<Step>]) -> BTreeSet<Bug> {
    let (mut seen, mut work, mut bugs) = (BTreeSet::new(), vec![[0; THREADS]], BTreeSet::new());
    while let Some(at) = work.pop() {
        let exists = |thread: usize| thread == 0 || program[0][..at[0]].contains(&Step::Create(thread));
        for thread in (0..THREADS).filter(|&thread| exists(thread) && at[thread] < program[thread].len()) {
            let can_go = match program[thread][at[thread]] {
                Step::Take(wanted) => !(0..THREADS)
                    .any(|other| held(&program[other], at[other]).any(|(_, usage)| conflict(usage, wanted))),
                Step::Join(other) => at[other] == program[other].len(),
                _ => true,
            };
            let mut next = at;
            next[thread] += 1;
            if can_go {
                work.extend(seen.insert(next).then_some(next))
            } else {
                cycles(program, &at, &mut vec![(thread, 0)], &mut bugs)
            }
        }
    }
    bugs
}

/// Runs each thread to its end as soon as it is created, so nothing ever waits.
fn observe(
    program: &[Vec<Step>],
    mut clock: SegmentClock,
    graph: &mut LockOrderGraph<Vec<(usize, usize, usize)>>,
    bugs: &mut BTreeSet<Bug>,
) -> SegmentClock {
    let thread = clock.thread as usize;
    let (steps, mut ended) = (&program[thread], vec![SegmentClock::default(); THREADS]);
    for (at, step) in steps.iter().enumerate() {
        match *step {
            Step::Create(other) => ended[other] = observe(program, clock.create(other as u64), graph, bugs),
            Step::Join(other) => clock.join(&ended[other]),
            Step::Take(wanted) => {
                let key = mix(thread as u64 + 1, at as u64);
                let since = |index: usize| {
                    steps[index + 1..at]
                        .iter()
                        .filter_map(|step| if let Step::Take(usage) = step { Some(*usage) } else { None })
                        .collect()
                };
                let (held, detail) = held(steps, at)
                    .map(|(index, usage)| {
                        (
                            EdgeSource { usage, since: since(index), place: mix(key, index as u64) },
                            (thread, index, at),
                        )
                    })
                    .unzip();
                graph.add(
                    key,
                    &Arc::new(clock.clone()),
                    || LockOrderEdge { held, wanted, detail },
                    |cycle| {
                        bugs.insert(cycle.iter().map(|(request, index)| request.detail[*index]).collect());
                    },
                );
            }
            Step::Give(_) => {}
        }
    }
    clock
}

fn program() -> impl Strategy<Value = Vec<Vec<Step>>> {
    let choices = |most| prop::collection::vec((0..4u64, any::<bool>()), 0..most);
    let order = Just(vec![1, 1, 2, 2, 3, 3]).prop_shuffle();
    (prop::collection::vec(choices(7), THREADS - 1), order, choices(4), 0..6usize).prop_map(
        |(threads, order, own, position)| {
            let step = |(index, &thread): (usize, &usize)| {
                if order[..index].contains(&thread) { Step::Join(thread) } else { Step::Create(thread) }
            };
            let mut main: Vec<_> = order.iter().enumerate().map(step).collect();
            main.splice(position..position, locking(&own));
            [main].into_iter().chain(threads.iter().map(|choices| locking(choices))).collect()
        },
    )
}

#[test]
fn agrees_with_an_exhaustive_search() {
    use proptest::strategy::ValueTree;
    let mut runner = proptest::test_runner::TestRunner::new(crate::testing::seeded(0));
    let (mut real, mut missed, mut invented, mut falsely_accused) = (0, 0, 0, 0);
    for _ in 0..1500 {
        let (program, mut predicted) = (program().new_tree(&mut runner).unwrap().current(), BTreeSet::new());
        observe(&program, SegmentClock::new(0), &mut LockOrderGraph::default(), &mut predicted);
        let actual = exhaustive(&program);
        real += actual.len();
        missed += actual.difference(&predicted).count();
        invented += predicted.difference(&actual).count();
        falsely_accused += usize::from(actual.is_empty() && !predicted.is_empty());
    }
    println!(
        "{real} deadlocks: {missed} missed, {invented} false, {falsely_accused} programs wrongly accused"
    );
    assert!(real > 300);
    // Where holds overlap without nesting, a real deadlock can come with a variant that no schedule reaches.
    assert_eq!((missed, falsely_accused), (0, 0));
    assert!(invented * 100 <= real);
}

#[test]
fn many_joined_threads_leave_a_small_clock() {
    let mut main = SegmentClock::new(0);
    let first = main.clone().create(1);
    for thread in 1..100_000 {
        let child = main.create(thread);
        main.join(&child);
    }
    assert!(first.precedes(&main) && format!("{main:?}").len() < 100);
}
