//! Where a thread publishes its wait, so that deadlocks are found without timers.
//!
//! A cycle of waits is always closed by a thread that begins to wait. So each thread publishes its wait, makes
//! a full fence, and follows the holders once. The fences of a cycle's threads have an order, and the thread
//! with the last one sees the waits of all the others, and all that they took before they waited.
//!
//! A reader never makes the slot's thread wait. It reads the state word before and after the other words, and
//! takes a change to mean that the thread is running.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

/// An atomic word. The tests put loom's in the slot of the real one.
pub trait Word: Default {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    fn fence(order: Ordering);
}

macro_rules! implement_word {
    ($type:ty, $fence:path) => {
        impl Word for $type {
            #[inline(always)]
            fn load(&self, order: Ordering) -> u64 {
                self.load(order)
            }

            #[inline(always)]
            fn store(&self, value: u64, order: Ordering) {
                self.store(value, order);
            }

            #[inline(always)]
            fn fence(order: Ordering) {
                $fence(order);
            }
        }
    };
}

implement_word!(AtomicU64, fence);

/// A wait as plain data: its kind, its object and an argument.
pub type Words = [u64; 3];

/// | `serial` | Meaning |
/// |---|---|
/// | 0 | The thread is running, and `words` mean nothing |
/// | any other | It is in the wait that `words` describe. No two waits of a slot have the same number. |
#[derive(Default)]
#[repr(C)]
pub struct Slot<W = AtomicU64> {
    serial: W,
    words: [W; 3],
    last_serial: W,
}

impl<W: Word> Slot<W> {
    /// For the slot's own thread, which is not in a wait. Before it follows the holders, it calls [`Self::fence`].
    #[inline(always)]
    pub fn publish(&self, words: Words) {
        let serial = self.last_serial.load(Relaxed) + 1;
        self.last_serial.store(serial, Relaxed);
        self.set_words(words);
        self.serial.store(serial, Release);
    }

    #[inline(always)]
    pub fn fence() {
        W::fence(SeqCst);
    }

    /// For the slot's own thread.
    #[inline(always)]
    pub fn retract(&self) {
        self.serial.store(0, Relaxed);
    }

    /// For the slot's own thread, which is not in a wait.
    #[inline(always)]
    pub fn set_words(&self, words: Words) {
        // A reader that sees any of the new words then also sees that the last wait has ended.
        W::fence(Release);
        // A loop would stay one, since the library is optimized for size.
        self.words[0].store(words[0], Relaxed);
        self.words[1].store(words[1], Relaxed);
        self.words[2].store(words[2], Relaxed);
    }

    /// They can be of different waits, except for the slot's own thread.
    #[inline(always)]
    pub fn words(&self) -> Words {
        let [head, object, argument] = &self.words;
        [head.load(Relaxed), object.load(Relaxed), argument.load(Relaxed)]
    }

    #[inline(always)]
    pub fn serial(&self) -> Option<u64> {
        Some(self.serial.load(Acquire)).filter(|&serial| serial != 0)
    }

    /// Whether a wait still lasts. If so, all that the caller has read of the thread is from during that wait.
    #[inline]
    pub fn is_still(&self, serial: u64) -> bool {
        W::fence(Acquire);
        self.serial.load(Relaxed) == serial
    }

    #[inline]
    pub fn read(&self) -> Option<(u64, Words)> {
        let (serial, words) = (self.serial()?, self.words());
        self.is_still(serial).then_some((serial, words))
    }
}

#[cfg(test)]
mod tests {
    //! loom runs threads that lock as the runtime does through every interleaving, with every reordering that
    //! the memory model allows. Thread `n` starts out holding lock `n`.

    use super::*;
    use crate::immunity::search;
    use loom::sync::atomic::AtomicU64 as Modelled;
    use std::sync::Arc;

    implement_word!(Modelled, loom::sync::atomic::fence);

    #[derive(Default)]
    struct Thread {
        slot: Slot<Modelled>,
        /// One more than the lock that it holds, or 0. The runtime's lists are written with plain stores too.
        held: Modelled,
    }

    #[derive(Default)]
    struct World {
        threads: [Thread; 3],
        is_fenced: bool,
    }

    impl World {
        fn take(&self, thread: usize, lock: u64) {
            self.threads[thread].held.store(lock + 1, Relaxed);
        }

        /// The threads that hold what `waiter` waits for, each with the serial of that wait.
        fn edges(&self, waiter: usize) -> Vec<(usize, (usize, u64))> {
            let Some((serial, [lock, ..])) = self.threads[waiter].slot.read() else { return Vec::new() };
            let holds = |&holder: &usize| {
                let thread = &self.threads[holder];
                thread.slot.serial().is_some() && thread.held.load(Relaxed) == lock + 1
            };
            (0..self.threads.len()).filter(holds).map(|holder| (holder, (waiter, serial))).collect()
        }

        /// True if the thread sees a cycle that stands.
        fn begin_wait(&self, thread: usize, lock: u64) -> bool {
            self.threads[thread].slot.publish([lock; 3]);
            if self.is_fenced {
                Slot::<Modelled>::fence();
            }
            let is_again =
                |&(waiter, serial): &(usize, u64)| self.edges(waiter).iter().any(|edge| edge.1.1 == serial);
            search::shortest_path(thread, |node| node == thread, |waiter| self.edges(waiter)).is_some_and(
                |cycle| {
                    cycle.iter().all(is_again)
                        && cycle.iter().all(|&(waiter, serial)| self.threads[waiter].slot.is_still(serial))
                },
            )
        }
    }

    /// Runs the last thread on the model's main one, and returns what each has seen.
    fn run(world: World, count: usize, script: fn(&World, usize) -> bool) -> Vec<bool> {
        let world = Arc::new(world);
        let spawn = |thread| {
            let world = world.clone();
            loom::thread::spawn(move || script(&world, thread))
        };
        let others: Vec<_> = (0..count - 1).map(spawn).collect();
        let own = script(&world, count - 1);
        others.into_iter().map(|thread| thread.join().unwrap()).chain([own]).collect()
    }

    fn check(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(preemptions);
        model.check(body);
    }

    fn ring<const LENGTH: usize>(is_fenced: bool) -> bool {
        let script = |world: &World, thread: usize| {
            world.take(thread, thread as u64);
            world.begin_wait(thread, ((thread + 1) % LENGTH) as u64)
        };
        run(World { is_fenced, ..World::default() }, LENGTH, script).contains(&true)
    }

    #[test]
    fn some_thread_sees_every_cycle() {
        check(4, || assert!(ring::<2>(true)));
        check(2, || assert!(ring::<3>(true)));
    }

    #[test]
    fn without_the_fence_a_cycle_can_be_missed() {
        static MISSED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
        check(2, || _ = MISSED.fetch_or(!ring::<2>(false), Relaxed));
        assert!(MISSED.load(Relaxed));
    }

    /// Thread 0 first holds what thread 1 wants, and later wants what thread 1 holds, but never both at once.
    #[test]
    fn waits_at_different_times_are_no_cycle() {
        let script = |world: &World, thread: usize| {
            world.take(thread, thread as u64);
            if thread == 1 {
                return world.begin_wait(1, 0);
            }
            let first = world.begin_wait(0, 7);
            world.threads[0].slot.retract();
            world.take(0, 7);
            first || world.begin_wait(0, 1)
        };
        check(3, move || {
            assert_eq!(run(World { is_fenced: true, ..World::default() }, 2, script), [false; 2])
        });
    }

    #[test]
    fn a_reader_never_gets_parts_of_two_waits() {
        let script = |world: &World, thread: usize| {
            let slot = &world.threads[0].slot;
            if thread == 1 {
                return slot.read().is_some_and(|(serial, words)| words != [serial; 3]);
            }
            for serial in 1..=2 {
                slot.publish([serial; 3]);
                slot.retract();
            }
            false
        };
        check(3, move || assert_eq!(run(World::default(), 2, script), [false; 2]));
    }
}
