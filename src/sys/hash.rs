//! 64-bit FNV-1a. History files store its results, so it can never change.

#[derive(Clone, Copy)]
pub struct Fnv(u64);

impl Fnv {
    pub const fn new() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }

    pub fn bytes(self, bytes: &[u8]) -> Self {
        let add = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        // Optimizing for size unrolls no loop.
        let (groups, rest) = bytes.as_chunks();
        let hash = groups.iter().fold(self.0, |hash, [a, b, c, d]| add(add(add(add(hash, a), b), c), d));
        Self(rest.iter().fold(hash, add))
    }

    pub fn finish(self) -> u64 {
        self.0
    }
}

/// Mixes a word into a hash. Saved stalls of the effects mode are keyed by its results. If it changed, each
/// would be waited out once more.
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}
