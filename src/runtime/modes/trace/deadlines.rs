//! Makes the clock agree with the recorded outcome of a timed call.
//!
//! Many callers ignore that outcome and compare the clock with their deadline, among them every timed wait of
//! C++. So a replayed call that ended after its deadline waits for it. After a condition wait that ended
//! in time, the thread's next reading of the clock is held back, in case the replay is slower.

use super::player::Player;
use super::tracer::with_player;
use super::watchdog;
use crate::format::trace::{Event, LATE};
use crate::runtime::base::lossy_set::LossySet;
use crate::runtime::threads::guard::guard_on_alt_stack;
use crate::runtime::threads::thread::Thread;
use crate::sys::hash::mix;
use crate::sys::module::LoadedModule;
use crate::sys::time::{self, Expiry};
use crate::sys::{futex, imports};
use libc::{c_int, clockid_t, timespec};
use std::time::Duration;

/// More than it takes to get from a wait to the caller's reading of the clock.
const MARGIN: Duration = Duration::from_micros(20);

/// For a recording: whether the caller will find that the time is up. A close call is decided by waiting.
pub fn is_late(expiry: Expiry) -> bool {
    expiry.left() < MARGIN && futex::spin_until(2 * MARGIN, || expiry.left().is_zero())
}

/// For a replay: waits for the deadline if the recorded call ended after it.
pub fn wait_out(event: &Event, expiry: Option<Expiry>) {
    let Some(expiry) = expiry.filter(|_| [libc::ETIMEDOUT as u32, LATE].contains(&event.outcome)) else {
        return;
    };
    // A deadline that is further off than the recording had run is not the recorded one.
    let end = time::now() + Duration::from_micros(event.time) + Duration::from_secs(1);
    watchdog::suspended_during(|| {
        while let left = expiry.left().min(end.saturating_sub(time::now()))
            && !left.is_zero()
        {
            futex::sleep(left);
        }
    });
}

/// For a replay: the wait at `site` has ended in time.
pub fn cap_clock(me: &'static Thread, expiry: Expiry, site: usize) {
    static PREPARED: LossySet<256> = LossySet::new();
    if !PREPARED.contains(mix(0, site as u64)) {
        guard_on_alt_stack(me, |_| redirect_clock(site));
        PREPARED.insert(mix(0, site as u64));
    }
    with_player(me, |player| player.cap_clock(expiry));
}

/// Exporting `clock_gettime` would cost every program, so a replay changes the imports that matter.
fn redirect_clock(site: usize) {
    let is_cxx_library = |module: &LoadedModule| {
        let path = module.path();
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        name.starts_with(b"libstdc++") || name.starts_with(b"libc++")
    };
    for module in
        LoadedModule::all().iter().filter(|module| module.range.contains(&site) || is_cxx_library(module))
    {
        imports::find(module, c"clock_gettime")
            .iter()
            .for_each(|import| import.redirect(read_clock as *const () as usize));
    }
}

unsafe extern "C" fn read_clock(clock: clockid_t, result: *mut timespec) -> c_int {
    // SAFETY: the program's own arguments.
    let status = unsafe { libc::clock_gettime(clock, result) };
    if status == 0
        && [libc::CLOCK_MONOTONIC, libc::CLOCK_REALTIME].contains(&clock)
        && let Some(me) = Thread::current()
        && let Some(expiry) = with_player(me, Player::take_clock_cap).flatten()
        && expiry.left() < MARGIN
    {
        // SAFETY: libc has just written it.
        unsafe { *result = time::to_timespec(expiry.on(clock).saturating_sub(MARGIN)) };
    }
    status
}
