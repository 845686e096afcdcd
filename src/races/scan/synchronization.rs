//! What each kind of synchronization orders, for threads and for events.

use super::objects::{SyncClock, SyncKey};
use super::state::Scan;
use crate::format::trace::note::{ACQUIRES, IS_INCIDENTAL, LOADS, Note, RELEASES, STORES, Tag};
use crate::format::trace::{Class, Event, Op};
use crate::races::access::AccessKind;
use crate::races::memory::ShadowAccess;
use crate::races::operations::OperationKind;
use std::rc::Rc;

/// Keeps the locks that go by their address apart from those that the trace numbers.
const BY_ADDRESS: u64 = 1 << 63;

impl Scan {
    fn release(&mut self, thread: u32, orders_events: bool) -> SyncClock {
        let node = orders_events.then(|| self.collector.notify(thread)).flatten();
        let times = &mut self.threads[thread as usize].times;
        let clock =
            SyncClock { times: times.clone(), nodes: node.map(|node| (thread, node)).into_iter().collect() };
        times.tick(thread);
        clock
    }

    fn acquire(&mut self, thread: u32, clock: &SyncClock) {
        self.threads[thread as usize].times.join(&clock.times);
        clock.nodes.iter().for_each(|&(_, node)| self.collector.wait(thread, Some(node), None));
    }

    /// Orders threads only. The graph has its own rules for messages and callbacks.
    fn release_into(&mut self, thread: u32, key: SyncKey) {
        let clock = self.release(thread, false);
        self.objects.clocks.entry(key).or_default().add(&clock);
    }

    fn acquire_from(&mut self, thread: u32, key: SyncKey) {
        self.objects.clocks.get(&key).inspect(|clock| self.threads[thread as usize].times.join(&clock.times));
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
        (state.locks, state.sync.last_lock) = (self.locksets.number(&state.holds), Some(number));
        if let section @ 1.. = std::mem::take(&mut state.section) {
            self.sections[section as usize] = self.collector.notify(thread);
        }
    }

    /// Orders the thread after an earlier critical section of `lock`, because the two share data.
    pub(super) fn order_after_section(&mut self, thread: u32, lock: u64, earlier: &ShadowAccess) {
        let times = &mut self.threads[thread as usize].times;
        if times.get(earlier.access.thread) < earlier.time {
            self.objects.locks.get(&lock).inspect(|lock| times.join(&lock.times));
        }
        if earlier.access.how != AccessKind::Read {
            self.collector.wait(thread, self.sections[earlier.section as usize], Some(lock));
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
        let (class, op, key) = (event.kind.class(), event.kind.op(), SyncKey::Object(event.object));
        let (state, is_taking) =
            (&mut self.threads[thread as usize], matches!(op, Op::Acquire | Op::Try | Op::Timed));
        match (class, op) {
            (Class::Barrier, Op::Acquire) => {
                let round = std::mem::take(&mut state.sync.round);
                if self.objects.rounds.get(&event.object).is_some_and(|open| Rc::ptr_eq(open, &round)) {
                    self.objects.rounds.remove(&event.object);
                }
                self.acquire(thread, &round.borrow());
            }
            _ if op == Op::Block || !event.succeeded() => {}
            (Class::Barrier, _) => {
                let (clock, round) =
                    (self.release(thread, true), self.objects.rounds.entry(event.object).or_default());
                round.borrow_mut().add(&clock);
                self.threads[thread as usize].sync.round = round.clone();
            }
            (Class::Thread, _) => self.on_thread(thread, event),
            _ if class.is_lock() && is_taking => self.lock(thread, event.object.into(), class == Class::Read),
            _ if class.is_lock() => {
                let is_waiting = std::mem::take(&mut state.sync.is_waiting);
                self.unlock(thread, event.object.into(), is_waiting);
            }
            (Class::Condition, Op::Begin) => state.sync.is_waiting = true,
            // Whichever event comes first runs the routine.
            (Class::Once, Op::Begin) => state.commutes += 1,
            _ if is_taking => {
                let Some(clock) = self.objects.clocks.get_mut(&key) else { return };
                let node = if class == Class::Semaphore {
                    clock.nodes.pop_front()
                } else {
                    clock.nodes.back().copied()
                };
                state.times.join(&clock.times);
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
                    .or(state.sync.last_lock)
                    .filter(|_| class == Class::Condition)
                {
                    self.objects.locks.entry(lock).or_default().guards_condition = true;
                }
                let (released, clock) =
                    (self.release(thread, true), self.objects.clocks.entry(key).or_default());
                clock.times.join(&released.times);
                clock.nodes.truncate(if class == Class::Semaphore { usize::MAX } else { 0 });
                clock.nodes.extend(released.nodes);
            }
        }
    }

    /// As in C11: a store starts a release sequence, an update carries it on, and fences stand in for orders.
    fn on_atomic(&mut self, thread: u32, address: u64, flags: u64) {
        let has = |flag: u64| flags & flag != 0;
        let mut clock = self.objects.atomics.remove(&address).filter(|_| has(LOADS)).unwrap_or_default();
        if has(ACQUIRES) {
            self.acquire(thread, &clock);
        } else {
            self.threads[thread as usize].sync.unfenced.add(&clock);
        }
        if has(STORES) && has(RELEASES) {
            clock.add(&self.release(thread, !has(IS_INCIDENTAL)));
        } else if has(STORES) {
            clock.add(&self.threads[thread as usize].sync.fenced);
        }
        self.objects.atomics.insert(address, clock);
    }

    pub(super) fn on_operation(&mut self, thread: u32, note: &Note) {
        let name = note.address;
        match note.tag {
            Tag::Atomic => self.on_atomic(thread, name, note.a),
            Tag::Fence => {
                if note.a & ACQUIRES != 0 {
                    let seen = std::mem::take(&mut self.threads[thread as usize].sync.unfenced);
                    self.acquire(thread, &seen);
                }
                if note.a & RELEASES != 0 {
                    self.threads[thread as usize].sync.fenced = self.release(thread, true);
                }
            }
            Tag::Lock => self.lock(thread, name | BY_ADDRESS, false),
            Tag::Unlock => self.unlock(thread, name | BY_ADDRESS, note.a != 0),
            Tag::Enqueue => {
                let site = self.site(thread, note.pc);
                let message = self.collector.enqueue(thread, note, site);
                self.release_into(thread, SyncKey::Enqueued(message));
            }
            Tag::Begin => {
                let Some(event) = self.collector.begin(thread, name) else { return };
                self.acquire_from(thread, SyncKey::Enqueued(event));
                self.objects.clocks.remove(&SyncKey::Enqueued(event));
                self.collector
                    .message(event)
                    .timing
                    .looper()
                    .inspect(|&looper| self.acquire_from(thread, SyncKey::Looper(looper)));
            }
            Tag::End => {
                let Some(event) = self.collector.end(thread, name) else { return };
                self.release_into(thread, SyncKey::Ended(event));
                self.collector
                    .message(event)
                    .timing
                    .looper()
                    .inspect(|&looper| self.release_into(thread, SyncKey::Looper(looper)));
            }
            Tag::EnqueueEnd => {
                _ = self
                    .collector
                    .on_message(thread, name, OperationKind::EnqueueEnd)
                    .map(|message| self.acquire_from(thread, SyncKey::Ended(message)))
            }
            Tag::Remove => _ = self.collector.on_message(thread, name, OperationKind::Remove),
            Tag::Register => {
                self.collector.register(thread, name);
                self.objects.clocks.remove(&SyncKey::Invoked(name));
                self.release_into(thread, SyncKey::Registered(name));
            }
            Tag::Invoke => {
                self.collector.invoke(thread, name, note.a != 0);
                self.acquire_from(thread, SyncKey::Registered(name));
                self.release_into(
                    thread,
                    if note.a != 0 { SyncKey::Registered(name) } else { SyncKey::Invoked(name) },
                );
            }
            Tag::Unregister => {
                self.collector.unregister(thread, name);
                [SyncKey::Registered(name), SyncKey::Invoked(name)]
                    .into_iter()
                    .for_each(|key| self.acquire_from(thread, key));
            }
            _ => {}
        }
    }
}
