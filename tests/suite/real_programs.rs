//! Debian's programs give the same results and no report. scripts/bench times longer forms of these.

use crate::harness::*;

fn gives_the_same_result(name: &str) {
    let dir = TestDir::alone();
    let mut check = dir.native("python3");
    check.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/bench"), "--check", "--only", name]);
    check.args(["--command", COMMAND, "--work"]).arg(dir.path("work"));
    check.run().is_clean().says(&[&format!("{name}: same result")]);
}

macro_rules! workloads {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            gives_the_same_result(&stringify!($name).replace('_', "-"));
        }
    )*};
}

workloads!(memcached sqlite3 python3 node pigz git_grep sysbench tgrep flame worklist);
