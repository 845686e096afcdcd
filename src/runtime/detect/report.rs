//! Saves and reports a deadlock, once, and ends the process if the user has asked for that.
//!
//! The signature is saved before the report is written, since a report may make somebody kill the process. Callers
//! are on the alternate stack, except for [`end_process`].

use super::conclusion::Conclusion;
use super::plain_report;
use crate::format::incident::{Incident, Verdict};
use crate::format::settings::{Action, DEADLOCK_STATUS};
use crate::format::signature::{Evidence, Id, Kind, Resource, Signature};
use crate::format::store::Error;
use crate::format::text::printable_path;
use crate::format::wording;
use crate::immunity::lock_families::SEMAPHORES;
use crate::immunity::wait_graph::Wait;
use crate::immunity::wait_graph::capture::Capture;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{features, log, settings};
use crate::runtime::history::{counts, file};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::os;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The report does not wait longer than this for other writers of the history. The saving does.
const BEFORE_REPORT: Duration = Duration::from_millis(100);
const AFTER_REPORT: Duration = Duration::from_secs(20);
const REPORTING_TIMEOUT: Duration = AFTER_REPORT.saturating_mul(3);

/// Held from finding a deadlock until it is saved and reported, so that no thread ends the process before that.
static REPORTING: InternalMutex<()> = InternalMutex::new(());

/// What a deadlock means for the history. The running mode decides.
pub enum Treatment {
    Learn,
    /// It proves this signature.
    Confirm(Box<Signature>),
    /// It proves the one of these that it is equivalent to, and is learned if there is none.
    ConfirmAnyOf(Vec<Signature>),
    /// Nothing is saved. The report gives this reason.
    Ignore(&'static str),
}

/// Marks the waits as reported. False if one of them was, or another wait for the same abandoned lock.
fn is_new(waits: &[(&Thread, Wait)]) -> bool {
    static ABANDONED: LossySet<64> = LossySet::new();
    let was_reported =
        |(thread, wait): &&(&Thread, Wait)| thread.reported.swap(wait.serial, Relaxed) == wait.serial;
    let lone_lock = if let [(_, wait)] = waits { wait.target.lock() } else { None };
    waits.iter().filter(was_reported).count() == 0
        && lone_lock.is_none_or(|lock| ABANDONED.insert(mix(std::process::id().into(), lock.address as u64)))
}

/// Does nothing if another of its threads has reported it. `treatment` is given those threads.
pub fn deadlock(
    guarded: &Guarded,
    waits: &[(&'static Thread, Wait)],
    capture: impl FnOnce() -> Capture<&'static Thread>,
    treatment: impl FnOnce(&[&'static Thread]) -> Treatment,
) {
    let _reporting = REPORTING.lock(REPORTING_TIMEOUT);
    let Some(capture) = is_new(waits).then(capture).map(with_tracked_families) else { return };
    let learn = || save_and_publish(&capture, &Conclusion::of(guarded, &capture), Verdict::Certain);
    let confirm = |proven: Signature| {
        let mut conclusion = Conclusion::confirmed(proven);
        if conclusion.signature.evidence == Evidence::Hung {
            conclusion.prospect = "this build still has the bug".into();
        }
        save_and_publish(&capture, &conclusion, Verdict::Confirmed)
    };
    match treatment(&Vec::from_iter(waits.iter().map(|&(thread, _)| thread))) {
        Treatment::Learn => learn(),
        Treatment::Confirm(proven) => confirm(*proven),
        Treatment::ConfirmAnyOf(goals) => {
            let found = capture.saved();
            goals.into_iter().find(|goal| goal.is_equivalent(&found)).map_or_else(learn, confirm)
        }
        Treatment::Ignore(reason) => {
            publish(Verdict::Certain, capture.shown(), vec![reason.into(), next_step()], None)
        }
    }
}

/// Saves and reports a cycle that lasts only for as long as a thread keeps trying, or is not interrupted.
pub fn suspected_cycle(
    guarded: &Guarded,
    waits: &[(&'static Thread, Wait)],
    capture: impl FnOnce() -> Capture<&'static Thread>,
) {
    let _reporting = REPORTING.lock(REPORTING_TIMEOUT);
    if let Some(capture) = is_new(waits).then(capture).map(with_tracked_families) {
        save_and_publish(&capture, &Conclusion::of(guarded, &capture), Verdict::Suspected);
    }
}

/// The same for a cycle that would end if some other thread posted a semaphore. In a server that is never certain not
/// to happen, and a signature that is not needed only costs yields.
pub fn semaphore_cycle(guarded: &Guarded, capture: Capture<&'static Thread>) {
    let (_reporting, capture) = (REPORTING.lock(REPORTING_TIMEOUT), with_tracked_families(capture));
    save_and_publish(&capture, &Conclusion::of(guarded, &capture), Verdict::Suspected);
}

/// A signature names the families of lock that it cannot be avoided without, so that it works in any history.
fn with_tracked_families(mut capture: Capture<&'static Thread>) -> Capture<&'static Thread> {
    capture.amend(|Signature { sides, tracks, .. }| {
        let holds = |resource| sides.iter().any(|side| side.holds == resource);
        let needs_table =
            [Resource::LibraryLock, Resource::LibraryRead, Resource::Initialization].into_iter().any(holds);
        let families = features::tracked_families().filter(|_| needs_table).map(|family| family.name);
        tracks.extend(families.chain(holds(Resource::Semaphore).then_some(SEMAPHORES)).map(String::from));
    });
    capture
}

/// A certain verdict becomes `Learned` if something new has been saved.
fn save_and_publish(capture: &Capture<&'static Thread>, conclusion: &Conclusion, verdict: Verdict) {
    let save = |timeout| file::update(timeout, |history| conclusion.add_to(history));
    let (saved, path) = (save(BEFORE_REPORT), file::path().map(printable_path).unwrap_or_default());
    let id = if let Some(Ok((id, _))) = saved { id } else { conclusion.signature.id };
    let saving = match saved {
        Some(Ok(_)) => format!("saved as signature {id} in {path}"),
        Some(Err(Error::Locked)) => format!("being saved as signature {id} in {path}"),
        Some(Err(_)) => "not saved, so only this process knows it".into(),
        None => "not saved, because there is no history: set DIMMUNIX_HISTORY".into(),
    };
    let lasts = matches!(saved, Some(Ok(_) | Err(Error::Locked)));
    let (verdict, prospect) = match (conclusion.is_news, lasts) {
        (true, true) if verdict == Verdict::Certain => (Verdict::Learned, conclusion.prospect.as_str()),
        (true, false) => (verdict, "it can be avoided, once it is saved"),
        _ => (verdict, conclusion.prospect.as_str()),
    };
    // The report of a plain cycle shows its fix, which is to change the order.
    const SPECIAL_LOCKS: [Resource; 3] = [Resource::Initialization, Resource::Loader, Resource::Gil];
    let is_plain = conclusion.is_news
        && conclusion.signature.kind == Kind::Cycle
        && !conclusion.signature.covers_all_sites
        && conclusion.signature.sides.iter().all(|side| !SPECIAL_LOCKS.contains(&side.holds));
    let fix = wording::fix(&conclusion.signature)
        .filter(|_| !is_plain && verdict != Verdict::Confirmed)
        .map(|fix| format!("to fix it: {fix}"));
    let next = match (verdict, conclusion.signature.kind) {
        (Verdict::Suspected, Kind::Retry) => {
            "the thread could still give up, so the program carries on".into()
        }
        (Verdict::Suspected, _) => "a thread could still end this wait, so the program carries on".into(),
        _ => next_step(),
    };
    let notes = [Some(saving), Some(prospect.into()), fix, Some(next)];
    publish(verdict, capture.shown(), notes.into_iter().flatten().collect(), lasts.then_some(id));

    match if matches!(saved, Some(Err(Error::Locked))) { save(AFTER_REPORT) } else { saved } {
        Some(Ok((id, false))) => counts::add_hang(id),
        Some(Err(error)) => file::warn_not_saved(&error),
        Some(Ok((_, true))) | None => {}
    }
}

/// Reports a wait that may yet end. It is not saved.
pub fn suspicion(capture: &Capture<&'static Thread>) {
    let notes = [
        "another thread, a process or a signal handler could still release the lock, so the program carries on",
        "nothing is saved, so it will not be avoided next time",
    ];
    publish(Verdict::Suspected, capture.shown(), notes.map(String::from).into(), None);
}

/// Has the command print a report, or else prints the plain one.
pub fn publish(verdict: Verdict, signature: Signature, notes: Vec<String>, saved_as: Option<Id>) {
    let incident = Incident { verdict, process: std::process::id(), signature, notes };
    if !log::send_to_command(&incident) {
        log::write(&plain_report::render(&incident, saved_as.zip(file::path())));
    }
}

fn next_step() -> String {
    match action() {
        Action::Wait => format!("the threads stay blocked; to inspect them: gdb -p {}", std::process::id()),
        Action::Exit => format!("exiting with status {DEADLOCK_STATUS}"),
        Action::Abort => "aborting".into(),
    }
}

fn action() -> Action {
    settings::get().map(|settings| settings.action).unwrap_or_default()
}

/// Returns only if the action is to wait. It runs on the program's own stack, so that a core dump shows that.
pub fn end_process(me: &'static Thread) {
    if action() != Action::Wait {
        guard(me, counts::flush_yields_at_exit);
        // Another deadlock may be in the middle of its report.
        let _reporting = REPORTING.lock(REPORTING_TIMEOUT);
        if action() == Action::Exit { os::exit_now(DEADLOCK_STATUS.into()) } else { std::process::abort() }
    }
}
