//! `dimmunix cc`: runs a compiler with its own ThreadSanitizer instrumentation, and links the companion library in
//! place of ThreadSanitizer's runtime. It also puts `<dimmunix.h>` on the search path.
//!
//! The compiler replaces this process, so its output and exit status are the command's.

use super::embedded::{COMPANION, GCC_SPECS, HEADER};
use super::status::report_failed_start;
use anyhow::{Result, ensure};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

/// Functions that the companion wraps, and that compilers would otherwise expand inline without instrumentation.
const BUILTINS: &str = "memcpy memmove memset memcmp bcmp strcmp strncmp strlen strcpy strncpy stpcpy strcat";
/// The other functions that the companion wraps, because they access memory or order threads.
const ALSO_WRAPPED: &str = "__memcpy_chk __memmove_chk __memset_chk __strcpy_chk __stpcpy_chk __strcat_chk __strncpy_chk \
    read __read_chk readv recv __recv_chk recvfrom recvmsg eventfd_read write writev send sendto sendmsg eventfd_write \
    flockfile ftrylockfile funlockfile mmap mmap64";
const WITHOUT_LINKING: [&str; 7] = ["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r"];

fn is_clang(compiler: &[OsString]) -> bool {
    let version =
        Command::new(&compiler[0]).args(&compiler[1..]).arg("--version").stdin(Stdio::null()).output();
    version.is_ok_and(|version| String::from_utf8_lossy(&version.stdout).contains("clang"))
}

/// Returns only if the compiler cannot be started.
pub fn compile(words: &[OsString]) -> Result<u8> {
    let is_cache = Path::new(&words[0])
        .file_name()
        .is_some_and(|name| ["ccache", "sccache", "distcc"].iter().any(|cache| name == *cache));
    let (compiler, arguments) = words.split_at(if is_cache { words.len().min(2) } else { 1 });
    // A response file can hold any of the flags.
    let listed = arguments
        .iter()
        .filter_map(|word| shlex::split(&std::fs::read_to_string(word.to_str()?.strip_prefix('@')?).ok()?));
    let all: Vec<String> =
        arguments.iter().map(|word| word.to_string_lossy().into()).chain(listed.flatten()).collect();
    let has = |flag: &str| all.iter().any(|word| word == flag);
    let has_input = all.iter().any(|word| word == "-" || !word.starts_with('-'));
    let links = has_input && !WITHOUT_LINKING.into_iter().any(has);
    ensure!(
        !links || !has("-static") && !has("-static-pie"),
        "a static program cannot be recorded; leave out -static"
    );

    let mut command = Command::new(&compiler[0]);
    command.args(&compiler[1..]);
    if has_input {
        // The compiler searches the user's -I directories first, so a project's own copy of the header wins.
        command.arg("-isystem").args(HEADER.path()?.parent());
        if is_clang(compiler) {
            command.args(["-Qunused-arguments", "-fsanitize=thread", "-fno-sanitize-link-runtime"]);
            // By default clang reports only the write of `count++`. The analysis needs the read to see that one
            // event used the value of another.
            command.args(["-mllvm", "-tsan-instrument-read-before-write"]);
        } else {
            // gcc's driver would link its own runtime if it saw the flag.
            command
                .arg([OsString::from("-specs="), GCC_SPECS.path()?.into()].into_iter().collect::<OsString>())
                .arg("-Wno-tsan");
        }
        // A debug level that the user gives comes later, and so overrides this.
        command.arg("-g");
        command.args(BUILTINS.split(' ').map(|name| format!("-fno-builtin-{name}")));
        if links {
            // The companion must precede GLib and the allocator in the link order, to interpose their functions.
            let companion = COMPANION.path()?;
            let directory = companion.parent().unwrap_or(&companion).as_os_str();
            let linker = [
                "--push-state".as_ref(),
                "--no-as-needed".as_ref(),
                companion.as_os_str(),
                "--pop-state".as_ref(),
                "-rpath".as_ref(),
                directory,
            ];
            command.args(linker.into_iter().flat_map(|word| ["-Xlinker".as_ref(), word]));
            command.args(
                BUILTINS.split(' ').chain(ALSO_WRAPPED.split(' ')).map(|name| format!("-Wl,--wrap={name}")),
            );
        }
    }
    let error = command.args(arguments.iter().filter(|word| *word != "-fsanitize=thread")).exec();
    Ok(report_failed_start(&compiler[0], &error))
}
