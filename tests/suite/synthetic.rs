//! Histories written from docs/history.md alone, without the library.

use crate::harness::{Run, TestDir};
use std::path::Path;

fn fnv(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// A cycle of two sides, each matched by its site alone or, if `open`, still to be learned.
pub fn signature(module: &str, sites: [u64; 2], open: bool) -> String {
    let mut sides =
        sites.map(|site| fnv(&[b"mutex ", module.as_bytes(), b" ", &site.to_le_bytes(), b"mutex "].concat()));
    sides.sort_unstable();
    let id = fnv(&[&b"cycle"[..], &sides[0].to_le_bytes(), &sides[1].to_le_bytes()].concat());
    let side = |site| {
        let outer = if open { String::new() } else { format!("outer 1+{site:#x}\n") };
        format!("thread -\nholds mutex -\nwants mutex -\nsite 1+{site:#x}\n{outer}")
    };
    format!("signature {id:016x}\nkind cycle\nmodule 1 {module} -\n{}{}end\n", side(sites[0]), side(sites[1]))
}

/// Puts every lock call of a program in a signature whose other side never runs. All of them then
/// take the slow path, and none has to yield.
pub fn put_every_site_in_a_signature(dir: &TestDir, program: &Path) {
    let notes = dir.native("readelf").arg("-n").arg(program).run();
    notes.says(&["Build ID"]);
    let module =
        format!("build-id:{}", notes.stdout.split("Build ID: ").nth(1).unwrap().lines().next().unwrap());
    let code = dir
        .native(if crate::target::is_emulated() { "aarch64-linux-gnu-objdump" } else { "objdump" })
        .args(["-d", "--no-show-raw-insn"])
        .arg(program)
        .run()
        .stdout;
    let lines: Vec<_> = code.lines().collect();
    // objdump does not name the stubs of 32-bit ARM, so there every call counts. One that takes no lock never matches.
    let takes_lock =
        |call: &str| crate::target::is("armv7") || call.contains("lock@plt") && !call.contains("unlock");
    let calls = lines
        .windows(2)
        .filter(|pair| (pair[0].contains("call") || pair[0].contains("\tbl")) && takes_lock(pair[0]));
    let sites = calls.filter_map(|pair| u64::from_str_radix(pair[1].split(':').next()?.trim(), 16).ok());
    let signatures: String = sites.map(|site| signature(&module, [site, 1], site % 2 == 0)).collect();
    assert!(!signatures.is_empty(), "found no lock call in {program:?}");
    std::fs::write(dir.history(), format!("dimmunix-history 1\n{signatures}")).unwrap();
}
