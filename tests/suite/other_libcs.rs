//! The library in a program whose libc is not the one that it was built on: musl in place of glibc or the
//! reverse, which is called foreign here, or another version of glibc.

use crate::harness::*;
use crate::target;
use std::path::{Path, PathBuf};

const MUSL: &str = "/lib/ld-musl-x86_64.so.1";

/// Compiles a file of c-tests/ for the foreign libc.
fn build_foreign(dir: &TestDir, source: &str, flags: &[&str]) -> PathBuf {
    let compiler = if target::tool("cc").is_some() { "foreign-cc" } else { "musl-gcc" };
    let built = dir.build_by(compiler, source, flags);
    let path = built.with_extension("foreign");
    std::fs::rename(built, &path).unwrap();
    path
}

/// Asserts that standard error is one warning, which names the program and the remedy.
#[track_caller]
fn warns_once<'a>(output: &'a Output, program: &Path) -> &'a Output {
    let warning = format!("dimmunix: warning: {} runs unprotected: ", program.display());
    let remedy = if target::is("musl") { "preload the glibc build" } else { "preload the musl build" };
    let text = &output.stderr;
    assert!(text.starts_with(&warning) && text.contains(remedy) && text.lines().count() == 1, "{output:?}");
    output
}

/// The names of a module's dynamic symbols for which `wanted(binding, section)` holds, without versions.
fn symbols(dir: &TestDir, module: &Path, wanted: impl Fn(&str, &str) -> bool) -> Vec<String> {
    let table = dir.native("readelf").args(["--wide", "--dyn-syms"]).arg(module).run();
    let name = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, _, _, _, binding, _, section, name, ..] if wanted(binding, section) => {
            name.split('@').next().map(String::from)
        }
        _ => None,
    };
    table.is_clean().stdout.lines().filter_map(name).collect()
}

fn dependencies(dir: &TestDir, module: &Path) -> Vec<String> {
    let table = dir.native("readelf").args(["--wide", "--dynamic"]).arg(module).run();
    let needed = table.is_clean().stdout.lines().filter(|line| line.contains("(NEEDED)"));
    needed.map(|line| line.split(['[', ']']).nth(1).unwrap().into()).collect()
}

/// musl has the same functions on every processor, so this also covers the builds that cannot be run on it here.
#[test]
fn musl_can_satisfy_every_import() {
    let dir = TestDir::new();
    let exports = symbols(&dir, Path::new(MUSL), |_, section| section != "UND");
    let imports = symbols(&dir, &LIBRARY, |binding, section| binding == "GLOBAL" && section == "UND");
    assert!(imports.contains(&"dlsym".into()), "{imports:?}");
    // From 1.2.4 on, musl's loader binds a name such as `open64` to `open`.
    let is_exported = |name: &str| {
        exports.iter().any(|export| export == name || Some(&**export) == name.strip_suffix("64"))
    };
    let missing: Vec<_> = imports.iter().filter(|name| !is_exported(name)).collect();
    assert!(missing.is_empty(), "musl lacks {missing:?}; src/sys/libc_identity.rs can import them weakly");

    // musl's loader takes these names for musl itself, and glibc has a file for each.
    let needed = dependencies(&dir, &LIBRARY);
    let known = ["libc.so.6", "libpthread.so.0", "libdl.so.2"];
    assert!(!needed.is_empty() && needed.iter().all(|name| known.contains(&name.as_str())), "{needed:?}");
}

#[test]
fn a_program_that_loads_its_threads_late() {
    let dir = TestDir::new();
    let module = dir.build_module("modules/threaded.c");
    let program = dir.build_with("hangs/late_threads.c", &["-Wl,--as-needed", "-lc"]);
    assert!(!dependencies(&dir, &program).contains(&"libpthread.so.0".into()));
    dir.becomes_immune(&program, &[&module]).says(&["holds mutex locks", "invert+0x"]);
}

mod programs {
    use super::*;

    #[test]
    fn run_as_natively_with_one_warning() {
        let dir = TestDir::new();
        // The module's constructor locks and starts a thread before the library's constructor runs.
        let early = build_foreign(&dir, "modules/early.c", &["-shared", "-fPIC"]);
        let programs =
            ["initial_state", "return_values", "cancellation", "robust", "semaphores", "outside_main"];
        for name in programs {
            let flags = Vec::from_iter(early.to_str().filter(|_| name == "outside_main"));
            let program = build_foreign(&dir, &format!("working/{name}.c"), &flags);
            let (native, preloaded) = (dir.native(&program).run(), dir.protected(&program).run());
            assert_eq!(warns_once(preloaded.exits(0), &program).stdout, native.survived().stdout);
        }
        assert!(!dir.history().exists());
    }

    #[test]
    fn a_grandchild_runs_and_its_own_child_is_protected_again() {
        let dir = TestDir::new();
        let foreign_launcher = build_foreign(&dir, "working/launcher.c", &[]);
        let foreign = build_foreign(&dir, "working/out_of_order.c", &[]);
        let (launcher, hanging) = (dir.build("working/launcher.c"), dir.build("hangs/three_sites.c"));
        warns_once(dir.protected(&launcher).args([&launcher, &foreign]).run().exits(0), &foreign)
            .says(&["done"]);
        deadlock(dir.protected(&foreign_launcher).arg(&hanging))
            .says(&["runs unprotected", "holds mutex red"]);

        let alone = dir.protected(&foreign_launcher).arg(&foreign).env("DIMMUNIX_INHERIT", "0").run();
        warns_once(alone.exits(0), &foreign_launcher).says(&["done"]);
    }

    #[test]
    fn the_warning_follows_the_settings() {
        let dir = TestDir::new();
        let program = build_foreign(&dir, "working/out_of_order.c", &[]);
        dir.protected(&program).env("DIMMUNIX_EXCLUDE", "out_of_order*").run().survived();
        dir.protected(&program).env("DIMMUNIX_LOG", "log").run().survived();
        warns_once(&Output { status: 0, stdout: String::new(), stderr: dir.read("log") }, &program);
    }

    #[test]
    fn on_a_system_that_has_only_musl() {
        let dir = TestDir::new();
        let source = "working/return_values.c";
        let program = if target::is("musl") { dir.build(source) } else { build_foreign(&dir, source, &[]) };
        // `unshare` itself is preloaded too, so each file has the same path inside and outside.
        let root = dir.path("root");
        std::fs::create_dir(&root).unwrap();
        let files = [Path::new(MUSL), &LIBRARY, &program];
        dir.native("cp").args(["--parents", "--dereference"]).args(files).arg(&root).run().is_clean();
        let mut inside = dir.protected("unshare");
        inside.env_remove("TEST_PRELOAD").env("LD_PRELOAD", &*LIBRARY).env("DIMMUNIX_EXCLUDE", "unshare");
        let output = inside
            .args((!is_root()).then_some("--map-root-user"))
            .arg("--root")
            .args([&root, &program])
            .run();
        if target::is("musl") {
            output.is_clean()
        } else {
            warns_once(output.exits(0), &program)
        };
        assert_eq!(output.stdout, dir.native(&program).run().survived().stdout);
    }
}

mod commands {
    use super::*;

    #[test]
    fn each_says_that_a_musl_program_was_not_covered() {
        let dir = TestDir::new();
        let program = build_foreign(&dir, "working/out_of_order.c", &[]);
        let run = |arguments: &[&str]| dir.dimmunix(arguments).arg("--").arg(&program).run();
        for arguments in [&["run"][..], &["predict"]] {
            warns_once(run(arguments).exits(0), &program).says(&["done"]);
        }
        run(&["record", "-o", "trace"]).exits(0).says(&["done", "runs unprotected", "nothing was recorded"]);
        run(&["effects", "learn", "-o", "effects"]).says(&["done", "runs unprotected"]);

        let recorded = dir.build("working/out_of_order.c");
        dir.dimmunix(&["record", "-o", "trace", "--"]).arg(recorded).run().exits(0);
        run(&["replay", "trace"]).exits(125).says(&["runs unprotected", "nothing was replayed"]);
    }

    #[test]
    fn the_version_check_names_what_is_too_new() {
        let dir = TestDir::new();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/cross/check-versions.sh");
        let check = |version| dir.native(script).arg(&*LIBRARY).arg(version).run();
        check("2.9").exits(1).says(&["needs GLIBC_2.17", "clock_gettime"]);
        check("2.100").is_clean();
    }
}
