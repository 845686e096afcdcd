//! The C and C++ files of a program, and their translation to LLVM's text form by clang.

use crate::format::text::{printable, printable_path};
use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// These come last, and undo what the user's flags would do to the output.
const FLAGS: &str = "-O0 -g -S -emit-llvm -w -fno-discard-value-names -fno-sanitize=all -fno-lto \
    -Xclang -disable-llvm-passes -Wno-everything -o -";
const C_FLAGS: &str = "-fno-exceptions -x c";
/// With these, clang describes every class in full, and names the class of each virtual call.
const CPP_FLAGS: &str = "-fstandalone-debug -Xclang -fwhole-program-vtables -Xclang -flto-unit -x c++";
/// g++ has had this default for longer than clang.
const CPP_STANDARD: &str = "-std=gnu++17";
/// The flags that change what a file means. A build's other flags may be unknown to clang.
const WITH_VALUE: [&str; 10] =
    ["-I", "-D", "-U", "-include", "-imacros", "-isystem", "-iquote", "-idirafter", "--sysroot", "-target"];
const PREFIXES: [&str; 14] = [
    "-std=",
    "-ansi",
    "-pthread",
    "-m32",
    "-march=",
    "--target=",
    "-nostdinc",
    "-fms-extensions",
    "-fshort-enums",
    "-fpack-struct",
    "-funsigned-char",
    "-fgnu89-inline",
    "-fno-exceptions",
    "-fno-rtti",
];

pub struct Unit {
    pub file: PathBuf,
    pub directory: PathBuf,
    pub flags: Vec<OsString>,
    /// `None` if it is neither C nor C++.
    pub language: Option<Language>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Language {
    C,
    Cpp,
}

impl Language {
    pub fn of(file: &Path) -> Option<Self> {
        match file.extension()?.to_str()? {
            "c" | "i" | "h" => Some(Self::C),
            "cc" | "cpp" | "cxx" | "c++" | "cp" | "C" | "CPP" | "ii" | "hh" | "hpp" | "hxx" => {
                Some(Self::Cpp)
            }
            _ => None,
        }
    }
}

/// A flag as clang takes it for one language. The flags after `--` are for both.
fn for_language(flag: &OsString, is_cpp: bool) -> Option<OsString> {
    match flag.to_str() {
        Some(text) if text.starts_with("-std=") => {
            (text.contains("++") == is_cpp).then(|| text.replace("++23", "++2b").into())
        }
        Some("-fgnu89-inline") if is_cpp => None,
        _ => Some(flag.clone()),
    }
}

/// Keeps the flags that matter here.
pub fn relevant(flags: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let (mut kept, mut takes_value) = (Vec::new(), false);
    for flag in flags {
        let starts = |prefix: &&str| flag.as_encoded_bytes().starts_with(prefix.as_bytes());
        let is_value = std::mem::replace(&mut takes_value, WITH_VALUE.iter().any(|known| flag == *known));
        if is_value || WITH_VALUE.iter().chain(&PREFIXES).any(starts) {
            kept.push(flag);
        }
    }
    kept
}

/// Every file of a compilation database, each once.
pub fn from_database(path: &Path) -> Result<Vec<Unit>> {
    let read = || -> Result<Vec<Unit>> {
        let entries: Vec<Value> =
            serde_json::from_slice(&crate::format::text::normalized(&std::fs::read(path)?))?;
        let (mut units, mut seen) = (Vec::new(), BTreeSet::new());
        for (number, entry) in (1..).zip(&entries) {
            let file = entry["file"].as_str().with_context(|| format!("entry {number} has no \"file\""))?;
            let words = match (entry["arguments"].as_array(), entry["command"].as_str()) {
                (Some(words), _) => words.iter().map(|word| word.as_str().map(String::from)).collect(),
                (_, command) => command.and_then(shlex::split),
            };
            let words: Vec<_> = words
                .with_context(|| format!("entry {number} has no usable \"arguments\" or \"command\""))?;
            let directory =
                std::path::absolute(path)?.with_file_name(entry["directory"].as_str().unwrap_or("."));
            if seen.insert(directory.join(file)) {
                // A C++ compiler takes a C file for C++.
                let is_cpp = words.iter().take(2).any(|word| !word.starts_with('-') && word.contains("++"));
                units.push(Unit {
                    language: Language::of(Path::new(file)).map(|it| if is_cpp { Language::Cpp } else { it }),
                    file: file.into(),
                    directory,
                    flags: relevant(words.into_iter().map(OsString::from)),
                });
            }
        }
        Ok(units)
    };
    read().with_context(|| format!("cannot use the compilation database {}", printable_path(path)))
}

fn translate(unit: &Unit, target: Option<&str>) -> Result<String> {
    let name = printable_path(&unit.file);
    ensure!(unit.directory.join(&unit.file).is_file(), "the source {name} is not a file");
    let clang = std::env::var_os("CLANG").filter(|name| !name.is_empty()).unwrap_or("clang".into());
    let (mut command, is_cpp) = (Command::new(clang), unit.language == Some(Language::Cpp));
    command
        .current_dir(&unit.directory)
        .args(target.map(|target| format!("--target={target}")))
        .args(is_cpp.then_some(CPP_STANDARD))
        .args(unit.flags.iter().filter_map(|flag| for_language(flag, is_cpp)))
        .args(FLAGS.split_whitespace())
        .args(if is_cpp { CPP_FLAGS } else { C_FLAGS }.split_whitespace())
        .stdin(Stdio::null());
    let output = match command.arg(Path::new(".").join(&unit.file)).output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("inference needs clang; install it, or name it in CLANG")
        }
        result => result.context("cannot run clang")?,
    };
    let complaints: Vec<_> =
        String::from_utf8_lossy(&output.stderr).lines().take(30).map(printable).collect();
    ensure!(
        output.status.success(),
        "clang cannot compile {name}; give it the build's flags after `--`\n{}",
        complaints.join("\n")
    );
    Ok(String::from_utf8(output.stdout)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into()))
}

/// Gives `take` each unit's translation, in order. `target` applies to the units whose flags name none.
pub fn compile(units: &[Unit], target: Option<&str>, mut take: impl FnMut(&Unit, &str)) -> Result<()> {
    for batch in units.chunks(std::thread::available_parallelism().map_or(1, usize::from)) {
        std::thread::scope(|scope| {
            let jobs: Vec<_> =
                batch.iter().map(|unit| (unit, scope.spawn(|| translate(unit, target)))).collect();
            jobs.into_iter().try_for_each(|(unit, job)| {
                job.join()
                    .unwrap_or_else(|fault| std::panic::resume_unwind(fault))
                    .map(|text| take(unit, &text))
            })
        })?;
    }
    Ok(())
}
