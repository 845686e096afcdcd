//! Verdicts on processes that are described by hand, and on random ones.

use super::capture::Capture;
use super::check::{DeadlockCheck, FIRST_INTERVAL, Finding, SUSPECT_AFTER};
use super::edges::{Graph, Scope};
use super::kinds::condition::ConditionWait;
use super::kinds::future_lockset::FutureLocksetWait;
use super::kinds::join::Join;
use super::kinds::lock::LockWait;
use super::kinds::signature_yield::SignatureYield;
use super::model::{Model, lock, mutex};
use super::standstill::Standstill;
use super::suspicion::Suspicion;
use super::{Process, Target, ThreadState};
use crate::format::signature::{Id, Kind, Resource, Signature};
use crate::sys::clib::LockState;
use crate::sys::lock::{LockInfo, Mode};
use proptest::prelude::*;
use std::time::Duration;

fn for_mutex(address: usize) -> Target {
    LockWait::untimed(mutex(address))
}

/// Thread 0 holds mutex 1 and waits for mutex 2. Thread 1 holds that, and waits for `target`.
fn inversion(target: Target) -> Model {
    let mut model = Model::default();
    model.take(0, mutex(1)).take(1, mutex(2)).block(0, for_mutex(2)).block(1, target);
    model
}

fn relock() -> Model {
    let mut model = Model::default();
    model.take(0, mutex(1)).block(0, for_mutex(1));
    model
}

/// The signature of what thread 0 suspects, and whether that is beyond doubt.
fn suspected(model: &Model) -> Option<(Signature, bool)> {
    let suspicion = Suspicion::about(model, 0)?;
    Some((Capture::of(model, &suspicion).saved(), matches!(suspicion, Suspicion::Deadlock(_))))
}

fn kind(model: &Model) -> Option<(Kind, bool)> {
    suspected(model).map(|(signature, is_certain)| (signature.kind, is_certain))
}

/// What thread 0 finds at each of these seconds: `.` for nothing yet, `S` for a suspicion and `D` for a deadlock.
fn findings(model: &Model, is_hopeless: bool, seconds: &[u64]) -> String {
    let mut check = DeadlockCheck::default();
    let look = |&second| match check.look(model, 0, Duration::from_secs(second), |_, _| is_hopeless) {
        Finding::Undecided => '.',
        Finding::Overdue(_) => 'S',
        Finding::Deadlock(_) => 'D',
    };
    seconds.iter().map(look).collect()
}

#[test]
fn an_inversion_is_a_deadlock_at_once_and_can_be_avoided() {
    let model = inversion(for_mutex(1));
    assert_eq!(findings(&model, false, &[0]), "D");
    let (signature, _) = suspected(&model).unwrap();
    let sides = signature.sides.iter().map(|side| (&*side.thread, &*side.held_name, &*side.wanted_name));
    assert_eq!(Vec::from_iter(sides), [("t0", "lock1", "lock2"), ("t1", "lock2", "lock1")]);
    assert_eq!(signature.sides[1].site.as_ref().unwrap().offset, 201);
    assert_eq!((signature.kind, signature.avoidable), (Kind::Cycle, true));
}

#[test]
fn a_timed_lock_closes_no_deadlock_but_a_timed_condition_wait_does() {
    assert_eq!(kind(&inversion(LockWait::timed(mutex(1)))), None);
    let mut model = inversion(ConditionWait::with_mutex(mutex(1), true));
    model.take(1, mutex(1));
    let (signature, is_certain) = suspected(&model).unwrap();
    assert_eq!((signature.sides[1].wants, is_certain), (Resource::Reacquisition, true));
}

#[test]
fn a_condition_waiter_does_not_hold_its_mutex() {
    let mut model = inversion(ConditionWait::with_mutex(mutex(2), false));
    model.lock_states.insert(2, LockState::Unnamed);
    assert!(Graph::new(&model, Scope::Certain).edges(0).is_empty());
}

#[test]
fn an_edge_needs_both_witnesses() {
    let mut model = inversion(for_mutex(1));
    model.lock_states.insert(2, LockState::Free);
    assert_eq!(Graph::new(&model, Scope::Possible).path(0, 0).map(|cycle| cycle.len()), Some(2));
    assert_eq!(kind(&model), None, "the list is stale");

    model.lock_states.insert(2, LockState::Exclusive(Some(model.tid(1))));
    model.thread(1).holds.clear();
    assert!(Graph::new(&model, Scope::Certain).path(0, 0).is_none(), "the id may be another thread's");
}

#[test]
fn waits_that_did_not_overlap_are_no_cycle() {
    let mut model = inversion(for_mutex(1));
    model.thread(1).is_restless = true;
    assert!(Graph::new(&model, Scope::Certain).path(0, 0).is_none());
}

#[test]
fn a_reader_waits_behind_a_writer_only_where_writers_are_preferred() {
    for (prefers_writers, expected) in [(true, Some((Kind::BehindWriter, true))), (false, None)] {
        let rwlock = |mode| LockInfo { prefers_writers, ..lock(1, mode) };
        let mut model = Model::default();
        model.take(0, rwlock(Mode::Read)).block(1, LockWait::untimed(rwlock(Mode::Write)));
        model.block(0, LockWait::untimed(rwlock(Mode::Read)));
        model.lock_states.insert(1, LockState::Readers { count: 1, closed: prefers_writers });
        assert_eq!(Graph::new(&model, Scope::Possible).path(0, 0).is_some(), prefers_writers);
        assert_eq!(kind(&model).filter(|&(_, is_certain)| is_certain), expected);
    }
}

#[test]
fn an_upgrade_is_certain_only_with_a_second_upgrader() {
    let mut model = Model::default();
    model.take(0, lock(1, Mode::Read)).block(0, LockWait::untimed(lock(1, Mode::Write)));
    assert_eq!(kind(&model), Some((Kind::Upgrade, false)));
    model.take(1, lock(1, Mode::Read)).block(1, LockWait::untimed(lock(1, Mode::Write)));
    assert_eq!(kind(&model), Some((Kind::Upgrade, true)));
    model.lock_states.insert(1, LockState::Readers { count: 1, closed: true });
    assert!(Graph::new(&model, Scope::Certain).edges(0).is_empty(), "either entry may be the stale one");
}

#[test]
fn a_relock_is_a_deadlock_only_when_nothing_could_end_it() {
    let mut model = relock();
    assert_eq!(findings(&model, true, &[0, 1]), ".D");
    assert_eq!(findings(&model, false, &[0, 1, 5, 6]), "..S.", "a signal handler could unlock");
    model.thread(1);
    assert_eq!(findings(&model, true, &[0, 1, 5, 6]), "..S.", "another thread is running");
}

#[test]
fn a_join_cycle_is_a_deadlock_after_five_seconds() {
    let model = inversion(Join::of(0, false));
    assert_eq!(kind(&model), Some((Kind::Join, false)));
    assert_eq!(findings(&model, false, &[0, 4, 5]), "..D");
    assert_eq!(kind(&inversion(Join::of(0, true))), None);
}

#[test]
fn the_five_seconds_start_again_when_a_thread_moves() {
    let (mut model, mut check) = (inversion(Join::of(0, false)), DeadlockCheck::default());
    check.look(&model, 0, Duration::ZERO, |_, _| false);
    model.block(1, Join::of(0, false));
    assert!(matches!(check.look(&model, 0, SUSPECT_AFTER, |_, _| false), Finding::Undecided));
    assert!(matches!(check.look(&model, 0, SUSPECT_AFTER * 2, |_, _| false), Finding::Deadlock(_)));
}

#[test]
fn a_lock_that_is_used_as_a_semaphore_proves_nothing() {
    let mut model = inversion(for_mutex(1));
    model.handed_off.push(2);
    assert_eq!(kind(&model), Some((Kind::Cycle, false)));
    assert!(!Suspicion::about(&model, 0).unwrap().is_worth_reporting(&model));
}

#[test]
fn an_owner_that_is_gone_is_named() {
    let mut model = Model::default();
    model.take(1, mutex(1)).block(0, for_mutex(1));
    assert_eq!(kind(&model), None);
    for (state, expected, avoidable) in
        [(ThreadState::Exited, Kind::OwnerExited, false), (ThreadState::Lost, Kind::LostInFork, true)]
    {
        model.thread(1).state = state;
        let (signature, _) = suspected(&model).unwrap();
        assert_eq!(
            (signature.kind, signature.avoidable, &*signature.sides[1].thread),
            (expected, avoidable, "t1")
        );
    }
    model.block(0, LockWait::untimed(LockInfo { is_shared: true, ..mutex(1) }));
    assert!(Graph::new(&model, Scope::Certain).edges(0).is_empty(), "the parent will release it");
    model.block(0, LockWait::untimed(LockInfo { is_robust: true, ..mutex(1) }));
    assert_eq!(kind(&model), None);
}

#[test]
fn a_thread_looks_for_one_that_was_asleep_when_the_owner_exited() {
    let mut model = inversion(for_mutex(3));
    model.take(2, mutex(3)).thread(2).state = ThreadState::Exited;
    assert_eq!(kind(&model), None, "thread 1 looks for itself");
    model.thread(1).awaits_abandoned_lock = true;
    assert_eq!(kind(&model), Some((Kind::OwnerExited, false)));
}

#[test]
fn a_lock_that_the_thread_had_no_time_to_list_is_a_relock() {
    let mut model = Model::default();
    model.block(0, for_mutex(1)).lock_states.insert(1, LockState::Exclusive(Some(500)));
    assert_eq!(kind(&model), Some((Kind::Relock, false)));
}

#[test]
fn yields_close_only_starvations() {
    for target in [SignatureYield::of(1, Id(1)), FutureLocksetWait::of(1, Model::default().id(0))] {
        let mut model = inversion(target);
        model.thread(1).claims_against.push((0, 1));
        assert_eq!(kind(&model), None);
        let cycle = Graph::new(&model, Scope::WithYields).path(1, 1).unwrap();
        assert_eq!(Capture::of_cycle(&model, &cycle, false).saved().kind, Kind::Starvation);
    }
}

#[test]
fn any_wait_that_may_end_prevents_a_standstill() {
    let shared = LockWait::untimed(LockInfo { is_shared: true, ..mutex(1) });
    let cases = [
        (for_mutex(1), true),
        (for_mutex(9), false),
        (shared, false),
        (ConditionWait::with_mutex(mutex(9), false), true),
        (ConditionWait::with_mutex(mutex(9), true), false),
        (ConditionWait::with_mutex(mutex(1), true), true),
        (Join::of(0, false), true),
        (Join::of(9, false), false),
        (Target::new(u8::MAX, 0, 0), false),
    ];
    for (target, stands) in cases {
        assert_eq!(Standstill::of(relock().block(1, target)).is_some(), stands, "{target:?}");
    }
}

#[test]
fn looks_get_rarer_and_costly_ones_end() {
    let (mut model, mut check) = (relock(), DeadlockCheck::default());
    check.look(&model, 0, Duration::ZERO, |_, _| false);
    assert_eq!(check.interval(Duration::ZERO, true), Some(FIRST_INTERVAL), "the next look decides");
    model.thread(1);
    let (mut now, mut looks) = (Duration::ZERO, 0);
    while let Some(interval) = check.interval(now, true) {
        (now, looks) = (now + interval, looks + 1);
        check.look(&model, 0, now, |_, _| false);
        assert!(looks < 5);
    }
    assert_eq!((now, check.is_overdue()), (SUSPECT_AFTER, true));
    assert!(check.interval(now + SUSPECT_AFTER, false).is_some());
}

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]
    /// Mutex `n` is held by `owners[n]`, and thread `n` waits for `wanted[n]`.
    #[test]
    fn a_deadlock_is_found_exactly_where_following_the_owners_leads_back(
        owners in prop::collection::vec(prop::option::weighted(0.9, 0..5usize), 6),
        wanted in prop::collection::vec(prop::option::weighted(0.9, 0..6usize), 5),
    ) {
        let mut model = Model::default();
        model.thread(0);
        for (lock, owner) in owners.iter().enumerate() {
            owner.map(|owner| model.take(owner, mutex(lock + 1)));
        }
        for (thread, lock) in wanted.iter().enumerate() {
            lock.map(|lock| model.block(thread, for_mutex(lock + 1)));
        }
        let followed = std::iter::successors(Some(0), |&thread| owners[wanted[thread]?]);
        let length = followed.skip(1).take(wanted.len()).position(|thread| thread == 0).map(|steps| steps + 1);
        let found = suspected(&model).map(|(signature, is_certain)| (signature.sides.len(), is_certain));
        prop_assert_eq!(found, length.map(|length| (length, length > 1)));
    }
}
