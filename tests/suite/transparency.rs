//! Programs that work are not changed.

use crate::harness::*;
use crate::{synthetic, target};
use std::path::Path;

/// Asserts that the output equals the native one in three setups: the default, every call forwarded to libc,
/// and every site in a signature.
#[track_caller]
pub fn is_unchanged(lab: &Lab, program: &Path, arguments: &[&str]) {
    let native = lab.native(program).args(arguments).run();
    native.survived();
    let check = |forward| {
        let output = lab.protected(program).args(arguments).env("DIMMUNIX_FORWARD_ALL", forward).run();
        assert_eq!(output.is_clean().stdout, native.stdout);
    };
    check("0");
    check("1");
    assert!(!lab.history().exists());
    synthetic::put_every_site_in_a_signature(lab, program);
    check("0");
}

macro_rules! programs {
    ($lab:ident: $($name:ident)*) => {$(
        #[test]
        fn $name() {
            let lab = Lab::$lab();
            is_unchanged(&lab, &lab.build(concat!("working/", stringify!($name), ".c")), &[]);
        }
    )*};
}

programs!(new: return_values error_checking robust priority process_shared out_of_order address_reuse near_misses);
programs!(new: writers_first cancellation condition_versions daemon single_threaded semaphores);
programs!(new: waiter_order patient_writer unmapped_while_awaited optional_functions);
programs!(alone: shared_trylock forks signal_handlers many_threads many_held many_mutexes);

#[test]
fn small_stacks() {
    let lab = Lab::new();
    // Lazy binding alone would need more stack than is left.
    is_unchanged(&lab, &lab.build_with("working/small_stacks.c", &["-Wl,-z,now"]), &[]);
}

#[test]
fn cancellation_with_unwinding_handlers() {
    let lab = Lab::new();
    is_unchanged(&lab, &lab.build_with("working/cancellation.c", &["-fexceptions"]), &[]);
}

#[test]
fn cxx_destructors() {
    let lab = Lab::new();
    is_unchanged(&lab, &lab.build("working/destructors.cpp"), &[]);
}

#[test]
fn outside_main() {
    let lab = Lab::new();
    is_unchanged(
        &lab,
        &lab.build_with("working/outside_main.c", &[&lab.build_module("modules/early.c")]),
        &[],
    );
}

#[test]
fn module_churn() {
    let lab = Lab::new();
    is_unchanged(&lab, &lab.build("working/module_churn.c"), &[&lab.build_module("modules/plugin.c")]);
}

#[test]
fn a_million_short_lived_threads() {
    let lab = Lab::alone();
    let program = lab.build("working/short_lived_threads.c");
    lab.survives(&program, &["1000000"], 1);
    is_unchanged(&lab, &program, &["20000"]);
}

#[test]
fn locks_dropped_while_held() {
    let lab = Lab::new();
    lab.survives(&lab.build("working/dropped_while_held.c"), &[], 1);
}

#[test]
fn own_malloc() {
    let lab = Lab::new();
    is_unchanged(&lab, &lab.build("hangs/own_malloc.c"), &[]);
}

#[test]
fn address_sanitizer() {
    let lab = Lab::new();
    is_unchanged(&lab, &lab.build_with("working/out_of_order.c", &["-fsanitize=address", "-no-pie"]), &[]);
}

#[test]
fn other_allocators_in_either_order() {
    let lab = Lab::alone();
    let (working, hanging) = (lab.build("working/allocators.c"), lab.build("hangs/three_sites.c"));
    lab.hangs_natively(&hanging, &[]);
    let library = LIBRARY.to_str().unwrap();
    for allocator in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4", "libmimalloc.so.2"] {
        for preload in [[library, allocator].join(":"), [allocator, library].join(":")] {
            lab.protected(&working).env("LD_PRELOAD", &preload).run().survived();
            deadlock(lab.protected(&hanging).env("LD_PRELOAD", &preload));
            lab.protected(&hanging).env("LD_PRELOAD", &preload).run().survived();
            lab.forget();
        }
    }
}

#[test]
fn a_later_interposer_sees_every_call() {
    let lab = Lab::new();
    let preload = format!("{}:{}", LIBRARY.display(), lab.build_module("modules/counter.c"));
    let output = lab.protected(lab.build("working/out_of_order.c")).env("LD_PRELOAD", preload).run();
    output.survived().says(&["32000 unlocks"]);
}

#[test]
fn a_later_interposer_gets_exactly_the_programs_calls() {
    let lab = Lab::alone();
    let (program, counter) = (lab.build("working/contention.c"), lab.build_module("modules/call_counter.c"));
    let native = lab.native(&program).env("LD_PRELOAD", &counter).run();
    native.survived().says(&["pthread_mutex_trylock 0", "pthread_cond_signal 1600"]);
    let output = lab.protected(&program).env("LD_PRELOAD", format!("{}:{counter}", LIBRARY.display())).run();
    assert_eq!(output.is_clean().stdout, native.stdout);
}

#[test]
fn a_librarys_own_functions_with_standard_names() {
    let lab = Lab::new();
    let program = lab.build_with("working/own_c11.c", &[&lab.build_module("modules/standard_names.c")]);
    is_unchanged(&lab, &program, &[]);
    lab.protected(&program).env("DIMMUNIX_EXCLUDE", "*").run().survived();
}

#[test]
fn an_excluded_program_cannot_tell() {
    let lab = Lab::new();
    // Bionic's keys hold the library's thread-local words.
    let sources = ["working/optional_functions.c", "working/footprint_in_libc.c"];
    for source in &sources[..if target::is("android") { 1 } else { 2 }] {
        let program = lab.build(source);
        let output = lab.protected(&program).env("DIMMUNIX_EXCLUDE", "*").run();
        assert_eq!(output.survived().stdout, lab.native(&program).run().survived().stdout);
    }
}

#[test]
fn thread_sanitizer_finds_no_race() {
    let lab = Lab::alone();
    for source in ["working/contention.c", "working/near_misses.c", "working/writers_first.c"] {
        let program = lab.build_with(source, &["-fsanitize=thread"]);
        // The sanitizer does not start with every layout of the address space.
        let run = |mut command: std::process::Command| {
            command.arg("-R").arg(&program).env("TSAN_OPTIONS", "detect_deadlocks=0").run().survived();
        };
        run(lab.native("setarch"));
        run(lab.protected("setarch"));
        synthetic::put_every_site_in_a_signature(&lab, &program);
        run(lab.protected("setarch"));
    }
}

#[test]
fn leak_sanitizer_finds_no_leak() {
    let lab = Lab::new();
    let program = lab.build_with("working/unstarted_threads.c", &["-fsanitize=address", "-no-pie"]);
    lab.native(&program).run().survived();
    lab.survives(&program, &[], 10);
}

#[test]
fn real_time_threads_keep_their_priorities() {
    let lab = Lab::alone();
    if !needs_root() {
        return;
    }
    let program = lab.build("working/real_time.c");
    for mode in ["ceiling", "inversion"] {
        is_unchanged(&lab, &program, &[mode]);
        lab.forget();
    }
}

#[test]
fn a_seccomp_filter_has_nothing_to_kill() {
    let lab = Lab::alone();
    let program = lab.build("working/sandboxed.c");
    lab.native(&program).run().survived();
    lab.survives(&program, &[], 1);
    lab.preloaded(&program).run().survived();
    // These are signatures of an earlier build, with the same offsets.
    synthetic::put_every_site_in_a_signature(&lab, &program);
    lab.build_with("working/sandboxed.c", &["-Wl,--build-id=0x0123456789abcdef0123456789abcdef01234567"]);
    lab.survives(&program, &[], 1);
}

#[test]
fn what_ends_soon_is_no_deadlock() {
    let lab = Lab::new();
    let program = lab.build("working/handed_over.c");
    let modes = "signal sent-alarm signal-after-exit joiner-unlocks reader-released reader-initialized \
                 reader-overwritten join-cancelled join-alarm join-jump";
    // Only glibc tells the library of a jump.
    for mode in modes.split(' ').filter(|&mode| mode != "join-jump" || target::is("-gnu")) {
        lab.native(&program).arg(mode).run().survived();
        lab.survives(&program, &[mode], 1);
    }
    assert!(!lab.history().exists());
}
