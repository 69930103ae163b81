use chacha20::cipher::StreamCipher;
use chacha20::{ChaCha20, KeyIvInit};

/// The ChaCha20 keystream of a seed, under a zero nonce.
pub struct Keystream(ChaCha20);

impl Keystream {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(ChaCha20::new(seed.into(), &Default::default()))
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        bytes.fill(0);
        self.0.apply_keystream(bytes);
    }
}
