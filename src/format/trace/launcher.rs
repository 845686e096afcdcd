//! Recognizes the programs that recording and replay look through, such as shells and debuggers.

use std::path::Path;

/// Whether a program is there to start another, which is then the one to record or replay.
pub fn is_launcher(path: &Path) -> bool {
    const NAMES: &str = "sh ash bash dash mksh zsh busybox toybox chrt env nice nohup prlimit setarch setsid \
                         stdbuf taskset time timeout ctest make ninja gdb gdbserver lldb lldb-server strace";
    path.file_name().is_some_and(|name| NAMES.split(' ').any(|launcher| name == launcher))
}
