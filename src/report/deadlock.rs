//! Renders a deadlock or a stored signature like a compiler's diagnostic: a headline, then for each thread what it
//! holds and waits for with source lines, then the interleaving and the notes. The result is safe to print.

use super::holder::{self, Acquisition};
use super::status::StoredSignature;
use super::symbols::{State, Symbols};
use super::{interleaving, stack, yielding};
use crate::format::incident::{Incident, Verdict};
use crate::format::signature::{Evidence, Kind, Resource, Side, Signature};
use crate::format::text::{printable, printable_file_name, printable_path};
use crate::format::wording;
use annotate_snippets::{Group, Level, Renderer};

/// Returns the sides that the report has room for, with their locks named as in the source.
fn shown_sides(signature: &Signature, symbols: &Symbols) -> Vec<Side> {
    let modules: Vec<_> = signature.modules().into_iter().map(|module| &**module).collect();
    let name = |resource, name: &str| match resource {
        Resource::Thread => name.into(),
        _ => symbols.lock_name(name, &modules).trim_start_matches("guard variable for ").into(),
    };
    let shown = signature.sides.iter().take(wording::MAX_THREADS_SHOWN).map(|side| Side {
        held_name: name(side.holds, &side.held_name),
        wanted_name: name(side.wants, &side.wanted_name),
        ..side.clone()
    });
    shown.collect()
}

fn thread(kind: Kind, side: &Side, symbols: &Symbols) -> Group<'static> {
    let (holds, wants) = (wording::holds(side), wording::wants(kind, side));
    let title = format!(
        "{} {}{wants}",
        wording::thread(&side.thread),
        holds.as_ref().map_or(String::new(), |holds| format!("{holds} and "))
    );
    let mut group = Group::with_title(Level::NOTE.no_name().secondary_title(title));
    if let Some(holds) = holds {
        let (stacks, label) = match holder::acquisition(side, symbols) {
            Acquisition::Known(stacks) if side.holds == Resource::Thread => (stacks, "started here".into()),
            Acquisition::Known(stacks) => (stacks, format!("{holds} from here")),
            Acquisition::Probable(stack) => (vec![stack], format!("{holds}, probably from here")),
            Acquisition::Unknown => Default::default(),
        };
        group = group.elements(stacks.iter().flat_map(|stack| stack::elements(stack, &label, symbols)));
        let note = match side.site.as_ref().filter(|_| side.is_open()) {
            Some(site) if symbols.is_library_code(site) => {
                stacks.is_empty().then(|| format!("it took that through {};", stack::brief(site, symbols)))
            }
            Some(site) => (side.inner.first() == Some(site)).then(|| "if that is a lock wrapper,".into()),
            None => None,
        };
        group = group.elements(note.map(|start| {
            Level::NOTE.message(start + " the next run finds its caller, and `dimmunix history show` has it")
        }));
    }
    group.elements(stack::elements(&side.inner, &wants, symbols))
}

fn render(title: Group<'static>, signature: &Signature, notes: Vec<String>, symbols: &Symbols) -> String {
    let sides = shown_sides(signature, symbols);
    let threads = sides.iter().map(|side| thread(signature.kind, side, symbols));
    let groups: Vec<_> = [title].into_iter().chain(threads).collect();
    let mut text = Renderer::styled().term_width(160).render(&groups);
    wording::threads_not_shown(signature).inspect(|rest| text += &format!("\n{rest}"));
    let list = || interleaving::list(signature.kind, &sides).filter(|_| signature.evidence != Evidence::Hung);
    interleaving::columns(signature.kind, &sides)
        .or_else(list)
        .inspect(|columns| text += &format!("\n\n{columns}"));
    notes.iter().fold(text + "\n", |text, note| text + "\n  = " + &printable(note))
}

/// Renders a report that the library has just sent.
pub fn incident(incident: &Incident, symbols: &Symbols) -> String {
    let level = if incident.verdict == Verdict::Suspected { Level::WARNING } else { Level::ERROR };
    let title = Group::with_title(level.with_name("dimmunix").primary_title(wording::headline(incident)));
    render(title, &incident.signature, incident.notes.clone(), symbols)
}

/// Renders a signature of a history, with its status and counts.
pub fn signature(stored: &StoredSignature, symbols: &Symbols) -> String {
    let StoredSignature { file, signature, .. } = stored;
    let name = format!("signature {}", signature.id);
    let title = Group::with_title(Level::INFO.with_name(name).primary_title(wording::summary(signature)));
    let mut notes = vec![
        format!("status: {}", stored.status(symbols)),
        format!("found in {} on {}", printable_path(&signature.program), signature.found),
        match signature.stall {
            Some(_) if signature.kind == Kind::EffectsStall => {
                "such a wait ends early when it meets this".into()
            }
            Some(stall) => format!("a yield for signature {} ends early when it meets this", stall.of),
            None => yielding::counts(signature),
        },
    ];
    notes.extend(signature.stall.is_none().then(|| yielding::last_met(signature)));
    notes.extend(yielding::learned(signature));
    notes.extend(
        wording::fix(signature)
            .filter(|_| !signature.avoidable || signature.cure.is_some())
            .map(|fix| format!("to fix it: {fix}")),
    );
    notes.extend(stored.why_stale(symbols).map(|why| format!("it was not carried over: {why}")));
    notes.push(format!("kept in {}", printable_path(file)));
    for module in signature.modules() {
        let name = printable_file_name(&module.path);
        match symbols.state(module) {
            State::Current => {}
            State::Rebuilt => {
                notes.push(format!("{name} has been rebuilt: its frames apply only to the old build"))
            }
            State::Missing => notes.push(format!(
                "{name} is no longer at {}: its frames apply wherever it is now",
                printable_path(&module.path)
            )),
        }
    }
    render(title, signature, notes, symbols)
}
