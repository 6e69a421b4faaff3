//! Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011).
//!
//! Nothing here has state, so a draw is the same on any number of threads and after a restart.

use crate::formula::fast;

/// Names one stream of random numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Key {
    /// Philox's key.
    pub stream: u64,
    /// The upper half of Philox's counter. The lower half is the index of a block of four words.
    pub step: u64,
}

impl Key {
    pub fn new(seed: u64) -> Self {
        Self { stream: seed, step: 0 }
    }

    /// An independent stream, for the given purpose.
    pub fn purpose(self, purpose: &str) -> Self {
        purpose.bytes().fold(self, |key, byte| key.child(u64::from(byte)))
    }

    /// One of many independent streams.
    pub fn child(self, index: u64) -> Self {
        // The inverted counter keeps these blocks apart from those that draws use.
        let [low, high, ..] = self.words(!index);
        Self::new(u64::from(high) << 32 | u64::from(low))
    }

    pub fn at(self, step: usize) -> Self {
        Self { step: step as u64, ..self }
    }

    #[inline(always)]
    pub fn words(self, block: u64) -> [u32; 4] {
        let mut counter = [block as u32, (block >> 32) as u32, self.step as u32, (self.step >> 32) as u32];
        let mut key = [self.stream as u32, (self.stream >> 32) as u32];
        for _ in 0..10 {
            let first = 0xD251_1F53 * u64::from(counter[0]);
            let second = 0xCD9E_8D57 * u64::from(counter[2]);
            counter = [
                (second >> 32) as u32 ^ counter[1] ^ key[0],
                second as u32,
                (first >> 32) as u32 ^ counter[3] ^ key[1],
                first as u32,
            ];
            key = [key[0].wrapping_add(0x9E37_79B9), key[1].wrapping_add(0xBB67_AE85)];
        }
        counter
    }

    /// Values 4 · block to 4 · block + 3 of a uniform draw.
    #[inline(always)]
    pub fn uniforms(self, block: u64) -> [f32; 4] {
        let [a, b, c, d] = self.words(block);
        [unit(a), unit(b), unit(c), unit(d)]
    }

    /// Values 4 · block to 4 · block + 3 of a normal draw, by Box and Muller's method.
    #[inline(always)]
    pub fn normals(self, block: u64) -> [f32; 4] {
        let [a, b, c, d] = self.uniforms(block);
        let (first, second) = ((-2.0 * fast::ln(a)).sqrt(), (-2.0 * fast::ln(c)).sqrt());
        let (b, d) = (std::f32::consts::TAU * b, std::f32::consts::TAU * d);
        [first * fast::cos(b), first * fast::sin(b), second * fast::cos(d), second * fast::sin(d)]
    }

    /// Item `index` of an endless sequence of shuffles of 0..count, so that no row repeats before all have come.
    ///
    /// Each shuffle is a four-round Feistel network on the next even number of bits, walked until it lands below `count`.
    pub fn shuffled(self, index: u64, count: u64) -> u64 {
        let half_bits = (u64::BITS - (count - 1).leading_zeros()).div_ceil(2).max(1);
        let mask = (1 << half_bits) - 1;
        let round_keys = self.words(index / count);
        let mut value = index % count;
        loop {
            let (mut left, mut right) = (value >> half_bits, value & mask);
            for round_key in round_keys {
                let mixed = (right as u32 ^ round_key).wrapping_mul(0x9E37_79B1);
                let mixed = (mixed ^ (mixed >> 15)).wrapping_mul(0x85EB_CA6B);
                (left, right) = (right, left ^ (u64::from(mixed ^ (mixed >> 13)) & mask));
            }
            value = left << half_bits | right;
            if value < count {
                return value;
            }
        }
    }
}

/// A word as a number strictly between 0 and 1. So is 1 minus it, exactly.
#[inline(always)]
pub fn unit(word: u32) -> f32 {
    ((word >> 9) as f32 + 0.5) / (1 << 23) as f32
}

/// A word as an index below `count`, which is at most 2³².
pub fn below(word: u32, count: usize) -> usize {
    ((u64::from(word) * count as u64) >> 32) as usize
}

#[cfg(test)]
impl Key {
    /// A normal draw on the host.
    pub fn normal_vector(self, len: usize) -> Vec<f32> {
        (0..).flat_map(|block| self.normals(block)).take(len).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::Key;

    /// The lines `philox4x32 10` of `tests/kat_vectors` in Random123 (github.com/DEShawResearch/random123).
    #[test]
    fn philox_gives_the_known_answers() {
        let counters_keys_and_answers: [([u32; 4], [u32; 2], [u32; 4]); 3] = [
            ([0; 4], [0; 2], [0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8]),
            ([u32::MAX; 4], [u32::MAX; 2], [0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd]),
            (
                [0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344],
                [0xa4093822, 0x299f31d0],
                [0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1],
            ),
        ];
        let join = |low: u32, high: u32| u64::from(high) << 32 | u64::from(low);
        for (counter, key, answer) in counters_keys_and_answers {
            let key = Key { stream: join(key[0], key[1]), step: join(counter[2], counter[3]) };
            assert_eq!(key.words(join(counter[0], counter[1])), answer);
        }
    }
}
