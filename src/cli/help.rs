//! The examples and tables that `--help` and the man pages show around the options.

pub const EXAMPLES: &str = "\
Examples:
  dimmunix run -- ./server                   Run protected
  LD_PRELOAD=$(dimmunix library) ./server    The same without the command
  dimmunix inspect 4242                      Explain why a process hangs
  dimmunix history list                      See what has been learned";

pub const RUN_EXAMPLES: &str = "\
Examples:
  dimmunix run -- ./server --port 8080
  dimmunix run --restart --history team.history -- make check
  dimmunix run --timeout 600 -- ctest";

pub const INSPECT_EXAMPLES: &str = "\
Examples:
  dimmunix inspect $(pidof server)
  dimmunix inspect --core core.4242 --binary build/server --json";

pub const INSPECT_STATUSES: &str = "\
Exit status:
  0   no thread is stuck for good
  86  some threads are stuck for good
  1   the process or the core file cannot be read";

pub const HISTORY_EXAMPLES: &str = "\
Examples:
  dimmunix history list
  dimmunix history show 3f2a
  dimmunix history merge --history team.history laptop.history
  dimmunix history carry --history team.history build/server";

pub const EFFECTS_EXAMPLES: &str = "\
Examples:
  dimmunix effects infer --binary server -o server.effects src/*.c -- -Iinclude
  dimmunix effects learn -o server.effects -- ./server --self-test
  dimmunix effects check server.effects
  dimmunix run --effects server.effects -- ./server";

pub const ANDROID_EXAMPLES: &str = "\
Examples:
  android/build.sh && dimmunix android patch app-debug.apk -o protected.apk
  dimmunix android pull com.example.app -o app.history
  dimmunix history show --history app.history --symbols app/build";

pub const PREDICT_EXAMPLES: &str = "\
Examples:
  dimmunix predict --history team.history --sarif deadlocks.sarif -- make check
  dimmunix confirm --history team.history -- ./server-test";

pub const REPLAY_EXAMPLES: &str = "\
Examples:
  dimmunix record --until-failure -o flaky.trace -- ./server-test
  dimmunix replay flaky.trace -- ./server-test
  dimmunix trace show --thread T0.1 flaky.trace
  dimmunix replay --stop-at T0.1@57 flaky.trace -- gdb ./server-test
  dimmunix trace export flaky.trace -o flaky.json";

pub const RACES_EXAMPLES: &str = "\
Examples:
  make CC=\"dimmunix cc gcc\"
  dimmunix record -o app.trace -- ./app
  dimmunix races app.trace --html races.html";

pub const STATUSES: &str = "\
Exit status:
  86   a deadlock happened, or was predicted
  124  run --timeout ended a program in which it found no deadlock
  125  dimmunix itself failed, or a replay diverged
  126  the program cannot run
  127  the program was not found
Otherwise it is the program's own, or 128 + N after signal N.";

pub const VARIABLES: &str = "\
The library reads these variables:
  DIMMUNIX_HISTORY       the history file
  DIMMUNIX_ON_DEADLOCK   wait, exit or abort
  DIMMUNIX_EFFECTS       an effects file
  DIMMUNIX_PREDICT       1 predicts deadlocks
  DIMMUNIX_SUPPRESSIONS  a file of predictions to leave out
  DIMMUNIX_RECORD        a trace to write; see also DIMMUNIX_RECORD_INPUT and _SEED
  DIMMUNIX_REPLAY        a trace to follow; see also DIMMUNIX_REPLAY_FORCE, _PATIENCE and _STOP_AT
  DIMMUNIX_LOG           where reports go: a path, stderr, syslog or logcat
  DIMMUNIX_MAX_YIELD_MS  how long a thread yields to one that makes no progress
  DIMMUNIX_JAVA          0 leaves Java's locks uncovered
  DIMMUNIX_LOCKS         more locks to track from the start: all, semaphore, glib, qt, ...
  DIMMUNIX_FORWARD_ALL   1 passes even uncontended lock calls to libc
  DIMMUNIX_INHERIT       0 keeps the library from child processes
  DIMMUNIX_INCLUDE, DIMMUNIX_EXCLUDE  the programs to protect, and those to leave alone
  DIMMUNIX_VENDOR_HISTORY             read-only histories to load too";
