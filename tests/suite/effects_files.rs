//! Hand-written effects files, and what is said about bad ones.

use crate::harness::*;

const ABBA: &str = "# Both orders.
dimmunix-effects 1
function post_entry { lock ledger; lock journal; unlock journal; unlock ledger }
function audit {
    lock journal
    choice { lock ledger; unlock ledger }
    unlock journal
}";

#[test]
fn globals_arrays_classes_and_wrappers() {
    let dir = TestDir::new();
    let nested = |function: &str, outer: &str, inner: &str| {
        format!("function {function} {{ lock {outer}; lock {inner}; unlock {inner}; unlock {outer} }}\n")
    };
    for (source, level, effects) in [
        ("hangs/abba.c", "-O2", ABBA.into()),
        (
            "hangs/wrapper.c",
            "-O2",
            nested("evict", "cache", "catalog") + &nested("rebuild", "catalog", "cache"),
        ),
        ("hangs/philosophers.c", "-O2", nested("by_index", "forks[*]", "forks[*]")),
        (
            "hangs/transfer.c",
            "-O0",
            format!("class account.lock\n{}", nested("transfer", "account.lock", "account.lock")),
        ),
    ] {
        let program = dir.build_with(source, &[level]);
        dir.hangs_natively(&program, &[]);
        dir.write("effects", &format!("dimmunix-effects 1\n{effects}"));
        dir.survives_first_runs(&program, &[], 3);
        dir.dimmunix(&["run", "--effects", "effects", "--", "env"]).arg(&program).run().survived();
    }
}

#[test]
fn a_library_that_is_loaded_late() {
    let dir = TestDir::new();
    let (host, plugin) = (dir.build("hangs/plugin_host.c"), dir.path("plugin.so"));
    std::fs::rename(dir.build_module("modules/plugin.c"), &plugin).unwrap();
    let arguments = [plugin.to_str().unwrap()];
    dir.hangs_natively(&host, &arguments);
    dir.infer(&plugin, "modules/plugin.c", &[]);
    dir.survives_first_runs(&host, &arguments, 3);
}

#[test]
fn run_refuses_a_bad_file_and_the_library_goes_on_with_immunity() {
    let dir = TestDir::new();
    let program = dir.build("hangs/abba.c");
    dir.learn(&program, &[]);
    for (text, phrases) in [
        (ABBA.replace("unlock journal\n", "unlok journal\n"), ["effects:7:5:", "did you mean `unlock`?"]),
        (ABBA.replace("ledger", "leger"), ["effects:3:28: unknown symbol `leger`", "did you mean `ledger`?"]),
        (ABBA.replace("audit", "inspect"), ["unknown symbol `inspect`", "inline function"]),
        (ABBA.replace("lock ledger", "lock ledger+40"), ["outside `ledger`", "40 bytes"]),
        (ABBA.replace("effects 1", "effects 7"), ["version 7 is newer", "upgrade"]),
        (ABBA.replace("1\n", "1\nbinary abba build-id:00\n"), ["another build of abba", "effects infer"]),
        (ABBA.replace("1\n", "1\nbinary \"%1b[2Jserver\"\n"), ["another program", "\\u{1b}[2Jserver"]),
        (String::new(), ["effects:1:1:", "dimmunix-effects 2"]),
    ] {
        dir.write("effects", &text);
        dir.dimmunix(&["effects", "check", "effects", "--binary", "abba"]).run().exits(1).says(&phrases);
        assert_eq!(
            dir.dimmunix(&["run", "--effects", "effects", "--", "./abba"])
                .run()
                .exits(125)
                .says(&phrases)
                .stdout,
            ""
        );
        let bare = dir.protected(&program).env("DIMMUNIX_EFFECTS", "effects").run();
        assert_eq!(bare.exits(0).says(&phrases).says(&["done", "with immunity"]).stderr.lines().count(), 1);
        assert_eq!(dir.read("effects"), text);
    }
    dir.dimmunix(&["run", "--effects", "missing", "--", "./abba"])
        .run()
        .exits(125)
        .says(&["missing: cannot be read"]);
}

#[test]
fn immunity_covers_what_the_file_does_not() {
    let dir = TestDir::new();
    let program = dir.build("hangs/abba.c");
    dir.hangs_natively(&program, &[]);
    dir.write("effects", "dimmunix-effects 1\nfunction audit { lock journal; unlock journal }");
    let mut command = dir.with_effects(&program);
    deadlock(command.env("DIMMUNIX_HISTORY", dir.history()));
    command.run().survived();
}

#[test]
fn the_fixture_of_version_1_opens() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.effects");
    let output = TestDir::new().dimmunix(&["effects", "check", fixture]).run();
    output.is_clean().says(&[
        "accounts+104 -> {account.lock, bank.audit}",
        "fees+8 -> {session}",
        "its neighbour session at -40",
    ]);
}

#[test]
fn the_fixture_of_version_2_opens() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-2.effects");
    TestDir::new().dimmunix(&["effects", "check", fixture]).run().is_clean().says(&[
        "node.lock -> {the node.lock at [held+40]+8}",
        "node.lock -> {the node.lock at spare+8, the node.lock at to+8}",
        "queue -> {the queue at next}",
    ]);
}

#[test]
fn a_very_deep_chain_of_calls_is_checked_or_refused() {
    const DEPTH: usize = 100_000;
    let dir = TestDir::new();
    let check = |link: &dyn Fn(usize) -> String, last: &str| {
        let links: String = (0..DEPTH).map(|n| format!("function f{n} {{ {} }}\n", link(n))).collect();
        dir.write("effects", &format!("dimmunix-effects 1\n{links}function f{DEPTH} {{ {last} }}"));
        dir.dimmunix(&["effects", "check", "effects"]).run()
    };
    check(&|n| format!("call f{}", n + 1), "lock a; lock b").is_clean().says(&["a -> {b}", "in one order"]);
    check(&|n| format!("lock l{n}; call f{}; unlock l{n}", n + 1), "")
        .exits(1)
        .says(&["too large", "the limit is"]);
}
