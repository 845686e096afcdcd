//! Renders what threads wait for like a compiler's diagnostic: a headline, the threads that cause it with their
//! source lines, and then the others. The result is safe to print.

use super::advice;
use super::groups::{Group, bystanders, grouped, is_users_code, remaining};
use super::phrases::{Phrases, some_of};
use crate::format::signature::{Side, Signature};
use crate::format::text::{printable, printable_file_name};
use crate::format::wording::{self, MAX_THREADS_SHOWN};
use crate::inspect::{Analysis, Hang, Hold, Inspection, Lesson, Process, WaitKind};
use crate::report::holder::{self, Acquisition};
use crate::report::stack;
use crate::report::symbols::Symbols;
use annotate_snippets::{Element, Level, Renderer};

type Section = annotate_snippets::Group<'static>;

/// A list of threads shows this many groups.
const MAX_GROUPS: usize = 200;
const MAX_HOLDS_SHOWN: usize = 8;

fn note(text: String) -> Element<'static> {
    Level::NOTE.no_name().message(text).into()
}

fn heading(text: String) -> Section {
    Section::with_title(Level::NOTE.no_name().secondary_title(text))
}

fn rendered(sections: &[Section]) -> String {
    Renderer::styled().term_width(160).render(sections)
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn process_name(process: &Process) -> String {
    format!("{} (pid {})", printable_file_name(&process.program), process.pid)
}

/// What the thread holds and waits for, as the rest of a sentence.
fn state(phrases: &Phrases, index: usize) -> String {
    let holds = phrases.analysis.holds(index);
    let mut parts = Vec::from_iter(
        holds.iter().filter(|hold| hold.is_awaited).take(2).map(|hold| phrases.hold(index, hold)),
    );
    parts.push(phrases.wait(index));
    parts.join(" and ")
}

/// Where the thread took a lock, as far as that is known.
fn hold_elements(phrases: &Phrases, index: usize, hold: &Hold) -> Vec<Element<'static>> {
    let inner = phrases.analysis.members[index].stack().inner_stack();
    let side = Side {
        holds: hold.kind.resource(),
        site: hold.site.clone(),
        above: hold.above,
        inner,
        ..Side::default()
    };
    let label = phrases.hold(index, hold);
    match holder::acquisition(&side, phrases.symbols) {
        Acquisition::Known(stacks) => {
            stack::elements(&stacks.concat(), &format!("{label} from here"), phrases.symbols)
        }
        Acquisition::Probable(stack) => {
            stack::elements(&stack, &format!("{label}, probably from here"), phrases.symbols)
        }
        // The heading names those that are awaited.
        Acquisition::Unknown => Vec::from_iter((!hold.is_awaited).then(|| note(label))),
    }
}

/// `names_process` is for a report about several.
fn group_section(phrases: &Phrases, group: &Group, names_process: bool) -> Section {
    let (analysis, first) = (phrases.analysis, group[0]);
    let (member, wait, own_state) = (&analysis.members[first], analysis.wait(first), state(phrases, first));
    let place = if names_process { format!(" in {}", process_name(member.process)) } else { String::new() };
    let shown = &group[..group.len().min(MAX_THREADS_SHOWN)];
    let are_alike = shown[1..].iter().all(|&index| state(phrases, index) == own_state);
    let ids = || some_of(group.iter().map(|&index| phrases.id(index))).join(", ");
    let mut section = heading(match group.len() {
        1 => format!("thread {}{place} {own_state}", phrases.id(first)),
        size if are_alike => format!("{size} threads{place} ({}): each {own_state}", ids()),
        size => format!("{size} threads{place} with one stack ({})", ids()),
    });

    let mut holds = analysis.holds(first);
    // The standard library runs much of a program inside initializers, such as every task of a future.
    holds.retain(|hold| hold.is_awaited || hold.kind != WaitKind::Initialization);
    holds.sort_by_key(|hold| !hold.is_awaited);
    section = section
        .elements(holds.iter().take(MAX_HOLDS_SHOWN).flat_map(|hold| hold_elements(phrases, first, hold)));
    let (stack, label) = (member.stack(), phrases.wait(first));
    let mut frames = Some(stack.program_frames(wait.caller))
        .filter(|frames| !frames.is_empty())
        .unwrap_or_else(|| stack.all_frames());
    // Beyond the program's outermost frame lies only the code that has started the thread.
    let outermost = frames.iter().rposition(|frame| is_users_code(frame, member.process, phrases.symbols));
    frames.truncate(outermost.map_or(frames.len(), |outermost| outermost + 1));
    section = section.elements(stack::elements(&frames, &label, phrases.symbols));

    let mut notes = Vec::from_iter(phrases.call(first));
    notes.extend(stack.interrupted_from.map(|_| "inside a signal handler".into()));
    notes.extend(
        (frames.is_empty() && wait.kind == WaitKind::Running)
            .then(|| "its stack was not read, since a stop could disturb it".into()),
    );
    notes.extend(phrases.retry(first));
    let enders = phrases.enders(first);
    let shares_enders = shown[1..].iter().all(|&index| phrases.enders(index) == enders);
    if !are_alike {
        // Idle threads that each have an object of their own need no line each.
        let limit = if wait.kind.is_lock() || wait.kind == WaitKind::Join { MAX_THREADS_SHOWN } else { 4 };
        let line = |&index: &usize| {
            [format!("thread {} {}", phrases.id(index), state(phrases, index))]
                .into_iter()
                .chain(if shares_enders { Vec::new() } else { phrases.enders(index) })
                .collect::<Vec<_>>()
                .join("; ")
        };
        notes.extend(group.iter().take(limit).map(line));
        notes.extend((group.len() > limit).then(|| format!("and {} more", group.len() - limit)));
    }
    notes.extend(enders.into_iter().filter(|_| are_alike || shares_enders));
    section.elements(notes.into_iter().map(note))
}

fn sections(phrases: &Phrases, threads: Vec<usize>, names_process: bool) -> Vec<Section> {
    let groups = grouped(phrases.analysis, threads);
    let (shown, rest) = groups.split_at(groups.len().min(MAX_GROUPS));
    let more = (!rest.is_empty()).then(|| {
        heading(format!(
            "and {} more; --json lists them all",
            count(rest.iter().map(Vec::len).sum(), "thread")
        ))
    });
    shown.iter().map(|group| group_section(phrases, group, names_process)).chain(more).collect()
}

/// The signature of a hang, which says what it is and how to fix it.
pub fn outline(analysis: &Analysis, hang: &Hang, symbols: &Symbols) -> Signature {
    let process = analysis.members[hang.cause[0]].process;
    Lesson::of(analysis, hang, &|frame| is_users_code(frame, process, symbols)).signature
}

/// Renders one hang. `notes` say what happens next.
pub fn hang(analysis: &Analysis, hang: &Hang, notes: &[String], symbols: &Symbols) -> String {
    let (phrases, signature) = (Phrases::new(analysis, symbols), outline(analysis, hang, symbols));
    let (level, doubt) = if hang.is_certain { (Level::ERROR, "") } else { (Level::WARNING, "suspected ") };
    let processes = hang.processes(analysis);
    let names = some_of(
        Vec::from_iter(processes.iter().filter_map(|&pid| analysis.scope.process(pid)))
            .into_iter()
            .map(process_name),
    );
    let headline = format!("{doubt}deadlock in {}: {}", names.join(", "), wording::summary(&signature));
    let mut all = vec![Section::with_title(level.with_name("dimmunix").primary_title(headline))];
    all.extend(sections(&phrases, hang.cause.clone(), processes.len() > 1));
    let mut text = rendered(&all);

    let others = bystanders(hang);
    if !others.is_empty() {
        let names_process = others.iter().any(|&index| processes != [analysis.members[index].process.pid]);
        let title =
            format!("\n\nBecause of that, {} cannot go on either:\n", count(others.len(), "other thread"));
        text += &(title + &rendered(&sections(&phrases, others, names_process)));
    }
    let fix = advice::fix(analysis, hang, &signature).map(|fix| format!("to fix it: {fix}"));
    fix.iter().chain(notes).fold(text + "\n", |text, note| text + "\n  = " + &printable(note))
}

/// Renders every thread. `notes` gives what to say at the end of a hang.
pub fn render(
    inspection: &Inspection,
    notes: &mut dyn FnMut(&Hang) -> Vec<String>,
    symbols: &Symbols,
) -> String {
    let Inspection { analysis, hangs, subjects, warnings } = inspection;
    let mut parts = Vec::from_iter(hangs.iter().map(|found| hang(analysis, found, &notes(found), symbols)));
    let threads = remaining(inspection);
    let title = match &subjects[..] {
        _ if !hangs.is_empty() => format!("The other {}:", count(threads.len(), "thread")),
        [only] => format!(
            "dimmunix: {} has {}, and none is stuck for good",
            process_name(only),
            count(threads.len(), "thread")
        ),
        all => format!(
            "dimmunix: {} processes have {}, and none is stuck for good",
            all.len(),
            count(threads.len(), "thread")
        ),
    };
    if !threads.is_empty() {
        parts.push(format!(
            "{title}\n{}",
            rendered(&sections(&Phrases::new(analysis, symbols), threads, subjects.len() > 1))
        ));
    }
    parts.extend(warnings.iter().map(|warning| format!("dimmunix: warning: {warning}")));
    parts.join("\n\n") + "\n"
}
