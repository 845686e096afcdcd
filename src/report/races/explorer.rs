//! Renders races as one self-contained HTML page. Every name and source line is escaped.

use super::groups::{Actor, Group, Report, verb, verdict_word};
use crate::format::text::printable;
use crate::races::Access;
use crate::report::source::source_line;
use std::fmt::Write;

const PAGE: &str = include_str!("explorer.html");
/// The page shows this many groups. Reported groups are sorted first, so benign ones are dropped first.
const MAX_GROUPS: usize = 2000;
const BOX: (usize, usize) = (250, 34);
const ROW: usize = 76;
const COLUMNS: [usize; 3] = [150, 570, 360];

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn stack_html(report: &Report, site: u32) -> String {
    let mut html = String::from("<ol class=stack>");
    for call in &report.resolver.stack(site).calls {
        let (class, function) = (
            if call.is_library { "library" } else { "user" },
            escape(call.place.function.as_deref().unwrap_or_default()),
        );
        let line = source_line(&call.place)
            .filter(|_| !call.is_library)
            .map(|line| format!("<code>{}</code>", escape(line.trim())));
        let _ = write!(
            html,
            "<li class={class}><b>{function}</b> {}{}</li>",
            escape(&call.position()),
            line.unwrap_or_default()
        );
    }
    html + "</ol>"
}

fn side_html(report: &Report, access: &Access) -> String {
    let posted = access
        .event
        .map(|event| format!("<h4>Posted at</h4>{}", stack_html(report, report.posting_site(event))));
    let title = escape(&report.actor_name((access.thread, access.event)));
    format!(
        "<div class=side><h3>{title} {}</h3>{}{}</div>",
        verb(access.how),
        stack_html(report, access.site),
        posted.unwrap_or_default()
    )
}

/// Draws the chain of events and threads that led to each access, down from their nearest common ancestor.
fn ordering_svg(report: &Report, group: &Group) -> String {
    let lines = group.race.accesses.each_ref().map(|access| report.ancestry(access));
    let shared = lines[0].iter().skip(1).find(|actor| lines[1][1..].contains(actor)).copied();
    let lines = lines.map(|line| {
        Vec::from_iter(
            line.iter()
                .enumerate()
                .take_while(|(index, actor)| *index == 0 || Some(**actor) != shared)
                .map(|(_, actor)| *actor),
        )
    });
    let rows = lines.iter().map(Vec::len).max().unwrap_or(1) + usize::from(shared.is_some());
    let top = |depth: usize| 8 + ROW * (rows - 1 - depth);
    let mut svg = format!(
        "<svg role=img aria-label='What posted the two sides' viewBox='0 0 720 {}'>",
        top(0) + BOX.1 + 8
    );
    let mut node = |x: usize, y: usize, actor: Actor, class: &str| {
        let name = escape(&report.actor_name(actor));
        let _ = write!(
            svg,
            "<rect class='{class}' x={} y={y} width={} height={} rx=6 /><text x={x} y={}>{name}</text>",
            x - BOX.0 / 2,
            BOX.0,
            BOX.1,
            y + 22
        );
    };
    shared.inspect(|&actor| node(COLUMNS[2], top(rows - 1), actor, ""));
    let mut arrows = String::new();
    for (line, x) in lines.iter().zip(COLUMNS) {
        for (depth, &actor) in line.iter().enumerate() {
            node(x, top(depth), actor, if depth == 0 { "racing" } else { "" });
            let from = if depth + 1 < line.len() {
                Some((x, top(depth + 1)))
            } else {
                shared.map(|_| (COLUMNS[2], top(rows - 1)))
            };
            let Some((from_x, from_y)) = from else { continue };
            let place = actor
                .1
                .and_then(|event| report.resolver.line(report.posting_site(event)))
                .map(|call| call.position());
            let label =
                escape(&place.map_or(if actor.1.is_some() { "posts" } else { "creates" }.into(), |place| {
                    format!("posts at {place}")
                }));
            let (start, end) = (from_y + BOX.1, top(depth));
            let _ = write!(
                arrows,
                "<path class=arrow d='M{from_x} {start} C{from_x} {0} {x} {start} {x} {1} V{2}' /><text class=label x={3} y={4}>{label}</text>",
                start + 12,
                start + 20,
                end - 3,
                x + 10,
                end - 8
            );
        }
    }
    let (y, left, right) = (top(0) + BOX.1 / 2, COLUMNS[0] + BOX.0 / 2, COLUMNS[1] - BOX.0 / 2);
    format!(
        "{svg}{arrows}<path class=race d='M{left} {y} H{right}' /><text class=unordered x={} y={}>either order</text></svg>",
        COLUMNS[2],
        y - 7
    )
}

pub fn page(report: &Report) -> String {
    let (mut list, mut details) = (String::new(), String::new());
    for (number, group) in report.groups.iter().enumerate().take(MAX_GROUPS) {
        let lines = group.race.accesses.map(|access| {
            report.resolver.line(access.site).map(|call| call.position()).unwrap_or("a library".into())
        });
        let (class, variable) =
            (if group.is_reported() { "reported" } else { "benign" }, escape(&group.variable));
        let (verdict, lines) = (verdict_word(group.verdict), escape(&lines.join(" and ")));
        let _ = write!(
            list,
            "<a class={class} href=#group{number}><b>{variable}</b><span>{lines}</span><i>{verdict} &times; {}</i></a>",
            group.count
        );
        let sides: String = group.race.accesses.iter().map(|access| side_html(report, access)).collect();
        let allocation = group
            .allocation
            .map(|site| format!("<h4>Allocated at</h4>{}", stack_html(report, site)))
            .unwrap_or_default();
        let (title, advice, drawing) = (escape(&group.title()), group.advice(), ordering_svg(report, group));
        let _ = write!(
            details,
            "<section id=group{number}><h2>{title}</h2><p>{advice}</p>{drawing}<div class=sides>{sides}</div>{allocation}</section>"
        );
    }
    let rest = if report.groups.len() > MAX_GROUPS {
        format!("; the first {MAX_GROUPS} groups are shown")
    } else {
        String::new()
    };
    let program = escape(&report.trace.program.path.to_string_lossy());
    let values = [program.clone(), program, escape(&report.summary()) + &rest, list, details, String::new()];
    PAGE.split("@@").zip(values).flat_map(|(fixed, value)| [fixed.into(), value]).collect()
}
