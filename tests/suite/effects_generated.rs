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
static int threaded = 1;
static lock_t attempt(lock_t m) { return pthread_mutex_trylock(m) ? NULL : m; }
NOINLINE int status(lock_t m) { return pthread_mutex_lock(m); }
NOINLINE int got(lock_t m, int waits) { return waits ? !status(m) : attempt(m) != NULL; }
NOINLINE void enter_if(lock_t m) { if (m) pthread_mutex_lock(m); }
static void leave_if(lock_t m) { if (m) pthread_mutex_unlock(m); }
"#;

/// With this before it, the same program has the locks of C++.
const CPP_PRELUDE: &str = r#"
#include "common.h"
#include <functional>
#include <mutex>
#undef MUTEX
#define MUTEX(name) std::mutex name
#define pthread_mutex_t std::mutex
#define pthread_mutex_lock lock_it
#define pthread_mutex_unlock(m) ((m)->unlock(), 0)
#define pthread_mutex_trylock(m) (!(m)->try_lock())
static int lock_it(std::mutex *m) { return m->lock(), 0; }
struct Hold { explicit Hold(std::mutex *m) : m(m) { m->lock(); } ~Hold() { m->unlock(); } std::mutex *m; };
struct Job { virtual void run(std::mutex *m) = 0; };
NOINLINE void start(Job &job, std::mutex *m) { job.run(m); }
NOINLINE void may_throw(int coin) { if (coin) throw coin; }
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
    is_cpp: bool,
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
        let (name, choices) = (format!("v{}", self.rng.below(1 << 30)), if self.is_cpp { 26 } else { 16 });
        match self.rng.below(choices) {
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
            9 => format!("{{ lock_t {name} = attempt({lock});\nif ({name}) {{ {inner}\nleave({name}); }} }}"),
            10 => format!("if (got({lock}, COIN)) {{ {inner}\nUNLOCK({lock}); }}"),
            11 => format!("if (threaded) {take}\n{inner}\nif (threaded) leave({lock});"),
            12 => format!(
                "{{ lock_t {name} = COIN ? {lock} : NULL; enter_if({name});\n{inner}\nleave_if({name}); }}"
            ),
            13 => format!(
                "{{ lock_t {name} = COIN ? {lock} : NULL; enter_if({name});\n{inner}\nif ({name}) UNLOCK({name}); }}"
            ),
            14 => {
                let body = format!("if (n & 2) {}\n{inner}\nif (n & 2) UNLOCK(m);", self.take("m"));
                self.call(&body, lock)
            }
            16 => format!("{{ std::lock_guard<std::mutex> {name}(*{lock});\n{inner} }}"),
            17 => format!("{{ Hold {name}({lock});\n{inner} }}"),
            18 => format!(
                "{{ std::unique_lock<std::mutex> {name}(*{lock}, std::defer_lock);\nif (COIN) {name}.lock();\n{inner} }}"
            ),
            19 => format!(
                "{{ std::unique_lock<std::mutex> {name}(*{lock}, std::try_to_lock);\nauto moved = std::move({name});\nif (moved) {{ {inner} }} }}"
            ),
            20 if one != two && !held.contains(&two) => {
                let (next, rest) = (self.pick(&LOCKS[two]), self.section(&[&held[..], &[two]].concat()));
                format!("{{ std::scoped_lock {name}(*{lock}, *{next});\n{rest} }}")
            }
            21 => format!(
                "try {{ Hold {name}({lock});\nmay_throw(COIN); }} catch (int) {{ {take}\n{inner}\nUNLOCK({lock}); }}"
            ),
            22 => format!("{{ Hold {name}({lock});\ntry {{ may_throw(COIN); }} catch (...) {{ {inner} }} }}"),
            23 => format!(
                "{{ std::function<void()> {name} = [] {{ {inner} }};\n{take}\n{name}();\nleave({lock}); }}"
            ),
            24 => format!(
                "{{ struct Own : Job {{ void run(lock_t m) override {{\nHold hold(m);\n{inner} }} }} {name};\nstart({name}, {lock}); }}"
            ),
            _ => format!("{take}\n{inner}\n{}\nleave({lock});", self.section(&held)),
        }
    }
}

fn source(seed: u64, is_cpp: bool) -> String {
    let mut generator = Generator { rng: Rng(seed), is_cpp, functions: Vec::new() };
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
    let main = "int main(void) { for (int i = 0; i < 2; i++) heap[i] = (struct object *)calloc(1, sizeof **heap); loose = (lock_t)calloc(1, sizeof *loose);
        pthread_t a = spawn(thread2, NULL), b = spawn(thread3, NULL); run_both(thread0, thread1); join(a); join(b); return done(); }";
    [if is_cpp { CPP_PRELUDE } else { "" }, PRELUDE, &generator.functions.concat(), &threads, main].concat()
}

fn never_deadlock(seeds: impl IntoIterator<Item = u64>, is_cpp: bool) {
    let dir = TestDir::new();
    let (extension, standard, compilers) = if is_cpp {
        ("cpp", "-std=gnu++17", ["c++", "clang++"])
    } else {
        ("c", "-std=gnu17", ["cc", "clang"])
    };
    for seed in seeds {
        let file = dir.write(&format!("seed{seed}.{extension}"), &source(seed, is_cpp));
        let flags = [
            standard,
            "-Wno-unused",
            "-Wno-misleading-indentation",
            ["-O0", "-O1", "-O2", "-O3"][seed as usize % 4],
            if seed % 5 == 4 { "-g0" } else { "-g" },
        ];
        let program = dir.build_by(compilers[seed as usize / 4 % 2], file.to_str().unwrap(), &flags);
        dir.hangs_natively(&program, &[]);
        dir.infer(&program, file.to_str().unwrap(), &[]);
        dir.survives_first_runs(&program, &[], 4);
    }
}

#[test]
fn never_deadlock_with_inferred_effects() {
    never_deadlock(seeds(0..16), false);
}

#[test]
fn never_deadlock_in_cpp() {
    never_deadlock(seeds(2..6), true);
}
