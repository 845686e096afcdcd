//! What every process pays for the library, in page faults, system calls and memory.
//!
//! If too much is resident, src/sys/start_up_code.ld may be out of date. scripts/start_up_code.py writes it again.

use crate::harness::*;
use crate::{synthetic, target};
use std::path::Path;
use std::process::Command;

const OTHER_PROGRAM: &str = include_str!("../fixtures/other-program.history");

/// What the library adds to a program with this many threads.
struct Added {
    faults_before_main: i64,
    resident_kib: i64,
    anonymous_kib: i64,
}

/// The figures depend on where things are mapped, so each is a median.
fn added(dir: &TestDir, program: &Path, threads: usize) -> Added {
    let medians = |command: &dyn Fn() -> Command| {
        let run = |_| -> Vec<i64> {
            let output = command().arg(threads.to_string()).run();
            output.is_clean().stdout.split(' ').map(|number| number.parse().unwrap()).collect()
        };
        let runs = Vec::from_iter((0..9).map(run));
        [0, 1, 2].map(|column| {
            let mut values = Vec::from_iter(runs.iter().map(|run| run[column]));
            values.sort_unstable();
            values[values.len() / 2]
        })
    };
    let (native, protected) = (medians(&|| dir.native(program)), medians(&|| dir.protected(program)));
    let [faults_before_main, resident_kib, anonymous_kib] = [0, 1, 2].map(|at| protected[at] - native[at]);
    Added { faults_before_main, resident_kib, anonymous_kib }
}

/// The limits are those of the host's own build. Others start through a runner, which would be measured too.
fn is_measurable() -> bool {
    target::is("x86_64-unknown-linux-gnu") && target::tool("run").is_none()
}

fn many_signatures_of_other_programs() -> String {
    let signature = |n: u64| synthetic::signature(&format!("build-id:{n:040x}"), [n * 16, n * 16 + 8], false);
    OTHER_PROGRAM.to_owned() + &String::from_iter((1..=256).map(signature))
}

#[test]
fn a_process_touches_few_pages_and_a_thread_takes_one_kib() {
    let dir = TestDir::new();
    if !is_measurable() {
        return;
    }
    let program = dir.build("working/footprint.c");
    let (one, many) = (added(&dir, &program, 1), added(&dir, &program, 501));
    assert!(one.faults_before_main <= 36, "{} page faults", one.faults_before_main);
    assert!(one.anonymous_kib <= 100, "{} KiB are private", one.anonymous_kib);
    assert!(one.resident_kib <= 700, "{} KiB are resident", one.resident_kib);
    assert!(many.anonymous_kib - one.anonymous_kib <= 600, "{} KiB with 501 threads", many.anonymous_kib);
}

#[test]
fn the_signatures_of_other_programs_take_little_more_memory_than_their_text() {
    let dir = TestDir::new();
    if !is_measurable() {
        return;
    }
    let (program, history) = (dir.build("working/footprint.c"), many_signatures_of_other_programs());
    let without = added(&dir, &program, 1).anonymous_kib;
    dir.write("history", &history);
    let more = added(&dir, &program, 1).anonymous_kib - without;
    assert!(more <= history.len() as i64 / 1024 + 160, "they take {more} KiB");
}

#[test]
fn start_up_without_signatures_maps_no_stack_and_makes_few_system_calls() {
    let dir = TestDir::new();
    if !is_measurable() {
        return;
    }
    let calls = |settings: &[String]| {
        let mut strace = dir.native("strace");
        strace.args(settings.iter().flat_map(|setting| ["-E", setting])).arg("/bin/true");
        strace.run().exits(0).stderr.clone()
    };
    dir.write("history", "");
    let settings = [
        format!("LD_PRELOAD={}", LIBRARY.display()),
        format!("DIMMUNIX_HISTORY={}", dir.history().display()),
    ];
    let (native, protected) = (calls(&[]), calls(&settings));
    // The way to the history is checked one component at a time.
    let limit = 36 + dir.history().components().count();
    assert!(protected.lines().count() - native.lines().count() <= limit, "{protected}");
    assert_eq!(protected.matches("munmap(").count(), native.matches("munmap(").count(), "{protected}");
}

#[test]
fn a_default_history_that_does_not_exist_is_asked_for_once() {
    let dir = TestDir::new();
    if !is_measurable() {
        return;
    }
    let state = format!("XDG_STATE_HOME={}", dir.history().with_file_name("state").display());
    let settings = [&format!("LD_PRELOAD={}", LIBRARY.display()), &state, "DIMMUNIX_HISTORY"];
    let mut strace = dir.native("strace");
    strace.args(settings.iter().flat_map(|setting| ["-E", setting])).arg("/bin/true");
    let calls = strace.run().exits(0).stderr.clone();
    assert_eq!(calls.matches(".history\"").count(), 1, "{calls}");
}

#[test]
fn damage_among_the_signatures_of_other_programs_is_reported_at_its_line() {
    let dir = TestDir::new();
    let history = many_signatures_of_other_programs();
    let damaged = OTHER_PROGRAM.replace("inner 1+0x1254", "inner 1+0x1255");
    dir.write("history", &format!("{history}{damaged}"));
    let line = history.lines().count() + damaged.lines().count();
    let output = dir.protected(dir.build("working/footprint.c")).arg("1").run();
    output.exits(0).says(&[&format!("is damaged at line {line} (the signature does not match its id);")]);
}

/// Some files can be both run and loaded.
#[test]
fn the_signature_of_another_program_applies_once_that_is_loaded_as_a_library() {
    let dir = TestDir::new();
    let (module, host) = (dir.build_module("modules/plugin.c"), dir.build("hangs/plugin_host.c"));
    dir.learn(&host, &[&module]);
    let history =
        dir.history_text().replace(&format!("program {}", host.display()), &format!("program {module}"));
    assert_ne!(history, dir.history_text());
    dir.write("history", &history);
    dir.survives(&host, &[&module], 2);
}
