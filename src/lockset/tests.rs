//! Future locksets of small effects files, and the rules for granting under every schedule.

use super::grant::{GrantNode, Plan, Wanted};
use super::program::EffectsAnalysis;
use crate::format::effects::{Base, Effects, Lock};
use crate::sys::lock::Mode;
use proptest::prelude::*;
use std::collections::BTreeSet;

fn program(text: &str) -> EffectsAnalysis {
    EffectsAnalysis::new(Effects::parse(&format!("dimmunix-effects 1\n{text}")).unwrap())
}

fn name(program: &EffectsAnalysis, lock: Lock) -> String {
    match (lock.base, lock.class) {
        (Base::Global(symbol), _) => program.effects.symbols[symbol].name.clone(),
        (Base::Taken, _) => format!("{:+}", lock.offset),
        (_, Some(class)) => program.effects.classes[class].name.clone(),
        _ => "any".into(),
    }
}

/// The future locksets of the first acquisition in the file.
#[track_caller]
fn assert_first_futures(text: &str, expected: &[&str]) {
    let program = program(text);
    let place = program
        .acquisitions()
        .min_by_key(|&(function, node)| program.effects.functions[function].nodes[node].at);
    let describe = |future: &super::future::FutureLockset| {
        let wants: BTreeSet<_> = future.wants.iter().map(|&(lock, _)| name(&program, lock)).collect();
        format!("{}: {}", name(&program, future.taken), Vec::from_iter(wants).join(" ")).trim_end().to_owned()
    };
    assert_eq!(program.futures_of(place.unwrap()).all.iter().map(describe).collect::<Vec<_>>(), expected);
}

const AFTERWARDS: &str = "lock later; unlock later";

#[test]
fn figure_1_of_the_paper() {
    let main = format!("function main {{ call f; unlock z; unlock x; {AFTERWARDS} }}");
    assert_first_futures(
        &format!("function g {{ lock x; lock y; unlock y }}\nfunction f {{ call g; lock z }}\n{main}"),
        &["x: y z"],
    );
}

#[test]
fn the_set_ends_at_the_matching_unlock() {
    for (body, expected) in [
        ("lock x; lock x; unlock x; lock y; unlock y; unlock x", "x: y"),
        ("lock x; choice { lock y; unlock y } or { lock z; unlock z }; unlock x", "x: y z"),
        ("lock x; choice { unlock x; return }; lock y; unlock y; unlock x", "x: y"),
        ("lock x; loop { unlock x; lock y; unlock y; lock x }; unlock x", "x:"),
        ("lock x; try lock y; lock z; unlock z; unlock y; unlock x", "x: z"),
        ("lock x; wait x; lock y; unlock y; unlock x", "x:"),
        ("lock y; wait x; unlock y; unlock x", "y: x"),
        ("lock x; lock y; unlock x; lock z; unlock z; unlock y", "x: y z"),
        ("lock x; choice { unlock x }", "x: later"),
        ("lock x; call release", "x: y"),
        ("lock x; call descend", "x: z"),
        ("let p in c; lock p; lock p+40; unlock p+40; unlock p", "c: +40"),
        ("let p in c; lock p; let p in c; lock p+40; unlock p+40; unlock c", "c: c"),
    ] {
        let others = "function release { lock y; unlock y; unlock x; lock z; unlock z }
            function descend { choice { unlock x; return }; lock z; unlock z; call descend }";
        assert_first_futures(
            &format!("class c\nfunction f {{ {body}; {AFTERWARDS} }}\n{others}"),
            &[expected],
        );
    }
}

#[test]
fn each_caller_of_a_wrapper_has_its_own_set() {
    let callers = "function f { call enter(a); call enter(b); unlock b; unlock a }";
    assert_first_futures(&format!("function enter(m) {{ lock m }}\n{callers}"), &["a: b", "b:"]);
}

#[test]
fn a_recursion_over_ever_new_locks_ends_in_their_class() {
    let program = program(
        "class c\nfunction f { lock x; let p; call walk(p); unlock x }
        function walk(p) { lock p in c; unlock p in c; choice { call walk(p+8) } }",
    );
    let futures = program.futures_of(program.acquisitions().next().unwrap()).all;
    assert_eq!(
        futures
            .iter()
            .flat_map(|future| &future.wants)
            .map(|want| name(&program, want.0))
            .collect::<Vec<_>>(),
        ["c"]
    );
}

const LOCKS: usize = 4;

/// Each number takes that lock, or releases it if it is held. The rest is released at the end.
fn script(toggles: &[usize]) -> Vec<(bool, usize)> {
    let mut held = [false; LOCKS];
    let mut steps = Vec::new();
    for &lock in toggles {
        held[lock] = !held[lock];
        steps.push((held[lock], lock));
    }
    steps.extend((0..LOCKS).filter(|&lock| held[lock]).map(|lock| (false, lock)));
    steps
}

fn plans(steps: &[(bool, usize)]) -> Vec<Plan> {
    let lines: String = steps
        .iter()
        .map(|(takes, lock)| format!("{} l{lock}\n", if *takes { "lock" } else { "unlock" }))
        .collect();
    let program = program(&format!("function f {{\n{lines}}}"));
    let plan = |place| {
        let wants = program.futures_of(place).all.into_iter().flat_map(|future| future.wants);
        let wants =
            wants.map(|(lock, _)| (Wanted::At(name(&program, lock)[1..].parse().unwrap()), Mode::Mutex));
        Plan { wants: wants.collect(), ..Plan::default() }
    };
    program.acquisitions().map(plan).collect()
}

proptest! {
    #![proptest_config(crate::testing::seeded(150))]
    /// Explores every schedule, with every mix of the two rules for granting.
    #[test]
    fn no_schedule_gets_stuck(toggles in prop::collection::vec(prop::collection::vec(0..LOCKS, 2..7), 3)) {
        let scripts: Vec<_> = toggles.iter().map(|toggles| script(toggles)).collect();
        let plans: Vec<_> = scripts.iter().map(|steps| plans(steps)).collect();
        let hold = |thread: usize, step: usize| {
            let plan = &plans[thread][scripts[thread][..step].iter().filter(|step| step.0).count()];
            GrantNode { thread, lock: scripts[thread][step].1, admits_readers: false, plan: Some(plan) }
        };
        let (mut seen, mut work) = (BTreeSet::new(), vec![[0; 3]]);
        while let Some(at) = work.pop() {
            let is_held = |&(thread, step): &(usize, usize)| {
                scripts[thread][step].0 && !scripts[thread][step..at[thread]].contains(&(false, scripts[thread][step].1))
            };
            let past = (0..3).flat_map(|thread| (0..at[thread]).map(move |step| (thread, step)));
            let holds: Vec<_> = past.filter(is_held).map(|(thread, step)| hold(thread, step)).collect();
            let unfinished: Vec<_> = (0..3).filter(|&thread| at[thread] < scripts[thread].len()).collect();
            let mut can_go_on = unfinished.is_empty();
            for thread in unfinished {
                let new = scripts[thread][at[thread]].0.then(|| hold(thread, at[thread]));
                if new.is_none_or(|new| holds.iter().all(|other| other.lock != new.lock) && new.on_cycle(&holds).is_none()) {
                    can_go_on |= new.is_none_or(|new| !holds.iter().any(|other| new.is_blocked_by(other)));
                    let mut next = at;
                    next[thread] += 1;
                    work.extend(seen.insert(next).then_some(next));
                }
            }
            prop_assert!(can_go_on, "stuck at {at:?} in {scripts:?}");
        }
    }
}
