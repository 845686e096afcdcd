//! What differs most between platforms. These also run for every other target.

use crate::harness::*;
use crate::target;

#[test]
fn the_notification_service_and_the_status_bar() {
    let dir = TestDir::new();
    let report = dir.becomes_immune(&dir.build("hangs/status_bar.c"), &[]);
    report.says(&[
        "\"Binder\"",
        "holds mutex notifications",
        "status_bar_add_icon+0x",
        "handle_expand_message+0x",
    ]);
}

#[test]
fn bionics_own_calls() {
    let dir = TestDir::new();
    let program = dir.build("working/bionic_calls.c");
    let native = dir.native(&program).run();
    assert_eq!(dir.protected(&program).run().survived().stdout, native.survived().stdout);
    assert_eq!(native.stdout.contains("monotonic_np = 110"), target::is("android"));
}

#[test]
fn effects_by_hand_and_inferred() {
    let dir = TestDir::new();
    let program = dir.build("hangs/wrapper.c");
    dir.hangs_natively(&program, &[]);
    let effects = "dimmunix-effects 1
        function evict { lock cache; lock catalog; unlock catalog; unlock cache }
        function rebuild { lock catalog; lock cache; unlock cache; unlock catalog }";
    dir.write("effects", effects);
    dir.survives_first_runs(&program, &[], 2);
    dir.infer(&program, "hangs/wrapper.c", &[]);
    dir.survives_first_runs(&program, &[], 2);
}

/// Android's linker can map a library from an APK itself. Elsewhere the program does what that would.
#[test]
fn a_library_inside_an_apk() {
    let dir = TestDir::new();
    dir.build_module("modules/plugin.c");
    let pack = "import sys, zipfile
with zipfile.ZipFile('base.apk', 'w') as apk:
    apk.writestr('assets/first', 'x' * 999)
    entry = zipfile.ZipInfo('lib/abi/libplugin.so')
    entry.extra = bytes(-(apk.fp.tell() + 30 + len(entry.filename)) % 16384)
    apk.writestr(entry, open('plugin', 'rb').read())";
    dir.native("python3").args(["-c", pack]).run().is_clean();
    let inside = format!("{}!/lib/abi/libplugin.so", dir.path("base.apk").display());
    let host = dir.build("hangs/plugin_host.c");
    if target::is("android") {
        dir.becomes_immune(&host, &[&inside]).says(&["holds mutex locks", "invert+0x", "(libplugin.so+0x"]);
    } else {
        let plugin = dir.path("plugin");
        dir.learn(&host, &[plugin.to_str().unwrap()]);
        dir.write(
            "history",
            &dir.history_text().replace(&format!("{}\n", plugin.display()), &format!("{inside}\n")),
        );
    }
    assert_eq!(dir.signature()["modules"][0]["path"], inside);
    assert_eq!(dir.signature()["modules"][0]["state"], "current");
}

/// Only the x86-64 glibc builds return from every call. None has the landing pads that IBT needs.
#[test]
fn the_shadow_stack_mark() {
    let dir = TestDir::new();
    let notes = dir.native("readelf").arg("--notes").arg(&*LIBRARY).run();
    let features = notes.is_clean().stdout.lines().find_map(|line| line.split("x86 feature: ").nth(1));
    assert_eq!(features, (target::is("x86_64") && target::is("gnu")).then_some("SHSTK"));
}

/// This shows that every other test for AArch64 runs with BTI enforced.
#[test]
fn the_bti_mark() {
    let dir = TestDir::new();
    let notes = dir.native("readelf").arg("--notes").arg(&*LIBRARY).run();
    let is_marked = notes.is_clean().stdout.contains("AArch64 feature: BTI");
    assert_eq!(is_marked, target::is("aarch64") && target::is("gnu"));
    if is_marked {
        dir.protected(dir.build("working/branch_targets.c")).run().is_clean().says(&["stopped"]);
    }
}
