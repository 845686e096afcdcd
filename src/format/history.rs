//! The content of a history file.

use super::signature::{Id, Signature};
use std::collections::BTreeMap;
use std::fmt;

pub const MAGIC: &str = "dimmunix-history";
pub const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Signature(Box<Signature>),
    /// Lines that are written back as they were: comments, and whatever could not be read.
    Verbatim(Vec<u8>),
}

/// Lines that could not be read.
#[derive(Clone, Debug, PartialEq)]
pub struct Damage {
    pub line: usize,
    pub problem: &'static str,
}

#[derive(Debug, PartialEq)]
pub struct NewerVersion(pub String);

#[derive(Clone, Debug, Default)]
pub struct History {
    pub(super) items: Vec<Item>,
    positions: BTreeMap<Id, usize>,
    pub damage: Vec<Damage>,
}

impl History {
    pub fn signatures(&self) -> impl Iterator<Item = &Signature> {
        self.items.iter().filter_map(|item| match item {
            Item::Signature(signature) => Some(&**signature),
            Item::Verbatim(_) => None,
        })
    }

    pub fn into_signatures(self) -> impl Iterator<Item = Box<Signature>> {
        self.items.into_iter().filter_map(|item| match item {
            Item::Signature(signature) => Some(signature),
            Item::Verbatim(_) => None,
        })
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Signature> {
        match &mut self.items[*self.positions.get(&id)?] {
            Item::Signature(signature) => Some(signature),
            Item::Verbatim(_) => None,
        }
    }

    /// Adds a signature, or merges it into the one with its id. True if it was new.
    pub fn add(&mut self, signature: Signature) -> bool {
        if let Some(known) = self.get_mut(signature.id) {
            known.absorb(&signature);
            return false;
        }
        self.positions.insert(signature.id, self.items.len());
        self.items.push(Item::Signature(signature.into()));
        true
    }

    pub fn remove(&mut self, id: Id) {
        if let Some(position) = self.positions.remove(&id) {
            self.items[position] = Item::Verbatim(Vec::new());
        }
    }

    /// A sentence about the damage, if there is any.
    pub fn damage_summary(&self) -> Option<String> {
        let first = self.damage.first()?;
        let more = match self.damage.len() {
            1 => String::new(),
            count => format!(" and in {} more places", count - 1),
        };
        Some(format!("is damaged at {first}{more}; that content is kept, and the other signatures apply"))
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "line {} ({})", self.line, self.problem)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::format::signature::{Frame, Kind, Module, Resource, Side};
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
        fn tallies_add_up_and_comments_stay(signature in signature()) {
            let signature = Signature { yields: 1, ..signature };
            let text = format!("# mine\n{}yielded {id} 2\nyielded {id} 4\n", signature.to_text(), id = signature.id);
            let rewritten = History::parse(text.as_bytes()).unwrap().to_bytes();
            prop_assert_eq!(read(&rewritten)[0].yields, 7);
            prop_assert!(String::from_utf8(rewritten).unwrap().contains("# mine\n"));
        }
    }

    #[test]
    fn a_newer_version_is_refused() {
        for version in ["2", "99999999999999999999999"] {
            let text = format!("\n {MAGIC}  {version} with more\r\n");
            assert_eq!(History::parse(text.as_bytes()).unwrap_err(), NewerVersion(version.into()));
        }
    }
}
