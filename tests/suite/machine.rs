//! Limits how many tests run at once.
//!
//! Most tests sleep, so many run together, each with one permit. A test that needs the machine alone takes
//! all permits, and waits until no other test wants one. Serving it sooner would leave the machine idle each
//! time until the slowest running test had finished.

use std::sync::{Condvar, Mutex};

const MAX_PARALLEL_TESTS: usize = 12;

struct Semaphore {
    free: usize,
    /// Tests that wait for one permit.
    queued: usize,
}

static SEMAPHORE: Mutex<Semaphore> = Mutex::new(Semaphore { free: MAX_PARALLEL_TESTS, queued: 0 });
static FREED: Condvar = Condvar::new();

pub struct Permits(usize);

impl Permits {
    pub fn one() -> Self {
        let mut semaphore = SEMAPHORE.lock().unwrap();
        semaphore.queued += 1;
        semaphore = FREED.wait_while(semaphore, |semaphore| semaphore.free == 0).unwrap();
        semaphore.queued -= 1;
        semaphore.free -= 1;
        Self(1)
    }

    pub fn all() -> Self {
        let is_wanted =
            |semaphore: &mut Semaphore| semaphore.free < MAX_PARALLEL_TESTS || semaphore.queued > 0;
        FREED.wait_while(SEMAPHORE.lock().unwrap(), is_wanted).unwrap().free = 0;
        Self(MAX_PARALLEL_TESTS)
    }
}

impl Drop for Permits {
    fn drop(&mut self) {
        SEMAPHORE.lock().unwrap().free += self.0;
        FREED.notify_all();
    }
}
