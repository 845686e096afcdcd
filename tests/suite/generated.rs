//! Random locking programs.

use crate::harness::*;
use std::path::PathBuf;

const LOCKS: u64 = 6;
const THREADS: u64 = 4;

/// Locks 0 to 3 are mutexes, of which 3 is recursive, and the others are rwlocks. Each section checks
/// that it is alone with its lock, or with readers only.
const PRELUDE: &str = r#"
#include "common.h"
static pthread_mutex_t m[4];
static pthread_rwlock_t rw[6];
static MUTEX(gate);
static pthread_cond_t tick = PTHREAD_COND_INITIALIZER;
static int writers[6], readers[6], arrived;
#define ADD(counter, n) __atomic_add_fetch(&counter, n, __ATOMIC_SEQ_CST)
#define IN(n) CHECK(ADD(writers[n], 1) == 1 && !peek(&readers[n]))
#define OUT(n) ADD(writers[n], -1)
#define READING(n, step) (ADD(readers[n], step), CHECK(!peek(&writers[n])))
#define SOON ({ soon = in_ms(CLOCK_REALTIME, 1); &soon; })
NOINLINE void enter(pthread_mutex_t *mutex) { LOCK(mutex); }
"#;

struct Generator {
    rng: Rng,
    /// Whether a thread may wait for a lock out of order.
    ignores_lock_order: bool,
}

impl Generator {
    fn section(&mut self, held: &[u64]) -> String {
        let lock = self.rng.below(LOCKS);
        if held.len() == 3 || held.contains(&lock) {
            return match self.rng.below(3) {
                0 if held.contains(&3) => "LOCK(&m[3]); UNLOCK(&m[3]);".into(),
                // The wait takes the mutex again, so that has to be in order as well.
                1 if let Some(&n @ 0..4) = held.iter().max() => {
                    format!("OUT({n}); pthread_cond_timedwait(&tick, &m[{n}], SOON); IN({n});")
                }
                _ => format!("usleep({});", self.rng.below(300)),
            };
        }
        let may_wait = self.ignores_lock_order || held.iter().all(|&other| other < lock);
        let way = if may_wait { self.rng.below(8) } else { self.rng.below(2) };
        let inner: Vec<_> =
            (0..1 + self.rng.below(2)).map(|_| self.section(&[held, &[lock]].concat())).collect();
        let inner = inner.join("\n");
        if lock < 4 {
            let take = match way {
                0 => format!("pthread_mutex_trylock(&m[{lock}])"),
                1 => format!("pthread_mutex_timedlock(&m[{lock}], SOON)"),
                2 | 3 => format!("(enter(&m[{lock}]), 0)"),
                _ => format!("pthread_mutex_lock(&m[{lock}])"),
            };
            return format!("if ({take} == 0) {{ IN({lock});\n{inner}\nOUT({lock}); UNLOCK(&m[{lock}]); }}");
        }
        let (verb, before, after) = match self.rng.below(2) {
            0 => ("rd", format!("READING({lock}, 1)"), format!("READING({lock}, -1)")),
            _ => ("wr", format!("IN({lock})"), format!("OUT({lock})")),
        };
        let take = match way {
            0 => format!("pthread_rwlock_try{verb}lock(&rw[{lock}])"),
            1 => format!("pthread_rwlock_timed{verb}lock(&rw[{lock}], SOON)"),
            _ => format!("pthread_rwlock_{verb}lock(&rw[{lock}])"),
        };
        format!("if ({take} == 0) {{ {before};\n{inner}\n{after}; OK(pthread_rwlock_unlock(&rw[{lock}])); }}")
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Discipline {
    Ordered,
    /// Any order, but under one gate lock.
    Gated,
    /// Any order, after a cycle that is sure to close.
    None,
}

fn program(dir: &TestDir, seed: u64, discipline: Discipline) -> PathBuf {
    let mut generator = Generator { rng: Rng(seed), ignores_lock_order: discipline != Discipline::Ordered };
    let ring = 2 + generator.rng.below(2);
    let mut source = String::from(PRELUDE);
    for thread in 0..THREADS {
        let mut body = (0..2).map(|_| generator.section(&[])).collect::<Vec<_>>().join("\n");
        if discipline == Discipline::Gated {
            body = format!("LOCK(&gate);\n{body}\nUNLOCK(&gate);");
        }
        let opening = match (discipline, (thread + 1) % ring) {
            (Discipline::None, next) if thread < ring => format!(
                "LOCK(&m[{thread}]); meet(&arrived, {ring}); LOCK(&m[{next}]); UNLOCK(&m[{thread}]); UNLOCK(&m[{next}]);"
            ),
            (Discipline::None, _) => format!("await(&arrived, {ring});"),
            _ => String::new(),
        };
        source += &format!(
            "void *thread{thread}(void *unused) {{\nstruct timespec soon;\n{opening}\nfor (int i = 0; i < 20; i++) {{\n{body}\n}}\nreturn unused;\n}}\n"
        );
    }
    source += "int main(void) { init_mutex(&m[3], PTHREAD_MUTEX_RECURSIVE, 0, 0, 0);
        pthread_t a = spawn(thread2, NULL), b = spawn(thread3, NULL); run_both(thread0, thread1); join(a); join(b); return done(); }";
    let path = dir.path(format!("seed{seed}.c"));
    std::fs::write(&path, source).unwrap();
    dir.build_with(path.to_str().unwrap(), &["-Wno-unused", ["-O0", "-O2"][seed as usize % 2]])
}

#[test]
fn deadlock_free_programs_are_never_reported() {
    let dir = TestDir::new();
    for seed in seeds(0..24) {
        dir.survives(
            &program(&dir, seed, if seed % 4 == 3 { Discipline::Gated } else { Discipline::Ordered }),
            &[],
            2,
        );
        assert!(!dir.history().exists());
    }
}

/// Such a program has many bugs, and a run finds only some. So the claim is that every hang teaches
/// something new, and that they come to an end.
#[test]
fn deadlocking_programs_become_immune() {
    let dir = TestDir::new();
    for seed in seeds(0..6) {
        let program = program(&dir, seed, Discipline::None);
        dir.learn(&program, &[]);
        let (mut runs, mut clean_in_a_row) = (0, 0);
        while clean_in_a_row < 3 {
            let output = dir.protected(&program).run();
            if output.status == DEADLOCK {
                output.says(&["from now on"]);
                clean_in_a_row = 0;
            } else {
                output.survived();
                clean_in_a_row += 1;
            }
            runs += 1;
            assert!(runs < 100, "seed {seed} still hangs");
        }
        dir.forget();
    }
}

#[test]
fn deadlocking_programs_never_do_with_inferred_effects() {
    let dir = TestDir::new();
    for seed in seeds(0..6) {
        let program = program(&dir, seed, Discipline::None);
        dir.hangs_natively(&program, &[]);
        dir.infer(&program, program.with_extension("c").to_str().unwrap(), &[]);
        dir.survives_first_runs(&program, &[], 4);
    }
}
