//! What each kind of synchronization orders, for threads and for events.

use super::objects::{Gift, Key};
use super::state::Scan;
use crate::format::trace::note::{ACQUIRES, IS_INCIDENTAL, LOADS, Note, RELEASES, STORES, Tag};
use crate::format::trace::{Class, Event, Op};
use crate::races::access::How;
use crate::races::memory::Trail;
use crate::races::operations::What;
use std::rc::Rc;

/// Keeps the locks that go by their address apart from those that the trace numbers.
const BY_ADDRESS: u64 = 1 << 63;

impl Scan {
    fn release(&mut self, thread: u32, orders_events: bool) -> Gift {
        let node = orders_events.then(|| self.collector.notify(thread)).flatten();
        let times = &mut self.threads[thread as usize].times;
        let gift =
            Gift { times: times.clone(), nodes: node.map(|node| (thread, node)).into_iter().collect() };
        times.tick(thread);
        gift
    }

    fn acquire(&mut self, thread: u32, gift: &Gift) {
        self.threads[thread as usize].times.join(&gift.times);
        gift.nodes.iter().for_each(|&(_, node)| self.collector.wait(thread, Some(node), None));
    }

    /// For threads only: the graph has rules of its own for these.
    fn give(&mut self, thread: u32, key: Key) {
        let gift = self.release(thread, false);
        self.objects.gifts.entry(key).or_default().add(&gift);
    }

    fn take(&mut self, thread: u32, key: Key) {
        self.objects.gifts.get(&key).inspect(|gift| self.threads[thread as usize].times.join(&gift.times));
    }

    fn lock(&mut self, thread: u32, lock: u64, is_shared: bool) {
        let state = &mut self.threads[thread as usize];
        state.holds.push((lock, is_shared));
        state.locks = self.locksets.number(&state.holds);
        self.objects
            .locks
            .get(&lock)
            .filter(|lock| lock.guards_condition)
            .inspect(|lock| state.times.join(&lock.times));
        self.collector.locking(thread, lock);
    }

    fn unlock(&mut self, thread: u32, number: u64, guards_condition: bool) {
        let (state, lock) =
            (&mut self.threads[thread as usize], self.objects.locks.entry(number).or_default());
        let held = state
            .holds
            .iter()
            .rposition(|(other, _)| *other == number)
            .map(|index| state.holds.remove(index));
        // A lock that another thread releases is a semaphore.
        lock.guards_condition |= guards_condition || held.is_none();
        lock.times.join(&state.times);
        state.times.tick(thread);
        (state.locks, state.waits.last_lock) = (self.locksets.number(&state.holds), Some(number));
        if let section @ 1.. = std::mem::take(&mut state.section) {
            self.sections[section as usize] = self.collector.notify(thread);
        }
    }

    /// The thread shares data with an earlier section under the same lock.
    pub(super) fn flow_through(&mut self, thread: u32, lock: u64, trail: &Trail) {
        let times = &mut self.threads[thread as usize].times;
        if times.get(trail.access.thread) < trail.time {
            self.objects.locks.get(&lock).inspect(|lock| times.join(&lock.times));
        }
        if trail.access.how != How::Read {
            self.collector.wait(thread, self.sections[trail.section as usize], Some(lock));
        }
    }

    fn on_thread(&mut self, thread: u32, event: &Event) {
        let other = event.object.checked_sub(1).filter(|&other| (other as usize) < self.threads.len());
        match (event.kind.op(), other) {
            (Op::Begin, Some(child)) => {
                self.threads[child as usize].times = self.release(thread, false).times;
                self.threads[child as usize].times.tick(child);
                self.result.creators[child as usize] = Some((thread, self.collector.event(thread)));
                self.collector.fork(thread, child);
            }
            (Op::Release, _) => self.collector.exit(thread),
            (Op::Acquire | Op::Try | Op::Timed, Some(other)) => {
                let last = std::mem::take(&mut self.threads[other as usize].times);
                self.threads[thread as usize].times.join(&last);
                self.collector.join(thread, other);
            }
            _ => {}
        }
    }

    pub(super) fn on_event(&mut self, thread: u32, event: &Event) {
        let (class, op, key) = (event.kind.class(), event.kind.op(), Key::Object(event.object));
        let (state, is_taking) =
            (&mut self.threads[thread as usize], matches!(op, Op::Acquire | Op::Try | Op::Timed));
        match (class, op) {
            (Class::Barrier, Op::Acquire) => {
                let round = std::mem::take(&mut state.waits.round);
                if self.objects.rounds.get(&event.object).is_some_and(|open| Rc::ptr_eq(open, &round)) {
                    self.objects.rounds.remove(&event.object);
                }
                self.acquire(thread, &round.borrow());
            }
            _ if op == Op::Block || !event.succeeded() => {}
            (Class::Barrier, _) => {
                let (gift, round) =
                    (self.release(thread, true), self.objects.rounds.entry(event.object).or_default());
                round.borrow_mut().add(&gift);
                self.threads[thread as usize].waits.round = round.clone();
            }
            (Class::Thread, _) => self.on_thread(thread, event),
            _ if class.is_lock() && is_taking => self.lock(thread, event.object.into(), class == Class::Read),
            _ if class.is_lock() => {
                let is_waiting = std::mem::take(&mut state.waits.is_waiting);
                self.unlock(thread, event.object.into(), is_waiting);
            }
            (Class::Condition, Op::Begin) => state.waits.is_waiting = true,
            // Whichever event comes first runs the routine.
            (Class::Once, Op::Begin) => state.commutes += 1,
            _ if is_taking => {
                let Some(gift) = self.objects.gifts.get_mut(&key) else { return };
                let node = if class == Class::Semaphore {
                    gift.nodes.pop_front()
                } else {
                    gift.nodes.back().copied()
                };
                state.times.join(&gift.times);
                self.collector.wait(
                    thread,
                    node.filter(|_| class != Class::Once).map(|(_, node)| node),
                    None,
                );
            }
            _ => {
                state.commutes = state.commutes.saturating_sub((class == Class::Once).into());
                if let Some(lock) = state
                    .holds
                    .last()
                    .map(|(lock, _)| *lock)
                    .or(state.waits.last_lock)
                    .filter(|_| class == Class::Condition)
                {
                    self.objects.locks.entry(lock).or_default().guards_condition = true;
                }
                let (given, gift) = (self.release(thread, true), self.objects.gifts.entry(key).or_default());
                gift.times.join(&given.times);
                gift.nodes.truncate(if class == Class::Semaphore { usize::MAX } else { 0 });
                gift.nodes.extend(given.nodes);
            }
        }
    }

    /// As in C11: a store starts a release sequence, an update carries it on, and fences stand in for orders.
    fn on_atomic(&mut self, thread: u32, address: u64, flags: u64) {
        let has = |flag: u64| flags & flag != 0;
        let mut gift = self.objects.atomics.remove(&address).filter(|_| has(LOADS)).unwrap_or_default();
        if has(ACQUIRES) {
            self.acquire(thread, &gift);
        } else {
            self.threads[thread as usize].waits.unfenced.add(&gift);
        }
        if has(STORES) && has(RELEASES) {
            gift.add(&self.release(thread, !has(IS_INCIDENTAL)));
        } else if has(STORES) {
            gift.add(&self.threads[thread as usize].waits.fenced);
        }
        self.objects.atomics.insert(address, gift);
    }

    pub(super) fn on_operation(&mut self, thread: u32, note: &Note) {
        let name = note.address;
        match note.tag {
            Tag::Atomic => self.on_atomic(thread, name, note.a),
            Tag::Fence => {
                if note.a & ACQUIRES != 0 {
                    let seen = std::mem::take(&mut self.threads[thread as usize].waits.unfenced);
                    self.acquire(thread, &seen);
                }
                if note.a & RELEASES != 0 {
                    self.threads[thread as usize].waits.fenced = self.release(thread, true);
                }
            }
            Tag::Lock => self.lock(thread, name | BY_ADDRESS, false),
            Tag::Unlock => self.unlock(thread, name | BY_ADDRESS, note.a != 0),
            Tag::Enqueue => {
                let site = self.site(thread, note.pc);
                let message = self.collector.enqueue(thread, note, site);
                self.give(thread, Key::Enqueued(message));
            }
            Tag::Begin => {
                let Some(event) = self.collector.begin(thread, name) else { return };
                self.take(thread, Key::Enqueued(event));
                self.objects.gifts.remove(&Key::Enqueued(event));
                self.collector
                    .message(event)
                    .timing
                    .looper()
                    .inspect(|&looper| self.take(thread, Key::Looper(looper)));
            }
            Tag::End => {
                let Some(event) = self.collector.end(thread, name) else { return };
                self.give(thread, Key::Ended(event));
                self.collector
                    .message(event)
                    .timing
                    .looper()
                    .inspect(|&looper| self.give(thread, Key::Looper(looper)));
            }
            Tag::EnqueueEnd => {
                _ = self
                    .collector
                    .on_message(thread, name, What::EnqueueEnd)
                    .map(|message| self.take(thread, Key::Ended(message)))
            }
            Tag::Remove => _ = self.collector.on_message(thread, name, What::Remove),
            Tag::Register => {
                self.collector.register(thread, name);
                self.objects.gifts.remove(&Key::Invoked(name));
                self.give(thread, Key::Registered(name));
            }
            Tag::Invoke => {
                self.collector.invoke(thread, name, note.a != 0);
                self.take(thread, Key::Registered(name));
                self.give(thread, if note.a != 0 { Key::Registered(name) } else { Key::Invoked(name) });
            }
            Tag::Unregister => {
                self.collector.unregister(thread, name);
                [Key::Registered(name), Key::Invoked(name)]
                    .into_iter()
                    .for_each(|key| self.take(thread, key));
            }
            _ => {}
        }
    }
}
