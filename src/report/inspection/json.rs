//! An inspection as JSON. docs/inspect.md lists the fields, which are kept for good.

use super::advice;
use super::groups::{bystanders, grouped, remaining};
use super::phrases::{Phrases, signal_name, words};
use super::text::outline;
use crate::format::signature::Frame;
use crate::format::text::is_deceptive;
use crate::format::wording;
use crate::inspect::{Enders, Hang, Hold, Holder, Inspection, Process};
use crate::report::demangle::demangle;
use crate::report::symbols::Symbols;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::{Value, json};

fn text(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

fn address(address: usize) -> Option<String> {
    (address != 0).then(|| format!("{address:#x}"))
}

/// JSON allows characters in strings with which a name could control a terminal.
fn escaped(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        if c.is_ascii() && c != '\x7f' || !is_deceptive(c) {
            safe.push(c)
        } else {
            safe += &format!("\\u{:04x}", u32::from(c))
        }
    }
    safe + "\n"
}

struct Writer<'a> {
    phrases: Phrases<'a>,
    frames: FxHashMap<u64, Value>,
}

impl Writer<'_> {
    fn frame(&mut self, frame: &Frame) -> Value {
        let describe = || {
            let places = self.phrases.symbols.places(frame).into_iter();
            let source = places
                .map(|place| json!({ "function": place.function, "file": place.file, "line": place.line }));
            json!({
                "module": frame.module.identity,
                "path": frame.module.path.to_string_lossy(),
                "offset": frame.offset,
                "source": source.collect::<Value>(),
            })
        };
        self.frames.entry(frame.key()).or_insert_with(describe).clone()
    }

    fn hold(&mut self, process: &Process, hold: &Hold) -> Value {
        json!({
            "kind": words(hold.kind).0,
            "name": text(self.phrases.variable(process, hold.address, &hold.name)),
            "address": address(hold.address),
            "site": hold.site.as_ref().map(|site| self.frame(site)),
        })
    }

    fn thread(&mut self, index: usize, group: usize, is_cause: bool) -> Value {
        let analysis = self.phrases.analysis;
        let (member, wait) = (&analysis.members[index], analysis.wait(index));
        let (ended_by, processes) = match &wait.enders {
            Enders::Itself => ("itself", Vec::new()),
            Enders::Outside(pid) => ("outside", Vec::from_iter(*pid)),
            Enders::Holder(_) => ("holder", Vec::new()),
            Enders::Processes(pids) if pids.is_empty() => ("processes", vec![member.process.pid]),
            Enders::Processes(pids) => ("processes", pids.clone()),
            Enders::Nobody => ("nobody", Vec::new()),
        };
        json!({
            "pid": member.process.pid,
            "tid": member.tid(),
            "name": text(member.name()),
            "stuck": member.is_stuck,
            "cause": is_cause,
            "group": group,
            "wait": {
                "kind": words(wait.kind).0,
                "name": text(self.phrases.variable(member.process, wait.address, &wait.name)),
                "address": address(wait.address),
                "descriptor": wait.descriptor,
                "function": text(demangle(&wait.function)),
                "timed": wait.is_timed,
                "holders": if let Holder::Gone(tid) = wait.holder { vec![tid] } else { wait.holders().to_vec() },
                "ended_by": ended_by,
                "processes": processes,
            },
            "holds": analysis.holds(index).iter().map(|hold| self.hold(member.process, hold)).collect::<Value>(),
        })
    }
}

pub fn render(inspection: &Inspection, symbols: &Symbols) -> String {
    let Inspection { analysis, hangs, subjects, warnings } = inspection;
    let mut writer = Writer { phrases: Phrases::new(analysis, symbols), frames: FxHashMap::default() };
    let tids = |threads: &[usize]| Vec::from_iter(threads.iter().map(|&index| analysis.members[index].tid()));
    let hang = |hang: &Hang| {
        let signature = outline(analysis, hang, symbols);
        json!({
            "kind": signature.kind.keyword(),
            "certain": hang.is_certain,
            "summary": wording::summary(&signature),
            "fix": advice::fix(analysis, hang, &signature),
            "cause": tids(&hang.cause),
            "others": tids(&bystanders(hang)),
        })
    };
    let causes = FxHashSet::from_iter(
        hangs.iter().filter(|hang| hang.is_certain).flat_map(|hang| hang.cause.iter().copied()),
    );
    let mut seen = FxHashSet::default();
    let in_hangs = hangs.iter().flat_map(|hang| hang.cause.iter().copied().chain(bystanders(hang)));
    let order = Vec::from_iter(in_hangs.chain(remaining(inspection)).filter(|&index| seen.insert(index)));
    let groups = grouped(analysis, order.iter().copied());
    let group_of = FxHashMap::from_iter(
        groups.iter().enumerate().flat_map(|(number, group)| group.iter().map(move |&index| (index, number))),
    );

    let pids = FxHashSet::from_iter(order.iter().map(|&index| analysis.members[index].process.pid));
    let others =
        analysis.scope.processes.iter().filter(|other| {
            pids.contains(&other.pid) && subjects.iter().all(|subject| subject.pid != other.pid)
        });
    let process = |process: &&Process| {
        json!({
            "pid": process.pid,
            "program": process.program.to_string_lossy(),
            "library": process.records().is_some(),
            "handled_signals": writer.phrases.handled_signals(process).into_iter().map(signal_name).collect::<Value>(),
        })
    };
    let processes: Value = subjects.iter().chain(others).map(process).collect();
    let threads: Value =
        order.iter().map(|&index| writer.thread(index, group_of[&index], causes.contains(&index))).collect();
    let group = |group: &Vec<usize>| {
        let frames = analysis.members[group[0]].stack().all_frames();
        json!({ "threads": tids(group), "stack": frames.iter().map(|frame| writer.frame(frame)).collect::<Value>() })
    };
    let whole = json!({
        "deadlock": inspection.has_deadlock(),
        "hangs": hangs.iter().map(hang).collect::<Value>(),
        "processes": processes,
        "threads": threads,
        "groups": groups.iter().map(group).collect::<Value>(),
        "warnings": warnings,
    });
    escaped(&format!("{whole:#}"))
}
