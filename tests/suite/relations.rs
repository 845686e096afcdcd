//! Yielding by lock: a signature keeps apart only the threads whose locks could deadlock.

use crate::harness::*;
use std::path::Path;

const SHAPES: [&str; 6] = ["member", "global", "pointer", "two-pointers", "argument", "index"];

fn run(dir: &TestDir, program: &Path, arguments: &[&str]) -> Output {
    let output = dir.protected(program).args(arguments).run();
    output.survived();
    output
}

/// A busy machine can keep threads from meeting in time, but nothing can make them meet against a yield.
fn threads_meet(dir: &TestDir, program: &Path, shape: &str) -> bool {
    (0..4).any(|_| run(dir, program, &[shape, "meet", "8"]).stdout.contains("together"))
}

fn each_shape_stays_parallel_and_immune(flags: &[&str]) {
    let dir = TestDir::new();
    let program = dir.build_with("hangs/objects.c", flags);
    for shape in SHAPES {
        dir.learn(&program, &[shape, "bug"]);
        run(&dir, &program, &[shape, "work"]);
        let learned = dir.history_text();
        assert!(threads_meet(&dir, &program, shape), "{shape}:\n{learned}");
        // These objects have never met.
        run(&dir, &program, &[shape, "bug", "21"]);
        assert!(
            learned.contains("  relation ") && !dir.history_text().contains("dropped"),
            "{shape}:\n{learned}"
        );
        dir.forget();
    }
}

#[test]
fn optimized() {
    each_shape_stays_parallel_and_immune(&["-s"]);
}

#[test]
fn unoptimized() {
    each_shape_stays_parallel_and_immune(&["-O0"]);
}

#[test]
fn optimized_through_a_wrapper() {
    each_shape_stays_parallel_and_immune(&["-DWRAPPED"]);
}

#[test]
fn unoptimized_through_a_wrapper() {
    each_shape_stays_parallel_and_immune(&["-O0", "-DWRAPPED"]);
}

#[test]
fn without_a_relation_threads_yield_by_site() {
    let dir = TestDir::new();
    let program = dir.build("hangs/objects.c");
    dir.learn(&program, &["looked-up", "bug"]);
    run(&dir, &program, &["looked-up", "work"]);
    run(&dir, &program, &["looked-up", "meet"]).says(&["apart"]);
    assert!(!dir.history_text().contains("  relation "));
    dir.manage(&["show"]).says(&["threads yield by site", "which lost", "its bug was last met on 20"]);
    assert!(dir.signature()["yield_ms"].as_u64() >= Some(250));
}

#[test]
fn a_relation_that_is_wrong_once_is_dropped_for_good() {
    let dir = TestDir::new();
    let program = dir.build("hangs/objects.c");
    dir.learn(&program, &["member", "bug"]);
    run(&dir, &program, &["member", "work"]);
    dir.manage(&["show"]).says(&[
        "a member of the same object",
        "bytes after the first lock",
        "bytes before the first",
    ]);
    std::fs::copy(dir.history(), dir.path("older")).unwrap();
    run(&dir, &program, &["member", "detour"]);
    run(&dir, &program, &["member", "work"]);
    dir.manage(&["merge", "older"]).is_clean();
    dir.manage(&["show"]).says(&["yields by site for good", "was wrong once"]);
    assert_eq!(dir.history_text().matches("relation dropped").count(), 1);
    run(&dir, &program, &["member", "bug", "5"]);
}

#[test]
fn a_costly_signature_gets_one_warning() {
    let dir = TestDir::new();
    let program = dir.build("hangs/objects.c");
    dir.learn(&program, &["looked-up", "bug"]);
    let output = dir.protected(&program).args(["looked-up", "crawl"]).run();
    output.exits(0).says(&["costs this program much of its time", "dimmunix history show"]);
    assert_eq!(output.stderr.lines().count(), 1);
}

#[test]
fn cxx_global_locks_hang_at_most_twice() {
    let dir = TestDir::new();
    for flags in [&["-O0"][..], &["-O2"], &["-O2", "-s"]] {
        let program = dir.build_with("hangs/many_guards.cpp", flags);
        dir.learn(&program, &["0"]);
        dir.survives(&program, &["0"], 1);
        deadlock(dir.protected(&program).arg("1")).says(&["wherever they are taken"]);
        dir.survives(&program, &[], 1);
        dir.manage(&["show"]).says(&["it covers every site"]);
        dir.forget();
    }
}

/// A function whose threads choose two objects at random, and reach the second in the way that the seed says.
fn random_program(seed: u64) -> String {
    let mut rng = Rng(seed);
    let [before, between] = [(); 2].map(|()| 1 + rng.below(30));
    let (parameters, arguments, second) = [
        ("struct node *a, struct node *b", "at[i], at[j]", "b"),
        ("int j, long noise, struct node *a", "j, i * 31, at[i]", "at[j]"),
        ("struct job *job, struct node *a", "&(struct job){at[i], at[j]}, at[i]", "job->to"),
        ("struct job job, struct node *a", "(struct job){at[i], at[j]}, at[i]", "job.to"),
        ("struct node *a", "at[i]", "a->next"),
        ("struct node *a, int j", "at[i], j", "(a == at[j] ? a->next : at[j])"),
    ][seed as usize % 6];
    let take = ["LOCK", "enter"][rng.below(2) as usize];
    let scatter = ["nodes + i", "calloc(1, sizeof *nodes + i % 7 * 32)"][rng.below(2) as usize];
    format!(
        r#"#include "common.h"
        struct node {{ long before[{before}]; pthread_mutex_t lock; long between[{between}]; struct node *next; }};
        struct job {{ struct node *from, *to; }};
        static struct node nodes[4096], *at[4096];
        static int base, count;
        NOINLINE void enter(pthread_mutex_t *mutex) {{ LOCK(mutex); }}
        __attribute__((noipa)) void transfer({parameters}) {{
            {take}(&a->lock); usleep(300); {take}(&{second}->lock); UNLOCK(&{second}->lock); UNLOCK(&a->lock);
        }}
        static void *work(void *number) {{
            unsigned state = {seed} + (intptr_t)number * 977;
            for (int round = 0; round < 60; round++) {{
                int own = rand_r(&state) / 7 % count, i = base + own;
                int j = base + (own + 1 + rand_r(&state) / 7 % (count - 1)) % count;
                transfer({arguments});
            }}
            return NULL;
        }}
        int main(int argc, char **argv) {{
            base = atoi(argv[1]), count = atoi(argv[2]);
            for (int i = 0; i < 4096; i++) at[i] = {scatter};
            for (int i = 0; i < count; i++) at[base + i]->next = at[base + (i + 1) % count];
            run_many(work, 8, NULL);
            return done();
        }}"#
    )
}

#[test]
fn random_programs_never_hang_again_on_any_objects() {
    let dir = TestDir::new();
    let mut with_relations = 0;
    for seed in seeds(0..12) {
        let source = dir.write("random.c", &random_program(seed));
        let program =
            dir.build_with(source.to_str().unwrap(), &["-Wno-unused", ["-O0", "-O2"][seed as usize / 6 % 2]]);
        dir.learn(&program, &["0", "2"]);
        for (base, count) in [(100, 500), (1000, 2), (2000, 3), (3000, 5), (4000, 9)] {
            let output =
                dir.protected(&program).args([base, count].map(|number: u32| number.to_string())).run();
            assert_eq!(output.status, 0, "seed {seed}:\n{}{}", output.stderr, dir.history_text());
        }
        with_relations += u64::from(dir.history_text().contains("  relation "));
        dir.forget();
    }
    assert!(with_relations * 2 >= seeds(0..12).count() as u64, "only {with_relations} yielded by lock");
}
