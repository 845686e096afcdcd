//! wrap.sh under mksh, which is Android's shell, and `dimmunix android`.

use crate::harness::*;
use crate::jail::Jail;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const WRAP: &str = include_str!("../../android/wrap.sh");

fn script(dir: &TestDir, name: &str, body: &str) -> PathBuf {
    let path = dir.write(name, &format!("#!/bin/sh\n{body}\n"));
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path
}

fn path_with(dir: &TestDir) -> String {
    format!("{}:{}", dir.path("").display(), std::env::var("PATH").unwrap())
}

#[test]
fn wrap_gives_each_api_level_its_debugger_flags_and_survives_a_missing_library() {
    let dir = TestDir::new();
    assert!(!WRAP.contains('\r'));
    dir.write("wrap.sh", WRAP);
    let app = script(&dir, "app", "printf '[%s]' \"$@\" \"$LD_PRELOAD\"");
    let (jdwp, debuggable) = (
        "[-XjdwpProvider:adbconnection][-XjdwpOptions:suspend=n,server=y]",
        "[-Xcompiler-option][--debuggable]",
    );
    for (level, flags) in [
        ("27", format!("[-Xrunjdwp:transport=dt_android_adb,suspend=n,server=y]{debuggable}")),
        ("28", format!("{jdwp}{debuggable}")),
        ("35", jdwp.into()),
        ("", String::new()),
    ] {
        script(&dir, "getprop", &format!("echo {level}"));
        let output =
            dir.native("mksh").env("PATH", path_with(&dir)).arg("wrap.sh").arg(&app).args(["a b", "*"]).run();
        assert_eq!(output.exits(0).says(&["starts unprotected"]).stdout, format!("{flags}[a b][*][]"));
    }
}

#[test]
fn wrap_attaches_the_java_agent_only_when_asked_and_from_android_9_on() {
    let dir = TestDir::new();
    let folder = "com.example.app-AbC==/lib/x86_64";
    fs::create_dir_all(dir.path(folder)).unwrap();
    let wrap = dir.write(&format!("{folder}/wrap.sh"), WRAP);
    let app = script(&dir, "app", "printf '[%s]' \"$@\"");
    let start = |level: &str, word: &str| {
        script(&dir, "getprop", &format!("echo {level}"));
        dir.write(&format!("{folder}/dimmunix.conf"), &format!("DIMMUNIX_JAVA={word}\r\n"));
        dir.native("mksh").env("PATH", path_with(&dir)).arg(&wrap).arg(&app).arg("/system/bin").run()
    };
    assert!(!start("28", "1").exits(0).says(&["starts unprotected"]).stdout.contains("-agentpath"));
    fs::copy(&*LIBRARY, dir.path(format!("{folder}/libdimmunix.so"))).unwrap();
    for (level, word) in [("28", "1"), ("29", "true"), ("34", "On"), ("35", "YES")] {
        let output = start(level, word);
        output.is_clean().says(&["[-Xplugin:libopenjdkjvmti.so][-agentpath:libdimmunix.so]"]);
        assert_eq!(output.stdout.matches("[-Xcompiler-option][--debuggable]").count(), 1);
        assert!(output.stdout.ends_with("[/system/bin]"));
    }
    for word in ["0", "off", ""] {
        assert!(!start("35", word).exits(0).stdout.contains("jvmti"));
    }
    for level in ["27", ""] {
        assert!(!start(level, "1").exits(0).says(&["needs Android 9 or later"]).stdout.contains("jvmti"));
    }
}

#[test]
fn wrap_reads_settings_without_running_them_and_children_start_unprotected() {
    let dir = TestDir::new();
    dir.write("wrap.sh", WRAP);
    fs::copy(&*LIBRARY, dir.path("libdimmunix.so")).unwrap();
    dir.write("dimmunix.conf", "\u{feff}DIMMUNIX_ON_DEADLOCK = exit\r\n# DIMMUNIX_INHERIT=1\nDIMMUNIX_X=$(touch ran)\nPATH=/x\nDIMMUNIX_LOG=log");
    let output = dir
        .native("mksh")
        .args(["./wrap.sh", "sh", "-c", "grep -c libdimmunix /proc/$$/maps /proc/self/maps; env"])
        .run();
    output.is_clean().says(&[
        "/proc/self/maps:0",
        "LD_PRELOAD=\n",
        "DIMMUNIX_ON_DEADLOCK=exit\n",
        "DIMMUNIX_X=$(touch ran)\n",
        "/files/log\n",
    ]);
    assert_eq!(output.stdout.matches("maps:0").count(), 1);
    assert!(!dir.path("ran").exists() && !output.stdout.contains("PATH=/x"));
}

#[test]
fn each_android_user_has_a_history_that_survives_an_update() {
    let dir = TestDir::new();
    let Some(jail) = Jail::new(&dir) else { return };
    let program = dir.build("hangs/status_bar.c");
    dir.hangs_natively(&program, &[]);
    jail.add(&program, "system/bin/app_process");
    jail.add(Path::new("/bin/mksh"), "system/bin/sh");
    jail.write("dev/null", "");
    jail.own("dev/null", 0, 0o666);
    for (user, uid) in [(0, 10_123), (10, 1_010_123)] {
        jail.directory(&format!("data/user/{user}/com.example.app"), uid, 0o700);
        for (install, status) in [("~~a==/com.example.app-b-c==", DEADLOCK), ("com.example.app-2", 0)] {
            let folder = format!("data/app/{install}/lib/x86_64");
            jail.add(&LIBRARY, &format!("{folder}/libdimmunix.so"));
            jail.write(&format!("{folder}/wrap.sh"), WRAP);
            jail.own(&format!("{folder}/wrap.sh"), 0, 0o755);
            let mut app = jail.command(uid, &["DIMMUNIX_ON_DEADLOCK=exit"], "/system/bin/sh");
            app.args([
                &format!("/{folder}/wrap.sh"),
                "/system/bin/app_process",
                "--nice-name=other.name:remote",
            ]);
            if status == 0 { app.run() } else { failure(&mut app) }.exits(status);
        }
    }
    assert_eq!(
        jail.histories(),
        [0, 10].map(|user| format!("data/user/{user}/com.example.app/files/dimmunix.history"))
    );
}

/// Builds NAME.apk with aapt2, and stand-ins for the three libraries.
fn apk(dir: &TestDir, name: &str, attributes: &str, files: &[&str]) {
    let manifest = format!(
        r#"<manifest xmlns:android="http://schemas.android.com/apk/res/android" package="com.example.app">
        <uses-sdk android:minSdkVersion="27"/><application android:label="App" android:allowBackup="false" {attributes}/></manifest>"#
    );
    dir.write("AndroidManifest.xml", &manifest);
    let link = [
        "link",
        "-I",
        "/usr/share/android-framework-res/framework-res.apk",
        "--manifest",
        "AndroidManifest.xml",
        "-o",
        name,
    ];
    dir.native("aapt2").args(link).run().exits(0);
    let add = "import sys, zipfile\nwith zipfile.ZipFile(sys.argv[1], 'a') as apk:\n    for name in sys.argv[2:]: apk.writestr(name, name)";
    dir.native("python3").args(["-c", add, name]).args(files).run().is_clean();
    for abi in ["arm64-v8a", "x86_64", "armeabi-v7a"] {
        fs::create_dir_all(dir.path(format!("android/out/{abi}"))).unwrap();
        dir.write(&format!("android/out/{abi}/libdimmunix.so"), abi);
    }
}

fn patch(dir: &TestDir, arguments: &[&str]) -> Output {
    dir.dimmunix(&["android", "patch"]).args(arguments).run()
}

#[track_caller]
fn verify(dir: &TestDir, name: &str) -> Output {
    dir.native("apksigner").args(["verify", "--print-certs", name]).run().exits(0).says(&["Android Debug"]);
    dir.native("zipalign").args(["-c", "-p", "4", name]).run().exits(0);
    dir.native("aapt2")
        .args(["dump", "badging", name])
        .run()
        .says(&["application-debuggable", "label='App'"]);
    dir.native("aapt2").args(["dump", "xmltree", "--file", "AndroidManifest.xml", name]).run()
}

#[test]
fn patch_adds_both_files_for_the_abis_that_the_app_has() {
    let dir = TestDir::new();
    apk(
        &dir,
        "app.apk",
        r#"android:debuggable="true""#,
        &["lib/arm64-v8a/libapp.so", "lib/armeabi-v7a/libapp.so", "lib/x86/libapp.so"],
    );
    let before = fs::read(dir.path("app.apk")).unwrap();
    patch(&dir, &["app.apk", "-o", "once.apk"])
        .exits(0)
        .says(&["arm64-v8a, armeabi-v7a", "no Dimmunix for x86"]);
    patch(&dir, &["once.apk", "-o", "twice.apk"]).exits(0);
    verify(&dir, "twice.apk");
    let names = dir.native("unzip").args(["-Z1", "twice.apk"]).run().stdout;
    assert_eq!(
        (names.matches("wrap.sh").count(), names.matches("libapp.so").count(), names.contains("x86_64")),
        (2, 3, false)
    );
    let files = dir
        .native("unzip")
        .args(["-p", "twice.apk", "lib/armeabi-v7a/libdimmunix.so", "lib/armeabi-v7a/wrap.sh"])
        .run();
    assert_eq!(files.stdout, format!("armeabi-v7a{WRAP}"));
    patch(&dir, &["app.apk", "-o", "./app.apk"]).exits(1).says(&["the output is the input"]);
    assert_eq!(fs::read(dir.path("app.apk")).unwrap(), before);
}

#[test]
fn patch_refuses_or_fixes_the_manifest() {
    let dir = TestDir::new();
    for attributes in [
        r#"android:extractNativeLibs="false""#,
        r#"android:debuggable="false" android:extractNativeLibs="false""#,
    ] {
        apk(&dir, "app.apk", attributes, &["lib/x86_64/libapp.so"]);
        patch(&dir, &["app.apk", "-o", "refused.apk"])
            .exits(1)
            .says(&[r#"android:debuggable="true" and android:extractNativeLibs="true""#, "--fix-manifest"]);
        patch(&dir, &["app.apk", "-o", "fixed.apk", "--fix-manifest"]).exits(0);
        verify(&dir, "fixed.apk").says(&[
            "debuggable(0x0101000f)=true",
            "extractNativeLibs(0x010104ea)=true",
            "allowBackup(0x01010280)=false",
        ]);
    }
    for (files, phrase) in [
        (&["classes.dex"][..], "no native library"),
        (&["lib/x86_64/libapp.so", "lib/x86_64/wrap.sh"], "wrap.sh of its own"),
    ] {
        apk(&dir, "app.apk", r#"android:debuggable="true""#, files);
        patch(&dir, &["app.apk", "-o", "refused.apk"]).exits(1).says(&[phrase]);
    }
    apk(&dir, "app.apk", r#"android:debuggable="true""#, &["lib/x86_64/libapp.so"]);
    patch(&dir, &["app.apk", "-o", "refused.apk", "--libraries", "none"])
        .exits(1)
        .says(&["run android/build.sh"]);
    patch(&dir, &["AndroidManifest.xml", "-o", "refused.apk"]).exits(1).says(&["is not an APK"]);
    assert!(!dir.path("refused.apk").exists());
}

#[test]
fn a_pulled_history_gets_source_lines_from_unstripped_libraries() {
    let dir = TestDir::new();
    let program = dir.build("hangs/status_bar.c");
    fs::create_dir_all(dir.path("build/obj")).unwrap();
    fs::copy(&program, dir.path("build/obj/libapp.so")).unwrap();
    dir.native("strip").arg(&program).run().is_clean();
    dir.learn(&program, &[]);
    fs::remove_file(&program).unwrap();
    let pull = |package| {
        dir.dimmunix(&["android", "pull", package, "--user", "10", "-o", "pulled"])
            .env("PATH", path_with(&dir))
            .run()
    };
    script(
        &dir,
        "adb",
        "[ \"$*\" = 'exec-out run-as com.example.app --user 10 cat files/dimmunix.history' ] && exec cat history\n\
         [ \"$7\" = files/.dimmunix-counts/dimmunix.counts ] && exec cat counts\necho run-as: unknown package",
    );
    dir.write("counts", &format!("dimmunix-counts 1\n{} 0 41\n", dir.signature()["id"].as_str().unwrap()));
    pull("com.example.app").is_clean().says(&["added 1 of 1"]);
    assert!(dir.read("pulled").contains("yields 41\n"));
    dir.write("history", &(dir.history_text() + "signature torn"));
    pull("com.example.app").exits(1).says(&["added 0 of 1", "left out"]);
    pull("com.example.other").exits(1).says(&["unknown package"]);
    pull("a; reboot").exits(1).says(&["not a package name"]);
    let shown = dir.dimmunix(&["history", "show", "--history", "pulled", "--symbols", "build"]).run();
    shown.is_clean().says(&[&line_of("hangs/status_bar.c", "LOCK(&notifications.list)", 2)]);
}
