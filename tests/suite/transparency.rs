//! Programs that work are not changed.

use crate::harness::*;
use crate::synthetic;
use std::path::Path;

/// The output is the native one: as the library usually runs, with every call passed to libc, and with
/// every site in a signature.
#[track_caller]
fn is_unchanged(lab: &Lab, program: &Path, arguments: &[&str]) {
    let native = lab.native(program).args(arguments).run();
    native.survived();
    let check = |forward| {
        let output = lab.protected(program).args(arguments).env("DIMMUNIX_FORWARD_ALL", forward).run();
        assert_eq!(output.is_clean().stdout, native.stdout);
    };
    check("0");
    check("1");
    assert!(!lab.history().exists());
    synthetic::watch_every_site(lab, program);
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
programs!(alone: forks signal_handlers many_threads many_held many_mutexes);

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
