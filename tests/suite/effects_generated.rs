//! Random programs that reach their locks in many ways, under every compiler and optimization level.

use crate::harness::*;

const PRELUDE: &str = r#"
#include "common.h"
typedef pthread_mutex_t *lock_t;
struct object { long pad; pthread_mutex_t first, second; };
static MUTEX(plain);
static MUTEX(other);
static struct object fixed, *heap[2];
static pthread_mutex_t row[2];
static lock_t loose;
static volatile int zero;
static int arrived;
static __thread unsigned seed;
#define COIN (rand_r(&seed) & 64)
NOINLINE void enter(lock_t m) { pthread_mutex_lock(m); }
NOINLINE void enter_too(lock_t m) { pthread_mutex_lock(m); }
static void checked(lock_t m) { LOCK(m); }
static void leave(lock_t m) { UNLOCK(m); }
static int (*volatile indirect)(lock_t) = pthread_mutex_lock;
"#;

/// Each is another lock, and has two spellings.
const LOCKS: [[&str; 2]; 9] = [
    ["&plain", "(zero ? &other : &plain)"],
    ["&other", "&other"],
    ["&fixed.second", "&(zero ? heap[0] : &fixed)->second"],
    ["&row[0]", "&row[zero]"],
    ["&row[1]", "(row + 1 - zero)"],
    ["&heap[0]->first", "&heap[zero]->first"],
    ["&heap[0]->second", "&heap[0]->second"],
    ["&heap[1]->first", "&heap[1]->first"],
    ["loose", "loose"],
];

struct Generator {
    rng: Rng,
    functions: Vec<String>,
}

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.rng.below(choices.len() as u64) as usize]
    }

    fn take(&mut self, lock: &str) -> String {
        format!(
            "{}({lock});",
            self.pick(&["LOCK", "pthread_mutex_lock", "enter", "enter_too", "checked", "indirect"])
        )
    }

    /// Moves `body` into a function, and returns the call. The body calls its argument `m`.
    fn call(&mut self, body: &str, argument: &str) -> String {
        let (name, kind) =
            (format!("f{}", self.functions.len()), self.pick(&["static", "NOINLINE", "NOINLINE static"]));
        self.functions.push(format!("{kind} void {name}(lock_t m, int n) {{\n{body}\n}}\n"));
        match self.rng.below(4) {
            0 => format!("{{ void (*volatile run)(lock_t, int) = {name}; run({argument}, 2); }}"),
            _ => format!("{name}({argument}, 2);"),
        }
    }

    fn section(&mut self, held: &[usize]) -> String {
        let [one, two] = [(); 2].map(|()| self.rng.below(LOCKS.len() as u64) as usize);
        if held.len() >= 3 || held.contains(&one) {
            return "usleep(100);".into();
        }
        let (lock, held) = (self.pick(&LOCKS[one]), [held, &[one]].concat());
        let (take, inner) = (self.take(lock), format!("usleep(50);\n{}", self.section(&held)));
        match self.rng.below(10) {
            0 => format!(
                "if (COIN) {{ {take}\n{inner}\nleave({lock}); }} else {{ {} }}",
                self.section(&held[..held.len() - 1])
            ),
            1 => format!("{take}\nfor (int i = 0; i < 2; i++) {{ {inner} }}\nUNLOCK({lock});"),
            2 => format!("{{ int c = COIN; if (c) {take}\n{inner}\nif (c) UNLOCK({lock}); }}"),
            3 => format!("if (!pthread_mutex_trylock({lock})) {{ {inner}\nUNLOCK({lock}); }}"),
            4 => {
                let body =
                    format!("{}\nif (COIN) {{ leave(m); return; }}\n{inner}\nUNLOCK(m);", self.take("m"));
                self.call(&body, lock)
            }
            5 => format!("{take}\n{}", self.call(&format!("{inner}\nUNLOCK(m);"), lock)),
            6 => {
                let body = format!("if (n) {{ f{}(m, n - 1); return; }}\n{inner}", self.functions.len());
                format!("{take}\n{}\nUNLOCK({lock});", self.call(&body, lock))
            }
            7 if !held.contains(&two) => {
                let (next, rest) =
                    (self.pick(&LOCKS[two]), self.section(&[&held[..held.len() - 1], &[two]].concat()));
                format!("{take}\nusleep(50); {}\nUNLOCK({lock});\n{rest}\nUNLOCK({next});", self.take(next))
            }
            8 => format!("{}\n{inner}\nUNLOCK({lock});", self.call(&take, lock)),
            _ => format!("{take}\n{inner}\n{}\nleave({lock});", self.section(&held)),
        }
    }
}

fn source(seed: u64) -> String {
    let mut generator = Generator { rng: Rng(seed), functions: Vec::new() };
    let first = generator.rng.below(LOCKS.len() as u64) as usize;
    let ring = [first, (first + 1 + generator.rng.below(8) as usize) % LOCKS.len()];
    let mut threads = String::new();
    for thread in 0..4 {
        let [outer, inner] =
            [ring[thread % 2], ring[1 - thread % 2]].map(|lock| generator.pick(&LOCKS[lock]));
        let opening = match thread {
            0 | 1 => format!(
                "{} meet(&arrived, 2); {} leave({outer}); leave({inner});",
                generator.take(outer),
                generator.take(inner)
            ),
            _ => "await(&arrived, 2);".into(),
        };
        let body = [(); 3].map(|()| generator.section(&[])).join("\n");
        threads += &format!(
            "void *thread{thread}(void *unused) {{\nseed = {thread};\n{opening}\nfor (int k = 0; k < 30; k++) {{\n{body}\n}}\nreturn unused;\n}}\n"
        );
    }
    let main = "int main(void) { for (int i = 0; i < 2; i++) heap[i] = calloc(1, sizeof **heap); loose = calloc(1, sizeof *loose);
        pthread_t a = spawn(thread2, NULL), b = spawn(thread3, NULL); run_both(thread0, thread1); join(a); join(b); return done(); }";
    [PRELUDE, &generator.functions.concat(), &threads, main].concat()
}

#[test]
fn never_deadlock_with_inferred_effects() {
    let dir = TestDir::new();
    for seed in seeds(0..16) {
        let file = dir.write(&format!("seed{seed}.c"), &source(seed));
        let flags = [
            "-Wno-unused",
            "-Wno-misleading-indentation",
            ["-O0", "-O1", "-O2", "-O3"][seed as usize % 4],
            if seed % 5 == 4 { "-g0" } else { "-g" },
        ];
        let program = dir.build_by(["cc", "clang"][seed as usize / 4 % 2], file.to_str().unwrap(), &flags);
        dir.hangs_natively(&program, &[]);
        dir.infer(&program, file.to_str().unwrap(), &[]);
        dir.survives_first_runs(&program, &[], 4);
    }
}
