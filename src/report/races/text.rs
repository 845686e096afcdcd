//! Races for a terminal, and as JSON.

use super::{Group, Report, verb, verdict_word};
use crate::format::text::printable;
use crate::races::Access;
use crate::report::stack;
use annotate_snippets::{Level, Renderer};
use serde_json::{Value, json};

fn group_text(report: &Report, group: &Group) -> String {
    let (code, mut parts) = (report.code, Vec::new());
    let plain = |title: String| {
        annotate_snippets::Group::with_title(Level::NOTE.no_name().secondary_title(printable(&title)))
    };
    parts.push(annotate_snippets::Group::with_title(
        Level::ERROR.with_name("dimmunix").primary_title(printable(&group.title())),
    ));
    for access in &group.race.accesses {
        let lock = if access.holds_lock { ", under a lock that the other does not share" } else { "" };
        let title =
            format!("{} {} it{lock}", report.actor_name((access.thread, access.event)), verb(access.how));
        let mut part = plain(title).elements(stack::elements(
            &code.frames(access.site),
            &format!("{} here", verb(access.how)),
            &code.symbols,
        ));
        for pair in report.lineage(access).windows(2).take(3).filter(|_| access.event.is_some()) {
            let (child, parent) = (report.actor_name(pair[0]), report.actor_name(pair[1]));
            // The first line may be a wrapper's.
            let lines = pair[0].1.map(|event| code.context(report.posting_site(event))).unwrap_or_default();
            let place =
                (!lines.is_empty()).then(|| format!(" at {}", lines[..lines.len().min(2)].join(" from ")));
            let how = if pair[0].1.is_some() { "posted" } else { "created" };
            part =
                part.element(Level::NOTE.no_name().message(printable(&format!(
                    "{child} was {how}{} by {parent}",
                    place.unwrap_or_default()
                ))));
        }
        parts.push(part);
    }
    let times = if group.count == 1 { String::new() } else { format!(" ({} times)", group.count) };
    parts.push(
        annotate_snippets::Group::with_level(Level::NOTE)
            .element(Level::NOTE.no_name().message(format!("{}{times}", group.advice()))),
    );
    Renderer::styled().render(&parts)
}

pub fn text(report: &Report) -> String {
    report.shown().map(|group| group_text(report, group) + "\n\n").chain([report.summary() + "\n"]).collect()
}

fn stack_json(report: &Report, site: u32) -> Value {
    let stack = report.code.stack(site);
    let step = |step: &std::rc::Rc<super::code::Step>| {
        let (place, module) = (&step.place, step.frame.module.path.to_string_lossy());
        json!({ "function": place.function, "file": place.file, "line": place.line, "module": module, "offset": step.frame.offset, "library": step.is_library })
    };
    stack.steps.iter().map(step).collect()
}

fn access_json(report: &Report, access: &Access) -> Value {
    let (line, kind) = (report.code.line(access.site), ["read", "write", "free"][access.how as usize]);
    let event = access.event.map(|event| {
        let poster = report.findings.messages[event as usize].poster;
        json!({ "number": event + 1, "posted_by": report.actor_name(poster), "posted_at": stack_json(report, report.posting_site(event)) })
    });
    json!({
        "access": kind, "thread": report.trace.thread_name(access.thread), "source": report.source(access), "event": event,
        "file": line.as_ref().and_then(|step| step.place.file.as_ref()), "line": line.as_ref().and_then(|step| step.place.line),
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
