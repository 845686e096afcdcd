//! Builds libdimmunix.so and its companion, which the command embeds.
//!
//! `cargo install` installs only binaries, and exported hooks must not leak into the command or the
//! tests. So this script builds the same package a second time, as a cdylib with the hooks switched
//! on. `DIMMUNIX_BUILD_PRELOAD` marks that inner build.
//!
//! The inner build embeds the Java agent in the library. `DIMMUNIX_EMBED_AGENT` names one that has been built already,
//! for a target whose standard library cargo has to build.
//!
//! `DIMMUNIX_EMBED_LIBRARY` names a library to embed in place of that build. scripts/package.sh
//! uses it for the portable library.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const MARKER: &str = "DIMMUNIX_BUILD_PRELOAD";
const PREBUILT: &str = "DIMMUNIX_EMBED_LIBRARY";
const PREBUILT_AGENT: &str = "DIMMUNIX_EMBED_AGENT";
/// Set by `cargo clippy`.
const CLIPPY: &str = "CLIPPY_ARGS";
/// Stable Rust marks no object as fit for x86-64 shadow stacks, although the code that it generates is.
const SHADOW_STACK_MARK: &str = "-Wl,-z,shstk";

fn main() {
    println!("cargo::rerun-if-env-changed={MARKER}");
    println!("cargo::rerun-if-env-changed={CLIPPY}");
    let is_lint = env::var_os(CLIPPY).is_some() && env::var_os("RUSTC_WORKSPACE_WRAPPER").is_some();
    let inner = env::var_os(MARKER).is_some();
    if inner {
        configure_library();
        provide_java_agent(&out_dir().join("java-agent"));
    }
    if env::var_os("CARGO_FEATURE_CLI").is_some() {
        let [embedded, companion] =
            ["embedded-library", "embedded-companion"].map(|name| out_dir().join(name));
        // Lints need no library, and only they see hooks and command together.
        if inner || is_lint {
            [embedded, companion].iter().for_each(|path| fs::write(path, []).expect("OUT_DIR is writable"));
        } else {
            for input in ["src", "Cargo.toml", "Cargo.lock"] {
                println!("cargo::rerun-if-changed={input}");
            }
            build_companion(&companion);
            let library = prebuilt(PREBUILT).unwrap_or_else(build_library);
            fs::copy(&library, embedded)
                .unwrap_or_else(|error| panic!("cannot copy {}: {error}", library.display()));
        }
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn out_dir() -> PathBuf {
    variable("OUT_DIR").into()
}

fn configure_library() {
    println!("cargo::rustc-cfg=dimmunix_preload");
    println!("cargo::rerun-if-changed=src/sys/layout.ld");
    println!("cargo::rerun-if-changed=src/sys/start_up_code.ld");
    let mut arguments =
        vec!["-fuse-ld=lld", "-Wl,-z,now,-z,nodelete,-z,defs,-soname,libdimmunix.so,-T,src/sys/layout.ld"];
    let (libc, processor) = (variable("CARGO_CFG_TARGET_ENV"), variable("CARGO_CFG_TARGET_ARCH"));
    let versions = format!("src/sys/clib/glibc/{processor}.map");
    let version_script = format!("-Wl,--version-script={versions}");
    if libc == "gnu" {
        println!("cargo::rerun-if-changed={versions}");
        arguments.extend(["-Wl,--whole-archive,-l:libgcc_eh.a,--no-whole-archive", &version_script]);
        // See src/runtime/entry/landing_pads.rs.
        arguments.push("-Wl,--wrap=_Unwind_SetGR");
        // The library needs nothing from the start files, and every process would run them and resolve their imports.
        arguments.push("-nostartfiles");
        if processor == "x86_64" && unwinder_supports_shadow_stacks() {
            arguments.push(SHADOW_STACK_MARK);
        }
    }
    if processor == "x86_64" {
        arguments.push("-Wl,--optimize-bb-jumps");
    }
    if variable("CARGO_CFG_TARGET_OS") == "android" {
        arguments.push("-Wl,-z,max-page-size=16384,--build-id,--hash-style=gnu");
    }
    arguments.iter().for_each(|argument| println!("cargo::rustc-link-arg={argument}"));
}

/// Whether libgcc_eh.a was compiled to pop the shadow stack as it unwinds. Its objects then carry the mark.
fn unwinder_supports_shadow_stacks() -> bool {
    /// The type `GNU_PROPERTY_X86_FEATURE_1_AND`, and the size of the flags that follow it.
    const PROPERTY: [u8; 8] = [2, 0, 0, 0xc0, 4, 0, 0, 0];
    const SHADOW_STACK: u8 = 2;
    let linker = env::var("RUSTC_LINKER").unwrap_or("cc".into());
    let answer = Command::new(linker).arg("-print-file-name=libgcc_eh.a").output().ok();
    let archive = answer.and_then(|answer| fs::read(str::from_utf8(&answer.stdout).ok()?.trim_end()).ok());
    let archive = archive.unwrap_or_default();
    let flags: Vec<_> =
        archive.windows(PROPERTY.len() + 1).filter_map(|bytes| bytes.strip_prefix(&PROPERTY)).collect();
    !flags.is_empty() && flags.iter().all(|flags| flags[0] & SHADOW_STACK != 0)
}

/// Builds a shared library from a crate that has no dependency.
fn build_crate(root: &str, name: &str, flags: &[&str], output: &Path) {
    let mut rustc = Command::new(variable("RUSTC"));
    rustc
        .args([root, "--edition=2024", "--crate-type=cdylib", "--crate-name", name])
        .args(flags)
        .args(
            (variable("CARGO_CFG_TARGET_ARCH") == "x86_64")
                .then(|| format!("-Clink-arg={SHADOW_STACK_MARK}")),
        )
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(["--target", &variable("TARGET"), "-o"])
        .arg(output);
    assert!(rustc.status().expect("rustc can be started").success(), "building {root} failed");
}

fn build_companion(output: &Path) {
    let flags = [
        "-Copt-level=3",
        "-Clto",
        "-Ccodegen-units=1",
        "-Cpanic=abort",
        "-Cforce-unwind-tables",
        "-Cstrip=debuginfo",
        "-Clink-arg=-Wl,-z,now,-z,nodelete,-z,defs,-soname,libdimmunix-races.so",
    ];
    build_crate("src/companion/lib.rs", "dimmunix_races", &flags, output);
}

fn provide_java_agent(output: &Path) {
    if let Some(agent) = prebuilt(PREBUILT_AGENT) {
        fs::copy(&agent, output).unwrap_or_else(|error| panic!("cannot copy {}: {error}", agent.display()));
    } else {
        ["src/java", "src/format/java_agent.rs"]
            .iter()
            .for_each(|input| println!("cargo::rerun-if-changed={input}"));
        build_crate("src/java/lib.rs", "dimmunix_java", &["@src/java/rustc-flags"], output);
    }
}

fn prebuilt(variable: &str) -> Option<PathBuf> {
    println!("cargo::rerun-if-env-changed={variable}");
    let path = PathBuf::from(env::var_os(variable).filter(|path| !path.is_empty())?);
    println!("cargo::rerun-if-changed={}", path.display());
    Some(path)
}

fn build_library() -> PathBuf {
    let target = variable("TARGET");
    let target_dir = out_dir().join("preload");
    let mut cargo = Command::new(variable("CARGO"));
    cargo
        .args(["rustc", "--lib", "--crate-type", "cdylib", "--no-default-features"])
        .args(["--profile", "preload", "--target", &target, "--target-dir"])
        .arg(&target_dir)
        .args(["--", "-Csymbol-mangling-version=v0"])
        .env(MARKER, "1")
        .env_remove("CARGO_FEATURE_CLI")
        .env_remove("CARGO_BUILD_BUILD_DIR");
    let status = cargo.status().expect("cargo can be started");
    assert!(status.success(), "building libdimmunix.so failed");
    target_dir.join(target).join("preload/libdimmunix.so")
}
