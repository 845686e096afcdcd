//! The hashes of which a signature's id is made. Histories store the id, so they can never change.

use crate::sys::hash::Fnv;

/// A frame, as its module's identity and its offset.
pub type Place<'a> = (&'a [u8], u64);

/// `holds` and `wants` are keywords. `add_module` is [`Fnv::bytes`], or a faster way to its result.
#[inline(always)]
pub fn of_side<'a>(
    holds: &str,
    site: Option<Place>,
    wants: &str,
    inner: impl Iterator<Item = Place<'a>>,
    mut add_module: impl FnMut(Fnv, &[u8]) -> Fnv,
) -> u64 {
    let word = |hash: Fnv, word: &str| hash.bytes(word.as_bytes()).byte(b' ');
    let mut frame = |hash, (module, offset): Place| add_module(hash, module).byte(b' ').number(offset);
    let hash = site.into_iter().fold(word(Fnv::new(), holds), &mut frame);
    inner.fold(word(hash, wants), frame).finish()
}

/// `kind` and `cure` are keywords. The order of the sides and repeats of a side do not affect the result.
pub fn of_signature(kind: &str, cure: &str, sides: &mut Vec<u64>, stall: Option<[u64; 2]>) -> u64 {
    sides.sort_unstable();
    sides.dedup();
    let hash = Fnv::new().bytes(kind.as_bytes()).bytes(cure.as_bytes());
    sides.iter().chain(stall.iter().flatten()).fold(hash, |hash, word| hash.number(*word)).finish()
}
