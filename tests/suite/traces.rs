//! `dimmunix trace`, and trace files.

use crate::harness::*;
use crate::replay::{ENDINGS, record, replay};
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.trace");

fn events(dir: &TestDir, trace: &str, filters: &[&str]) -> Vec<Value> {
    serde_json::from_str(
        &dir.dimmunix(&["trace", "show", "--json", trace]).args(filters).run().is_clean().stdout,
    )
    .unwrap()
}

fn values(events: &[Value], field: &str) -> BTreeSet<String> {
    events.iter().filter_map(|event| Some(event[field].as_str()?.to_owned())).collect()
}

#[test]
fn events_have_lamport_clocks_and_names_that_no_run_changes() {
    let dir = TestDir::new();
    let program = dir.build("replay/schedules.c");
    let threads = [(); 2].map(|()| {
        record(&dir, &[], &program, &["family"]).run().survived();
        values(&events(&dir, "trace", &[]), "thread")
    });
    assert!(threads[0] == threads[1] && threads[0].len() == 13 && threads[0].contains("T0.4.2"));
    let (all, mut clocks) = (events(&dir, "trace", &[]), HashMap::new());
    assert!(!values(&all, "predecessor").is_empty());
    for event in &all {
        let clock = event["clock"].as_u64().unwrap();
        assert!(event["predecessor"].as_str().is_none_or(|name| clocks[name] < clock), "{event}");
        clocks.insert(event["event"].as_str().unwrap(), clock);
    }
    let locks = values(&events(&dir, "trace", &["--kind", "lock"]), "object");
    assert!(
        locks.len() == 13 && locks.contains("output"),
        "a freed lock's address is no identity: {locks:?}"
    );
    let filtered =
        events(&dir, "trace", &["--thread", "T0.1", "--object", "output", "--kind", "lock,unlock"]);
    assert_eq!(filtered.len(), 4);
    dir.dimmunix(&["trace", "show", "trace", "--kind", "lokc"])
        .run()
        .exits(1)
        .says(&["is not one of", "trylock"]);
}

#[test]
fn the_export_has_holds_waits_and_arrows_that_point_forward() {
    let dir = TestDir::new();
    record(&dir, &[], dir.build("replay/schedules.c"), &["queue"]).run().survived();
    let export: Value =
        serde_json::from_str(&dir.dimmunix(&["trace", "export", "trace"]).run().is_clean().stdout).unwrap();
    let all = export["traceEvents"].as_array().unwrap();
    let (mut depths, mut starts) = (HashMap::new(), HashMap::new());
    for event in all {
        let (depth, time) = (depths.entry(event["tid"].as_u64()).or_insert(0u32), event["ts"].as_f64());
        match event["ph"].as_str().unwrap() {
            "B" => *depth += 1,
            "E" => *depth -= 1,
            "s" => _ = starts.insert(event["id"].as_u64(), time),
            "f" => assert!(starts[&event["id"].as_u64()] < time),
            _ => {}
        }
    }
    assert!(depths.values().all(|&depth| depth == 0) && starts.len() > 10);
    let names = values(all, "name");
    assert!(
        names.contains("holds mutex lock")
            && names.iter().any(|name| name.starts_with("waits for condition"))
    );
}

#[test]
fn damage_is_named_and_what_comes_before_it_is_shown() {
    let dir = TestDir::new();
    let program = dir.build(ENDINGS);
    record(&dir, &[], &program, &["plain", "5000"]).run().survived();
    let whole = std::fs::read(dir.path("trace")).unwrap();
    let mut changed = whole.clone();
    changed[whole.len() / 3..][..200].fill(0x55);
    for (bytes, phrase) in [
        (&whole[..whole.len() / 2], "is truncated"),
        (&changed, "is damaged"),
        (&whole[..20], "is truncated"),
        (b"text", "is not a trace"),
        (b"", "is empty"),
    ] {
        std::fs::write(dir.path("trace"), bytes).unwrap();
        let shown = dir.dimmunix(&["trace", "show", "trace"]).run();
        assert_eq!(shown.exits(1).says(&[phrase]).stdout.contains("unlock"), bytes.len() > 20);
        dir.dimmunix(&["trace", "export", "trace"]).run().exits(1).says(&[phrase]);
        replay(&dir, &[], &program, &[]).run().exits(125).says(&[phrase]);
        dir.protected(&program).env("DIMMUNIX_REPLAY", "trace").run().exits(125).says(&[phrase]);
    }
}

/// The fixture is a recording of `schedules.c phases`.
#[test]
fn format_version_1_opens_whole_and_replays() {
    let dir = TestDir::new();
    let all = events(&dir, FIXTURE, &[]);
    assert_eq!(
        values(&all, "class"),
        ["barrier", "mutex", "once", "semaphore", "thread"].map(String::from).into()
    );
    let output = dir
        .dimmunix(&["replay", "--force", FIXTURE, "--"])
        .arg(dir.build("replay/schedules.c"))
        .arg("phases")
        .run();
    assert_eq!(output.survived().stdout, include_str!("../fixtures/version-1.trace.output"));
}
