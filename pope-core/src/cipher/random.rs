//! Randomness: one draw from the system for each batch, stretched by ChaCha20.

use super::schedule::Wiped;
use crate::{Code, Result};
use pope_modes::Keystream;
use zeroize::Zeroizing;

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    fill(&mut bytes).map(|()| bytes)
}

/// The numbers below `n` in a secret, uniformly random order.
pub fn permutation(n: usize) -> Result<Vec<u32>> {
    if n < 2 {
        return Ok(vec![0; n]);
    }
    Ok(Shuffle::new(n)?.finish())
}

pub(super) fn secret() -> Result<Wiped> {
    let mut bytes = Zeroizing::new([0; 32]);
    fill(&mut bytes[..]).map(|()| bytes)
}

fn fill(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes).map_err(|_| {
        Code::UnsupportedVersion.error("this platform offers no secure random number generator")
    })
}

/// A Fisher-Yates shuffle from the last place down, which draws by Lemire's method from the
/// little-endian 32-bit words of a keystream. A resumable insert relies on it, so it must never change.
pub struct Shuffle {
    stream: Keystream,
    order: Vec<u32>,
    /// The places from this one up are settled.
    choices: u32,
}

impl Shuffle {
    pub fn new(n: usize) -> Result<Self> {
        Ok(Self::seeded(&secret()?, n))
    }

    pub(super) fn seeded(seed: &Wiped, n: usize) -> Self {
        let choices = u32::try_from(n).expect("a window has fewer than 2^32 rows");
        Self { stream: Keystream::new(seed), order: (0..choices).collect(), choices }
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
