//! Debian's programs give the same results and no report. scripts/bench times longer forms of these.

use crate::harness::*;

fn gives_the_same_result(name: &str) {
    let lab = Lab::alone();
    let mut check = lab.native("python3");
    check.args(["-B", concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/bench"), "--check", "--only", name]);
    check.args(["--command", COMMAND, "--work"]).arg(lab.path("work"));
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
