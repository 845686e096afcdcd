//! Tests of reading and writing histories, with generators of signatures that other tests share.

use super::*;
use crate::format::signature::{Cure, Frame, Kind, Module, Resource, Side, Signature};
use proptest::prelude::*;

fn frame() -> impl Strategy<Value = Frame> {
    (0..3u8, any::<u32>(), any::<Option<u32>>()).prop_map(|(module, offset, function)| Frame {
        module: Module::new(format!("build-id:0{module}"), format!("/a dir/lib{module}.so").into()),
        offset: offset.into(),
        function: function.map(u64::from),
    })
}

fn side() -> impl Strategy<Value = Side> {
    let stack = || prop::collection::vec(frame(), 0..4);
    (".{0,6}", ".{0,6}", frame(), prop::collection::vec(stack(), 0..2), stack(), 0..3usize).prop_map(
        |(thread, held_name, site, callers, inner, above)| Side {
            thread,
            holds: Resource::Mutex,
            held_name,
            wants: Resource::Write,
            wanted_name: String::new(),
            outers: callers.into_iter().map(|callers| [vec![site.clone()], callers].concat()).collect(),
            site: Some(site),
            above,
            paths: 1,
            inner,
            ..Side::default()
        },
    )
}

pub fn signature() -> impl Strategy<Value = Signature> {
    (".{0,9}", any::<(bool, bool, u64, u64)>(), prop::collection::vec(side(), 1..4)).prop_map(
        |(program, (disabled, avoidable, hangs, yields), sides)| {
            let (program, kind) = (program.into(), Kind::Cycle);
            let signature = Signature {
                kind,
                program,
                disabled,
                avoidable,
                hangs,
                yields,
                sides,
                ..Signature::default()
            };
            Signature { id: signature.computed_id(), ..signature }
        },
    )
}

fn history_of(signatures: &[Signature]) -> History {
    let mut history = History::default();
    signatures.iter().for_each(|signature| _ = history.add(signature.clone()));
    history
}

fn read(bytes: &[u8]) -> Vec<Signature> {
    History::parse(bytes).unwrap().signatures().cloned().collect()
}

proptest! {
    #![proptest_config(crate::testing::seeded(100))]

    #[test]
    fn survives_writing_and_editors(signatures in prop::collection::vec(signature(), 0..4)) {
        let text = String::from_utf8(history_of(&signatures).to_bytes()).unwrap();
        let sloppy = format!("\u{feff}\n{}", text.replace(' ', " \t ").replace('\n', "  \r\n\r\n "));
        let wide: Vec<u8> = sloppy.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for variant in [text.as_bytes(), sloppy.as_bytes(), &wide, text.trim_end().as_bytes(), text.repeat(2).as_bytes()] {
            prop_assert_eq!(&read(variant), &signatures);
            prop_assert_eq!(History::parse(variant).unwrap().damage, []);
        }
    }

    #[test]
    fn damage_costs_only_the_signature_it_hits(
        signatures in prop::collection::vec(signature(), 3),
        at: prop::sample::Index,
        garbage in prop::collection::vec(0x80u8.., 1..20),
        torn: bool,
    ) {
        let mut middle = signatures[1].to_text().into_bytes();
        let at = at.index(middle.len() - "end\n".len());
        middle.splice(at..if torn { middle.len() } else { at }, [&[0xff], &garbage[..]].concat());
        let bytes = [history_of(&signatures[..1]).to_bytes(), middle, b"\n".into(), signatures[2].to_text().into()].concat();

        let history = History::parse(&bytes).unwrap();
        let rewritten = history.to_bytes();
        prop_assert!(!history.damage.is_empty());
        prop_assert_eq!(read(&rewritten), [signatures[0].clone(), signatures[2].clone()]);
        prop_assert!(rewritten.windows(garbage.len()).any(|window| window == garbage));
        prop_assert_eq!(History::parse(&rewritten).unwrap().to_bytes(), rewritten);
    }

    #[test]
    fn the_id_ignores_order_and_repeats(signature in signature()) {
        let mut other = signature.clone();
        other.sides.rotate_left(1);
        other.sides.push(other.sides[0].clone());
        prop_assert_eq!(other.computed_id(), signature.id);
        other.sides[0].site.as_mut().unwrap().offset += 1;
        prop_assert_ne!(other.computed_id(), signature.id);
    }

    #[test]
    fn yielded_lines_add_up_and_comments_stay(signature in signature()) {
        let signature = Signature { yields: 1, ..signature };
        let text = format!("# mine\n{}yielded {id} 2\nyielded {id} 4\n", signature.to_text(), id = signature.id);
        let rewritten = History::parse(text.as_bytes()).unwrap().to_bytes();
        prop_assert_eq!(read(&rewritten)[0].yields, 7);
        prop_assert!(String::from_utf8(rewritten).unwrap().contains("# mine\n"));
    }
}

const SAMPLE: &str = include_str!("../../../tests/fixtures/version-1.history");

#[test]
fn letter_case_and_trailing_comments_change_nothing() {
    let is_name = |line: &str| {
        ["program", "found", "module", "thread", "holds", "wants"]
            .contains(&line.split_whitespace().next().unwrap())
    };
    let mut text = Vec::new();
    for (number, line) in SAMPLE.lines().filter(|line| !line.is_empty()).enumerate() {
        let line = if is_name(line) { format!("{line}\t") } else { line.to_uppercase() };
        text.extend([format!("{line}# note {number} ").as_bytes(), b"caf\xe9\n"].concat());
    }
    let history = History::parse(&text).unwrap();
    assert_eq!(history.damage, []);
    assert_eq!(read(&text), read(SAMPLE.as_bytes()));
    let comments = |bytes: &[u8]| bytes.windows(6).filter(|window| window == b"# note").count();
    assert_eq!(comments(&history.to_bytes()), comments(&text));
}

#[test]
fn a_value_may_have_a_number_sign() {
    let mut signature = read(SAMPLE.as_bytes()).remove(0);
    signature.program = "/srv/c#/#bank".into();
    (signature.sides[0].thread, signature.sides[1].held_name) = ("#1".into(), "#".into());
    assert_eq!(read(signature.to_text().as_bytes()), [signature.clone()]);
    assert_eq!(read(signature.to_text().replace('\n', " # why\n").as_bytes()), [signature]);
}

#[test]
fn damage_names_the_wrong_word_and_the_valid_ones() {
    for (old, new, expected) in [
        ("status enabled", "status enbaled", "`enbaled` is not a status; write enabled, disabled, active, "),
        ("kind cycle", "kind circle", "`circle` is not a kind of hang; write cycle, upgrade, "),
        ("holds mutex", "holds mutx", "`mutx` is not a kind of lock; write nothing, mutex, "),
        ("avoidable yes", "avoidable si", "`si` is not an answer; write yes or no"),
        ("hangs 1", "hangs many", "`many` is not a number"),
        ("status", "state", "`state` is not a keyword here; write kind, "),
        ("status enabled", "status enabled now", "`now` is one value too many"),
    ] {
        let damage = History::parse(SAMPLE.replacen(old, new, 1).as_bytes()).unwrap().damage;
        assert!(damage.len() == 1 && damage[0].problem.contains(expected), "{damage:?}");
    }
}

#[test]
fn markers_that_are_nested_or_left_over_lose_nothing() {
    let signatures = read(SAMPLE.as_bytes());
    let [a, b, c] = [0, 1, 2].map(|index| signatures[index].to_text());
    let nested =
        format!("<<<<<<< HEAD\n<<<<<<< old\n{a}=======\n{b}>>>>>>> older\n=======\n{c}>>>>>>> new\n");
    let left_over = format!("<<<<<<< HEAD\n{a}{}{c}", b.replace("  kind", "=======\n  kind"));
    for text in [nested, left_over] {
        let history = History::parse(text.as_bytes()).unwrap();
        assert_eq!((history.conflict, &history.damage[..]), (Some(1), &[][..]));
        assert_eq!(read(&history.to_bytes()), signatures[..3]);
    }
}

#[test]
fn a_file_states_the_oldest_version_that_can_hold_it() {
    let mut signature = read(SAMPLE.as_bytes()).remove(0);
    assert!(history_of(&[signature.clone()]).to_bytes().starts_with(b"dimmunix-history 1\n"));
    (signature.cure, signature.tracks) =
        (Some(Cure::BlockSignals(1 << 9 | 1 << 63)), ["glib".into(), "qt".into()].into());
    signature.id = signature.computed_id();
    let text = String::from_utf8(history_of(&[signature.clone()]).to_bytes()).unwrap();
    assert!(
        text.starts_with("dimmunix-history 2\n")
            && text.contains("  cure block-signals 10 64\n  track glib\n")
    );
    assert_eq!(read(text.as_bytes()), [signature]);
}

#[test]
fn a_newer_version_is_refused() {
    for version in ["4", "99999999999999999999999"] {
        let text = format!("\n {MAGIC}  {version} with more\r\n");
        assert_eq!(History::parse(text.as_bytes()).unwrap_err(), NewerVersion(version.into()));
    }
}

const CARRIED: &str = include_str!("../../../tests/fixtures/version-2.history");

#[test]
fn builds_and_fingerprints_are_written_back_whichever_build_is_selected() {
    let mut history = History::parse(CARRIED.as_bytes()).unwrap();
    assert_eq!(history.merge(history.clone()), []);
    for signature in history.signatures_mut() {
        signature.select(signature.other_builds[0].tag.key);
        assert_ne!(signature.computed_id(), signature.id);
    }
    assert_eq!(String::from_utf8(history.to_bytes()).unwrap(), CARRIED);
}

#[test]
fn a_damaged_build_or_fingerprint_is_named() {
    let cases = [
        ("  build 1 ", "  build 0 ", "a number above 0"),
        ("  build 1 ", "  build 2 0000000000000002\n  build 1 ", "number of threads"),
        (":0:2 ", ":0 ", "is not 4 hexadecimal numbers"),
        ("  function 1+", "  function 9+", "is not a frame"),
    ];
    for (old, new, problem) in cases {
        let damage = History::parse(CARRIED.replacen(old, new, 1).as_bytes()).unwrap().damage;
        assert!(damage[0].problem.contains(problem), "{damage:?}");
    }
}
