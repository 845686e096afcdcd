//! 64-bit FNV-1a. History files store its results, so it can never change.

const PRIME: u64 = 0x100_0000_01b3;

#[derive(Clone, Copy)]
pub struct Fnv(u64);

impl Fnv {
    pub const fn new() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }

    #[inline(always)]
    pub fn byte(self, byte: u8) -> Self {
        Self((self.0 ^ u64::from(byte)).wrapping_mul(PRIME))
    }

    /// Adds its eight bytes, the lowest first.
    pub fn number(self, number: u64) -> Self {
        let [a, b, c, d, e, f, g, h] = number.to_le_bytes();
        self.byte(a).byte(b).byte(c).byte(d).byte(e).byte(f).byte(g).byte(h)
    }

    pub fn bytes(self, bytes: &[u8]) -> Self {
        // Optimizing for size unrolls no loop.
        let (groups, rest) = bytes.as_chunks();
        let hash = groups.iter().fold(self, |hash, &[a, b, c, d]| hash.byte(a).byte(b).byte(c).byte(d));
        rest.iter().fold(hash, |hash, &byte| hash.byte(byte))
    }

    pub fn finish(self) -> u64 {
        self.0
    }
}

/// Adds one text to many hashes, with a single multiplication for most of them.
///
/// The exclusive or changes only the lowest byte of a hash, and that byte does not depend on the others. So the others
/// are merely multiplied by the prime, once for each byte of the text.
pub struct RepeatedText<'a> {
    text: &'a [u8],
    factor: u64,
    /// For each hash below 256, the result of adding the text, or 0 if that is not known yet.
    results: [u64; 256],
}

impl Default for RepeatedText<'_> {
    fn default() -> Self {
        Self { text: b"", factor: 1, results: [0; _] }
    }
}

impl<'a> RepeatedText<'a> {
    pub fn text(&self) -> &'a [u8] {
        self.text
    }

    /// It keeps its results if the text is the same as before.
    pub fn set_text(&mut self, text: &'a [u8]) {
        if text != self.text {
            self.factor = text.iter().fold(1, |factor: u64, _| factor.wrapping_mul(PRIME));
            self.results.fill(0);
        }
        self.text = text;
    }

    /// Equal to `hash.bytes(self.text())`.
    pub fn add_to(&mut self, hash: Fnv) -> Fnv {
        let lowest = hash.0 & 0xff;
        let result = &mut self.results[lowest as usize];
        if *result == 0 {
            *result = Fnv(lowest).bytes(self.text).0;
        }
        Fnv((hash.0 - lowest).wrapping_mul(self.factor).wrapping_add(*result))
    }
}

/// Mixes a word into a hash. Saved stalls of the effects mode are keyed by its results. If it changed, each
/// would be waited out once more.
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_text_gives_the_same_hashes() {
        let mut repeated = RepeatedText::default();
        for text in [&b""[..], b"build-id:472acd9a", b"build-id:472acd9a", b"\0", b"\xff\x80a", b""] {
            repeated.set_text(text);
            for hash in (0..2000).map(|seed| Fnv(mix(0, seed))) {
                assert_eq!(repeated.add_to(hash).finish(), hash.bytes(text).finish());
            }
        }
    }
}
