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
    Ok(Stream::new(&secret()?).permutation(n))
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

/// The random bytes that follow from a seed.
pub(super) struct Stream(Keystream);

impl Stream {
    pub fn new(seed: &Wiped) -> Self {
        Self(Keystream::new(seed))
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }

    /// A Fisher-Yates shuffle from the last place down, which draws by Lemire's method from
    /// little-endian 32-bit words. A resumable insert relies on it, so it must never change.
    pub fn permutation(mut self, n: usize) -> Vec<u32> {
        let n = u32::try_from(n).expect("a window has fewer than 2^32 rows");
        let mut order: Vec<u32> = (0..n).collect();
        let mut words = [[0; 4]; 64];
        let mut unused = 0..0;
        let mut choices = n;
        while choices > 1 {
            let Some(word) = unused.next() else {
                self.fill(words.as_flattened_mut());
                unused = 0..words.len();
                continue;
            };
            let product = u64::from(u32::from_le_bytes(words[word])) * u64::from(choices);
            let low = product as u32;
            if low >= choices || low >= choices.wrapping_neg() % choices {
                choices -= 1;
                order.swap(choices as usize, (product >> 32) as usize);
            }
        }
        order
    }
}
