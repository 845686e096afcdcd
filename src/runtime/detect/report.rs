//! After a deadlock: learn from it, save it, report it, and do what the user asked for.

use super::capture::Capture;
use super::plain_report;
use crate::format::history::History;
use crate::format::incident::{Incident, Verdict};
use crate::format::settings::{Action, DEADLOCK_STATUS};
use crate::format::signature::{Evidence, Id, Kind, Signature};
use crate::format::store::Error;
use crate::format::text::printable_path;
use crate::runtime::avoid::admission::Admission;
use crate::runtime::avoid::stall;
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::base::{log, settings};
use crate::runtime::history::file;
use crate::runtime::history::table::{self, SignatureTable};
use crate::runtime::threads::guard::{Guarded, guard};
use crate::runtime::threads::thread::Thread;
use crate::runtime::threads::wait::Wait;
use crate::sys::hash::mix;
use crate::sys::internal_mutex::InternalMutex;
use crate::sys::os;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The report does not wait longer than this for other writers of the history. The saving does.
const BEFORE_REPORT: Duration = Duration::from_millis(100);
const AFTER_REPORT: Duration = Duration::from_secs(20);
const MOST_PATIENCE_MS: u64 = 60_000;

/// HeldList from finding a deadlock until it is saved and reported, so that no thread exits before that.
static REPORTING: InternalMutex<()> = InternalMutex::new(());

/// What a hang changes in the history.
struct Conclusion {
    signature: Signature,
    /// A stall that proved to be no stall.
    refuted: Option<Signature>,
    is_news: bool,
    outlook: String,
}

/// Why could it hang although its signature was known? Each answer changes the signature.
fn reconsider(book: &SignatureTable, known: &Signature, capture: &Capture) -> Conclusion {
    let mut conclusion =
        Conclusion { signature: known.clone(), refuted: None, is_news: false, outlook: outlook(known) };
    if !known.is_avoided() {
        return conclusion;
    }
    let signature = &mut conclusion.signature;
    let last_stall = book.known(known.id).map_or(0, |known| known.yield_limit.last_stall.swap(0, Relaxed));
    if last_stall != 0 {
        conclusion.refuted =
            book.get(Id(last_stall)).map(|stall| Signature { disabled: true, ..stall.clone() });
        if known.kind == Kind::Join {
            signature.avoidable = false;
            conclusion.outlook =
                "it cannot be avoided: the joined thread did not finish while the other one yielded".into();
        } else if settings::get().is_some_and(|settings| settings.max_yield.is_some()) {
            conclusion.outlook = "a yield ended too early to avoid it: raise DIMMUNIX_MAX_YIELD_MS".into();
        } else {
            signature.patience_ms =
                (known.patience_ms.max(stall::DEFAULT_LIMIT.as_millis() as u64).saturating_mul(4))
                    .min(MOST_PATIENCE_MS);
            conclusion.outlook = format!(
                "a yield ended too early to avoid it; yields for it now last up to {} s",
                signature.patience_ms / 1000
            );
            conclusion.is_news = signature.patience_ms > known.patience_ms;
        }
        return conclusion;
    }
    for missed in capture.unclaimed(known.id).map(|side| side.identity()) {
        for side in signature
            .sides
            .iter_mut()
            .filter(|side| side.identity() == missed && !side.is_open() && !side.matches_by_site())
        {
            side.paths = side.outers.len() + 1;
            conclusion.is_news = true;
        }
    }
    let starved = book.known(known.id).is_some_and(|known| known.starved.swap(false, Relaxed));
    conclusion.outlook = match (conclusion.is_news, starved) {
        (true, _) => "it came by a new call path, and is avoided on that one too from now on",
        (_, true) => "a yield had to end to avoid starvation; that is avoided too from now on",
        _ => "its signature was known, but no yield could prevent it this time",
    }
    .into();
    conclusion.is_news |= starved;
    conclusion
}

fn outlook(signature: &Signature) -> String {
    match signature.kind {
        _ if signature.disabled => {
            format!("it is not avoided, because signature {} is disabled", signature.id)
        }
        _ if signature.avoidable => "it will be avoided from now on".into(),
        Kind::Cycle | Kind::BehindWriter => {
            "it cannot be avoided: a lock was taken by code outside every module".into()
        }
        _ => "it cannot be avoided by yielding: the program needs a fix".into(),
    }
}

fn learn(guarded: &Guarded, capture: &Capture) -> Conclusion {
    let again = table::with_table(guarded, |book| {
        Some(reconsider(book, book.equivalent(&capture.saved())?, capture))
    });
    let conclusion = again.flatten().unwrap_or_else(|| {
        let signature = capture.saved();
        Conclusion { is_news: signature.avoidable, outlook: outlook(&signature), signature, refuted: None }
    });
    conclusion
        .refuted
        .iter()
        .chain([&conclusion.signature])
        .for_each(|signature| table::apply(guarded, signature));
    conclusion
}

/// Returns the id under which the history has the signature, and whether the history counts this hang. It does
/// not if the hang teaches the signature nothing, so that the file stays as it is.
fn record(history: &mut History, conclusion: &Conclusion) -> (Id, bool) {
    conclusion.refuted.iter().for_each(|stall| _ = history.add(stall.clone()));
    let twin =
        history.signatures().find(|other| other.is_equivalent(&conclusion.signature)).map(|other| other.id);
    let Some(saved) = twin.and_then(|id| history.get_mut(id)) else {
        history.add(Signature { hangs: 1, ..conclusion.signature.clone() });
        return (conclusion.signature.id, true);
    };
    let before = saved.clone();
    saved.absorb(&Signature { disabled: false, hangs: 0, yields: 0, ..conclusion.signature.clone() });
    if saved.evidence == Evidence::Predicted {
        saved.evidence = Evidence::Confirmed;
    }
    let has_learned = *saved != before;
    saved.hangs = saved.hangs.saturating_add(has_learned.into());
    (saved.id, has_learned)
}

/// Reports a deadlock, unless one of its threads has. The caller is on the alternate stack.
pub fn deadlock(guarded: &Guarded, waits: &[(&'static Thread, Wait)], capture: impl FnOnce() -> Capture) {
    static ABANDONED: LossySet<64> = LossySet::new();
    let _reporting = REPORTING.lock(AFTER_REPORT * 3);
    let reported = waits
        .iter()
        .filter(|(thread, wait)| thread.reported.swap(wait.serial, Relaxed) == wait.serial)
        .count();
    // Many threads can wait for one abandoned lock.
    let lone_lock = if let [(_, wait)] = waits { wait.target.lock() } else { None };
    if reported != 0
        || lone_lock
            .is_some_and(|lock| !ABANDONED.insert(mix(std::process::id().into(), lock.address as u64)))
    {
        return;
    }
    let capture = capture();
    crate::runtime::modes::trace::on_deadlock(&mut waits.iter().map(|(thread, _)| *thread));
    if crate::runtime::entry::modes::is_replaying() {
        let notes = vec!["this is a replay, so nothing is avoided or saved".into(), next_step()];
        return publish(Verdict::Certain, &capture, notes, None);
    }
    let proven = crate::runtime::modes::confirm::proven(waits);
    let is_proof = proven.is_some();
    let proof = |signature| Conclusion {
        signature,
        refuted: None,
        is_news: false,
        outlook: "it is marked as confirmed, and is avoided".into(),
    };
    let conclusion = proven.map_or_else(|| learn(guarded, &capture), proof);
    let saved = file::update(BEFORE_REPORT, |history| record(history, &conclusion));

    let path = file::path().map(printable_path).unwrap_or_default();
    let (id, saving) = match &saved {
        Some(Ok((id, _))) => (*id, format!("saved as signature {id} in {path}")),
        Some(Err(Error::Locked)) => (
            conclusion.signature.id,
            format!("being saved as signature {} in {path}", conclusion.signature.id),
        ),
        Some(Err(_)) => (conclusion.signature.id, "not saved, so only this process knows it".into()),
        None => {
            (conclusion.signature.id, "not saved, because there is no history: set DIMMUNIX_HISTORY".into())
        }
    };
    let lasts = matches!(saved, Some(Ok(_) | Err(Error::Locked)));
    let outlook = if conclusion.is_news && !lasts {
        "it can be avoided, once it is saved".into()
    } else {
        conclusion.outlook.clone()
    };

    let verdict = match conclusion.is_news && lasts {
        _ if is_proof => Verdict::Confirmed,
        true => Verdict::Learned,
        false => Verdict::Certain,
    };
    publish(verdict, &capture, vec![saving, outlook, next_step()], lasts.then_some(id));

    let saved = match saved {
        Some(Err(Error::Locked)) => file::update(AFTER_REPORT, |history| record(history, &conclusion)),
        saved => saved,
    };
    match saved {
        Some(Ok((id, false))) => file::count_hang(id),
        Some(Err(error)) => file::warn_not_saved(&error),
        Some(Ok((_, true))) | None => {}
    }
}

/// Reports a wait that may yet end. It is not saved. The caller is on the alternate stack.
pub fn suspicion(capture: Capture) {
    let notes = [
        "another thread, a process or a signal handler could still release the lock, so the program carries on",
        "nothing is saved, so it will not be avoided next time",
    ];
    publish(Verdict::Suspected, &capture, notes.map(String::from).into(), None);
}

fn publish(verdict: Verdict, capture: &Capture, notes: Vec<String>, saved_as: Option<Id>) {
    let incident = Incident { verdict, process: std::process::id(), signature: capture.shown(), notes };
    if !log::hand_over(&incident) {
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

/// Runs on the program's own stack, so that a core dump shows it. Returns if the action is to wait.
pub fn carry_out_action(me: &'static Thread) {
    if action() == Action::Wait {
        // These threads will never release anything, so nobody should yield to them.
        let stuck = crate::runtime::threads::registry::live()
            .filter(|thread| thread.wait.serial() == Some(thread.reported.load(Relaxed)));
        return stuck.for_each(|thread| Admission::leave_all(me, thread));
    }
    guard(me, file::flush_yields_at_exit);
    // Another deadlock may be in the middle of its report.
    let _reporting = REPORTING.lock(AFTER_REPORT * 3);
    if action() == Action::Exit { os::exit_now(DEADLOCK_STATUS.into()) } else { std::process::abort() }
}
