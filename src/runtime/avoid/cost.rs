//! Counts the time that threads lose to a signature's yields, and warns once when that is much of the program's.
//!
//! There is no warning while threads yield by lock, since each such yield takes the place of a deadlock.

use crate::format::text::shell_word;
use crate::runtime::base::log;
use crate::runtime::history::active::ActiveSignature;
use crate::runtime::history::file;
use crate::runtime::threads::guard::{guard, guard_on_alt_stack};
use crate::runtime::threads::thread::Thread;
use crate::sys::time;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const LEAST_LOSS: Duration = Duration::from_secs(2);
/// With fewer acquisitions than this, the yields are likely to be the ones that avoid the deadlock.
const LEAST_ENTRIES: u64 = 100;

pub fn add(me: &'static Thread, signature: &ActiveSignature, waited: Duration) {
    let micros = waited.as_micros() as u64;
    signature.unsaved_yield_us.fetch_add(micros, Relaxed);
    let lost = Duration::from_micros(signature.all_yield_us.fetch_add(micros, Relaxed) + micros);
    if lost < LEAST_LOSS || signature.is_costly.load(Relaxed) || signature.yields_by_lock() {
        return;
    }
    let span = time::now() - signature.created;
    let entries = || {
        guard(me, |guarded| {
            signature.with_slots(guarded, |slots, _| slots.serial() + signature.thin.entries())
        })
        .flatten()
    };
    if lost * 2 >= span && entries() >= Some(LEAST_ENTRIES) && !signature.is_costly.swap(true, Relaxed) {
        guard_on_alt_stack(me, |_| {
            let (id, history) =
                (signature.id, file::path().map(|path| format!(" --history {}", shell_word(path))));
            log::warn(&format!(
                "signature {id} costs this program much of its time: in {} ms, threads have spent {} ms yielding \
                 for it; fix the bug that this shows: dimmunix history show {id}{}",
                span.as_millis(),
                lost.as_millis(),
                history.unwrap_or_default(),
            ));
        });
    }
}
