//! Shows an order of lock operations that leads to the deadlock: first each thread takes its lock, and then each
//! blocks.

use crate::format::signature::{Kind, Resource, Side};
use crate::format::text::printable;
use crate::format::wording;

const MAX_COLUMNS: usize = 4;

fn step(resource: Resource, name: &str) -> Option<String> {
    let verb = match resource {
        Resource::Mutex | Resource::Spin | Resource::LibraryLock => "lock",
        Resource::Monitor | Resource::JavaLock => "lock",
        Resource::Read | Resource::LibraryRead | Resource::JavaRead => "read-lock",
        Resource::Initialization | Resource::Class => "initialize",
        Resource::Semaphore => "sem_wait",
        Resource::Loader => return Some("enter the loader".into()),
        Resource::Gil => return Some("take the GIL".into()),
        Resource::Write => "write-lock",
        Resource::Reacquisition | Resource::MonitorAfterWait | Resource::LockAfterAwait => {
            "wait, then relock"
        }
        Resource::Thread => return Some("join".into()),
        _ => return None,
    };
    Some(format!("{verb} {}", printable(name)).trim_end().into())
}

/// Shows one step on each line, for a cycle with more threads than fit side by side.
pub fn list(kind: Kind, sides: &[Side]) -> Option<String> {
    let line = |number: usize, side: &Side, step: String| {
        format!("    {} ({}): {step}", number + 1, wording::thread(&side.thread))
    };
    let taken = sides
        .iter()
        .enumerate()
        .filter_map(|(number, side)| Some(line(number, side, step(side.holds, &side.held_name)?)));
    let wanted = sides.iter().enumerate().filter_map(|(number, side)| {
        Some(line(number, side, step(side.wants, &side.wanted_name)? + " (blocks)"))
    });
    (kind == Kind::Cycle).then(|| taken.chain(wanted).collect::<Vec<_>>().join("\n"))
}

/// Shows a column for each thread. Returns `None` for other hangs than cycles and joins, or if it is too wide.
pub fn columns(kind: Kind, sides: &[Side]) -> Option<String> {
    if !matches!(kind, Kind::Cycle | Kind::Join | Kind::Retry | Kind::ClassInitialization)
        || !(2..=MAX_COLUMNS).contains(&sides.len())
    {
        return None;
    }
    let taken =
        sides.iter().map(|side| step(side.holds, &side.held_name).filter(|_| side.holds != Resource::Thread));
    let wanted = sides.iter().map(|side| Some(step(side.wants, &side.wanted_name)? + " (blocks)"));
    let steps: Vec<_> = taken
        .enumerate()
        .chain(wanted.enumerate())
        .filter_map(|(column, step)| Some((column, step?)))
        .collect();
    let headings: Vec<_> = sides.iter().map(|side| wording::thread(&side.thread)).collect();
    let width = 3 + headings
        .iter()
        .chain(steps.iter().map(|(_, step)| step))
        .map(|text| text.chars().count())
        .max()?;
    if width * sides.len() > 200 {
        return None;
    }
    let heading: String = headings.iter().map(|heading| format!("{heading:width$}")).collect();
    let rows = steps.iter().map(|(column, step)| format!("\n    {}{step}", " ".repeat(column * width)));
    Some(format!("    {}", heading.trim_end()) + &rows.collect::<String>())
}
