//! Claim and yield: how an acquisition passes the tables of the signatures that it fits.
//!
//! A thread takes the real lock first and claims its slots second. A thread that is only waiting
//! for a lock therefore keeps nobody out. When a table refuses, the thread gives back the lock and the
//! slots that it got so far, and yields until that table would admit it.

use super::claim::Claim;
use super::pattern::Pattern;
use super::slot_table::SlotTable;

/// What a yielding thread does after a pause.
pub enum Next {
    Wait {
        reserve: bool,
    },
    /// It is starving, and passes this table whatever the table says.
    Force,
    /// Its call is a try, or has come to its deadline.
    GiveUp,
}

/// The tables that one acquisition has to pass.
pub trait SlotTables {
    fn count(&self) -> usize;
    /// Runs `body` with a table locked. `None` if it cannot be used, which lets everybody pass.
    fn with<T>(&self, table: usize, body: impl FnOnce(&mut SlotTable, &Pattern, Claim) -> T) -> Option<T>;
    fn wake(&self, thread: usize);
}

/// The thread and the real lock of that acquisition.
pub trait Acquirer {
    fn release(&mut self);
    /// Takes the lock again if that is possible with little waiting.
    fn reacquire_soon(&mut self) -> bool;
    /// False if the call is to fail.
    fn reacquire(&mut self) -> bool;
    /// False if the lock must not be given back, so that every table has to be forced.
    fn can_release(&self) -> bool;
    /// Sleeps until woken or for a while.
    fn pause(&mut self, table: usize) -> Next;
}

#[inline(always)]
fn change<T>(
    tables: &impl SlotTables,
    table: usize,
    body: impl FnOnce(&mut SlotTable, &Pattern, Claim) -> T,
) -> Option<T> {
    let (result, sleeper) = tables.with(table, |table, pattern, claim| {
        (body(table, pattern, claim), table.next_to_wake(pattern, claim.thread))
    })?;
    if let Some(thread) = sleeper {
        tables.wake(thread);
    }
    Some(result)
}

/// Enters every table, or none and returns the one that refused. SlotTable `n` is forced by bit `n % 64`.
#[inline]
pub fn try_enter(tables: &impl SlotTables, forced: u64) -> Result<(), usize> {
    for index in 0..tables.count() {
        let forced = forced >> (index % 64) & 1 != 0;
        if change(tables, index, |table, pattern, claim| table.enter(pattern, claim, forced)) == Some(false) {
            leave_first(tables, index);
            return Err(index);
        }
    }
    Ok(())
}

/// Goes on from a refusal. True once the thread has its slots and the lock; false with neither.
pub fn yield_and_enter(tables: &impl SlotTables, acquirer: &mut impl Acquirer, mut refusing: usize) -> bool {
    let mut forced = 0;
    loop {
        if acquirer.can_release() {
            acquirer.release();
            let mut reserve = false;
            while change(tables, refusing, |table, pattern, claim| table.poll(pattern, claim, reserve))
                == Some(false)
            {
                match acquirer.pause(refusing) {
                    Next::Wait { reserve: wanted } => reserve = wanted,
                    Next::Force => {
                        forced |= 1 << (refusing % 64);
                        break;
                    }
                    Next::GiveUp => {
                        withdraw(tables, refusing);
                        return false;
                    }
                }
            }
            // The reservation must not outlast a short wait: the lock's holder may be behind it.
            if !acquirer.reacquire_soon() {
                withdraw(tables, refusing);
                if !acquirer.reacquire() {
                    return false;
                }
            }
        }
        let Err(table) = try_enter(tables, if acquirer.can_release() { forced } else { u64::MAX }) else {
            return true;
        };
        if table != refusing {
            withdraw(tables, std::mem::replace(&mut refusing, table));
        }
    }
}

pub fn withdraw(tables: &impl SlotTables, table: usize) {
    change(tables, table, |table, _, claim| table.withdraw(&claim));
}

#[inline]
pub fn leave(tables: &impl SlotTables) {
    leave_first(tables, tables.count());
}

#[inline]
fn leave_first(tables: &impl SlotTables, count: usize) {
    for index in 0..count {
        change(tables, index, |table, _, claim| table.leave(&claim));
    }
}

#[cfg(test)]
mod tests {
    //! loom runs the protocol through every interleaving. A pause here has no time limit, so a lost
    //! wake-up shows as a deadlock, and so does a signature that gets instantiated.

    use super::*;
    use loom::sync::{Condvar, Mutex, MutexGuard};
    use std::sync::Arc;

    #[derive(Default)]
    struct World {
        tables: [Mutex<SlotTable>; 2],
        locks: [Mutex<()>; 3],
        parkers: [(Mutex<bool>, Condvar); 3],
    }

    /// A thread takes `outer`, passes the tables in `matches` at the given slots, and takes `inner`.
    #[derive(Clone, Copy)]
    struct Script {
        outer: usize,
        matches: &'static [(usize, u64)],
        inner: usize,
        /// It gives up where it would yield.
        is_try: bool,
    }

    const fn blocking(outer: usize, matches: &'static [(usize, u64)], inner: usize) -> Script {
        Script { outer, matches, inner, is_try: false }
    }

    struct Runner<'a> {
        world: &'a World,
        thread: usize,
        script: Script,
        pattern: Pattern,
    }

    impl SlotTables for Runner<'_> {
        fn count(&self) -> usize {
            self.script.matches.len()
        }

        fn with<T>(
            &self,
            matched: usize,
            body: impl FnOnce(&mut SlotTable, &Pattern, Claim) -> T,
        ) -> Option<T> {
            let (table, slots) = self.script.matches[matched];
            let claim = Claim { thread: self.thread, lock: self.script.outer, slots, wants: None };
            Some(body(&mut self.world.tables[table].lock().unwrap(), &self.pattern, claim))
        }

        fn wake(&self, thread: usize) {
            let (woken, bell) = &self.world.parkers[thread];
            *woken.lock().unwrap() = true;
            bell.notify_one();
        }
    }

    struct Holder<'a> {
        runner: &'a Runner<'a>,
        held: Option<MutexGuard<'a, ()>>,
    }

    impl Acquirer for Holder<'_> {
        fn release(&mut self) {
            self.held = None;
        }

        fn reacquire_soon(&mut self) -> bool {
            self.held = self.runner.world.locks[self.runner.script.outer].try_lock().ok();
            self.held.is_some()
        }

        fn reacquire(&mut self) -> bool {
            self.held = self.runner.world.locks[self.runner.script.outer].lock().ok();
            true
        }

        fn can_release(&self) -> bool {
            true
        }

        fn pause(&mut self, _: usize) -> Next {
            if self.runner.script.is_try {
                return Next::GiveUp;
            }
            let (woken, bell) = &self.runner.world.parkers[self.runner.thread];
            let mut woken = woken.lock().unwrap();
            while !std::mem::take(&mut *woken) {
                woken = bell.wait(woken).unwrap();
            }
            Next::Wait { reserve: true }
        }
    }

    fn run(runner: &Runner) {
        let mut holder = Holder { runner, held: None };
        holder.reacquire();
        if try_enter(runner, 0).is_err_and(|refusing| !yield_and_enter(runner, &mut holder, refusing)) {
            return assert!(runner.script.is_try && holder.held.is_none());
        }
        drop(runner.world.locks[runner.script.inner].lock());
        assert!(holder.held.take().is_some());
        leave(runner);
    }

    fn check(slots: usize, preemptions: usize, scripts: &'static [Script]) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(preemptions);
        model.check(move || {
            let world = Arc::new(World::default());
            let pattern = Pattern { slots, tied_to_next: 0 };
            let start = |(thread, &script)| {
                let world = world.clone();
                loom::thread::spawn(move || run(&Runner { world: &world, thread, script, pattern }))
            };
            let threads: Vec<_> = scripts.iter().enumerate().map(start).collect();
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            assert!(world.tables.iter().all(|table| {
                let whole = |thread| Claim { thread, lock: thread, slots: 1, wants: None };
                let mut table = table.lock().unwrap();
                (10..10 + slots - 1)
                    .all(|thread| table.enter(&pattern, Claim { slots: u64::MAX, ..whole(thread) }, false))
            }));
        });
    }

    #[test]
    fn an_inversion_never_deadlocks() {
        const INVERSION: &[Script] = &[blocking(0, &[(0, 1)], 1), blocking(1, &[(0, 2)], 0)];
        check(2, 6, INVERSION);
    }

    #[test]
    fn a_try_that_gives_up_leaves_no_waiter_asleep() {
        const WITH_TRY: &[Script] = &[
            blocking(0, &[(0, 1)], 1),
            Script { is_try: true, ..blocking(1, &[(0, 2)], 0) },
            blocking(2, &[(0, 2)], 0),
        ];
        check(2, 2, WITH_TRY);
    }

    #[test]
    fn a_ring_of_three_never_deadlocks() {
        const RING: &[Script] =
            &[blocking(0, &[(0, 1)], 1), blocking(1, &[(0, 2)], 2), blocking(2, &[(0, 4)], 0)];
        check(3, 2, RING);
    }

    #[test]
    fn waiters_at_one_site_are_all_woken() {
        const RING: &[Script] =
            &[blocking(0, &[(0, 3)], 1), blocking(1, &[(0, 3)], 2), blocking(2, &[(0, 3)], 0)];
        check(2, 2, RING);
    }

    #[test]
    fn a_refusal_gives_back_the_earlier_gates() {
        const STAR: &[Script] =
            &[blocking(0, &[(0, 1), (1, 1)], 1), blocking(1, &[(1, 2)], 0), blocking(2, &[(0, 2)], 0)];
        check(2, 2, STAR);
    }
}
