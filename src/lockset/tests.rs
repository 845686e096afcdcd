//! Future locksets of small effects files, and the rules for granting under every schedule.

use super::grant::{GrantNode, Plan, Wanted};
use super::program::{Detail, EffectsAnalysis};
use super::pruning::{self, Pruning};
use crate::format::effects::{Base, Effects, Lock};
use crate::sys::lock::Mode;
use proptest::prelude::*;
use std::collections::BTreeSet;

fn program(text: &str) -> EffectsAnalysis {
    EffectsAnalysis::new(Effects::parse(&format!("dimmunix-effects 1\n{text}")).unwrap()).unwrap()
}

fn name(program: &EffectsAnalysis, lock: Lock) -> String {
    match (lock.base, lock.class) {
        (Base::Global(symbol), _) => program.effects.symbols[symbol].name.clone(),
        (Base::Taken, _) if lock.loads.is_empty() => format!("{:+}", lock.offset),
        (Base::Taken, _) => format!("{:?}{:+}", &*lock.loads, lock.offset),
        (Base::Located(id), _) => {
            format!(
                "{}{:?}{:+}",
                program.effects.variables[program.effects.located[id].variable], &*lock.loads, lock.offset
            )
        }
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
    assert_eq!(
        program.futures_of(place.unwrap(), Detail::OBJECTS).all.iter().map(describe).collect::<Vec<_>>(),
        expected
    );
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
        ("lock x; try lock y; unlock x; lock z; unlock z; unlock y", "x:"),
        ("lock x; call attempt; unlock x; lock z; unlock z; unlock y", "x:"),
        ("lock x; choice { try lock y } or { lock y }; unlock x; lock z; unlock z; unlock y", "x: y z"),
        ("lock x; try lock y; wait y; unlock x; lock z; unlock z; unlock y", "x: y z"),
        ("let p in c; let q in c; lock p; try lock q; unlock c; lock z; unlock z; unlock c", "c: z"),
        ("lock x; choice { unlock x }", "x: later"),
        ("lock x; call release", "x: y"),
        ("lock x; call descend", "x: z"),
        ("let p in c; lock p; lock p+40; unlock p+40; unlock p", "c: +40"),
        ("let p in c; lock p; let p in c; lock p+40; unlock p+40; unlock c", "c: c"),
    ] {
        let others = "function release { lock y; unlock y; unlock x; lock z; unlock z }
            function attempt { try lock y }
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
    let futures = program.futures_of(program.acquisitions().next().unwrap(), Detail::NAMES).all;
    assert_eq!(
        futures
            .iter()
            .flat_map(|future| &future.wants)
            .map(|want| name(&program, want.0))
            .collect::<Vec<_>>(),
        ["c"]
    );
}

#[test]
fn a_lock_behind_a_pointer_or_in_a_readable_variable_is_that_one_object() {
    for (body, expected) in [
        ("lock p->c; call briefly([p+48]); unlock p->c", "c: [40]+8"),
        ("lock [p+48]->c; call briefly([[p+48]+16]); unlock [p+48]->c", "c: [8]+8"),
        ("lock [p+48]->c; call briefly(p); unlock [p+48]->c", "c: c"),
        ("lock p->c; call deeper([[p]]); unlock p->c", "c: c"),
        ("lock p->c @1 with q = r3+0; call deeper(q); unlock p->c", "c: q[24]+8"),
        ("let v; lock p->c @1 with v = r3+0; call briefly(v); unlock p->c", "c: v[]+8"),
        ("let v; lock p->c @1 with v = r3+0; choice { let v }; call briefly(v); unlock p->c", "c: c"),
        ("let v; lock p->c; let v; call briefly(v) @1 with v = r3+0; unlock p->c", "c: c"),
    ] {
        let others =
            "function briefly(n) { lock n->c; unlock n->c }\nfunction deeper(n) { call briefly([n+24]) }";
        let text = format!("binary b code:1\nclass c at 8\nfunction f(p, q) {{ {body} }}\n{others}");
        assert_first_futures(&text, &[expected]);
    }
    let wrapped = "binary b code:1\nclass c at 8\nfunction enter(m) { lock m }
        function f(p, q) { call enter(p->c) @1 with q = r3+0; lock q->c; unlock q->c; unlock p->c }";
    assert_first_futures(wrapped, &["c: q[]+8"]);
}

#[test]
fn a_set_is_certain_if_its_one_lock_comes_next_on_every_path() {
    let is_certain = |build: &str, body: &str| {
        let others = "function enter(m) { choice { lock m } or { stop } }\nfunction nothing {}";
        let program =
            program(&format!("{build}\nclass c\n{others}\nfunction f {{ call enter(a); {body}; unlock a }}"));
        let futures = program.futures_of(program.acquisitions().next().unwrap(), Detail::OBJECTS).all;
        futures.iter().any(|future| future.is_certain)
    };
    for (body, expected) in [
        ("call nothing; call enter(b); unlock b", true),
        ("choice { lock b } or { call enter(b) }; unlock b", true),
        ("choice { lock b; unlock b }", false),
        ("loop { lock b; unlock b }", false),
        ("lock c; unlock c", false),
        ("lock b; unlock b; choice { lock d; unlock d }", false),
    ] {
        assert_eq!((is_certain("binary p code:1", body), is_certain("", body)), (expected, false), "{body}");
    }
}

/// The edges that remain after pruning, as `held>wanted`. Each of `pairs` is a function that nests two locks.
fn remaining(declarations: &str, pairs: &str, abandoned: Option<usize>) -> String {
    let function = |(number, pair): (usize, &str)| {
        let (outer, inner) = pair.split_once('>').unwrap();
        let (verb, inner) = inner.strip_prefix('?').map_or(("lock", inner), |inner| ("try lock", inner));
        format!("function f{number} {{ lock {outer}; {verb} {inner}; unlock {inner}; unlock {outer} }}\n")
    };
    let program = program(&format!(
        "{declarations}\n{}",
        String::from_iter(pairs.split(' ').enumerate().map(function))
    ));
    let futures = || program.acquisitions().flat_map(|place| program.futures_of(place, Detail::OBJECTS).all);
    let abandoned = abandoned.and_then(|number| futures().find(|future| future.origin.0 == number));
    let abandoned = Vec::from_iter(abandoned.map(|future| future.site(&program.effects)));
    let pruning =
        Pruning::new(&program.effects, None, pruning::edges(&program, usize::MAX).as_deref(), abandoned);
    let edges = |future: super::future::FutureLockset| {
        Vec::from_iter(
            future
                .wants
                .iter()
                .map(|want| format!("{}>{}", name(&program, future.taken), name(&program, want.0))),
        )
    };
    Vec::from_iter(futures().map(|future| pruning.pruned(future)).flat_map(edges)).join(" ")
}

#[test]
fn only_the_edges_on_a_cycle_remain() {
    const EXACT: &str = "binary b code:1\nclass c with g\nclass d\nclass e with row[*]";
    for (declarations, pairs, expected) in [
        ("", "a>b b>c a>c", ""),
        ("", "a>b b>c c>a c>d z>a", "a>b b>c c>a"),
        ("", "a>b b>?a", ""),
        ("", "a>b b>any", "a>b b>any"),
        ("", "a>row[*] row[1]>a row[2]>b", "a>row[*] row>a"),
        ("", "row[0]>row[1] row[1]>row[2]", ""),
        (EXACT, "c>c c>d", "c>c"),
        (EXACT, "c>a a>g", "c>a a>g"),
        (EXACT, "d>a a>g", ""),
        (EXACT, "e>a a>row[*]", "e>a a>row[*]"),
        ("class hand", "hand>a a>g", "hand>a a>g"),
        ("binary b code:1\nsymbol a 64 40\nsymbol twin 64 40", "a>b b>twin", "a>b b>twin"),
    ] {
        assert_eq!(remaining(declarations, pairs, None), expected, "{pairs}");
    }
}

#[test]
fn a_site_that_falls_back_takes_only_its_own_cycles_along() {
    assert_eq!(remaining("", "a>b b>a c>d d>c", Some(0)), "c>d d>c");
    assert_eq!(remaining("", "a>b b>a a>b", Some(0)), "b>a a>b");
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

/// A thread and a step of its script.
type Step = (usize, usize);

/// For each script, the plans of its acquisitions.
fn plans(scripts: &[Vec<(bool, usize)>], tries: &[Step], is_pruned: bool) -> Vec<Vec<Plan>> {
    let function = |(number, steps): (usize, &Vec<_>)| {
        let line = |(step, &(takes, lock)): (usize, &(bool, usize))| match takes {
            true if tries.contains(&(number, step)) => format!("try lock l{lock}\n"),
            true => format!("lock l{lock}\n"),
            false => format!("unlock l{lock}\n"),
        };
        format!("function f{number} {{\n{}}}\n", String::from_iter(steps.iter().enumerate().map(line)))
    };
    let program = program(&String::from_iter(scripts.iter().enumerate().map(function)));
    let edges = pruning::edges(&program, usize::MAX).filter(|_| is_pruned);
    let pruning = Pruning::new(&program.effects, None, edges.as_deref(), Vec::new());
    let plan = |place| {
        let futures = program.futures_of(place, Detail::OBJECTS).all.into_iter();
        let wants = futures.flat_map(|future| pruning.pruned(future).wants);
        let wants =
            wants.map(|(lock, _)| (Wanted::At(name(&program, lock)[1..].parse().unwrap()), Mode::Mutex));
        Plan { wants: wants.collect(), ..Plan::default() }
    };
    let of_script = |number| program.acquisitions().filter(|place| place.0 == number).map(plan).collect();
    (0..scripts.len()).map(of_script).collect()
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]
    /// Explores every schedule, with every mix of the two rules for granting, and with or without pruning. A thread
    /// whose try fails releases its locks and ends.
    #[test]
    fn no_schedule_gets_stuck(
        toggles in prop::collection::vec(prop::collection::vec(0..LOCKS, 2..7), 3),
        tries in prop::collection::vec((0..3usize, 0..5usize), 0..6),
        is_pruned: bool,
    ) {
        let scripts: Vec<_> = toggles.iter().map(|toggles| script(toggles)).collect();
        let plans = plans(&scripts, &tries, is_pruned);
        let hold = |thread: usize, step: usize| {
            let plan = &plans[thread][scripts[thread][..step].iter().filter(|step| step.0).count()];
            GrantNode { thread, lock: scripts[thread][step].1, admits_readers: false, plan: Some(plan), objects: [0; _] }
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
                if new.is_some() && tries.contains(&(thread, at[thread])) {
                    let mut failed = at;
                    (failed[thread], can_go_on) = (scripts[thread].len(), true);
                    work.extend(seen.insert(failed).then_some(failed));
                }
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
