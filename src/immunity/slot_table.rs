//! A signature's table: who has a slot in it, and who waits for one.
//!
//! The caller holds one lock around each call, which makes checking and claiming a single step.
//! Safety rests on the occupants alone. The queue is about progress:
//!
//! - A running thread may overtake a sleeping one, as with a mutex. Handing over strictly would put
//!   a context switch into every acquisition.
//! - So that nobody is overtaken forever, a waiter may reserve: later threads then treat its claim
//!   as if it were inside. Threads that are inside ignore reservations, since the waiter waits for them.
//! - One waiter is woken at a time, and it wakes the next.

use super::claim::Claim;
use super::pattern::Pattern;
use super::wanted_locks::leads_to;

struct SlotHolder {
    claim: Claim,
    serial: u64,
}

struct Waiter {
    claim: Claim,
    reserved: bool,
    woken: bool,
}

/// While at most one thread is inside, passing allocates nothing.
#[derive(Default)]
#[repr(C)]
pub struct SlotTable {
    first: Option<SlotHolder>,
    entries: u64,
    others: Vec<SlotHolder>,
    queue: Vec<Waiter>,
    /// No waiter could enter at the last look, and claims have only been added since.
    are_all_refused: bool,
}

#[inline(always)]
fn same_acquisition(a: &Claim, b: &Claim) -> bool {
    (a.thread, a.lock) == (b.thread, b.lock)
}

impl SlotTable {
    #[inline]
    fn inside(&self) -> impl Iterator<Item = &SlotHolder> + Clone {
        self.first.iter().chain(&self.others)
    }
    #[inline]
    fn position(&self, claim: &Claim) -> Option<usize> {
        self.queue.iter().position(|waiter| same_acquisition(&waiter.claim, claim))
    }

    /// `ahead` is how many waiters come before this claim.
    #[inline]
    fn admits(&self, pattern: &Pattern, claim: &Claim, ahead: usize) -> bool {
        self.first.is_none() && ahead == 0 || self.admits_beside_others(pattern, claim, ahead)
    }

    #[inline(never)]
    fn admits_beside_others(&self, pattern: &Pattern, claim: &Claim, ahead: usize) -> bool {
        let inside = self.inside().map(|holder| &holder.claim);
        // Adding claims never admits one, so a long queue need not be read for a refusal.
        if pattern.is_completed_by(claim, inside.clone()) {
            return false;
        }
        let ahead =
            if ahead > 0 && inside.clone().any(|other| other.thread == claim.thread) { 0 } else { ahead };
        let reserved =
            self.queue[..ahead].iter().filter(|waiter| waiter.reserved).map(|waiter| &waiter.claim);
        reserved.clone().next().is_none() || !pattern.is_completed_by(claim, inside.chain(reserved))
    }

    /// Claims a slot, unless that would instantiate the signature and is not `forced`.
    #[inline]
    pub fn enter(&mut self, pattern: &Pattern, claim: Claim, forced: bool) -> bool {
        let position = self.position(&claim);
        if !forced && !self.admits(pattern, &claim, position.unwrap_or(self.queue.len())) {
            return false;
        }
        if let Some(position) = position {
            self.queue.remove(position);
            self.are_all_refused = false;
        }
        self.insert(claim);
        true
    }

    /// Gives a slot to a claim that has been admitted.
    #[inline]
    pub fn insert(&mut self, claim: Claim) {
        self.entries += 1;
        if let Some(earlier) = self.first.replace(SlotHolder { claim, serial: self.entries }) {
            self.others.push(earlier);
        }
    }

    #[inline]
    pub fn leave(&mut self, claim: &Claim) {
        // Writing only a change keeps this cache line shared.
        if self.are_all_refused {
            self.are_all_refused = false;
        }
        let is_leaving = |holder: &SlotHolder| same_acquisition(&holder.claim, claim);
        if self.first.as_ref().is_some_and(is_leaving) {
            self.first = self.others.pop();
        } else if let Some(position) = self.others.iter().rposition(is_leaving) {
            self.others.swap_remove(position);
        }
    }

    /// Whether nobody has a slot or waits for one.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first.is_none() && self.queue.is_empty()
    }

    /// Joins the queue or stays in it. True if the claim could enter now; it is then reserved.
    pub fn poll(&mut self, pattern: &Pattern, claim: Claim, reserve: bool) -> bool {
        let position = self.position(&claim).unwrap_or(self.queue.len());
        let admitted = self.admits(pattern, &claim, position);
        let waiter = Waiter { claim, reserved: admitted || reserve, woken: false };
        self.are_all_refused &= !admitted && position == self.queue.len();
        match self.queue.get_mut(position) {
            Some(known) => *known = waiter,
            None => self.queue.push(waiter),
        }
        admitted
    }

    /// A prediction has been wrong, so the others are not to be relied on either.
    pub fn forget_wanted_locks(&mut self) {
        self.first.iter_mut().chain(&mut self.others).for_each(|holder| holder.claim.wants = None);
    }

    pub fn withdraw(&mut self, claim: &Claim) {
        self.are_all_refused = false;
        self.queue.retain(|waiter| !same_acquisition(&waiter.claim, claim));
    }

    /// The thread to wake. To be asked after every change.
    #[inline]
    pub fn next_to_wake(&mut self, pattern: &Pattern, running: usize) -> Option<usize> {
        if self.queue.is_empty() || self.are_all_refused { None } else { self.choose(pattern, running) }
    }

    #[inline(never)]
    fn choose(&mut self, pattern: &Pattern, running: usize) -> Option<usize> {
        if self.queue.iter().all(|waiter| waiter.claim.thread == running)
            || self.queue.iter().any(|waiter| waiter.woken)
        {
            return None;
        }
        let position = (0..self.queue.len()).find(|&position| {
            let claim = &self.queue[position].claim;
            claim.thread != running && self.admits(pattern, claim, position)
        });
        self.are_all_refused = position.is_none();
        let position = position?;
        self.queue[position].woken = true;
        Some(self.queue[position].claim.thread)
    }

    /// Rises with every entry.
    pub fn serial(&self) -> u64 {
        self.entries
    }

    /// Whether the claims that `counts` selects, given each with its serial, keep a waiter out.
    pub fn keeps_out(
        &self,
        pattern: &Pattern,
        waiter: usize,
        counts: impl Fn(&Claim, u64) -> bool + Copy,
    ) -> bool {
        let selected = self.inside().filter(|o| counts(&o.claim, o.serial)).map(|holder| &holder.claim);
        self.waiting(waiter).is_some_and(|claim| pattern.is_completed_by(claim, selected))
    }

    /// The claims that take part in keeping a waiter out, each with its serial.
    pub fn obstacles(&self, pattern: &Pattern, waiter: usize) -> Vec<(Claim, u64)> {
        let Some(own) = self.waiting(waiter).filter(|_| self.keeps_out(pattern, waiter, |_, _| true)) else {
            return Vec::new();
        };
        let (by_site, claims) =
            (|claim: &Claim| Claim { wants: None, ..*claim }, self.inside().map(|o| &o.claim).chain([own]));
        let is_on_cycle = |claim: &Claim| {
            leads_to(waiter, claim.thread, claims.clone()) && leads_to(claim.thread, waiter, claims.clone())
        };
        let in_the_way = |claim: &Claim| match pattern.slots {
            2 => pattern.is_completed_by(&by_site(own), [by_site(claim)].iter()),
            _ => claim.thread != waiter && (claim.slots | own.slots).count_ones() > 1,
        };
        self.inside()
            .filter(|o| in_the_way(&o.claim) && is_on_cycle(&o.claim))
            .map(|holder| (holder.claim, holder.serial))
            .collect()
    }

    fn waiting(&self, thread: usize) -> Option<&Claim> {
        self.queue.iter().map(|waiter| &waiter.claim).rfind(|claim| claim.thread == thread)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIR: Pattern = Pattern { slots: 2, tied_to_next: 0 };

    fn claim(thread: usize, slots: u64) -> Claim {
        Claim { thread, lock: 100 + thread, slots, wants: None }
    }

    #[test]
    fn only_the_claims_on_a_cycle_of_wanted_locks_keep_a_thread_out() {
        let wanting =
            |thread, other: usize| Claim { wants: (100 + other).try_into().ok(), ..claim(thread, 3) };
        let mut table = SlotTable::default();
        assert!([(1, 2), (2, 3), (4, 3), (5, 6)].iter().all(|&(thread, other)| table.enter(
            &PAIR,
            wanting(thread, other),
            false
        )));
        assert!(!table.poll(&PAIR, wanting(3, 1), false));
        let mut obstacles = Vec::from_iter(table.obstacles(&PAIR, 3).iter().map(|(claim, _)| claim.thread));
        obstacles.sort_unstable();
        assert_eq!(obstacles, [1, 2]);
        assert!(table.poll(&PAIR, wanting(7, 1), false));
        table.forget_wanted_locks();
        assert!(!table.poll(&PAIR, wanting(7, 1), false));
    }

    #[test]
    fn a_reservation_drains_the_other_place() {
        let mut table = SlotTable::default();
        assert!(table.enter(&PAIR, claim(1, 1), false));
        assert!(!table.poll(&PAIR, claim(2, 2), false));
        assert!(table.enter(&PAIR, claim(3, 1), false), "overtakes a waiter that has not reserved");
        assert!(!table.poll(&PAIR, claim(2, 2), true));
        assert!(!table.enter(&PAIR, claim(4, 1), false));
        let second = Claim { lock: 7, ..claim(1, 1) };
        assert!(table.enter(&PAIR, second, false), "is inside already");
        assert_eq!(table.obstacles(&PAIR, 2).len(), 3);

        for holder in [claim(1, 1), claim(3, 1), second] {
            assert_eq!(table.next_to_wake(&PAIR, 0), None);
            table.leave(&holder);
        }
        assert_eq!(table.next_to_wake(&PAIR, 0), Some(2));
        assert!(table.poll(&PAIR, claim(2, 2), false) && table.enter(&PAIR, claim(2, 2), false));
    }
}
