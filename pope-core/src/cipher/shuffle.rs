//! Secret, uniformly random orders.

use super::Random;
use super::schedule::ShuffleSeed;
use crate::Result;
use pope_modes::Keystream;

/// A Fisher-Yates shuffle from the last place down, which draws by Lemire's method from the
/// little-endian 32-bit words of a keystream. A resumable insert relies on it, so it must never change.
pub struct Shuffle {
    stream: Keystream,
    order: Vec<u32>,
    /// The places from this one up are settled.
    choices: u32,
}

impl Shuffle {
    /// Starts to shuffle the numbers below `n`.
    pub fn new(n: usize, random: &dyn Random) -> Result<Self> {
        // A lone insert has only one order, and is spared the draw.
        let seed = if n < 2 { [0; 32].into() } else { random.secret()? };
        Ok(Self::seeded(&ShuffleSeed(seed), n))
    }

    pub(super) fn seeded(seed: &ShuffleSeed, n: usize) -> Self {
        let choices = u32::try_from(n).expect("a window has fewer than 2^32 rows");
        Self { stream: Keystream::new(&seed.0), order: (0..choices).collect(), choices }
    }

    /// Works for a few milliseconds at most, and says whether there is more to do.
    pub fn advance(&mut self) -> bool {
        let mut words = [[0; 4]; 64];
        for _ in 0..1024 {
            if self.choices < 2 {
                return false;
            }
            self.stream.fill(words.as_flattened_mut());
            for &word in &words {
                let choices = self.choices;
                let product = u64::from(u32::from_le_bytes(word)) * u64::from(choices);
                let low = product as u32;
                if choices > 1 && (low >= choices || low >= choices.wrapping_neg() % choices) {
                    self.choices -= 1;
                    self.order.swap(self.choices as usize, (product >> 32) as usize);
                }
            }
        }
        true
    }

    pub fn finish(mut self) -> Vec<u32> {
        while self.advance() {}
        self.order
    }
}
