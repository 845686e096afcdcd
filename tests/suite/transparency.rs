//! Programs that work are not changed.

use crate::harness::*;
use crate::{synthetic, target};
use std::path::Path;

/// Asserts that the output equals the native one in three setups: the default, every call forwarded to libc,
/// and every site in a signature.
#[track_caller]
pub fn is_unchanged(dir: &TestDir, program: &Path, arguments: &[&str]) {
    let native = dir.native(program).args(arguments).run();
    native.survived();
    let check = |forward| {
        let output = dir.protected(program).args(arguments).env("DIMMUNIX_FORWARD_ALL", forward).run();
        assert_eq!(output.is_clean().stdout, native.stdout);
    };
    check("0");
    check("1");
    assert!(!dir.history().exists());
    synthetic::put_every_site_in_a_signature(dir, program);
    check("0");
}

macro_rules! programs {
    ($dir:ident: $($name:ident)*) => {$(
        #[test]
        fn $name() {
            let dir = TestDir::$dir();
            is_unchanged(&dir, &dir.build(concat!("working/", stringify!($name), ".c")), &[]);
        }
    )*};
}

programs!(new: return_values error_checking robust priority process_shared out_of_order address_reuse near_misses);
programs!(new: writers_first cancellation condition_versions daemon single_threaded semaphores);
programs!(new: waiter_order patient_writer unmapped_while_awaited optional_functions);
programs!(alone: shared_trylock rwlock_races forks signal_handlers many_threads many_held many_mutexes);

#[test]
fn small_stacks() {
    let dir = TestDir::new();
    // Lazy binding alone would need more stack than is left.
    is_unchanged(&dir, &dir.build_with("working/small_stacks.c", &["-Wl,-z,now"]), &[]);
}

#[test]
fn cancellation_with_unwinding_handlers() {
    let dir = TestDir::new();
    is_unchanged(&dir, &dir.build_with("working/cancellation.c", &["-fexceptions"]), &[]);
}

#[test]
fn cxx_destructors() {
    let dir = TestDir::new();
    is_unchanged(&dir, &dir.build("working/destructors.cpp"), &[]);
}

#[test]
fn outside_main() {
    let dir = TestDir::new();
    is_unchanged(
        &dir,
        &dir.build_with("working/outside_main.c", &[&dir.build_module("modules/early.c")]),
        &[],
    );
}

#[test]
fn module_churn() {
    let dir = TestDir::new();
    is_unchanged(&dir, &dir.build("working/module_churn.c"), &[&dir.build_module("modules/plugin.c")]);
}

#[test]
fn a_million_short_lived_threads() {
    let dir = TestDir::alone();
    let program = dir.build("working/short_lived_threads.c");
    dir.survives(&program, &["1000000"], 1);
    is_unchanged(&dir, &program, &["20000"]);
}

#[test]
fn locks_dropped_while_held() {
    let dir = TestDir::new();
    dir.survives(&dir.build("working/dropped_while_held.c"), &[], 1);
}

#[test]
fn own_malloc() {
    let dir = TestDir::new();
    is_unchanged(&dir, &dir.build("hangs/own_malloc.c"), &[]);
}

#[test]
fn address_sanitizer() {
    let dir = TestDir::new();
    is_unchanged(&dir, &dir.build_with("working/out_of_order.c", &["-fsanitize=address", "-no-pie"]), &[]);
}

#[test]
fn other_allocators_in_either_order() {
    let dir = TestDir::alone();
    let (working, hanging) = (dir.build("working/allocators.c"), dir.build("hangs/three_sites.c"));
    dir.hangs_natively(&hanging, &[]);
    let library = LIBRARY.to_str().unwrap();
    for allocator in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4", "libmimalloc.so.2"] {
        for preload in [[library, allocator].join(":"), [allocator, library].join(":")] {
            dir.protected(&working).env("LD_PRELOAD", &preload).run().survived();
            deadlock(dir.protected(&hanging).env("LD_PRELOAD", &preload));
            dir.protected(&hanging).env("LD_PRELOAD", &preload).run().survived();
            dir.forget();
        }
    }
}

#[test]
fn a_later_interposer_sees_every_call() {
    let dir = TestDir::new();
    let preload = format!("{}:{}", LIBRARY.display(), dir.build_module("modules/counter.c"));
    let output = dir.protected(dir.build("working/out_of_order.c")).env("LD_PRELOAD", preload).run();
    output.survived().says(&["32000 unlocks"]);
}

#[test]
fn a_later_interposer_gets_exactly_the_programs_calls() {
    let dir = TestDir::alone();
    let (program, counter) = (dir.build("working/contention.c"), dir.build_module("modules/call_counter.c"));
    let native = dir.native(&program).env("LD_PRELOAD", &counter).run();
    native.survived().says(&["pthread_mutex_trylock 0", "pthread_cond_signal 1600"]);
    let output = dir.protected(&program).env("LD_PRELOAD", format!("{}:{counter}", LIBRARY.display())).run();
    assert_eq!(output.is_clean().stdout, native.stdout);
}

#[test]
fn a_librarys_own_functions_with_standard_names() {
    let dir = TestDir::new();
    let program = dir.build_with("working/own_c11.c", &[&dir.build_module("modules/standard_names.c")]);
    is_unchanged(&dir, &program, &[]);
    dir.protected(&program).env("DIMMUNIX_EXCLUDE", "*").run().survived();
}

#[test]
fn an_excluded_program_cannot_tell() {
    let dir = TestDir::new();
    // Bionic's keys hold the library's thread-local words.
    let sources = ["working/optional_functions.c", "working/footprint_in_libc.c"];
    for source in &sources[..if target::is("android") { 1 } else { 2 }] {
        let program = dir.build(source);
        let output = dir.protected(&program).env("DIMMUNIX_EXCLUDE", "*").run();
        assert_eq!(output.survived().stdout, dir.native(&program).run().survived().stdout);
    }
}

#[test]
fn thread_sanitizer_finds_no_race() {
    let dir = TestDir::alone();
    for source in ["working/contention.c", "working/near_misses.c", "working/writers_first.c"] {
        let program = dir.build_with(source, &["-fsanitize=thread"]);
        // The sanitizer does not start with every layout of the address space.
        let run = |mut command: std::process::Command| {
            command.arg("-R").arg(&program).env("TSAN_OPTIONS", "detect_deadlocks=0").run().survived();
        };
        run(dir.native("setarch"));
        run(dir.protected("setarch"));
        synthetic::put_every_site_in_a_signature(&dir, &program);
        run(dir.protected("setarch"));
    }
}

#[test]
fn leak_sanitizer_finds_no_leak() {
    let dir = TestDir::new();
    let program = dir.build_with("working/unstarted_threads.c", &["-fsanitize=address", "-no-pie"]);
    dir.native(&program).run().survived();
    dir.survives(&program, &[], 10);
}

#[test]
fn real_time_threads_keep_their_priorities() {
    let dir = TestDir::alone();
    if !needs_root() {
        return;
    }
    let program = dir.build("working/real_time.c");
    for mode in ["ceiling", "inversion"] {
        is_unchanged(&dir, &program, &[mode]);
        dir.forget();
    }
}

#[test]
fn a_seccomp_filter_has_nothing_to_kill() {
    let dir = TestDir::alone();
    let program = dir.build("working/sandboxed.c");
    dir.native(&program).run().survived();
    dir.survives(&program, &[], 1);
    dir.preloaded(&program).run().survived();
    // These are signatures of an earlier build, with the same offsets.
    synthetic::put_every_site_in_a_signature(&dir, &program);
    dir.build_with("working/sandboxed.c", &["-Wl,--build-id=0x0123456789abcdef0123456789abcdef01234567"]);
    dir.survives(&program, &[], 1);
}

#[test]
fn what_ends_soon_is_no_deadlock() {
    let dir = TestDir::new();
    let program = dir.build("working/handed_over.c");
    let modes = "signal sent-alarm signal-after-exit joiner-unlocks reader-released reader-initialized \
                 reader-overwritten join-cancelled join-alarm join-jump";
    // Only glibc tells the library of a jump.
    for mode in modes.split(' ').filter(|&mode| mode != "join-jump" || target::is("-gnu")) {
        dir.native(&program).arg(mode).run().survived();
        dir.survives(&program, &[mode], 1);
    }
    assert!(!dir.history().exists());
}
