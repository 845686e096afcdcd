//! The hashes of which a signature's id is made. Histories store the id, so they can never change.

use crate::sys::hash::Fnv;

/// A frame, as its module's identity and its offset.
pub type Place<'a> = (&'a [u8], u64);

/// `holds` and `wants` are keywords.
pub fn of_side<'a>(
    holds: &str,
    site: Option<Place>,
    wants: &str,
    inner: impl Iterator<Item = Place<'a>>,
) -> u64 {
    let word = |hash: Fnv, word: &[u8]| hash.bytes(word).bytes(b" ");
    let frame = |hash, (module, offset): Place| word(hash, module).bytes(&offset.to_le_bytes());
    let hash = site.into_iter().fold(word(Fnv::new(), holds.as_bytes()), frame);
    inner.fold(word(hash, wants.as_bytes()), frame).finish()
}

/// `kind` and `cure` are keywords. The order of the sides and repeats of a side do not affect the result.
pub fn of_signature(kind: &str, cure: &str, sides: &mut Vec<u64>, stall: Option<[u64; 2]>) -> u64 {
    sides.sort_unstable();
    sides.dedup();
    let hash = Fnv::new().bytes(kind.as_bytes()).bytes(cure.as_bytes());
    sides
        .iter()
        .chain(stall.iter().flatten())
        .fold(hash, |hash, word| hash.bytes(&word.to_le_bytes()))
        .finish()
}
