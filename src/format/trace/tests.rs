//! Tests that traces read back as written, and that damage is noticed and invents no event.

use super::*;
use proptest::prelude::*;

fn block(file: &mut Vec<u8>, kind: Block, payload: &[u8]) {
    let capacity = payload.len().next_multiple_of(8);
    let head = block_head(kind, capacity);
    file.extend([head, Commit::new(head).add(payload).word()].map(u64::to_le_bytes).as_flattened());
    file.extend(payload.iter().chain(&[0; 8]).take(capacity));
}

fn file(blocks: &[(Block, Vec<u8>)]) -> Vec<u8> {
    let mut file = [&MAGIC[..], &VERSION.to_le_bytes(), &[0; 40]].concat();
    block(&mut file, Block::Program, &Program { identity: "id".into(), ..Program::default() }.encode());
    blocks.iter().for_each(|(kind, payload)| block(&mut file, *kind, payload));
    let length = (file.len() as u64).to_le_bytes();
    file[Field::Length as usize..][..8].copy_from_slice(&length);
    file
}

/// One thread's events, and a file that has them in blocks of seven.
fn recording() -> impl Strategy<Value = (Vec<Event>, Vec<u8>)> {
    let kind = prop::sample::select(Kind::all().collect::<Vec<_>>());
    let after = prop::option::of((0..MAX_THREADS, 1..1u64 << 40));
    let parts =
        (kind, any::<u32>(), any::<Option<u64>>(), after, prop_oneof![Just(0), any::<u32>()], 0..1u64 << 40);
    prop::collection::vec(parts, 1..40).prop_map(|all| {
        let (mut events, mut blocks, mut position) = (Vec::new(), Vec::new(), Position::default());
        for (sequence, chunk) in (0..).zip(all.chunks(7)) {
            let mut payload = Vec::new();
            Prelude { sequence, ..Prelude::default() }.encode(&position, &mut payload);
            position.object = 0;
            for &(kind, object, first_use, after, outcome, span) in chunk {
                let after = after.map(|(thread, clock)| EventId { thread, clock });
                let clock = position.clock_after(after.map_or(0, |after| after.clock));
                let event =
                    Event { kind, object, first_use, clock, after, outcome, time: position.time + span };
                let before = payload.len();
                position.encode(&event, &mut payload);
                assert!(payload.len() - before <= MAX_EVENT_SIZE);
                events.push(event);
            }
            blocks.push((Block::Events, payload));
        }
        (events, file(&blocks))
    })
}

fn read(bytes: &[u8]) -> Option<(Vec<Event>, bool)> {
    let trace = Trace::parse(bytes, |_| {}).ok()?;
    (0..=trace.threads.len() as u32).for_each(|thread| assert!(trace.thread_name(thread).starts_with('T')));
    Some((trace.threads.iter().flat_map(ThreadLog::events).collect(), trace.damage.is_some()))
}

proptest! {
    #![proptest_config(crate::testing::seeded(256))]

    #[test]
    fn events_come_back_as_written((events, bytes) in recording()) {
        prop_assert_eq!(read(&bytes), Some((events, false)));
    }

    #[test]
    fn the_short_form_is_the_same_encoding(last: u32, step in -70..70i32, kind in prop::sample::select(Vec::from_iter(Kind::all()))) {
        let (mut short, object) = (Position { clock: 9, time: 5, object: last }, last.wrapping_add_signed(step));
        let (mut full, mut bytes) = (short, Vec::new());
        full.encode(&Event { kind, object, first_use: None, clock: 10, after: None, outcome: 0, time: 5 }, &mut bytes);
        prop_assert_eq!(short.encode_short(kind, object), <[u8; 2]>::try_from(&bytes[..]).ok());
        prop_assert_eq!((short.clock, short.object), if bytes.len() == 2 { (10, object) } else { (9, last) });
    }

    #[test]
    fn truncation_is_noticed_and_invents_nothing((events, bytes) in recording(), cut: prop::sample::Index) {
        if let Some((part, is_damaged)) = read(&bytes[..cut.index(bytes.len())]) {
            prop_assert!(is_damaged && events.starts_with(&part));
        }
    }

    #[test]
    fn a_changed_byte_is_noticed_or_changes_nothing((events, mut bytes) in recording(), at: prop::sample::Index, flip in 1..=255u8) {
        *at.get_mut(&mut bytes) ^= flip;
        if let Some((part, is_damaged)) = read(&bytes) {
            prop_assert!(events.starts_with(&part) && (is_damaged || part == events));
        }
    }

    #[test]
    fn nonsense_with_good_checksums_is_read_to_an_end(
        blocks in prop::collection::vec((
            prop::sample::select(vec![0, 1, 1, 1, 1, 2, 3]),
            prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..60),
        ), 0..8),
    ) {
        let kinds = [Block::Program, Block::Events, Block::Input, Block::Deadlock];
        let bytes = file(&Vec::from_iter(blocks.into_iter().map(|(kind, payload)| (kinds[kind], payload))));
        prop_assert!(read(&bytes).is_none_or(|(events, _)| events.len() < bytes.len()));
    }
}

#[test]
fn a_newer_version_is_refused() {
    let mut bytes = file(&[]);
    bytes[Field::Version as usize] = 9;
    assert!(Trace::parse(&bytes, |_| {}).is_err_and(|error| error.contains("version 9")));
}
