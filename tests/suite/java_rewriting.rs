//! A rewritten method does what it did before, and passes the verifier.

#[allow(dead_code, unused_imports)]
#[path = "../../src/java/bytecode/mod.rs"]
mod bytecode;

use crate::harness::*;
use crate::jdk::{self, CLASSES, Jdk, NEWER, OLDER, Program};
use bytecode::body::Body;
use bytecode::class_file::{ClassFile, Code, SYNCHRONIZED};
use bytecode::locking::Operations;
use bytecode::opcodes::MONITORENTER;
use bytecode::rewrite::{Site, rewrite};
use std::path::Path;

/// A directory whose history has the three deadlocks of Rewritten.java.
fn with_signatures(jdk: &Jdk) -> TestDir {
    let dir = TestDir::new();
    for case in ["hangInMethod", "hangInBlock", "hangInLock"] {
        deadlock(&mut Program::new(&dir, jdk, &["Rewritten", case]).protected());
    }
    dir
}

#[track_caller]
fn is_unchanged(program: Program) {
    assert_eq!(program.survives().stdout, program.native().run().survived().stdout);
}

#[test]
fn exceptions_waits_reflection_and_compiled_code_work_as_before() {
    for jdk in jdk::both() {
        let dir = with_signatures(jdk);
        for case in ["exceptions", "waits", "reentry", "reflection", "hot"] {
            // HotSpot logs each method that it cannot compile because of its monitors.
            let options = ["-Xverify:all", "-Xcheck:jni", "-Xlog:monitormismatch=info"];
            is_unchanged(Program::new(&dir, jdk, &[&options[..], &["Rewritten", case]].concat()));
        }
        assert_eq!(dir.signatures().len(), 3);
    }
}

#[test]
fn a_yield_that_starves_a_java_thread_ends_and_is_learned() {
    for jdk in jdk::both() {
        let dir = with_signatures(jdk);
        let program = Program::new(&dir, jdk, &["Rewritten", "starvation"]);
        let has_learned = |_| {
            program.survives();
            dir.signatures().iter().any(|it| it["kind"] == "starvation" && it["status"] == "active")
        };
        assert!((0..5).any(has_learned));
        program.survives();
        assert_eq!(dir.signatures().len(), 4);
    }
}

#[test]
fn virtual_threads_pass_a_site() {
    Program::new(&with_signatures(&NEWER), &NEWER, &["Rewritten", "virtualThreads"]).survives();
}

#[test]
fn a_debugger_and_another_agent_keep_working() {
    for jdk in jdk::both() {
        let dir = with_signatures(jdk);
        let line = line_of("java/Rewritten.java", "switch ((int) kind)", 0);
        let debugger = Program::new(&dir, jdk, &["Debugger", line.split_once(':').unwrap().1]);
        debugger.survives().says(&["stopped with kind 0"]);
        dir.write(
            "manifest",
            "Premain-Class: Rewritten\nCan-Redefine-Classes: true\nCan-Retransform-Classes: true\n",
        );
        dir.native(OLDER.tool("jar")).args(["cfm", "agent.jar", "manifest"]).run().is_clean();
        let redefined =
            Program::new(&dir, jdk, &["-javaagent:agent.jar", "Rewritten", "redefinition"]).survives();
        redefined.says(&["class java.lang.Exception", "synchronized int Rewritten$Box.method("]);
    }
}

#[test]
fn a_method_that_cannot_be_rewritten_is_left_alone_with_a_warning() {
    let dir = TestDir::new();
    for name in ["First.class", "Second.class"] {
        let mut bytes = std::fs::read(CLASSES.join(name)).unwrap();
        bytes[7] = 48;
        std::fs::write(dir.path(name), bytes).unwrap();
    }
    let classes = format!(".:{}", CLASSES.display());
    Program::new(&dir, &OLDER, &["-cp", &classes, "Ancient"]).learn();
    let output = Program::new(&dir, &OLDER, &["-cp", &classes, "Ancient", "alone"]).protected().run();
    output.exits(0).says(&["warning: First.call(Ancient.java:", "is left as it is", "Java 1.4", "done"]);
}

/// The class with a site at each of its acquisitions, and how many those are.
fn with_all_sites(bytes: &[u8]) -> bytecode::Result<(Vec<u8>, usize)> {
    let mut class = ClassFile::parse(bytes)?;
    let (mut pool, mut count) = (class.pool.additions(), 0);
    assert!(class.to_bytes(&pool)? == bytes, "a class without a site stays as it is");
    let calls_locks = String::from_utf8_lossy(bytes).contains("java/util/concurrent/locks/");
    for position in 0..class.methods.len() {
        let method = &class.methods[position];
        let Some(code) = class.code_position(method) else { continue };
        let (code, is_wrapped) =
            (Code::parse(&method.attributes[code].content)?, method.access & SYNCHRONIZED != 0);
        // Decoding all of the JDK would take long without optimization.
        if !is_wrapped && !calls_locks && !code.bytes.contains(&MONITORENTER) {
            continue;
        }
        let body = Body::decode(&code.bytes, &class.pool)?;
        let inside = Operations::of(&body).0.into_iter().filter(|it| !it.is_release).map(|it| Some(it.index));
        let indexes = is_wrapped.then_some(None).into_iter().chain(inside);
        let sites = Vec::from_iter(indexes.map(|index| Site { index, release: None, number: 0 }));
        if !sites.is_empty() {
            class.methods[position] = rewrite(&class, method, &body, &sites, is_wrapped, &mut pool)?.method;
            count += sites.len();
        }
    }
    Ok((class.to_bytes(&pool)?, count))
}

#[test]
fn every_lock_site_of_java_base_is_rewritten_verified_and_run() {
    for jdk in jdk::both() {
        let dir = TestDir::new();
        let mut extract = dir.native(jdk.tool("jimage"));
        extract
            .args(["extract", "--include", "regex:/java.base/.*class"])
            .arg(jdk.home.join("lib/modules"))
            .run()
            .is_clean();
        let (mut names, mut sites) = (String::new(), 0);
        for path in dir.native("find").args(["java.base", "-type", "f"]).run().is_clean().stdout.lines() {
            let (bytes, count) = with_all_sites(&std::fs::read(dir.path(path)).unwrap()).expect(path);
            if count != 0 {
                let name = path.trim_start_matches("java.base/");
                std::fs::create_dir_all(dir.path("patch").join(name).parent().unwrap()).unwrap();
                std::fs::write(dir.path("patch").join(name), bytes).unwrap();
                names += &(name.trim_end_matches(".class").replace('/', ".") + "\n");
                sites += count;
            }
        }
        assert!(sites > 1500, "{sites} sites");
        dir.write("names", &names);
        let hooks = Path::new(SOURCES).join("java/hooks");
        let mut compile = dir.native(jdk.tool("javac"));
        compile.arg(format!("--patch-module=java.base={}", hooks.display())).args(["-d", "patch"]);
        compile.arg(hooks.join("java/lang/DimmunixHooks.java")).run().is_clean();
        let options = ["--patch-module=java.base=patch", "-Xverify:all", "-Xlog:monitormismatch=info"];
        let work = ["LinkAll", "names", &format!("{SOURCES}/java/Common.java")];
        let output = Program::new(&dir, jdk, &[options, work].concat()).native().run();
        let made = output.is_clean().stdout.trim_end().strip_prefix("0 0 ").map(str::parse::<u32>);
        assert!(matches!(made, Some(Ok(1000..))), "{output:?}");
    }
}

#[test]
fn a_damaged_class_file_gives_an_error_or_a_class() {
    let (whole, mut random) = (std::fs::read(CLASSES.join("Rewritten$Box.class")).unwrap(), Rng(18));
    assert_eq!(with_all_sites(&whole).unwrap().1, 4);
    let is_refused = |_: &u32| {
        let mut bytes = whole.clone();
        (0..3).for_each(|_| bytes[random.below(whole.len() as u64) as usize] = random.below(256) as u8);
        with_all_sites(&bytes).is_err()
    };
    assert!((0..5000).filter(is_refused).count() > 500);
}
