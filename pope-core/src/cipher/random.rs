//! Where the client's randomness comes from.

use super::schedule::Wiped;
use crate::{Code, Result};
use zeroize::Zeroizing;

/// A source of unpredictable bytes. The product has only [`SystemRandom`]. Tests supply a seeded
/// one, so that a run can be replayed.
pub trait Random: Send + Sync {
    fn fill(&self, bytes: &mut [u8]) -> Result<()>;
}

impl dyn Random + '_ {
    /// Random bytes that need not stay secret, such as an id or a nonce.
    pub fn bytes<const N: usize>(&self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    pub(super) fn secret(&self) -> Result<Wiped> {
        let mut bytes = Zeroizing::new([0; 32]);
        self.fill(&mut bytes[..]).map(|()| bytes)
    }
}

/// The system's secure generator.
pub struct SystemRandom;

impl Random for SystemRandom {
    fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        getrandom::fill(bytes).map_err(|_| {
            Code::UnsupportedVersion.error("this platform offers no secure random number generator")
        })
    }
}
