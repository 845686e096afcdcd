//! Races as JSON. The fields are an interface, and are never renamed or removed.

use super::groups::{Group, Report, verdict_word};
use super::resolver::Call;
use crate::races::Access;
use serde_json::{Value, json};
use std::rc::Rc;

fn stack_json(report: &Report, site: u32) -> Value {
    let stack = report.resolver.stack(site);
    let call_json = |call: &Rc<Call>| {
        let (place, module) = (&call.place, call.frame.module.path.to_string_lossy());
        json!({ "function": place.function, "file": place.file, "line": place.line, "module": module, "offset": call.frame.offset, "library": call.is_library })
    };
    stack.calls.iter().map(call_json).collect()
}

fn access_json(report: &Report, access: &Access) -> Value {
    let (line, kind) = (report.resolver.line(access.site), ["read", "write", "free"][access.how as usize]);
    let event = access.event.map(|event| {
        let poster = report.findings.messages[event as usize].poster;
        json!({ "number": event + 1, "posted_by": report.actor_name(poster), "posted_at": stack_json(report, report.posting_site(event)) })
    });
    json!({
        "access": kind, "thread": report.trace.thread_name(access.thread), "source": report.source(access), "event": event,
        "file": line.as_ref().and_then(|call| call.place.file.as_ref()), "line": line.as_ref().and_then(|call| call.place.line),
        "stack": stack_json(report, access.site),
    })
}

/// An array with one element for each group.
pub fn json(report: &Report) -> String {
    let group = |group: &Group| {
        json!({
            "variable": group.variable, "allocated_at": group.allocation.map(|site| stack_json(report, site)),
            "between": if group.race.is_between_threads { "threads" } else { "events" }, "verdict": verdict_word(group.verdict),
            "category": if group.in_libraries == 0 { "user" } else { "library" }, "count": group.count,
            "accesses": group.race.accesses.each_ref().map(|access| access_json(report, access)),
        })
    };
    format!("{:#}\n", Value::from_iter(report.shown().map(group)))
}
