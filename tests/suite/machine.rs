//! How tests share the machine.
//!
//! Most tests sleep, so many run at once. Those that need the machine alone wait until no other test wants it:
//! making room for each as it came would leave the machine idle behind the slowest sleeper every time.

use std::sync::{Condvar, Mutex};

const SEATS: usize = 12;

struct Machine {
    free: usize,
    /// Tests that wait for one seat.
    queued: usize,
}

static MACHINE: Mutex<Machine> = Mutex::new(Machine { free: SEATS, queued: 0 });
static FREED: Condvar = Condvar::new();

pub struct Seats(usize);

impl Seats {
    pub fn one() -> Self {
        let mut machine = MACHINE.lock().unwrap();
        machine.queued += 1;
        machine = FREED.wait_while(machine, |machine| machine.free == 0).unwrap();
        machine.queued -= 1;
        machine.free -= 1;
        Self(1)
    }

    pub fn all() -> Self {
        let is_wanted = |machine: &mut Machine| machine.free < SEATS || machine.queued > 0;
        FREED.wait_while(MACHINE.lock().unwrap(), is_wanted).unwrap().free = 0;
        Self(SEATS)
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        MACHINE.lock().unwrap().free += self.0;
        FREED.notify_all();
    }
}
