//! Renders races for a terminal, like a compiler's diagnostics. The result is safe to print.

use super::groups::{Group, Report, verb};
use crate::format::text::printable;
use crate::report::stack;
use annotate_snippets::{Level, Renderer};

fn group_text(report: &Report, group: &Group) -> String {
    let (resolver, mut parts) = (report.resolver, Vec::new());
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
            &resolver.frames(access.site),
            &format!("{} here", verb(access.how)),
            &resolver.symbols,
        ));
        for pair in report.ancestry(access).windows(2).take(3).filter(|_| access.event.is_some()) {
            let (child, parent) = (report.actor_name(pair[0]), report.actor_name(pair[1]));
            // The innermost line may be in a wrapper, so its caller is shown too.
            let lines =
                pair[0].1.map(|event| resolver.context(report.posting_site(event))).unwrap_or_default();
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
